"""Where the rows of a table stand in model time."""

import datetime as dt
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from covjax.core.errors import InputError
from covjax.data.table import Data
from covjax.data.wording import fold_value

DAYS_PER_UNIT = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}


@dataclass(frozen=True, kw_only=True, eq=False)
class Timeline:
    """Each row's interval and the period to fit: in days since `origin`, or without one in model time."""

    starts: np.ndarray
    ends: np.ndarray
    lower: float
    upper: float
    step: float  # the usual spacing of rows
    regular: bool  # whether most rows have that spacing
    width: float | None  # the length of `every`
    origin: dt.date | None
    scale: float  # the length of a unit of model time

    @property
    def slack(self) -> float:
        """Times that differ by less are equal but for rounding."""
        return 1e-6 * self.step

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
            return f"time {start:g} to {end:g}"
        first, last = np.datetime64(self.origin) + np.array([round(start), round(end) - 1], "timedelta64[D]")
        return str(last) if first >= last else f"{first} to {last}"


def make_timeline(
    data: Data,
    *,
    start: dt.date | str | float | None,
    end: dt.date | str | float | None,
    every: str | float | None,
    time_unit: str,
) -> Timeline:
    """A row ends with its day, week or month, and begins where the row before ends."""
    dated = data.period is not None
    ends = data.time.astype(np.int64) + 1.0 if dated else data.time
    step, regular = _spacing(ends, data)
    first = ends[0] - step
    if data.period == "month":
        first = float(data.time[0].astype("datetime64[M]").astype("datetime64[D]").astype(np.int64))
    scale = _days_in(time_unit) if dated else 1.0
    if dated:
        lower = first if start is None else _day_number("start", start)
        upper = math.inf if end is None else _day_number("end", end) + 1
    else:
        lower = 0.0 if start is None else _model_time("start", start)
        upper = math.inf if end is None else _model_time("end", end)
    if start is not None and upper <= lower:
        raise InputError(f"`end` ({end}) must come after `start` ({start}).")
    if dated and lower < _day_number("start", dt.date.min):
        raise InputError(
            f"the dates run from {data.time[0]} to {data.time[-1]}. Correct them, or set `start`."
        )
    if not regular and first < lower < ends[0]:
        first = lower
    zero = lower if dated else 0.0
    return Timeline(
        starts=np.append(first, ends[:-1]) - zero,
        ends=ends - zero,
        lower=lower - zero,
        upper=upper - zero,
        step=step,
        regular=regular,
        width=_width(every, time_unit, dated),
        origin=dt.date(1970, 1, 1) + dt.timedelta(days=lower) if dated else None,
        scale=scale,
    )


def _spacing(ends: np.ndarray, data: Data) -> tuple[float, bool]:
    if data.period in ("week", "month"):
        return DAYS_PER_UNIT[data.period], True
    steps = np.sort(np.diff(ends))
    if not len(steps):
        return 1.0, False
    step = float(steps[(len(steps) - 1) // 2])
    return step, bool(np.isclose(steps, step).mean() > 0.5)


def _days_in(unit: str) -> float:
    days = DAYS_PER_UNIT.get(fold_value(unit).removesuffix("s"))
    if days is None:
        raise InputError(
            f"dates and weeks cannot be turned into the time unit {unit!r}. "
            f"Set time_unit to one of {', '.join(DAYS_PER_UNIT)}."
        )
    return days


def _width(every: str | float | None, time_unit: str, dated: bool) -> float | None:
    if every is None:
        return None
    if isinstance(every, str):
        if every.lower() in ("day", "week"):
            return _days_in(every) / (1.0 if dated else _days_in(time_unit))
    elif 0 < every < math.inf:
        return every * (_days_in(time_unit) if dated else 1.0)
    raise InputError(f'`every` must be "day", "week" or a positive length of model time, not {every!r}.')


def _day_number(key: str, value: object) -> float:
    try:
        day = dt.date.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        day = None
    if not isinstance(day, dt.date):
        raise InputError(f"the table has dates, so `{key}` must be a date like 2020-03-13, not {value!r}.")
    return float(day.toordinal() - dt.date(1970, 1, 1).toordinal())


def _model_time(key: str, value: object) -> float:
    if not isinstance(value, int | float) or not value >= 0:
        raise InputError(
            f"the table's times are plain numbers, which are model time, so `{key}` must be a number "
            f"of at least 0, not {value}. Remove it, or give the table a column of dates."
        )
    return float(value)
