"""A column as a function of model time, such as mobility or rainfall, to drive a rate."""

import datetime as dt

import numpy as np

from covjax.core.errors import InputError
from covjax.data.table import Data, usual_step
from covjax.data.timeline import OF_THE_CALENDAR, Moment, make_timeline

# The solver stops at each.
MAX_ROWS = 10_000


def time_zero(data: Data, time_unit: str) -> dt.date | float | None:
    """The `start` that a table has by default, if that depends on its rows."""
    line = make_timeline(data, start=None, end=None, every=None, time_unit=time_unit)
    return line.origin or line.zero or None


def covariate(
    data: Data, column: str, *, start: Moment, time_unit: str, steps: bool
) -> tuple[np.ndarray, np.ndarray]:
    """When the column has each value, or with `steps` takes it on. Blank rows are passed over."""
    times, values = _times(data, start, time_unit, steps), data[column]
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    if not len(values):
        raise InputError(
            f"column {column!r} has no values. Choose another column, or other rows with `where`."
        )
    needed = np.append(times[1:] > 0, True)
    times, values = times[needed], values[needed]
    if steps:
        changes = np.append(True, np.diff(values) != 0)
        times, values = times[changes], values[changes]
    if len(times) > MAX_ROWS:
        raise InputError(
            f"{len(times):,} rows are over the limit of {MAX_ROWS:,}. Average them over longer periods."
        )
    return times, values


def _times(data: Data, start: Moment, time_unit: str, steps: bool) -> np.ndarray:
    if data.period is None and data.unit != "year" and not isinstance(start, int | float):
        start = None  # Numbers count from time 0, whatever its date.
    line = make_timeline(data, start=start, end=None, every=None, time_unit=time_unit)
    starts, ends = line.starts / line.scale, line.ends / line.scale
    if data.period == "day":
        return ends - steps / line.scale
    numbered = data.unit in OF_THE_CALENDAR and usual_step(data.time) == (1, True) and data.time[0] >= 1
    if data.period or numbered:
        return starts if steps else (starts + ends) / 2
    return (data.time - line.zero) / line.scale
