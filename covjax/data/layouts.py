"""From the chosen rows of a long or a wide table to one row for each time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from covjax.core.errors import InputError
from covjax.data.grid import pick, sample
from covjax.data.header import Sheet
from covjax.data.numbers import NumberReader, is_missing, is_number, mostly_numbers
from covjax.data.options import ReadOptions, where_hint
from covjax.data.selection import ADD_UP, TOTALS, Selection, add_up_provinces, several_series
from covjax.data.table import Period
from covjax.data.time_columns import RowTimes, find_times, names_time
from covjax.data.times import parse_dates
from covjax.data.wording import counted, fold_name, fold_value, listed, quoted

Table = tuple[np.ndarray, Period | None, dict[str, np.ndarray]]
_INSPECTED_ROWS = 1000


@dataclass(frozen=True)
class Request:
    """What the caller wants of a sheet: `narrow` chooses rows, and `choose` maps wanted names to columns."""

    options: ReadOptions
    narrow: Callable[[Selection], None]
    choose: Callable[[list[str], list[str]], dict[str, str]]
    notes: list[str]


def read_long(sheet: Sheet, request: Request) -> Table:
    notes = request.notes
    numbers = _number_reader(sheet, request, sheet.names)
    times = find_times(sheet, request.options, numbers, notes)
    selection = Selection(sheet, _rows_with_time(sheet, times, notes))
    request.narrow(selection)
    others = [name for name in sheet.names if name not in (*times.columns, *selection.used)]
    numeric = [name for name in others if _is_numeric(selection, name)]
    numeric = [name for name in numeric if not (name == "column 1" and _numbers_rows(sheet, notes))]
    labels = [name for name in others if name not in numeric and name != "column 1"]
    time, slots = _sorted_times(times.values[selection.rows])
    cells = _cells(selection, slots)
    repeated = cells.max() + 1 < len(cells)
    if repeated:
        _refuse_several(selection, labels, cells)
    rows = selection.rows
    values = {
        wanted: numbers.read(name, pick(sheet.column(name), rows), lambda i: sheet.place(rows[i]))
        for wanted, name in request.choose(numeric, labels).items()
    }
    if repeated:
        kept = _without_copies(selection, cells, values, numeric, lambda i: str(time[slots[i]]), notes)
        values, slots = {name: column[kept] for name, column in values.items()}, slots[kept]
    parts = _parts_added(selection, notes)
    return (
        time,
        times.period,
        {name: _by_time(name, column, slots, parts, notes) for name, column in values.items()},
    )


def read_wide(sheet: Sheet, request: Request) -> Table:
    notes = request.notes
    headings = [sheet.names[index] for index in sheet.dates_as_columns]
    days, period = parse_dates(
        headings,
        order=request.options.date_order,
        clue=lambda: None,
        place=lambda _: "the headings",
        notes=notes,
    )
    time, slots = np.unique(days, return_inverse=True)
    if len(time) < len(days):
        raise InputError(f"two columns stand for {time[np.argmax(np.bincount(slots))]}. Keep one of them.")
    dated = set(headings)
    labels = [name for name in sheet.names if name not in dated]
    selection = Selection(sheet, _rows_with_values(sheet, labels, notes))
    request.narrow(selection)
    add_up_provinces(selection, notes)
    rows = selection.rows
    cells = _cells(selection, np.zeros(len(rows), dtype=int))
    if np.bincount(cells).max() > 1:
        _refuse_several(selection, sorted(labels, key=lambda name: _is_numeric(selection, name)), cells)
        raise InputError(
            f"nothing tells the rows {listed(sheet.grid.numbers[rows].tolist())} apart. Keep one."
        )
    chunks = [chunk for i in sheet.dates_as_columns for chunk in pick(sheet.grid.columns[i], rows).chunks]
    values = _number_reader(sheet, request, headings[-20:]).read(
        "value",
        pa.chunked_array([pa.concat_arrays(chunks)]),
        lambda i: f"{sheet.place(rows[i % len(rows)])} under {headings[i // len(rows)]}",
    )
    total = _by_time("value", values, np.repeat(slots, len(rows)), _parts_added(selection, notes), notes)
    unused = [name for name in labels if name not in selection.used]
    return time, period, dict.fromkeys(request.choose(["value"], unused), total)


def _sorted_times(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times in order, and each row's place among them."""
    if np.all(times[1:] > times[:-1]):
        return times, np.arange(len(times))
    return np.unique(times, return_inverse=True)


