"""Ticks at round dates, as many as fit. Imports matplotlib, so `style` loads it late."""

import datetime as dt
from typing import Any, NamedTuple

import numpy as np
from matplotlib import dates, ticker

_INCHES_A_TICK = 0.55
_MONDAY = 4  # days after NumPy's epoch
# From the finest: NumPy's unit, its length in days, and the multiples of it that make round dates.
_STEPS = (
    ("h", 1 / 24, (1, 3, 6, 12)),
    ("D", 1.0, (1, 2, 7, 14)),
    ("M", 30.4, (1, 2, 3, 6)),
    ("Y", 365.25, (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000)),
)


class Calendar(NamedTuple):
    """From an axis's numbers to dates. By default those numbers are matplotlib's own for dates."""

    zero: float = 0.0
    days_per_unit: float = 1.0

    @classmethod
    def of(cls, origin: dt.date, days_per_unit: float) -> "Calendar":
        return cls(float(dates.date2num(origin)), days_per_unit)

    def date(self, x: float) -> Any:
        minutes = round((self.zero + x * self.days_per_unit) * 24 * 60)
        return np.datetime64(dates.get_epoch(), "m") + np.timedelta64(minutes, "m")

    def position(self, date: np.ndarray) -> np.ndarray:
        return (dates.date2num(date.astype("datetime64[m]")) - self.zero) / self.days_per_unit


class DateTicks(ticker.Locator):
    def __init__(self, calendar: Calendar) -> None:
        self._calendar = calendar

    def __call__(self) -> Any:
        axes: Any = self.axis.axes  # type: ignore[union-attr]
        low, high = sorted(axes.get_xlim())
        # From the grid, not the panel's own width, which the layout changes according to these ticks.
        inches = (
            axes.figure.get_figwidth() / axes.get_subplotspec().get_topmost_subplotspec().get_gridspec().ncols
        )
        days = (high - low) * self._calendar.days_per_unit * _INCHES_A_TICK / max(inches - 0.6, 1.5)
        steps = (
            (unit, step) for unit, length, multiples in _STEPS for step in multiples if step * length >= days
        )
        unit, step = next(steps, ("Y", 5000))
        first, last = (self._calendar.date(x).astype(f"datetime64[{unit}]").astype(int) for x in (low, high))
        counts = np.arange(first, last + 1)
        offset = {"D": -_MONDAY, "Y": 1970}.get(unit, 0)
        places = self._calendar.position(counts[(counts + offset) % step == 0].astype(f"datetime64[{unit}]"))
        slack = 1e-9 * (high - low)
        return places[(low - slack <= places) & (places <= high + slack)]


class DateLabels(ticker.Formatter):
    """The day or the month, with the year beneath the first and wherever it changes."""

    def __init__(self, calendar: Calendar) -> None:
        self._calendar = calendar

    def __call__(self, x: float, pos: int | None = None) -> str:
        return str(self._calendar.date(x).astype("datetime64[D]"))

    def format_ticks(self, values: Any) -> list[str]:
        moments = [self._calendar.date(x).item() for x in values]
        if not all(isinstance(one, dt.datetime) for one in moments):  # beyond the years 1 to 9999
            return [self(x) for x in values]
        if any(one.hour for one in moments):
            lines = [(f"{one:%H:%M}", f"{one.day} {one:%b} {one.year}") for one in moments]
        elif any(one.day > 1 for one in moments):
            lines = [(f"{one.day} {one:%b}", str(one.year)) for one in moments]
        elif any(one.month > 1 for one in moments):
            lines = [(f"{one:%b}", str(one.year)) for one in moments]
        else:
            return [str(one.year) for one in moments]
        # Every label has two lines, or their first lines would not be level.
        return [
            f"{top}\n{'' if place and below == lines[place - 1][1] else below}"
            for place, (top, below) in enumerate(lines)
        ]
