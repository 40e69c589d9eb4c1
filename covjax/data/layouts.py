"""From the chosen rows of a long or a wide table to one row for each time."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from covjax.core.errors import InputError
from covjax.data.counting import case_values
from covjax.data.date_columns import dates_in_headings
from covjax.data.grid import pick, sample, texts
from covjax.data.header import SKIPPED_ABOVE, Sheet
from covjax.data.line_lists import Columns, is_personal, line_list_error
from covjax.data.numbers import NumberReader, is_missing, mostly_numbers, to_number
from covjax.data.options import COUNT_HINT, ReadOptions
from covjax.data.periods import Periods, distinct_times, settle, with_absent
from covjax.data.repeats import (
    refuse_overlap,
    refuse_several,
    refuse_wrong_year,
    repeat_groups,
    without_copies,
)
from covjax.data.selection import Selection, add_up_provinces
from covjax.data.stray_rows import refuse_outline, rows_with_time, rows_with_values
from covjax.data.table import Data, usual_step
from covjax.data.time_columns import RowTimes, find_times
from covjax.data.totals import by_time, parts_added, without_partial_totals
from covjax.data.wording import find_name, listed, quoted


@dataclass(frozen=True)
class Request:
    """What is wanted of a sheet: `narrow` chooses rows, and `choose` maps `wanted` names to columns."""

    options: ReadOptions
    narrow: Callable[[Selection], None]
    choose: Callable[[list[str], list[str]], dict[str, str]]
    notes: list[str]
    wanted: Sequence[str] | None = None
    running_totals: Collection[str] = ()


def read_long(sheet: Sheet, request: Request) -> Data:
    options, notes = request.options, request.notes
    numbers = _number_reader(sheet, request, sheet.names)
    wary = replace(sheet, private=options.count or any(map(is_personal, sheet.names)))
    try:
        times = find_times(wary, options, numbers, notes)
    except InputError as error:
        if options.count or not wary.private:
            raise
        columns = Columns(sheet, sheet.names, [])
        also = f" This looks like a line list, which also needs {COUNT_HINT}."
        raise InputError(str(error) + also * (columns.personal or columns.name_cases())) from None
    others = [name for name in sheet.names if name not in times.columns]
    columns = Columns(sheet, others, [find_name(name, others) or "" for name in request.wanted or ()])
    of_cases = options.count or columns.list_cases(times.values)
    if of_cases or columns.personal:
        sheet, numbers = replace(sheet, private=True), replace(numbers, private=True)
        notes[:] = [
            f"{SKIPPED_ABOVE}: the opening rows." if note.startswith(SKIPPED_ABOVE) else note
            for note in notes
        ]
    # A column of ones says that each row is to count as one.
    if of_cases and not (options.count or columns.ones):
        raise line_list_error(columns)
    timed = rows_with_time(sheet, times, notes)
    selection = Selection(sheet, timed, of_cases)
    request.narrow(selection)
    for name in selection.used if not of_cases else ():
        refuse_outline(sheet, timed, name)
    if options.dates == "end" and distinct_times(times, selection.rows)[0].overlap() is not None:
        times = replace(times, first=None, period="day")
    if not of_cases:
        return _read_reports(selection, columns, times, timed, numbers, request)
    refuse_overlap(selection, [], times, distinct_times(times, selection.rows)[0])
    values = case_values(
        selection, columns, request.wanted or (None if options.count else columns.ones), numbers, notes
    )
    return _with_zeros(times, timed, selection.rows, values, replace(options, count=True), notes)


def _read_reports(
    selection: Selection,
    columns: Columns,
    times: RowTimes,
    timed: np.ndarray,
    numbers: NumberReader,
    request: Request,
) -> Data:
    sheet, rows, notes = selection.sheet, selection.rows, request.notes
    others = [name for name in columns.names if name not in selection.used]
    numeric = [name for name in others if _is_numeric(selection, name)]
    numeric = [name for name in numeric if not (name == "column 1" and _numbers_rows(sheet, notes))]
    labels = [name for name in others if name not in numeric and name != "column 1"]
    periods, slots = distinct_times(times, rows)
    groups = repeat_groups(selection, slots)
    repeated = groups.max() + 1 < len(groups)
    if repeated:
        if columns.vary_by_case(rows, slots):
            raise line_list_error(columns)
        refuse_several(selection, labels, groups)
    refuse_overlap(selection, labels, times, periods)
    refuse_wrong_year(selection, times)
    values = {
        wanted: numbers.read(name, pick(sheet.column(name), rows), lambda i: sheet.place(rows[i]))
        for wanted, name in request.choose(numeric, labels).items()
    }
    if repeated:
        kept = without_copies(selection, groups, values, numeric, lambda i: periods.describe(slots[i]), notes)
        values, slots = {name: column[kept] for name, column in values.items()}, slots[kept]
        selection = replace(selection, rows=rows[kept])
    parts = parts_added(selection, slots, values.values(), notes)
    if request.options.absent:
        for name in (name for name in values if name in request.running_totals):
            values[name] = without_partial_totals(name, values[name], selection, slots, notes)
        return _with_zeros(times, timed, selection.rows, values, request.options, notes)
    values = {name: by_time(name, column, slots, parts, notes) for name, column in values.items()}
    return _table(settle(periods, times, request.options, notes), times, values)


def _with_zeros(
    times: RowTimes,
    timed: np.ndarray,
    rows: np.ndarray,
    values: dict[str, np.ndarray],
    options: ReadOptions,
    notes: list[str],
) -> Data:
    """Sums in which an absent row is zero. They span the whole table, unless these rows keep other times."""
    own, slots = distinct_times(times, rows)
    periods, places = distinct_times(times, timed)
    step, regular = usual_step(own.last.astype(float))
    sparser = regular and len(own.last) > 5 and step >= 7 * usual_step(periods.last.astype(float))[0]
    if sparser or periods.overlap() is not None:
        periods = own
    else:
        slots = places[np.searchsorted(timed, rows)]
    filled, places = with_absent(settle(periods, times, options, notes), times.calendar, notes)
    sums = {name: np.bincount(places[slots], column, len(filled.last)) for name, column in values.items()}
    return _table(filled, times, sums)


def _table(periods: Periods, times: RowTimes, values: dict[str, np.ndarray]) -> Data:
    unit = None if periods.period else times.unit
    return Data(time=periods.last, first_day=periods.first, period=periods.period, unit=unit, columns=values)


def read_wide(sheet: Sheet, request: Request) -> Data:
    options, notes = request.options, request.notes
    if options.count:
        raise InputError("a table with dates as its columns is no line list. Leave out --count.")
    headings = [sheet.names[index] for index in sheet.dates_as_columns]
    dates = dates_in_headings(headings, options).read(notes)
    first = None if dates.period == "day" else dates.first
    times = RowTimes(values=dates.last, first=first, period=dates.period, columns=(), calendar=dates.calendar)
    every = np.arange(len(headings))
    periods, slots = distinct_times(times, every)
    if len(periods.last) < len(headings):
        twice = periods.describe(int(np.argmax(np.bincount(slots))))
        raise InputError(f"two columns stand for {twice}. Keep one of them.")
    if (index := periods.overlap()) is not None:
        raise InputError(
            f"the columns for {periods.describe(index)} and {periods.describe(index + 1)} overlap. "
            "Keep one of them."
        )
    dated = set(headings)
    for name in sheet.names[sheet.dates_as_columns[0] : sheet.dates_as_columns[-1]]:
        if name not in dated and name[0].isdigit():
            raise InputError(f"the heading {quoted(name)} is not a date like those around it. Correct it.")
    labels = [name for name in sheet.names if name not in dated]
    selection = Selection(sheet, rows_with_values(sheet, labels, notes))
    request.narrow(selection)
    add_up_provinces(selection, notes)
    rows = selection.rows
    groups = repeat_groups(selection, np.zeros(len(rows), dtype=int))
    if np.bincount(groups).max() > 1:
        refuse_several(selection, sorted(labels, key=lambda name: _is_numeric(selection, name)), groups)
        raise InputError(
            f"nothing tells the rows {listed(sheet.grid.numbers[rows].tolist())} apart. Keep one."
        )
    chunks = [chunk for i in sheet.dates_as_columns for chunk in pick(sheet.grid.columns[i], rows).chunks]
    values = _number_reader(sheet, request, headings[-20:]).read(
        "value",
        pa.chunked_array([pa.concat_arrays(chunks)]),
        lambda i: f"{sheet.place(rows[i % len(rows)])} under {headings[i // len(rows)]}",
    )
    slots = np.repeat(slots, len(rows))
    total = by_time("value", values, slots, parts_added(selection, slots, [values], notes), notes)
    unused = [name for name in labels if name not in selection.used]
    names = request.choose(["value"], unused)
    if options.absent:
        by_heading = total[slots[:: len(rows)]]
        return _with_zeros(times, every, every, dict.fromkeys(names, by_heading), options, notes)
    return _table(settle(periods, times, options, notes), times, dict.fromkeys(names, total))


def _number_reader(sheet: Sheet, request: Request, names: list[str]) -> NumberReader:
    def other_cells() -> list[str]:
        samples = (sample(sheet.column(name)) for name in names[:200])
        return [text for seen in samples if mostly_numbers(seen) for text in seen]

    return NumberReader(request.options.decimal, sheet.grid.separator, other_cells, request.notes)


def _is_numeric(selection: Selection, name: str) -> bool:
    """Judged by the chosen rows, or by all where those hold only marks, like Namibia's code NA."""
    cells = selection.sheet.column(name)
    if len(selection.rows) < len(cells) and (len(cells) < 10_000 or len(selection.rows) > 0.9 * len(cells)):
        chosen = sample(pick(cells, selection.rows))
        if not all(map(is_missing, chosen)):
            return mostly_numbers(chosen)
    return mostly_numbers(sample(cells))


def _numbers_rows(sheet: Sheet, notes: list[str]) -> bool:
    """Whether a first column with no heading counts the rows, as in an export from R or pandas."""
    first = np.array([to_number(text, ".") for text in texts(sheet.column("column 1")[:20])])
    steps = np.diff(first[~np.isnan(first)])
    if sheet.names[1:2] == ["column 2"] or not len(steps) or np.any((steps < 1) | (steps % 1 != 0)):
        return False
    notes.append("The first column has no heading and numbers the rows, so it was left out.")
    return True
