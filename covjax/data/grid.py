"""Cells of text in rows and columns: the form that every source is brought to first."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from covjax.core.errors import InputError
from covjax.data.wording import tidy

MAX_ROWS = 20_000_000
MAX_COLUMNS = 20_000
# Short rows are padded to the longest, so a small file can stand for a vast table.
MAX_EMPTY_CELLS = 20_000_000
_SAMPLE_SIZE = 200


@dataclass(frozen=True, eq=False)
class CellGrid:
    """Arrow columns of text, null where empty, with each row's number in the file and its count of fields."""

    columns: list[pa.ChunkedArray]
    numbers: np.ndarray
    lengths: np.ndarray
    separator: str | None = None

    def __len__(self) -> int:
        return len(self.numbers)

    def after(self, skipped: int) -> "CellGrid":
        columns = [column[skipped:] for column in self.columns]
        return CellGrid(columns, self.numbers[skipped:], self.lengths[skipped:], self.separator)

    def head(self, count: int) -> list[list[str]]:
        columns = [texts(column[:count]) for column in self.columns]
        return [list(row) for row in zip(*columns, strict=True)]

    def row(self, index: int) -> list[str]:
        return [tidy(column[int(index)].as_py() or "") for column in self.columns]


def grid_from_rows(rows: Iterable[Sequence[str]], *, cells: int, separator: str | None = None) -> CellGrid:
    """A grid from ragged rows that hold at most about `cells` fields."""
    kept, numbers, width = [], [], 0
    for number, row in enumerate(rows, start=1):
        if any(row):
            kept.append(row)
            numbers.append(number)
            width = max(width, len(row))
            check_shape(len(kept), width, cells)
    columns = [
        pa.chunked_array([[(row[i] or None) if i < len(row) else None for row in kept]], pa.string())
        for i in range(width)
    ]
    return CellGrid(columns, np.array(numbers, dtype=int), np.array([len(row) for row in kept]), separator)


def check_shape(rows: int, columns: int, cells: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(
            f"the table has {rows:,} rows, past the limit of {MAX_ROWS:,}. Keep only those needed."
        )
    if columns > MAX_COLUMNS:
        raise InputError(f"the table has {columns:,} columns, past the limit of {MAX_COLUMNS:,}. Keep fewer.")
    if rows * columns - cells > MAX_EMPTY_CELLS:
        raise InputError(
            f"the table spans {rows:,} rows and {columns:,} columns, nearly all empty, past the limit of "
            f"{MAX_EMPTY_CELLS:,} empty cells. Copy the data alone into a new file."
        )


def texts(cells: pa.Array | pa.ChunkedArray) -> list[str]:
    return [tidy(cell) if cell else "" for cell in cells.to_pylist()]


def sample(cells: pa.ChunkedArray) -> list[str]:
    """A few hundred of the filled cells, from all along the column."""
    if len(cells) <= _SAMPLE_SIZE:
        return [text for text in texts(cells) if text]
    if cells.null_count > len(cells) / 2:
        return sample(cells.drop_null())
    firsts = np.linspace(0, len(cells) - _SAMPLE_SIZE // 10, 10).astype(int).tolist()
    return [text for first in firsts for text in texts(cells.slice(first, _SAMPLE_SIZE // 10)) if text]


def distinct(cells: pa.ChunkedArray) -> tuple[pa.Array, np.ndarray]:
    """The distinct cells, and for each row its index among them: so that each is parsed only once."""
    encoded = pc.dictionary_encode(cells, null_encoding="encode").combine_chunks()
    return encoded.dictionary, encoded.indices.to_numpy()


def pick(cells: pa.ChunkedArray, rows: np.ndarray) -> pa.ChunkedArray:
    """The cells at increasing indices, without a copy where those are consecutive."""
    if len(rows) and rows[-1] - rows[0] + 1 == len(rows):
        return cells.slice(int(rows[0]), len(rows))
    wanted = np.zeros(len(cells), dtype=bool)
    wanted[rows] = True
    return cells.filter(wanted)


def joint_codes(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each combination of codes from `distinct`, and for each row its index among them."""
    joint = columns[0]
    for codes in columns[1:]:
        joint = pc.dictionary_encode(joint * np.int64(codes.max() + 1) + codes).indices.to_numpy()
    rows = np.empty(joint.max() + 1, np.int32)
    rows[joint[::-1]] = np.arange(len(joint), dtype=np.int32)[::-1]
    return rows, joint
