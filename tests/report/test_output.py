"""Outputs are whole, and a user's files are never replaced."""

import errno
import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest

from covjax.core.errors import InputError
from covjax.report.blocks import Chart, Section, Table
from covjax.report.document import Document
from covjax.report.output import RECORD, create_file, to_json, write_folder

FIRST = {"report.html": b"one", "tables/a.csv": b"1", "tables/stale.csv": b"x"}
SECOND = {"report.html": b"two", "tables/a.csv": b"2"}


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != RECORD)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.fixture
def folder(tmp_path):
    write_folder(tmp_path, FIRST, command="report")
    return tmp_path


def fail_on_call(monkeypatch, owner, name, count, action):
    original, calls = getattr(owner, name), []

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) == count:
            action()
        return original(*arguments)

    monkeypatch.setattr(owner, name, failing)


def full_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_new_run_replaces_only_its_own_last_run(folder):
    (folder / "tables/notes.txt").write_bytes(b"mine")
    write_folder(folder, {"fit.html": b"fit"}, command="fit")
    write_folder(folder, SECOND, command="report")
    assert contents(folder) == {**SECOND, "fit.html": b"fit", "tables/notes.txt": b"mine"}


@pytest.mark.parametrize("name", ["tables/a.csv", "new.csv"])
def test_an_edited_or_foreign_file_is_refused(folder, name):
    (folder / name).write_bytes(b"mine")
    with pytest.raises(InputError, match="will not be replaced"):
        write_folder(folder, {**SECOND, name: b"ours"}, command="report")
    assert contents(folder) == {**FIRST, name: b"mine"}


def test_an_edited_file_is_not_cleared_away(folder):
    (folder / "tables/stale.csv").write_bytes(b"mine")
    write_folder(folder, SECOND, command="report")
    assert contents(folder) == {**SECOND, "tables/stale.csv": b"mine"}


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_a_full_disk_leaves_the_earlier_run_whole(folder, monkeypatch, count):
    fail_on_call(monkeypatch, os, "fsync", count, full_disk)
    with pytest.raises(OSError):
        write_folder(folder, SECOND, command="report")
    assert contents(folder) == FIRST


@pytest.mark.parametrize("count", range(1, 8))
def test_ctrl_c_at_any_rename_leaves_one_run_whole(folder, monkeypatch, count):
    fail_on_call(monkeypatch, Path, "replace", count, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        write_folder(folder, SECOND, command="report")
    assert contents(folder) in (FIRST, SECOND)


def test_a_run_cut_off_between_renames_does_not_block_the_next(folder, monkeypatch):
    fail_on_call(monkeypatch, Path, "replace", 6, full_disk)
    with pytest.raises(OSError):
        write_folder(folder, SECOND, command="report")
    assert contents(folder) == {**FIRST, "report.html": b"two"}
    write_folder(folder, SECOND, command="report")
    assert contents(folder) == SECOND


def test_a_new_file_is_whole_or_absent(tmp_path, monkeypatch):
    fail_on_call(monkeypatch, os, "fsync", 1, full_disk)
    with pytest.raises(OSError):
        create_file(tmp_path / "a", b"one")
    assert contents(tmp_path) == {}
    create_file(tmp_path / "a", b"one")
    with pytest.raises(InputError, match="already exists"):
        create_file(tmp_path / "a", b"two")
    assert contents(tmp_path) == {"a": b"one"}


def test_json_is_strict():
    text = to_json({"a": np.array([1.0, np.nan]), "b": {"c": np.float64("inf"), "d": np.True_, "e": 1 + 2j}})
    assert text.startswith('{"format": 1,')
    assert json.loads(text) == {"format": 1, "a": [1, None], "b": {"c": None, "d": True, "e": [1, 2]}}


def test_a_broken_figure_is_marked_and_names_that_collide_are_kept_apart(tmp_path):
    blocks = [Chart("broken", lambda: 1 / 0), Table("a b", {"x": [1]}), Table("A/B", {"x": [2]})]
    written = Document("report", None, {"part": Section("Part", blocks=blocks)}, {}).write(tmp_path)
    assert not written.reached
    assert "could not be drawn" in (tmp_path / "report.html").read_text()
    assert {path.name for path in tmp_path.glob("tables/*")} == {"part-a-b.csv", "part-A-B-2.csv"}
