"""Opening a file, an archive or a data frame as a grid of cells."""

import gzip
import io
import zlib
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from covjax.core import limits
from covjax.core.errors import InputError
from covjax.data.archives import DAMAGED_ARCHIVE, read_limited, unpack
from covjax.data.delimited import split_text
from covjax.data.grid import CellGrid
from covjax.data.options import ReadOptions
from covjax.data.wording import listed
from covjax.data.workbooks import cell_text, read_workbook

_ZIP = b"PK\x03\x04"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
    b"<!doctype html": "a web page",
    b"<html": "a web page",
    b"<?xml": "XML",
    b'{"': "JSON",
    b"[{": "JSON",
}


def open_file(path: Path, options: ReadOptions, notes: list[str]) -> CellGrid:
    """The content decides the format, whatever the file is called."""
    raw = _read_bytes(path)
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = read_limited(gzip.GzipFile(fileobj=io.BytesIO(raw)))
        except (OSError, EOFError, zlib.error):
            raise InputError(DAMAGED_ARCHIVE) from None
    elif raw.startswith(_ZIP):
        members = unpack(raw)
        if any(name.lower().endswith("workbook.xml") for name in members):
            return read_workbook(members, options.sheet, notes)
        raw = _only_table(members)
    if not raw[:10_000].strip() and not raw.strip():
        raise InputError("the file is empty. Export or download it again.")
    opening = b"".join(raw[:200].split(b"\n")).strip().lower()
    for mark, kind in _OTHER_FORMATS.items():
        if opening.startswith(mark.lower()) and (mark != b"PAR1" or raw.endswith(mark)):
            raise InputError(f"this is {kind}, which cannot be read. Save the table as CSV or xlsx.")
    if raw.startswith(_ZIP):
        raise InputError("this is an archive inside an archive. Unpack it first.")
    return split_text(raw, options.encoding, notes)


def _read_bytes(path: Path) -> bytes:
    try:
        if not path.exists():
            raise InputError("no such file. Check its name and folder.")
        if not path.is_file():
            raise InputError("this is not a file. Name a CSV, TSV or xlsx file.")
        size = path.stat().st_size
        if size > limits.DATA_BYTES:
            raise InputError(
                f"the file has {size / 1e6:,.0f} MB, past the limit of {limits.DATA_BYTES / 1e6:,.0f} MB. "
                "Save only the rows and columns that you need."
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"the file cannot be read: {error.strerror}.") from None


def _only_table(members: dict[str, bytes]) -> bytes:
    names = [name for name in members if not PurePosixPath(name).name.startswith(".")]
    tables = [name for name in names if name.lower().endswith((".csv", ".tsv"))]
    tables = tables or [name for name in names if name.lower().endswith(".txt")]
    if len(tables) != 1:
        found = f"several tables ({listed([repr(name) for name in tables])})" if tables else "no CSV table"
        raise InputError(f"this archive holds {found}. Unpack it, or save the table as CSV or xlsx.")
    return members[tables[0]]


def open_frame(table: Any) -> tuple[list[str], CellGrid]:
    """The headings and cells of a pandas table, or of a mapping from names to columns."""
    import pandas as pd

    try:
        frame = table.to_frame(table.name or "value") if isinstance(table, pd.Series) else pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise InputError(f"data must be a path, a DataFrame or a mapping of equal columns: {error}") from None
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [_frame_column(frame.iloc[:, index]) for index in range(frame.shape[1])]
    grid = CellGrid(columns, np.arange(1, len(frame) + 1), np.full(len(frame), len(columns)))
    return [cell_text(name) for name in frame.columns], grid


def _frame_column(column: Any) -> pa.ChunkedArray:
    if column.dtype.kind in "iuf":
        text = pc.cast(pa.array(column, from_pandas=True), pa.string())
        # As in `cell_text`: an exponent tells a decimal point from a thousands mark.
        return pa.chunked_array([pc.replace_substring_regex(text, r"^(-?\d+\.\d+)$", r"\1e0")])
    codes, values = column.factorize()
    labels = pa.array([_frame_cell(value) or None for value in values], pa.string())
    return pa.chunked_array([labels.take(pa.array(codes, mask=codes < 0))])


def _frame_cell(value: Any) -> str:
    if hasattr(value, "end_time"):  # a pandas Period
        first, last = value.start_time.date(), value.end_time.date()
        return str(last) if first == last else f"{first}/{last}"
    return cell_text(value)
