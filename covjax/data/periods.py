"""The period that each time of a table covers, from its first day to its last."""

from typing import NamedTuple

import numpy as np

from covjax.core.errors import InputError
from covjax.data import calendars
from covjax.data.calendars import DAY, as_days
from covjax.data.options import ReadOptions, option_hint
from covjax.data.table import MONTHS_IN, Period, usual_step
from covjax.data.time_columns import RowTimes
from covjax.data.wording import counted, listed, quoted

_MAX_FILLED = 1_000_000
_KEY = 1 << 23  # more days than any period has


class Periods(NamedTuple):
    """In order of time. `first` is `None` where each covers the time since the one before."""

    first: np.ndarray | None
    last: np.ndarray
    period: Period | None

    def describe(self, index: int) -> str:
        if self.period is None:
            return f"time {self.last[index]:.10g}"
        if self.first is None or self.first[index] == self.last[index]:
            return str(self.last[index])
        return f"{self.first[index]} to {self.last[index]}"

    def overlap(self) -> int | None:
        """The first period that reaches into the next. One that ends on the next one's first day does not."""
        if self.first is None or self.shares_days():
            return None
        found = np.flatnonzero(self.first[1:] <= self.last[:-1])
        return int(found[0]) if len(found) else None

    def shares_days(self) -> bool:
        """Whether each period is written as ending on the day that the next begins."""
        if self.first is None or len(self.last) < 2 or np.any(self.first == self.last):
            return False
        gaps = (self.first[1:] - self.last[:-1]).astype(np.int64)
        return bool(gaps.min() == 0 and np.mean(gaps == 0) > 0.5 and not np.any(gaps == 1))


def distinct_times(times: RowTimes, rows: np.ndarray) -> tuple[Periods, np.ndarray]:
    """The times of these rows as the table gives them, and each row's place among them."""
    last = keys = times.values[rows]
    first = None if times.first is None else times.first[rows]
    if first is not None:
        keys = last.astype(np.int64) * _KEY - (last - first).astype(np.int64)
    if np.all(keys[1:] > keys[:-1]):
        return Periods(first, last, times.period), np.arange(len(rows))
    _, kept, slots = np.unique(keys, return_index=True, return_inverse=True)
    return Periods(None if first is None else first[kept], last[kept], times.period), slots


def settle(given: Periods, times: RowTimes, options: ReadOptions, notes: list[str]) -> Periods:
    """Decide what each time covers, where the table does not state it, and note what was assumed."""
    if given.period is None:
        return _from_start(given) if options.dates == "start" else given
    if given.first is None:
        return _of_dates(given, times, options, notes)
    if given.shares_days():
        notes.append("Each period ends on the day that the next begins, and that day was given to the later.")
        given = given._replace(last=given.last - DAY)
    assert given.first is not None
    first, last = given.first.astype(np.int64), given.last.astype(np.int64)
    period = _name(first, last, times.calendar) if given.period == "range" else given.period
    return Periods(given.first, given.last, period)


def _name(first: np.ndarray, last: np.ndarray, calendar: str) -> Period:
    lengths = last - first + 1
    if np.all(lengths == 1):
        return "day"
    if np.all(lengths == 7):
        return "week"
    opening, following = calendars.month_index(first, calendar), calendars.month_index(last + 1, calendar)
    whole = np.array_equal(
        calendars.month_start(np.append(opening, following), calendar), np.append(first, last + 1)
    )
    return next(
        (name for name, size in MONTHS_IN.items() if whole and np.all(following - opening == size)), "range"
    )


def _of_dates(given: Periods, times: RowTimes, options: ReadOptions, notes: list[str]) -> Periods:
    days, end = given.last.astype(np.int64), options.dates or times.end
    # The dates of a few cases can fall a week apart by chance.
    spaced = len(days) > (4 if options.count else 1)
    found = _months(days, end, times, spaced) or _weeks(days, end, times, spaced)
    step, regular = usual_step(days)
    if found is None and end == "start" and not options.count:
        following = np.append(days[1:], days[-1] + int(step))
        missing_rows = regular & (following - days > 1.5 * step)
        found = days, np.where(missing_rows, days + int(step), following) - 1
    settled = (
        given
        if found is None
        else Periods(as_days(found[0]), as_days(found[1]), _name(*found, times.calendar))
    )
    if options.dates is None and (settled.period != "day" or (step > 1 and not options.count)):
        used, other = ("first", "end") if settled.last[0] != given.last[0] else ("last", "start")
        source = listed([quoted(name) for name in times.columns]) or "The row of headings"
        kind = settled.period if settled.period not in ("day", "range") else "period"
        if end:
            notes.append(f"{source} gives the {used} day of each {kind}.")
        else:
            notes.append(
                f"{source} was taken as the {used} day of each {kind}. If the dates mark its {other}, use "
                f"{option_hint('dates', other)}."
            )
    return settled


