"""Output folders: written all at once, and never over a file that covjax did not write.

A folder's `.covjax-files.json` records the checksum of each file written there. A file that is not in it,
or that has changed since, is the user's.
"""

import csv
import datetime
import hashlib
import io
import json
import math
import os
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from covjax.core.errors import InputError
from covjax.core.files import write_atomically
from covjax.report.blocks import Table
from covjax.report.escaping import file_name, spreadsheet_text
from covjax.report.numbers import plain

RECORD = ".covjax-files.json"
RESULTS = "results.json"

# For each command, the checksums that each of its files may have.
_Record = dict[str, dict[str, list[str]]]


def default_folder(study_name: str) -> Path:
    """Where outputs go without `--output`."""
    return Path(f"covjax-{file_name(study_name)}")


def to_json(content: Mapping[str, Any]) -> str:
    """Strict JSON, with the format's version on top and null for what is not finite."""
    return json.dumps({"format": 1, **_jsonable(content)}, allow_nan=False) + "\n"


def to_csv(table: Table) -> bytes:
    """A table with every digit. Only text beyond ASCII gets the byte-order mark that Excel needs."""
    text = io.StringIO()
    rows = [tuple(table.columns), *table.rows()]
    csv.writer(text, lineterminator="\n").writerows([_csv_cell(value) for value in row] for row in rows)
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def check_folder(folder: Path, names: Iterable[str]) -> None:
    """Refuse a folder that cannot take these files. Cheap, so call it before long work too."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"{existing} is not a folder. Choose another with --output.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"cannot write in {existing}. Choose another folder with --output.")
    record = _read_record(folder)
    for name in names:
        path = folder / name
        if path.parent != folder and os.path.lexists(path.parent) and not path.parent.is_dir():
            raise InputError(f"{path.parent} is not a folder. Move it, or choose another --output.")
        if os.path.lexists(path) and not _is_ours(folder, name, record):
            raise InputError(
                f"{path} was not written by covjax, or has been edited since, so it will not be replaced. "
                "Move it, or choose another folder with --output."
            )


def write_folder(folder: Path, files: Mapping[str, bytes], *, command: str) -> None:
    """Replace the files of `command`'s last run in `folder`. Nothing changes until all are on disk."""
    check_folder(folder, files)
    folder.mkdir(parents=True, exist_ok=True)
    record = _read_record(folder)
    old = record.get(command, {})
    new = {name: [_checksum(content)] for name, content in files.items()}
    with tempfile.TemporaryDirectory(prefix=".covjax-partial-", dir=folder) as staging:
        for position, content in enumerate(files.values()):
            write_atomically(Path(staging, str(position)), content)
        write_atomically(Path(staging, RECORD), json.dumps({**record, command: new}))
        with _uninterrupted():
            # Both versions count as ours until the last is in place, so a power cut blocks no later run.
            both = {name: old.get(name, []) + new.get(name, []) for name in old | new}
            write_atomically(folder / RECORD, json.dumps({**record, command: both}))
            for position, name in enumerate(files):
                (folder / name).parent.mkdir(exist_ok=True)
                Path(staging, str(position)).replace(folder / name)
            for name in old.keys() - new.keys():
                if _is_ours(folder, name, {command: old}):
                    (folder / name).unlink()
            Path(staging, RECORD).replace(folder / RECORD)


def create_file(path: Path, content: bytes) -> None:
    """Write a new file whole, refusing to replace one."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _uninterrupted():
            path.touch(exist_ok=False)
            try:
                write_atomically(path, content)
            except OSError:
                path.unlink()
                raise
    except FileExistsError as error:
        raise InputError(f"{error.filename} already exists. Choose another name, or move it.") from None


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and a polite kill until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    kinds = [kind for kind in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(kind) is not None]
    handlers = {kind: signal.signal(kind, lambda number, _: received.append(number)) for kind in kinds}
    try:
        yield
    finally:
        for kind, handler in handlers.items():
            signal.signal(kind, handler)
        if received:
            signal.raise_signal(received[0])


def _read_record(folder: Path) -> _Record:
    try:
        record = json.loads((folder / RECORD).read_bytes())
        return {
            command: {name: list(sums) for name, sums in files.items() if _is_inside(name)}
            for command, files in record.items()
        }
    except (OSError, ValueError, AttributeError, TypeError):
        return {}


def _is_inside(name: str) -> bool:
    return not Path(name).anchor and ".." not in Path(name).parts


def _is_ours(folder: Path, name: str, record: _Record) -> bool:
    path = folder / name
    known = [checksum for files in record.values() for checksum in files.get(name, [])]
    return bool(known) and path.is_file() and not path.is_symlink() and _checksum(path.read_bytes()) in known


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _csv_cell(value: Any) -> Any:
    value = plain(value)
    if isinstance(value, float) and math.isnan(value):
        return None
    return spreadsheet_text(value) if isinstance(value, str) else value


def _jsonable(value: Any) -> Any:
    match value := plain(value):
        case float():
            return value if math.isfinite(value) else None
        case complex():
            return _jsonable([value.real, value.imag])
        case Mapping():
            return {str(key): _jsonable(item) for key, item in value.items()}
        case list() | tuple():
            return [_jsonable(item) for item in value]
        case datetime.date():
            return value.isoformat()
        case Path():
            return str(value)
    return value
