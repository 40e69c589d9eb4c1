"""Where the rows of a table stand in model time."""

import datetime as dt
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from covjax.core.errors import InputError
from covjax.data.repairs import Reports
from covjax.data.table import Data, usual_step
from covjax.data.wording import fold_value

DAYS_PER_UNIT = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
OF_THE_CALENDAR = ("week", "month", "year")  # numbers that count these have a zero of their own
_FIRST_YEAR = 1500  # a smaller number of years is a length of time

Moment = dt.date | str | float | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Timeline:
    """Each row's interval and the period to fit, from time 0, in days or in the table's own numbers."""

    starts: np.ndarray
    ends: np.ndarray
    lower: float
    upper: float
    step: float  # the usual length of a row
    regular: bool  # whether most rows have that length
    slack: float  # times that differ by less are equal but for rounding
    width: float | None  # the length of `every`
    origin: dt.date | None
    scale: float  # the length of a unit of model time
    zero: float = 0.0  # the table's number at time 0
    unit: str | None = None

    def reports(self, values: np.ndarray) -> tuple[Reports, np.ndarray]:
        """The rows on consecutive intervals, and which of these are periods that the table leaves out."""
        gaps = np.flatnonzero(self.starts[1:] > self.ends[:-1])
        pieces = [
            np.linspace(
                self.ends[i],
                self.starts[i + 1],
                max(round((self.starts[i + 1] - self.ends[i]) / self.step), 1) + 1,
            )[1:]
            for i in gaps
        ]
        ends = np.sort(np.concatenate([self.ends, *pieces]))
        given = np.searchsorted(ends, self.ends)
        filled, absent = np.full(len(ends), np.nan), np.ones(len(ends), dtype=bool)
        filled[given], absent[given] = values, False
        return Reports(np.append(self.starts[0], ends[:-1]), ends, filled), absent

    @property
    def period_name(self) -> str:
        return "week" if self.width == 7 else "period"

    def overlaps(self, starts: Any, ends: Any) -> Any:
        return (ends > self.lower) & (starts < self.upper)

    def on_boundary(self, times: np.ndarray) -> np.ndarray:
        """Whether each time is a whole number of `every` after the start."""
        assert self.width
        periods = (times - self.lower) / self.width
        return np.abs(periods - np.round(periods)) * self.width <= self.slack

    def describe(self, start: float, end: float) -> str:
        if self.origin is None:
            return f"{self.unit or 'time'} {start + self.zero:.8g} to {end + self.zero:.8g}"
        first, last = np.datetime64(self.origin) + np.array([round(start), round(end) - 1], "timedelta64[D]")
        return str(last) if first >= last else f"{first} to {last}"


def make_timeline(
    data: Data, *, start: Moment, end: Moment, every: str | float | None, time_unit: str, level: bool = False
) -> Timeline:
    """Where each row begins and ends. With `level`, a whole year stands for a moment, not for that year."""
    if data.first_day is None:
        if not data.unit and _singular(time_unit) == "year" and data.time[0] >= _FIRST_YEAR:
            data = replace(data, unit="year")
        return _of_numbers(data, start, end, every, time_unit, level)
    starts, ends = data.first_day.astype(np.int64) + 0.0, data.time.astype(np.int64) + 1.0
    step, regular = DAYS_PER_UNIT.get(str(data.period), 1.0), True
    if data.period not in ("week", "month"):
        step, regular = usual_step(np.append(0, np.cumsum(ends - starts)))
    scale = _days_in(time_unit)
    lower = starts[0] if start is None else _day_number("start", start)
    upper = math.inf if end is None else _day_number("end", end) + 1
    _check_order(lower, upper, start, end)
    if lower < _day_number("start", dt.date.min):
        raise InputError(
            f"the dates run from {data.time[0]} to {data.time[-1]}. Correct them, or set `start`."
        )
    # Among dates with no usual spacing, the first row's length is only a guess.
    if data.period == "day" and not usual_step(ends)[1] and starts[0] < lower < ends[0]:
        starts[0] = lower
    return Timeline(
        starts=starts - lower,
        ends=ends - lower,
        lower=0.0,
        upper=upper - lower,
        step=step,
        regular=regular and data.period == "day",
        slack=1e-6 * step,
        width=_width(every, 1.0, scale),
        origin=dt.date(1970, 1, 1) + dt.timedelta(days=lower),
        scale=scale,
    )