def _number_reader(sheet: Sheet, request: Request, names: list[str]) -> NumberReader:
    def other_cells() -> list[str]:
        samples = (sample(sheet.column(name)) for name in names[:200])
        return [text for seen in samples if mostly_numbers(seen) for text in seen]

    return NumberReader(request.options.decimal, sheet.grid.separator, other_cells, request.notes)


def _rows_with_time(sheet: Sheet, times: RowTimes, notes: list[str]) -> np.ndarray:
    timed = ~np.isnan(times.values)
    if not timed.any():
        raise InputError(f"no row has a time in {quoted(times.columns[0])}.")
    first, last = int(np.argmax(timed)), len(timed) - 1 - int(np.argmax(timed[::-1]))
    if (
        times.period is None
        and _is_total(sheet, last)
        and not any(_is_total(sheet, i) for i in range(last)[-50:])
    ):
        timed[last] = False  # A row of totals may have added up the times too.
    column = sheet.names.index(times.columns[0])
    untimed = _not_empty(sheet, np.flatnonzero(~timed))
    for index in untimed[:_INSPECTED_ROWS]:
        row = sheet.grid.row(index)
        text = row[column]
        mistyped = first < index < last and any(map(str.isdigit, text)) and not text.startswith("#")
        if first < index < last and names_time(text) and _has_other_headings(row, sheet):
            raise InputError(f"{sheet.place(index)} starts a second table. Keep one table in the file.")
        if mistyped and any(map(is_number, row)) and "total" not in text.lower():
            raise InputError(
                f"{sheet.place(index)}: {quoted(text)} is not a time like the others. Correct it."
            )
    _note_skipped(sheet, untimed, "time", notes)
    return np.flatnonzero(timed)


def _has_other_headings(row: list[str], sheet: Sheet) -> bool:
    same = all(fold_name(name).endswith(fold_name(cell)) for cell, name in zip(row, sheet.names, strict=True))
    return not same and sum(map(bool, row)) > 1 and not any(map(is_number, row))


def _rows_with_values(sheet: Sheet, labels: list[str], notes: list[str]) -> np.ndarray:
    filled = np.zeros(len(sheet.grid), dtype=bool)
    for index in sheet.dates_as_columns:
        if not filled.all():
            filled |= sheet.grid.columns[index].is_valid().to_numpy()
    # Units and notes lie at the edges.
    for index in {*np.flatnonzero(filled)[:3], *np.flatnonzero(filled)[-10:]}:
        row = sheet.grid.row(index)
        filled[index] = any(is_number(row[i]) for i in sheet.dates_as_columns)
    rows = np.flatnonzero(filled)
    if not len(rows):
        raise InputError("there are no numbers below the dates.")
    if len(rows) == 2 and labels and _is_total(sheet, rows[1]) and not _is_total(sheet, rows[0]):
        filled[rows[1]] = False
    _note_skipped(sheet, _not_empty(sheet, np.flatnonzero(~filled)), "series", notes)
    return np.flatnonzero(filled)


def _is_total(sheet: Sheet, row: int) -> bool:
    return any(fold_value(cell).rstrip(":") in TOTALS for cell in sheet.grid.row(row)[:20])


def _not_empty(sheet: Sheet, rows: np.ndarray) -> np.ndarray:
    if not len(rows):
        return rows
    return rows[np.any([pick(cells, rows).is_valid().to_numpy() for cells in sheet.grid.columns], axis=0)]


def _note_skipped(sheet: Sheet, rows: np.ndarray, lacking: str, notes: list[str]) -> None:
    contents = {row: " ".join(filter(None, sheet.grid.row(row))) for row in rows[:20]}
    shown = [f"{sheet.place(row)} ({quoted(text)})" for row, text in contents.items() if text]
    if shown:
        count = len(rows) - len(contents) + len(shown)
        notes.append(f"Skipped {counted(count, 'row')} with no {lacking}: {listed(shown, count)}.")


