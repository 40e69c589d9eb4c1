"""Splitting CSV and TSV text into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from covjax.core.errors import InputError
from covjax.data.decoding import decode_with_guess
from covjax.data.grid import CellGrid, check_shape, grid_from_rows
from covjax.data.numbers import is_number
from covjax.data.options import option_hint
from covjax.data.spellings import looks_like_date
from covjax.data.wording import tidy

GUESSED_ENCODING = "The file is not UTF-8, and was read as"
# Below this size Python's forgiving parser is quick enough; above it, Arrow's is needed.
_LARGE_BYTES = 1_000_000
_RAGGED_ROWS = 500
_MAX_UNTIDY_CELLS = 10_000_000
_SEPARATORS = ("\t", ";", ",", "|", " ")


def split_text(raw: bytes, encoding: str | None, notes: list[str]) -> CellGrid:
    if encoding or b"\0" in raw[:2000] or not _is_utf8(raw):
        raw = _to_utf8(raw, encoding, notes)
    if len(re.findall(rb"[\x00-\x08\x0e-\x1a]", raw[:2000])) > max(len(raw[:2000]) / 25, 8):
        raise InputError("this is not a text file or an xlsx workbook. Save the table as CSV or xlsx.")
    head = raw[: _LARGE_BYTES // 4].decode("utf-8-sig", errors="ignore")
    separator, width = _choose_separator(head)
    lines = _count(raw, "\n" if "\n" in head else "\r") + 1
    check_shape(lines, 1, len(raw))
    # Arrow keeps the spaces before a field, and so misses a quote that follows them.
    if len(raw) > _LARGE_BYTES and separator != " " and f'{separator} "' not in head:
        grid = _split_large(raw, separator, width, lines)
        if grid is not None:
            return grid
    cells = _count(raw, separator) + lines
    if cells > _MAX_UNTIDY_CELLS:
        raise InputError(
            f"the file is past the limit of {_MAX_UNTIDY_CELLS:,} cells for one with uneven rows or loose "
            "quotes. Save it again as plain CSV."
        )
    return grid_from_rows(_rows(raw.decode("utf-8-sig"), separator), cells=cells, separator=separator)


def _is_utf8(raw: bytes) -> bool:
    """Checked in place, since decoding a large file takes as long as splitting it."""
    offsets = pa.py_buffer(np.array([0, len(raw)], np.int64))
    try:
        pa.LargeStringArray.from_buffers(1, offsets, pa.py_buffer(raw)).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _to_utf8(raw: bytes, encoding: str | None, notes: list[str]) -> bytes:
    text, guess = decode_with_guess(raw, encoding)
    if guess:
        notes.append(
            f"{GUESSED_ENCODING} {guess}. If names look wrong, use {option_hint('encoding', 'NAME')}."
        )
    return text.encode()


def _count(raw: bytes, character: str) -> int:
    """As `bytes.count`, but several times faster."""
    blocks = np.array_split(np.frombuffer(raw, np.uint8), len(raw) // _LARGE_BYTES + 1)
    return sum(int(np.count_nonzero(block == ord(character))) for block in blocks)


def _rows(text: str, separator: str) -> Iterator[list[str]]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and any(_swallows_rows(cell, separator) for cell in row):
                raise csv.Error
            line = reader.line_num + 1
            yield row
    except csv.Error:
        cause = 'opens a quote (") that is not closed, or holds a cell that is far too long'
        raise InputError(f"line {line} {cause}. Correct that line.") from None


def _swallows_rows(cell: str, separator: str) -> bool:
    """Whether a cell holds whole rows of data, as it does after a stray quote."""
    rows = ([tidy(text) for text in line.split(separator, 50)] for line in cell.splitlines()[1:4])
    return any(
        len(row) > 1 and (any(map(looks_like_date, row)) or sum(map(is_number, row)) > 1) for row in rows
    )


def _holds_data(cells: list[str]) -> bool:
    return any(is_number(text) or looks_like_date(text) for text in map(tidy, cells[:50]))


def _choose_separator(head: str) -> tuple[str, int]:
    """The separator that splits most lines alike, into numbers and dates; and the usual count of fields."""
    lines = list(islice((line for line in io.StringIO(head, newline=None) if line.strip()), 100))
    declared = re.fullmatch(r'"?sep=([\t;,|])"?\s*', lines[0], re.IGNORECASE) if lines else None
    best, best_score = (",", 1), (0, 0)
    for separator in [declared[1]] if declared else _SEPARATORS:
        if separator == " " and best_score[0] > len(lines) / 2:
            break
        stripped = (line.strip(" \n") for line in lines)
        try:
            rows = list(csv.reader(stripped, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            continue
        filled = [row for row in rows if len(row) > 1 and _holds_data(row)]
        if filled:
            width = Counter(map(len, filled)).most_common(1)[0][0]
            dated = sum(any(looks_like_date(tidy(cell)) for cell in row[:50]) for row in filled)
            score = (sum(len(row) == width for row in rows), dated)
            if sum(score) > sum(best_score) and (separator != " " or score[0] > 2 * best_score[0]):
                best, best_score = (separator, width), score
    return best


def _split_large(raw: bytes, separator: str, width: int, lines: int) -> CellGrid | None:
    """Split with Arrow, then put back the few rows of another length. `None` if that fails."""
    check_shape(lines, width, len(raw))
    ragged: list[tuple[int, str]] = []

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        ragged.append((row.number, row.text))
        return "skip" if len(ragged) <= _RAGGED_ROWS else "error"

    names = [str(index) for index in range(width)]

    def split(handler: Callable[[pyarrow.csv.InvalidRow], str] | None) -> pa.Table | None:
        # Rows have numbers only on one thread.
        reading = pyarrow.csv.ReadOptions(column_names=names, use_threads=handler is None, block_size=1 << 22)
        parsing = pyarrow.csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=b'"' in raw,
            ignore_empty_lines=False,
            invalid_row_handler=handler,
        )
        converting = pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
            check_utf8=False,
        )
        try:
            return pyarrow.csv.read_csv(pa.BufferReader(raw), reading, parsing, converting)
        except pa.ArrowInvalid:
            return None

    if (table := split(None)) is None and (table := split(set_aside)) is None:
        return None
    if len(table) + len(ragged) < lines - 1:  # Some cells hold line breaks.
        broken = [cells.filter(pc.match_substring(cells, "\n"))[:1000].to_pylist() for cells in table.columns]
        if any(_swallows_rows(text, separator) for text in chain(*broken, (text for _, text in ragged))):
            return None
    return _with_ragged_rows(table, ragged, separator, len(raw))


def _with_ragged_rows(table: pa.Table, ragged: list[tuple[int, str]], separator: str, size: int) -> CellGrid:
    width = table.num_columns
    odd = [next(_rows(text, separator), []) for _, text in ragged]
    count = len(table) + len(odd)
    full_width = max([width, *map(len, odd)])
    check_shape(count, full_width, size)
    lengths = np.full(count, width)
    lengths[[number - 1 for number, _ in ragged]] = [len(row) for row in odd]
    columns = []
    for index in range(full_width):
        column = table[index] if index < width else pa.chunked_array([pa.nulls(len(table), pa.string())])
        extra = pa.array([(row[index] or None) if index < len(row) else None for row in odd], pa.string())
        chunks, taken = [], 0
        for position, (number, _) in enumerate(ragged):
            upto = number - 1 - position
            chunks += [*column[taken:upto].chunks, extra[position : position + 1]]
            taken = upto
        columns.append(pa.chunked_array([*chunks, *column[taken:].chunks], pa.string()))
    return CellGrid(columns, np.arange(1, count + 1), lengths, separator)