def _of_numbers(
    data: Data, start: Moment, end: Moment, every: str | float | None, time_unit: str, level: bool
) -> Timeline:
    ends = data.time
    step, regular = usual_step(ends)
    lower = 0.0 if start is None else _number("start", start, data.unit)
    upper = math.inf if end is None else _number("end", end, data.unit)
    first, slack = ends[0] - step, 1e-6 * step
    if data.unit == "year" and np.any(ends % 1):
        # Decimal years are rounded, and years differ in length.
        slack, regular = 0.1 * step, bool(2 * np.isclose(np.diff(ends), step, rtol=0.1).sum() >= len(ends))
    if data.unit == "year" and ends[0] >= _FIRST_YEAR:
        whole = not np.any(ends % 1)
        if start is None:
            lower = ends[0] if whole else first
        if whole and not level:  # The count of 2010 runs until 2011.
            first, ends, upper = ends[0], ends + 1, upper + isinstance(end, int)
    _check_order(lower, upper, start, end)
    if first < lower < ends[0] and (not regular or lower - first <= slack):
        first = lower
    days = DAYS_PER_UNIT[data.unit] if data.unit else None
    unit_days = DAYS_PER_UNIT.get(_singular(time_unit))
    scale = unit_days / days if days and unit_days else 1.0
    zero = lower if data.unit in OF_THE_CALENDAR else 0.0
    starts = np.append(first, ends[:-1])
    if data.unit in OF_THE_CALENDAR and regular and step == 1:
        starts = ends - 1  # A numbered week is that week alone, whichever row comes before it.
    return Timeline(
        starts=starts - zero,
        ends=ends - zero,
        lower=lower - zero,
        upper=upper - zero,
        step=step,
        regular=regular,
        slack=slack,
        width=_width(every, days or (_days_in(time_unit) if isinstance(every, str) else 1.0), scale),
        origin=None,
        scale=scale,
        zero=zero,
        unit=data.unit if data.unit in OF_THE_CALENDAR or scale != 1 else None,
    )


def _check_order(lower: float, upper: float, start: Moment, end: Moment) -> None:
    if start is not None and upper <= lower:
        raise InputError(f"`end` ({end}) must come after `start` ({start}).")


def _singular(unit: str) -> str:
    return fold_value(unit).removesuffix("s")


def _days_in(unit: str) -> float:
    days = DAYS_PER_UNIT.get(_singular(unit))
    if days is None:
        raise InputError(
            f"dates and weeks cannot be turned into the time unit {unit!r}. "
            f"Set time_unit to one of {', '.join(DAYS_PER_UNIT)}."
        )
    return days


def _width(every: str | float | None, days: float, scale: float) -> float | None:
    """In the table's own units, each of which is `days` long."""
    if every is None:
        return None
    if isinstance(every, str):
        if every.lower() in ("day", "week"):
            return _days_in(every) / days
    elif 0 < every < math.inf:
        return every * scale
    raise InputError(f'`every` must be "day", "week" or a positive length of model time, not {every!r}.')


def _day_number(key: str, value: object) -> float:
    try:
        day = dt.date.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        day = None
    if not isinstance(day, dt.date):
        raise InputError(f"the table has dates, so `{key}` must be a date like 2020-03-13, not {value!r}.")
    return float(day.toordinal() - dt.date(1970, 1, 1).toordinal())


def _number(key: str, value: object, unit: str | None) -> float:
    if unit == "year" and isinstance(value, dt.date | str):
        day = _day_number(key, value) + (key == "end")
        year = int(str(np.datetime64(int(day), "D"))[:4])
        opening, closing = (_day_number(key, dt.date(min(at, 9999), 1, 1)) for at in (year, year + 1))
        return year + (day - opening) / max(closing - opening, 365)
    if not isinstance(value, int | float) or not value >= (-1e6 if unit in OF_THE_CALENDAR else 0):
        raise InputError(
            f"the table's times are plain numbers, so `{key}` must be a number "
            f"of at least 0, not {value}. Remove it, or give the table a column of dates."
        )
    return float(value)