def _is_numeric(selection: Selection, name: str) -> bool:
    """Judged by the chosen rows, or by all where those hold only marks, like Namibia's code NA."""
    cells = selection.sheet.column(name)
    if len(selection.rows) < len(cells) and (len(cells) < 10_000 or len(selection.rows) > 0.9 * len(cells)):
        chosen = sample(pick(cells, selection.rows))
        if not all(map(is_missing, chosen)):
            return mostly_numbers(chosen)
    return mostly_numbers(sample(cells))


def _numbers_rows(sheet: Sheet, notes: list[str]) -> bool:
    first = [text for text in (cell.as_py() or "" for cell in sheet.column("column 1")[:20]) if text]
    if len(first) < 2 or not all(text.isascii() and text.isdigit() and len(text) < 12 for text in first):
        return False
    if sheet.names[1:2] == ["column 2"] or np.any(np.diff([int(text) for text in first]) < 1):
        return False
    notes.append("The first column has no heading and numbers the rows, so it was left out.")
    return True


def _cells(selection: Selection, slots: np.ndarray) -> np.ndarray:
    """An index that two rows share only if they have the same time and are not parts of a sum."""
    for name in selection.added:
        labels, codes = selection.groups(name)
        slots = np.unique(slots * len(labels) + codes, return_inverse=True)[1]
    return slots


def _refuse_several(selection: Selection, labels: list[str], cells: np.ndarray) -> None:
    """Name the column that best tells apart the rows of one time, if any does."""
    best, most = None, cells.max() + 1
    for name in labels:
        values, codes = selection.groups(name)
        told_apart = len(np.unique(cells * len(values) + codes))
        if told_apart > most:
            best, most = several_series(name, values), told_apart
    if best:
        raise best


def _without_copies(
    selection: Selection,
    cells: np.ndarray,
    values: dict[str, np.ndarray],
    numeric: list[str],
    time_of: Callable[[int], str],
    notes: list[str],
) -> np.ndarray:
    """The first row of each time, provided that its repeats say the same."""
    _, kept = np.unique(cells, return_index=True)
    numbers = selection.sheet.grid.numbers[selection.rows]
    for column in values.values():
        original = column[kept[cells]]
        differs = np.flatnonzero((column != original) & ~(np.isnan(column) & np.isnan(original)))
        if len(differs):
            row = differs[0]
            code = min(numeric, key=lambda name: abs(len(selection.groups(name)[0]) - len(cells) / len(kept)))
            raise InputError(
                f"rows {numbers[kept[cells[row]]]} and {numbers[row]} are both for {time_of(row)}, with "
                "different values. Keep one row for each time, or choose a series, as in "
                f"{where_hint(code, 'VALUE')}."
            )
    copies = np.delete(numbers, kept).tolist()
    notes.append(f"Skipped {counted(len(copies), 'repeated row')}: {listed(copies)}.")
    return kept


def _parts_added(selection: Selection, notes: list[str]) -> int:
    """How many rows make up the sum at each time."""
    for name in selection.added:
        labels, _ = selection.groups(name)
        totals = [label for label in labels if fold_value(label) in TOTALS]
        if totals and len(labels) > 1:
            raise InputError(
                f"adding up {quoted(name)} with {ADD_UP} would count {quoted(totals[0])} twice. "
                f"Use {where_hint(name, totals[0])}."
            )
        notes.append(f"Added up the rows for each {quoted(name)}: {listed([quoted(x) for x in labels])}.")
    if not selection.added:
        return 1
    return int(_cells(selection, np.zeros(len(selection.rows), dtype=int)).max()) + 1


def _by_time(name: str, values: np.ndarray, slots: np.ndarray, parts: int, notes: list[str]) -> np.ndarray:
    """Put values in order of time. A sum that lacks a part is missing, not too low."""
    if parts == 1:
        if np.all(slots[1:] > slots[:-1]):
            return values
        ordered = np.empty(len(values))
        ordered[slots] = values
        return ordered
    known = np.bincount(slots, ~np.isnan(values))
    if lacking := np.count_nonzero((known > 0) & (known < parts)):
        notes.append(f"{name}: the sum lacks a part at {counted(lacking, 'time')}, and is missing there.")
    return np.where(known == parts, np.bincount(slots, np.nan_to_num(values)), np.nan)
