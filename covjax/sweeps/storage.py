"""A sweep on disk: `runs.parquet` once it is whole, and until then the files of `runs.parts`.

A part holds one stretch of runs, is named after it, and appears whole or not at all. Every file carries
the sweep's identity, so there is no separate record that a kill could leave out of step with them.
"""

import contextlib
import errno
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from covjax.core.errors import InputError
from covjax.core.files import write_atomically
from covjax.sweeps.status import STATUSES

FILE, PARTS = "runs.parquet", "runs.parts"
_KEY, _FORMAT = b"covjax", 1
_PART = re.compile(r"(\d{10})-(\d{10})\.parquet")
# The fingerprints that every version computes alike. Format 1 gained `values` with version 0.2.0.
_PORTABLE = ("format", "values", "design", "horizon", "tolerance")
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_OPTIONS: dict[str, Any] = {"use_dictionary": ["status"], "write_statistics": False}

Columns = dict[str, np.ndarray]


class Store:
    """Use as a context manager, which keeps other processes out of the folder.

    `spot_check` is given the files that another version wrote, and says how they differ from this sweep.
    """

    def __init__(
        self,
        folder: Path,
        identity: Mapping[str, str],
        runs: int,
        *,
        restart: bool = False,
        spot_check: Callable[[Sequence[Path]], str | None] = lambda _: "they cannot be checked",
    ) -> None:
        self._spot_check = spot_check
        self.file, self._parts = folder / FILE, folder / PARTS
        self._record, self._runs, self._restart = {"format": _FORMAT, **identity}, runs, restart
        self._done: dict[tuple[int, int], Path] = {}

    def __enter__(self) -> "Store":
        with contextlib.ExitStack() as stack:
            self.file.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(_locked(self.file.parent))
            self._take_stock()
            self._lock = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.close()

    def missing(self) -> list[tuple[int, int]]:
        """The stretches of runs that are still to do."""
        if self.file.exists():
            return []
        edges = [0, *(edge for stretch in sorted(self._done) for edge in stretch), self._runs]
        return [(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True) if start < stop]

    def add(self, start: int, columns: Columns) -> None:
        stop = start + len(columns["status"])
        content, path = pa.BufferOutputStream(), self._parts / f"{start:010d}-{stop:010d}.parquet"
        table = to_table(columns).replace_schema_metadata({_KEY: json.dumps(self._record)})
        pq.write_table(table, content, compression="none", **_OPTIONS)
        with self._explaining_a_full_disk():
            write_atomically(path, content.getvalue().to_pybytes())
        self._done[start, stop] = path

    def finish(self) -> Path:
        """Join the parts, in the order of the runs."""
        if not self.file.exists():
            paths = [self._done[stretch] for stretch in sorted(self._done)]
            partial = self._parts / ".whole.partial"
            try:
                with self._explaining_a_full_disk(), partial.open("wb") as file:
                    with pq.ParquetWriter(file, pq.read_schema(paths[0]), **_OPTIONS) as writer:
                        for path in paths:
                            with pq.ParquetFile(path) as part:
                                writer.write_table(part.read(use_threads=False))
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(self.file)
            finally:
                partial.unlink(missing_ok=True)
        self._remove_parts()
        return self.file

    def _take_stock(self) -> None:
        if os.path.lexists(self._parts) and not self._parts.is_dir():
            raise InputError(f"{self._parts} is not a folder. Move it, or choose another --output.")
        records = {}
        if os.path.lexists(self.file):
            record = _read_record(self.file)
            if record is None:
                raise InputError(
                    f"{self.file} was not written by covjax, or has been changed since, so it will not be "
                    "replaced. Move it, or choose another --output."
                )
            if self._restart:
                self.file.unlink()
            else:
                records[self.file] = record
        if self._restart:
            self._remove_parts()
        reached, useless = 0, []
        for path in sorted(self._parts.glob("*.parquet")):
            if not (match := _PART.fullmatch(path.name)):
                continue
            start, stop = map(int, match.groups())
            if (record := _read_record(path, stop - start)) is not None:
                records[path] = record
            if record is None or start < reached or stop > self._runs:
                useless.append(path)  # damaged or a duplicate, so its runs are made again
            else:
                self._done[start, stop], reached = path, stop
        self._require_same(records)
        for path in useless:
            path.unlink()

    @property
    def _fingerprints(self) -> list[str]:
        return [key for key in self._record if key != "source"]

    def _is_foreign(self, record: Mapping[str, Any]) -> bool:
        """From another version; or from another build, whose fingerprints may differ for that alone."""
        differing = {key for key in self._record if record.get(key) != self._record[key]}
        return "version" in differing or differing > {"source"}

    def _require_same(self, records: Mapping[Path, Mapping[str, Any]]) -> None:
        advice = "Choose another --output, or add --restart to discard them."
        foreign = {path: one.get("version") for path, one in records.items() if self._is_foreign(one)}
        for path, record in records.items():
            keys = [key for key in _PORTABLE if key in record] if path in foreign else self._fingerprints
            changed = (key for key in keys if record.get(key) != self._record.get(key))
            if parts := ", ".join(dict.fromkeys("model" if key == "values" else key for key in changed)):
                raise InputError(
                    f"{self.file.parent} holds the runs of another sweep (what differs: {parts}). {advice}"
                )
        if foreign and (difference := self._spot_check(list(foreign))):
            raise InputError(
                f"{self.file.parent} holds runs made by covjax {next(iter(foreign.values()))}, and "
                f"{difference}. They are those of another sweep, or results that this version corrects. "
                f"{advice}"
            )

    def _remove_parts(self) -> None:
        for path in self._parts.glob("*"):
            if _PART.fullmatch(path.name) or (path.name.startswith(".") and path.suffix == ".partial"):
                path.unlink()
        with contextlib.suppress(OSError):
            self._parts.rmdir()

    @contextlib.contextmanager
    def _explaining_a_full_disk(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in _NO_SPACE:
                raise
            kept = sum(stop - start for start, stop in self._done)
            raise OSError(
                error.errno,
                f"there is no room to write in {self.file.parent} ({os.strerror(error.errno)}). {kept:,} of "
                f"{self._runs:,} runs are kept in {PARTS}. Free some space, and run the same sweep to go on",
            ) from None


def holds_runs(folder: Path) -> bool:
    return (folder / FILE).is_file() or any((folder / PARTS).glob("*.parquet"))


def column_names(path: Path) -> list[str]:
    return pq.read_schema(path).names


def to_table(columns: Columns) -> pa.Table:
    """Built from buffers, since `pa.array` would import pandas."""

    def array(values: np.ndarray, kind: pa.DataType) -> pa.Array:
        return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(np.ascontiguousarray(values))])

    offsets = pa.py_buffer(np.cumsum([0, *map(len, STATUSES)], dtype=np.int32))
    words = pa.Array.from_buffers(
        pa.string(), len(STATUSES), [None, offsets, pa.py_buffer("".join(STATUSES).encode())]
    )
    arrays = {name: array(values, pa.float64()) for name, values in columns.items() if name != "status"}
    arrays["status"] = pa.DictionaryArray.from_arrays(array(columns["status"], pa.int8()), words)
    return pa.Table.from_arrays(list(arrays.values()), names=list(arrays))