def _months(
    days: np.ndarray, end: str | None, times: RowTimes, spaced: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """Dates that are all first days of months, or all last days, stand for whole months."""
    calendar = times.calendar
    index = calendars.month_index(days, calendar)
    steps = np.diff(index)
    size = int(steps.min()) if spaced and times.unit != "month" else 1
    if not (spaced or times.unit == "month") or size < 1 or np.any(steps % size):
        return None
    if calendar == "gregorian" and size not in (1, 2, 3, 4, 6):
        size = 12 if size == 12 else 0
    if size and end != "end" and np.array_equal(days, calendars.month_start(index, calendar)):
        return days, calendars.month_start(index + size, calendar) - 1
    if size and end != "start" and np.array_equal(days + 1, calendars.month_start(index + 1, calendar)):
        return calendars.month_start(index + 1 - size, calendar), days
    return None


def _weeks(
    days: np.ndarray, end: str | None, times: RowTimes, spaced: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    steps = np.diff(days)
    headed = times.unit == "week" and np.all(steps >= 7)
    if not (headed or (spaced and steps.min() == 7 and not np.any(steps % 7))):
        return None
    return (days, days + 6) if end == "start" else (days - 6, days)


def _from_start(given: Periods) -> Periods:
    """Numbers that mark the start of each interval, moved to its end."""
    step, regular = usual_step(given.last)
    return given._replace(
        last=given.last + step if regular else np.append(given.last[1:], given.last[-1] + step)
    )


def with_absent(given: Periods, calendar: str, notes: list[str]) -> tuple[Periods, np.ndarray]:
    """Every period from the first to the last, and the place of each given one among them."""
    if given.period is None:
        filled = given._replace(last=_on_grid(given.last))
    elif given.first is None or given.period == "day":
        days = given.last.astype(np.int64)
        step = int(np.gcd.reduce(np.diff(days), initial=0))
        step = step if step >= 7 and len(days) > 4 else 1
        _check_size((days[-1] - days[0]) / step, given)
        filled = Periods(None, as_days(np.arange(days[0], days[-1] + 1, step)), "day")
    else:
        filled = _between(given, calendar)
    places = np.searchsorted(filled.last, given.last)
    if added := len(filled.last) - len(places):
        gaps = np.diff(places) - 1
        longest = f" The longest run is {gaps.max():,}, after {given.describe(int(gaps.argmax()))}."
        notes.append(f"{counted(added, 'time')} with no row counted as zero.{longest * bool(gaps.max() > 1)}")
    return filled, places


def _on_grid(numbers: np.ndarray) -> np.ndarray:
    if len(numbers) < 2:
        return numbers
    step = np.diff(numbers).min()
    if not np.any(numbers % 1):
        step = float(np.gcd.reduce(np.diff(numbers).astype(np.int64)))
    places = (numbers - numbers[0]) / step
    _check_size(places[-1], Periods(None, numbers, None))
    steps = np.diff(places)
    if np.abs(steps - steps.round()).max() > 0.1:
        raise InputError(
            "the times are not evenly spaced, so the absent ones are not known. Round them to one step."
        )
    places = np.append(0, np.cumsum(steps.round()))
    return np.interp(np.arange(places[-1] + 1), places, numbers)


def _between(given: Periods, calendar: str) -> Periods:
    """Gaps are cut into weeks or months where the rows are, and are otherwise one period each."""
    assert given.first is not None
    first, stop = given.first.astype(np.int64), given.last.astype(np.int64) + 1
    cuts = np.zeros(0, np.int64)
    if given.period == "week":
        cuts = np.arange(first[0], stop[-1], 7)
    elif given.period in MONTHS_IN:
        opening, closing = calendars.month_index(np.array([first[0], stop[-1]]), calendar)
        cuts = calendars.month_start(np.arange(opening, closing, MONTHS_IN[given.period]), calendar)
    in_gap = cuts >= stop[np.searchsorted(first, cuts, side="right") - 1]
    edges = np.unique(np.concatenate([first, stop, cuts[in_gap]]))
    return Periods(as_days(edges[:-1]), as_days(edges[1:] - 1), given.period)


def _check_size(count: float, given: Periods) -> None:
    if count > _MAX_FILLED:
        raise InputError(
            f"filling in the zeros from {given.describe(0)} to {given.describe(-1)} is past the limit of "
            f"{_MAX_FILLED:,} rows. Correct the first time or the last."
        )
