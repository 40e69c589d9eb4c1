"""From the chosen rows of a long or a wide table to one row for each time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from covjax.core.errors import InputError
from covjax.data.grid import pick, sample, texts
from covjax.data.header import Sheet
from covjax.data.numbers import NumberReader, is_missing, mostly_numbers, to_number
from covjax.data.options import ReadOptions
from covjax.data.repeats import by_time, parts_added, refuse_several, repeat_groups, without_copies
from covjax.data.selection import Selection, add_up_provinces
from covjax.data.stray_rows import rows_with_time, rows_with_values
from covjax.data.table import Period
from covjax.data.time_columns import find_times
from covjax.data.times import parse_dates
from covjax.data.wording import listed, quoted

Table = tuple[np.ndarray, Period | None, dict[str, np.ndarray]]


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
    selection = Selection(sheet, rows_with_time(sheet, times, notes))
    request.narrow(selection)
    others = [name for name in sheet.names if name not in (*times.columns, *selection.used)]
    numeric = [name for name in others if _is_numeric(selection, name)]
    numeric = [name for name in numeric if not (name == "column 1" and _numbers_rows(sheet, notes))]
    labels = [name for name in others if name not in numeric and name != "column 1"]
    time, slots = _sorted_times(times.values[selection.rows])
    groups = repeat_groups(selection, slots)
    repeated = groups.max() + 1 < len(groups)
    if repeated:
        refuse_several(selection, labels, groups)
    rows = selection.rows
    values = {
        wanted: numbers.read(name, pick(sheet.column(name), rows), lambda i: sheet.place(rows[i]))
        for wanted, name in request.choose(numeric, labels).items()
    }
    if repeated:
        kept = without_copies(selection, groups, values, numeric, lambda i: str(time[slots[i]]), notes)
        values, slots = {name: column[kept] for name, column in values.items()}, slots[kept]
    parts = parts_added(selection, notes)
    return (
        time,
        times.period,
        {name: by_time(name, column, slots, parts, notes) for name, column in values.items()},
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
    total = by_time("value", values, np.repeat(slots, len(rows)), parts_added(selection, notes), notes)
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