def read_parts(path: Path, names: Sequence[str]) -> Iterator[Columns]:
    """Some columns of a finished sweep or of a part, a stretch at a time."""

    def numbers(array: pa.Array, kind: type) -> np.ndarray:
        return np.frombuffer(array.buffers()[1], kind)[array.offset : array.offset + len(array)]

    def column(array: pa.Array) -> np.ndarray:
        if not pa.types.is_dictionary(array.type):
            return numbers(array, np.float64)
        codes = np.array([STATUSES.index(word) for word in array.dictionary.to_pylist()], np.int8)
        return codes[numbers(array.indices, np.int8)]

    with pq.ParquetFile(path) as file:
        for group in range(file.num_row_groups):
            for batch in file.read_row_group(group, use_threads=False).to_batches():
                yield {name: column(batch.column(name)) for name in names}


def _read_record(path: Path, rows: int | None = None) -> dict[str, Any] | None:
    try:
        footer = pq.read_metadata(path)
        return json.loads(footer.metadata[_KEY]) if rows in (None, footer.num_rows) else None
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
        return None


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """A lock that the system drops when the process dies. Windows and some network disks have none."""
    if os.name != "posix":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another sweep is writing in {folder}. Wait for it, or choose another --output."
            ) from None
        except OSError:
            pass
        yield
    finally:
        os.close(descriptor)
