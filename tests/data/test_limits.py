"""Files past a limit are refused in a process with little memory and time."""

import gzip
import io
import json
import os
import subprocess
import sys
import zipfile

import openpyxl
import pytest

from covjax.core import limits

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits on a process")

CAPPED = """
import json, resource, sys
from covjax.core.errors import InputError
from covjax.data.reading import read_data

read_data({"t": [1, 2], "x": [1, 2]})  # Loads the libraries, whose own size is not under test.
status = dict(line.split(":") for line in open("/proc/self/status"))
memory = int(status["VmData"].split()[0]) * 1024 + 1_500_000_000
resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
outcomes = {}
for path in sys.argv[1:]:
    try:
        outcomes[path] = repr(read_data(path))
    except InputError as error:
        outcomes[path] = str(error)
peak = int(dict(line.split(":") for line in open("/proc/self/status"))["VmHWM"].split()[0]) * 1024
print(json.dumps([outcomes, peak]))
"""
SHEET = "xl/worksheets/sheet1.xml"
MEGABYTES = limits.DATA_UNPACKED_BYTES // 1_000_000 + 1


def workbook(path, replacements):
    """A small workbook with some parts replaced, each by a list of blocks."""
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["t", "x"])
    book.save(saved)
    with (
        zipfile.ZipFile(saved) as old,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for name, blocks in ({name: [old.read(name)] for name in old.namelist()} | replacements).items():
            with new.open(name, "w") as part:
                part.writelines(blocks)


def sheet(cells):
    return [b"<worksheet><sheetData><row>", cells, b"</row></sheetData></worksheet>"]


def huge_file(path):
    path.touch()
    os.truncate(path, limits.DATA_BYTES + 1)


def lying_workbook(path):
    """Declares 100 bytes for its sheet, in the archive's directory."""
    content = bytearray(path.with_name("workbook bomb").read_bytes())
    entry = content.rindex(SHEET.encode()) - 46
    content[entry + 24 : entry + 28] = (100).to_bytes(4, "little")
    path.write_bytes(content)


FILES = {
    "huge file": (huge_file, "past the limit of 2,000 MB"),
    "gzip bomb": (lambda p: p.write_bytes(gzip.compress(b"0" * 1_000_000) * MEGABYTES), "unpacked"),
    "workbook bomb": (lambda p: workbook(p, {SHEET: [b" " * 1_000_000] * MEGABYTES}), "unpacked"),
    "lying workbook": (lying_workbook, "damaged"),
    "far cell": (
        lambda p: workbook(p, {SHEET: sheet(b'<c r="A1"><v>1</v></c><c r="XFD1048576"><v>1</v></c>')}),
        "nearly all empty",
    ),
    "repeated text": (
        lambda p: workbook(
            p,
            {
                "xl/sharedStrings.xml": [b"<sst><si><t>", b"a" * 2_000_000, b"</t></si></sst>"],
                SHEET: sheet(b'<c t="s"><v>0</v></c>' * 10_000),
            },
        ),
        "unpacked",
    ),
    "entities": (lambda p: workbook(p, {SHEET: [b'<!DOCTYPE a [<!ENTITY b "c">]>', *sheet(b"")]}), "damaged"),
    "many columns": (lambda p: p.write_text("1," * 100_000), "columns, past the limit"),
    "many rows": (lambda p: p.write_text("t,x\n1,2" + "\n" * 21_000_000), "rows, past the limit"),
    "one endless row": (lambda p: p.write_text("t,x\n1,2\n" + "," * 30_000_000), "past the limit"),
    "one endless cell": (lambda p: p.write_text("t,x\n1," + "9" * 20_000_000), "far too long"),
    "ragged": (lambda p: p.write_text("t,x\n" + "1,2\n" * 20_000 + "1," * 19_000), "nearly all empty"),
}


@pytest.fixture(scope="module")
def capped_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    for name, (write, _) in FILES.items():
        write(folder / name)
    command = [sys.executable, "-c", CAPPED, *(str(folder / name) for name in FILES)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    (folder / "huge file").unlink()
    assert done.returncode == 0, done.stderr
    outcomes, peak = json.loads(done.stdout)
    return {os.path.basename(path): outcome for path, outcome in outcomes.items()}, peak


@pytest.mark.parametrize("name", FILES)
def test_refusal_names_the_limit(capped_run, name):
    assert FILES[name][1] in capped_run[0][name]


def test_no_refusal_unpacks_the_file(capped_run):
    assert capped_run[1] < limits.DATA_UNPACKED_BYTES
