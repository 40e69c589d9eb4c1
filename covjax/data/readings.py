"""What each column of dates says of the rows, once the other columns have settled its order and calendar."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import permutations

import numpy as np

from covjax.core.errors import InputError
from covjax.data import headings
from covjax.data.calendars import DAY
from covjax.data.date_columns import DateColumn
from covjax.data.options import ReadOptions, option_hint
from covjax.data.spellings import looks_like_date
from covjax.data.table import Period
from covjax.data.times import ORDERS, PAIR_ORDERS
from covjax.data.wording import quoted

_NEAR = 45  # days between two columns that date the same row


@dataclass(frozen=True, kw_only=True, eq=False)
class Reading:
    """The first and last day of each kind of row, by one column or by several.

    `count` is the number of distinct times. `end` says which end of a period a single date names, if known.
    A column that cannot be read keeps its `error`, which matters only if the column is needed.
    """

    names: tuple[str, ...]
    what: str
    count: int
    first: np.ndarray
    last: np.ndarray
    period: Period = "day"
    calendar: str = "gregorian"
    end: str | None = None
    notes: list[str] = field(default_factory=list)
    error: InputError | None = None

    def describe(self, index: int) -> str:
        first, last = self.first[index], self.last[index]
        return str(last) if first == last else f"{first} to {last}"


def read_columns(columns: list[DateColumn], rows: np.ndarray, options: ReadOptions) -> list[Reading]:
    """`rows` has one row of each kind."""
    columns = _with_calendars(columns, rows, options)
    readings = [read_column(column, rows) for column in columns]
    # Pagume, or the name of a month, may show in only one of the columns that share its years.
    ethiopian = [
        one for one, reading in zip(columns, readings, strict=True) if reading.calendar == "ethiopian"
    ]
    for index, column in enumerate(columns):
        if (
            not column.convention.calendar
            and column not in ethiopian
            and any(_years_behind(column, one, rows, (0,)) for one in ethiopian)
        ):
            columns[index] = column.under(calendar="ethiopian")
            readings[index] = read_column(columns[index], rows)
    known = [reading for reading in readings if not reading.error]
    return [
        _settled(column, reading, known, rows) if reading.error and not options.date_order else reading
        for column, reading in zip(columns, readings, strict=True)
    ]


def read_column(column: DateColumn, rows: np.ndarray) -> Reading:
    notes: list[str] = []
    end = headings.end_named(column.heading)
    try:
        dates = column.read(notes)
    except InputError as error:
        nothing, count = np.full(len(rows), "NaT", "datetime64[D]"), sum(map(looks_like_date, column.labels))
        return Reading(
            names=column.names,
            what=column.what,
            count=count,
            first=nothing,
            last=nothing,
            period="week" if headings.says(column.heading, headings.WEEK) and not end else "day",
            calendar=column.convention.calendar or "gregorian",
            end=end,
            error=error,
        )
    codes = column.codes[rows]
    return Reading(
        names=column.names,
        what=column.what,
        count=len(np.unique(dates.last[~np.isnat(dates.last)])),
        first=dates.first[codes],
        last=dates.last[codes],
        period=dates.period,
        calendar=dates.calendar,
        end=end if dates.period == "day" else None,
        notes=notes,
    )


def _with_calendars(columns: list[DateColumn], rows: np.ndarray, options: ReadOptions) -> list[DateColumn]:
    """A column whose years run seven or eight behind another's is Ethiopian, and the other is not."""
    found: dict[DateColumn, str] = {}
    for early, late in permutations(columns, 2):
        varies = len(late.cells) > 1 or len(early.cells) == 1
        insisted = options.calendar == "gregorian" and options.time_column in early.names
        if varies and not insisted and _years_behind(early, late, rows, (7, 8)):
            found |= {early: "ethiopian", late: "gregorian"}
    return [column.under(calendar=found[column]) if column in found else column for column in columns]


