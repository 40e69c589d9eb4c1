"""`read_data`: from a file, a data frame or a download to series of numbers."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.core.errors import InputError, located, unknown
from covjax.data import jhu
from covjax.data.delimited import GUESSED_ENCODING, split_text
from covjax.data.header import Sheet, find_header, name_columns
from covjax.data.layouts import Request, read_long, read_wide
from covjax.data.options import COUNT_HINT, ReadOptions
from covjax.data.selection import select
from covjax.data.sources import open_file, open_frame
from covjax.data.table import Data
from covjax.data.wording import find_name, listed, quoted

if TYPE_CHECKING:
    import pandas as pd


def read_data(
    source: "str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any]",
    *,
    where: Mapping[str, object] | None = None,
    columns: Sequence[str] | None = None,
    options: ReadOptions | None = None,
    replaces: str | os.PathLike[str] | None = None,
) -> Data:
    """Read one series of times with its columns of numbers.

    Args:
        source: A CSV, TSV or xlsx file, a DataFrame, a mapping from names to columns, or `jhu:COUNTRY`.
        where: The value that chosen rows have in each named column. "*" adds up all of a column's groups.
        columns: The columns to read, which keep these names in the result. By default, all that hold numbers.
        options: Settle what the file leaves ambiguous.
        replaces: The source that a study names, where `source` is given in its place. The country of
            `jhu:COUNTRY` then selects rows, and `where` on a column that the file lacks is not an error.

    Returns:
        The times, the days that each row covers, and the columns.

    Raises:
        InputError: The table cannot be read, or can be read in more than one way.

    Examples:
        >>> data = covjax.read_data({"week": ["2021-W01", "2021-W02"], "cases": [3, 5]})
        >>> data.period, str(data.first_day[0])
        ('week', '2021-01-04')
    """
    return read_columns(
        source, where=where or {}, columns=columns, options=options or ReadOptions(), replaces=replaces
    )


def read_columns(
    source: Any,
    *,
    where: Mapping[str, object],
    columns: Sequence[str] | None,
    options: ReadOptions,
    replaces: Any,
    running_totals: Collection[str] = (),
) -> Data:
    """`read_data` for a caller that knows which columns are running totals. `source` may be a `Sheet`."""
    notes: list[str] = []
    wanted = [columns] if isinstance(columns, str) else columns
    country = jhu.country_of(source)
    narrow = partial(
        select,
        where=where,
        country=jhu.country_of(replaces),
        lenient=replaces is not None,
        notes=notes,
    )
    choose = partial(_choose_columns, wanted, notes=notes)
    request = Request(options, narrow, choose, notes, wanted, running_totals)
    is_named = isinstance(source, str | os.PathLike)
    if isinstance(source, Sheet):
        return replace(_read_sheet(source, request), notes=tuple(dict.fromkeys(notes)))
    with located(str(source) if is_named else "the table"):
        if country:
            name, table = jhu.PREFIX + country, _read_jhu(country, where, wanted, notes)
        elif isinstance(source, str | os.PathLike):
            name, table = Path(source).name, _read_file(os.fspath(source), request)
        else:
            name, table = "table", _read_sheet(open_sheet(source, request.options, notes), request)
    return replace(
        table, notes=tuple(dict.fromkeys(notes)), source=name, credit=jhu.CREDIT if country else None
    )


def open_sheet(source: Any, options: ReadOptions, notes: list[str]) -> Sheet:
    """The named columns of a file or a data frame, from which `read_columns` can take several series."""
    if not isinstance(source, str | os.PathLike):
        return name_columns(*open_frame(source), notes)
    if "://" in os.fspath(source):
        raise InputError("addresses are not fetched. Download the file, and give its path.")
    return find_header(open_file(Path(os.path.expanduser(source)), options, notes), notes)


def _read_file(path: str, request: Request) -> Data:
    try:
        return _read_sheet(open_sheet(path, request.options, request.notes), request)
    except InputError as error:
        # A wrong guess garbles names, and so may be the real cause.
        guesses = [note for note in request.notes if note.startswith(GUESSED_ENCODING)]
        raise InputError(" ".join([str(error), *guesses])) from None


def _read_sheet(sheet: Sheet, request: Request) -> Data:
    wide = sheet.dates_as_columns and not find_name(request.options.time_column or "", sheet.names)
    return read_wide(sheet, request) if wide else read_long(sheet, request)


def _choose_columns(
    wanted: Sequence[str] | None, numeric: list[str], labels: list[str], *, notes: list[str]
) -> dict[str, str]:
    """Map each name in the result to a column of the table."""
    if wanted is None:
        if not numeric:
            raise InputError(
                "no column beside the time holds numbers. Give counts, in one row for each time, or if "
                f"each row is a case use {COUNT_HINT}."
            )
        if labels:
            notes.append(f"Columns not read as series: {listed([quoted(name) for name in labels])}.")
        return {name: name for name in numeric}
    chosen = {}
    for name in wanted:
        found = find_name(name, numeric)
        if found is None and len(wanted) == 1 and numeric == ["value"]:
            found = "value"
            notes.append(f"The table holds a single series, which was used as {quoted(name)}.")
        if found is None and find_name(name, labels):
            raise InputError(
                f"column {quoted(name)} holds mostly text, not numbers. Correct it, or use another."
            )
        if found is None and numeric == ["value"]:
            raise InputError(
                f"the table holds a single series, but {listed([quoted(name) for name in wanted])} are asked "
                "for. Observe one column, or use a file that has a column for each."
            )
        if found is None:
            raise unknown("column", name, numeric)
        chosen[name] = found
    return chosen


def _read_jhu(
    country: str, where: Mapping[str, object], wanted: Sequence[str] | None, notes: list[str]
) -> Data:
    """Only the series that are asked for are downloaded."""
    narrow = partial(
        select, where={"Country/Region": country, **where}, country=None, lenient=False, notes=notes
    )
    request = Request(ReadOptions(date_order="month-first"), narrow, lambda *_: {"value": "value"}, notes)
    tables = {
        name: _read_sheet(find_header(split_text(jhu.fetch(series, notes), None, notes), notes), request)
        for name, series in _choose_columns(wanted or None, list(jhu.SERIES), [], notes=notes).items()
    }
    time = reduce(np.union1d, (table.time for table in tables.values()))
    columns = {name: np.full(len(time), np.nan) for name in tables}
    for name, table in tables.items():
        columns[name][np.searchsorted(time, table.time)] = table["value"]
    return Data(time=time, period="day", columns=columns)
