"""Which columns of a long table hold the time, and the time of each row."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from covjax.core.errors import InputError, unknown
from covjax.data import headings
from covjax.data.choice import choose, same_days, several_times
from covjax.data.date_columns import DateColumn, as_dates, check_fiscal_year, date_column, dates_in_parts
from covjax.data.grid import joint_codes, sample
from covjax.data.header import Sheet
from covjax.data.headings import names_model_time, names_time
from covjax.data.numbers import NumberReader, is_missing, mostly_numbers
from covjax.data.options import ReadOptions, option_hint
from covjax.data.readings import check_calendars, join_ends, read_columns
from covjax.data.spellings import looks_like_date, spell
from covjax.data.table import Period
from covjax.data.week_numbers import ethiopian_by_weeks
from covjax.data.wording import find_name, listed, quoted

_LARGEST_TIME = 1e15  # beyond it, floats cannot tell neighbouring times apart
_COUNTED = r"(?i)^ *(day|week|month|wk|w) *"  # as in "Day 3"
_MAX_DATE_COLUMNS = 20
_IN_A_YEAR = {"week": (52, 53), "month": (12,)}


@dataclass(frozen=True, kw_only=True, eq=False)
class RowTimes:
    """The time of every row, NaT or NaN where it has none, and the columns that gave it.

    `first` is `None` unless the table states periods. Otherwise `values` are single dates or numbers, and
    `end` and `unit` are what the heading says of them.
    """

    values: np.ndarray
    period: Period | None
    columns: tuple[str, ...]
    first: np.ndarray | None = None
    calendar: str = "gregorian"
    end: str | None = None
    unit: str | None = None


def find_times(sheet: Sheet, options: ReadOptions, numbers: NumberReader, notes: list[str]) -> RowTimes:
    if options.time_column is not None:
        chosen = find_name(options.time_column, sheet.names)
        if chosen is None:
            raise unknown("time column", options.time_column, sheet.names)
        options = replace(options, time_column=chosen)
    names = [name for name in sheet.names if name == options.time_column or not headings.names_birth(name)]
    samples = {name: [t for t in sample(sheet.column(name)) if not is_missing(t)] for name in names}
    if columns := _date_columns(sheet, samples, options):
        return _from_dates(sheet, columns, options, notes)
    if options.time_column:
        samples = {options.time_column: samples[options.time_column]}
    return _from_numbers(sheet, samples, options, replace(numbers, notes=[]), notes)


def _date_columns(sheet: Sheet, samples: dict[str, list[str]], options: ReadOptions) -> list[DateColumn]:
    chosen = options.time_column
    samples = {name: seen for name, seen in samples.items() if not _are_seasons(name, seen, options)}
    spelled = [name for name, seen in samples.items() if _mostly_dates(seen)]
    headed = [name for name, seen in samples.items() if name in spelled or _spelled_out(name, seen)]
    compact = [
        name
        for name, seen in samples.items()
        if seen and all(looks_like_date(*as_dates(name, [text], anywhere=True)) for text in seen[:-1] or seen)
    ]
    parts = dates_in_parts(sheet, options)
    names = headed
    if spelled:
        # Beside dates that are spelled out, a number stands for one only as a period or as one of its ends.
        names = [name for name in headed if name in spelled or name in compact or headings.end_named(name)]
    elif not (headed or parts or any(map(names_model_time, samples))):
        names = [name for name in compact if len(set(samples[name])) > 1 or len(samples[name]) == 1]
    if chosen in (*headed, *compact):
        names = list(dict.fromkeys([str(chosen), *names]))
    elif chosen:
        return []
    columns = [date_column(sheet, name, options) for name in names[:_MAX_DATE_COLUMNS]]
    if parts and not columns:
        check_fiscal_year(parts)
    usable = parts and not (columns and parts.convention.fiscal) and set(names).isdisjoint(parts.names)
    return [*columns, parts] if parts and usable else columns


def _are_seasons(name: str, cells: list[str], options: ReadOptions) -> bool:
    """Whether each is a year and the next, as 2022/23 is, and so no week or month."""
    if options.date_order or headings.order_named(name) or not _mostly_dates(cells[:5]):
        return False
    dates = [ends[0] for text in cells if (ends := spell(text))]
    is_named = headings.says(name, headings.YEAR, headings.SEASON)
    return (is_named or len(set(dates)) > 1) and all(
        date.form == "pair" and date.parts[1] == (date.year + 1) % 100 for date in dates
    )


def _spelled_out(name: str, cells: list[str]) -> bool:
    labels = as_dates(name, cells)
    return labels != cells and _mostly_dates(labels)


def _mostly_dates(labels: list[str]) -> bool:
    return bool(labels) and 2 * sum(map(looks_like_date, labels)) >= len(labels)


def _from_dates(sheet: Sheet, columns: list[DateColumn], options: ReadOptions, notes: list[str]) -> RowTimes:
    rows, codes = joint_codes([column.codes for column in columns])

    def place(index: int) -> str:
        return sheet.place(rows[index])

    readings = read_columns([ethiopian_by_weeks(sheet, column, rows) for column in columns], rows, options)
    # The dates of one case, such as those of admission and discharge, are no period.
    pairs_up = not (options.count and options.time_column)
    readings = join_ends(readings, place) if pairs_up else readings
    checks: list[str] = []
    check_calendars(readings, place, options, checks)
    readings = join_ends(readings, place, across=True) if pairs_up else readings
    parts = [column.names for column in columns if len(column.names) > 1]
    chosen = choose(sheet, readings, parts, rows, options)
    if chosen.error:
        raise chosen.error
    same = [one for one in readings if same_days(one, chosen) and one.names not in parts]
    used = tuple(dict.fromkeys([*chosen.names, *(name for one in same for name in one.names)]))
    others = [one.what for one in readings if set(used).isdisjoint(one.names) and one.names not in parts]
    if others and not options.time_column and not checks:
        notes.append(f"The time was taken from {chosen.what}, not from {listed(others)}.")
    notes += [*chosen.notes, *checks]
    unit = headings.unit_named(chosen.what)
    return RowTimes(
        values=chosen.last[codes],
        first=None if chosen.period == "day" else chosen.first[codes],
        period=chosen.period,
        columns=used,
        calendar=chosen.calendar,
        end=next((one.end for one in [chosen, *same] if one.end), None),
        unit=unit if len(chosen.names) == 1 else None,
    )


def _from_numbers(
    sheet: Sheet,
    samples: dict[str, list[str]],
    options: ReadOptions,
    numbers: NumberReader,
    notes: list[str],
) -> RowTimes:
    """Plain numbers, from the column whose heading names a time, or else a first column in even steps."""

    def read(name: str) -> np.ndarray:
        cells = sheet.column(name)
        if any(re.match(_COUNTED, text) for text in samples[name]):
            cells = pc.replace_substring_regex(cells, _COUNTED, "")
        return numbers.read(name, cells, sheet.place)

    numeric = [
        name
        for name, seen in samples.items()
        if seen and mostly_numbers(re.sub(_COUNTED, "", t) for t in seen)
    ]
    named = numeric if options.time_column else [name for name in numeric if names_model_time(name)]
    if not named and len(numeric) > 1 and all(name in numeric or not names_time(name) for name in samples):
        named = [name for name in numeric[:1] if _evenly_spaced(read(name))]
        notes += [f"No heading names a time, so {quoted(name)} was taken as model time." for name in named]
    if len(named) != 1:
        raise several_times(named) if named else _no_time(samples, sheet.private)
    (name,) = named
    times = read(name)
    if len(vast := np.flatnonzero(np.abs(times) > _LARGEST_TIME)):
        raise InputError(f"{sheet.place(vast[0])}: {times[vast[0]]:g} is too large to be a time. Correct it.")
    unit = _unit(name, samples[name], times[~np.isnan(times)])
    if unit in _IN_A_YEAR and np.any(times % 1 > 0) and np.nanmin(times) >= 1900 and np.nanmax(times) <= 2200:
        raise InputError(
            f"{quoted(name)} seems to join a year and a {unit} by a point, as in {np.nanmin(times):g}. "
            f"Write them like {'2022-W05' if unit == 'week' else '2022-05'}, or in two columns."
        )
    if unit in ("week", "month", "year"):
        notes.append(f"{quoted(name)} counts {unit}s, which a fit converts to the study's time unit.")
    if unit in _IN_A_YEAR:
        times = _past_new_year(times, _IN_A_YEAR[unit], name, notes)
    return RowTimes(values=times, period=None, columns=(name,), unit=unit)


def _past_new_year(times: np.ndarray, lasts: tuple[int, ...], name: str, notes: list[str]) -> np.ndarray:
    """Count on through a season that runs 51, 52, 1, 2, in the order of the rows or the reverse."""
    known = times[~np.isnan(times)]
    steps = np.diff(known)
    if not len(steps) or known.max() not in lasts or known.min() != 1 or np.mean(np.abs(steps) <= 1) < 0.6:
        return times
    for ordered, turn in ((known, 1 - known.max()), (known[::-1], known.max() - 1)):
        if turn in steps and ordered[0] > ordered[-1]:
            notes.append(f"{quoted(name)} starts again at 1, which was counted on as {known.max() + 1:g}.")
            return np.where(times < ordered[0], times + known.max(), times)
    return times


def _unit(name: str, cells: list[str], times: np.ndarray) -> str | None:
    counted = next(filter(None, (re.match(_COUNTED, text) for text in cells)), None)
    unit = headings.unit_named(name) or (counted and (headings.unit_named(counted[1]) or "week"))
    if unit or not len(times):
        return unit or None
    # Decimal years, as R writes a time series.
    return "year" if times.min() >= 1800 and times.max() <= 2200 and np.any(times % 1) else None


def _no_time(samples: dict[str, list[str]], private: bool) -> InputError:
    for name, seen in samples.items():
        if (
            seen
            and (names_time(name) or headings.says(name, headings.SEASON) or len(samples) == 1)
            and not mostly_numbers(seen)
        ):
            return InputError(
                f"column {quoted(name)} holds {'text' if private else quoted(seen[0])}, which is not a "
                "whole date, a week or a number. Write dates like 2020-03-13, or name another column with "
                f"{option_hint('time_column', 'NAME')}."
            )
    return InputError(
        f"no column of dates, weeks or model time was found among {listed([quoted(n) for n in samples])}. "
        f"Add one, or name it with {option_hint('time_column', 'NAME')}."
    )


def _evenly_spaced(values: np.ndarray) -> bool:
    steps = np.diff(np.unique(values[~np.isnan(values)]))
    return len(steps) > 1 and bool(np.allclose(steps, steps[0]))
