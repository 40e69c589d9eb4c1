"""What every command shares: quick help, exit statuses, and no tracebacks."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import covjax
from covjax.cli import app


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=200)


def test_help_list_and_new_load_no_heavy_library(tmp_path):
    done = python(
        "import sys; from covjax.cli.app import COMMANDS, run\n"
        "calls = [['--help'], ['--version'], ['list'], *([name, '--help'] for name in COMMANDS)]\n"
        f"calls.append(['new', {str(tmp_path / 'a.toml')!r}])\n"
        "assert [call for call in calls if run(call)] == []\n"
        "assert not {'jax', 'matplotlib', 'pandas', 'sympy', 'scipy'} & set(sys.modules)"
    )
    assert done.returncode == 0, done.stderr
    assert f"covjax {covjax.__version__}" in done.stdout


def test_a_command_without_output_does_not_load_matplotlib():
    done = python(
        "import sys; from covjax.cli.app import run\n"
        "assert run(['simulate', 'seir']) == 0 and 'matplotlib' not in sys.modules"
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", ["cases.csv", "cases.xlsx"])
def test_a_command_reads_a_table_without_loading_pandas(name, tmp_path, capsys):
    path = tmp_path / name
    table = pd.DataFrame({"date": pd.date_range("2021-03-01", periods=3), "cases": [4, 7, 9]})
    (table.to_csv if path.suffix == ".csv" else table.to_excel)(path, index=False)
    arguments = ["data", str(path), "--json"]
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "covjax", *arguments], capture_output=True, text=True
    )
    assert app.run(arguments) == done.returncode == 0
    assert done.stdout == capsys.readouterr().out
    assert "pyarrow.lib" in done.stderr and "pandas.core" not in done.stderr


def test_the_manual_names_exactly_the_options_that_exist(capsys):
    for name in app.COMMANDS:
        app.run([name, "--help"])
    manual = (Path(__file__).parents[2] / "docs" / "commands.md").read_text(encoding="utf-8")
    option = re.compile(r"--[a-z][a-z-]*")
    assert set(option.findall(manual)) == {"--version", *option.findall(capsys.readouterr().out)}


def test_list_names_every_study(capsys):
    assert app.run(["list", "--json"]) == 0
    assert {"seir", "speihr", "seiqr", "seirw", "seihr"} <= set(
        json.loads(capsys.readouterr().out)["studies"]
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulat seir", "simulate"),
        ("simulate", "STUDY"),
        ("simulate sier", "Did you mean"),
        ("simulate seir --set beta", "NAME=VALUE"),
        ("simulate seir --set bta=1", "Did you mean 'beta'"),
        ("simulate seir --set beta=1 --set beta=2", "twice"),
        ("simulate seir --set beta=-1", "negative"),
        ("simulate seir --horizon nan", "--horizon"),
        ("simulate seir --fitted absent.json", "covjax fit"),
        ("simulate seir --fitted notes.txt", "not JSON"),
        ("simulate seir --fitted results.json", "holds no"),
        ("simulate seir --output notes.txt", "not a folder"),
        ("simulate seir --output notes.txt/inside", "not a folder"),
        ("simulate seir --output .", "will not be replaced"),
        ("simulate seir --fitted fit --output fit", "would replace the fit"),
    ],
)
def test_bad_input_exits_with_2(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "results.json").write_text("[1]")
    assert app.run([*arguments.split(), "--json"]) == 2
    out, err = capsys.readouterr()
    assert out == "" and message in err


@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt, 130), (MemoryError, 1), (RuntimeError, 1)])
def test_other_endings_have_no_traceback(error, status, monkeypatch):
    def fail():
        raise error

    monkeypatch.delenv("COVJAX_DEBUG", raising=False)
    monkeypatch.setattr("covjax.study.builtin.builtin_studies", fail)
    assert app.run(["list"]) == status


def list_into(stdout):
    command = [sys.executable, "-m", "covjax", "list"]
    return subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, text=True, timeout=60)


def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        assert list_into(pipe).stderr == ""


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="this system has no /dev/full")
def test_a_full_disk_is_named():
    with open("/dev/full", "w") as full:
        done = list_into(full)
    assert (done.returncode, done.stderr) == (1, "covjax: error: No space left on device.\n")