def _years_behind(early: DateColumn, late: DateColumn, rows: np.ndarray, years: tuple[int, ...]) -> bool:
    rows = rows[:: len(rows) // 200 + 1]
    behind = late.years(rows) - early.years(rows)
    behind = behind[~np.isnan(behind)]
    return bool(len(behind) and np.isin(behind, years).mean() > 0.6)


def _settled(column: DateColumn, failed: Reading, known: list[Reading], rows: np.ndarray) -> Reading:
    """The order of day and month, or the meaning of 2021-02, that keeps a column beside another."""
    known = [other for other in known if 2 * other.count > failed.count]
    if not known or "ambiguous" not in str(failed.error):
        return failed
    tried = [read_column(column.under(order=order), rows) for order in (*ORDERS, *PAIR_ORDERS)]
    near = [(min(_distance(one, other) for other in known), one) for one in tried if not one.error]
    near.sort(key=lambda pair: pair[0])
    clear = near and near[0][0] <= _NEAR and all(distance > 2 * near[0][0] for distance, _ in near[1:])
    return near[0][1] if clear else failed


def _distance(one: Reading, other: Reading) -> float:
    """The mean number of days between the periods of two readings."""
    apart = np.maximum(one.first - other.last, other.first - one.last)
    apart = apart[~np.isnat(apart)].astype(float)
    return float(np.maximum(apart, 0).mean()) if len(apart) else np.inf


def join_ends(readings: list[Reading], place: Callable[[int], str], *, across: bool = False) -> list[Reading]:
    """Make one reading of each column of first days and its column of last days, even `across` calendars."""
    pairs = [
        (start, end)
        for start, end in permutations(readings, 2)
        if (across or start.calendar == end.calendar) and _are_ends(start, end)
    ]
    if not pairs:
        return readings
    # Of several ends, the one that belongs to a start is headed most like it.
    start, end = min(
        pairs, key=lambda pair: len(set(headings.terms(pair[0].what)) ^ set(headings.terms(pair[1].what)))
    )
    error = start.error or end.error
    for wrong, cause in (
        (end.last < start.first, f"{end.what} comes before {start.what}"),
        (
            np.isnat(start.first) != np.isnat(end.last),
            f"only one of {start.what} and {end.what} holds a date",
        ),
    ):
        if not error and wrong.any():
            error = InputError(f"{place(int(np.argmax(wrong)))}: {cause}. Correct it.")
    joined = replace(
        end,
        names=(*start.names, *end.names),
        what=f"{start.what} to {end.what}",
        count=max(start.count, end.count),
        first=start.first,
        period="range",
        end=None,
        notes=[*start.notes, *end.notes, f"Each row covers the days from {start.what} to {end.what}."],
        error=error,
    )
    return join_ends(
        [joined, *(other for other in readings if other not in (start, end))], place, across=across
    )


def _are_ends(start: Reading, end: Reading) -> bool:
    if "range" in (start.period, end.period) or 2 * min(start.count, end.count) <= max(
        start.count, end.count
    ):
        return False
    if (start.end, end.end) == ("start", "end"):
        return True
    if start.error or end.error or start.end == "end" or end.end == "start" or start.period != end.period:
        return False
    # With no word from the headings: periods of several days, most of which end as another begins.
    both = ~np.isnat(start.first) & ~np.isnat(end.last)
    first, last = start.first[both], end.last[both]
    if start.count < 2 or not len(first) or not np.all(end.first[both] > start.last[both]):
        return False
    days = np.unique(first)
    next_first = days[np.minimum(np.searchsorted(days, first, side="right"), len(days) - 1)]
    return bool(
        np.all((next_first > last) | (first == days[-1])) and np.mean(next_first == last + DAY) >= 0.5
    )


def check_calendars(
    readings: list[Reading], place: Callable[[int], str], options: ReadOptions, notes: list[str]
) -> None:
    """Each Ethiopian reading must agree with a Gregorian one, if the table has any that varies like it."""
    gregorian = [one for one in readings if one.calendar == "gregorian" and not one.error]
    for ethiopian in (one for one in readings if one.calendar == "ethiopian"):
        others = [one for one in gregorian if one.count > 1 or ethiopian.count == 1]
        others = [one for one in others if {one.end, ethiopian.end} != {"start", "end"}]
        if not others:
            continue
        other = min(others, key=lambda other: int(_disagree(ethiopian, other).sum()))
        wrong = _disagree(ethiopian, other)
        if ethiopian.error:
            cause = str(ethiopian.error)
        elif wrong.any():
            index = int(np.argmax(wrong))
            cause = (
                f"{place(index)}: the calendars disagree. The Ethiopian {ethiopian.what} is "
                f"{ethiopian.describe(index)}, but {other.what} is {other.describe(index)}. Correct it."
            )
        else:
            notes.append(
                f"The Ethiopian {ethiopian.what} agrees with the Gregorian {other.what} in every row."
            )
            continue
        if options.time_column is None:
            fix = option_hint("time_column", other.names[-1])
            raise InputError(f"{cause} To go by {quoted(other.names[-1])} alone, use {fix}.")
        notes.append(f"Not all columns agree with the one that was chosen: {cause}")


def _disagree(one: Reading, other: Reading) -> np.ndarray:
    if one.period == other.period == "month":  # The months of the two calendars can only overlap.
        return (one.last < other.first) | (other.last < one.first)
    wrong = ((one.first < other.first) & (one.last < other.last)) | (
        (one.first > other.first) & (one.last > other.last)
    )
    if "start" in (one.end, other.end):
        wrong |= (one.first < other.first) | (one.first > other.first)
    if "end" in (one.end, other.end):
        wrong |= (one.last < other.last) | (one.last > other.last)
    return wrong
