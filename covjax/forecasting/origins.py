"""From what a user gives as origins to times on the model's clock."""

import datetime as dt
import math
from typing import Any

import numpy as np

from covjax.core.errors import InputError, located
from covjax.fitting.projection.history import History
from covjax.fitting.projection.vintages import require_vintage

MAX_ORIGINS = 1000


def read_origins(origins: Any, history: History) -> list[float]:
    """None is the end of the data. Otherwise one origin, "FIRST:LAST" or a pair: each period between them."""
    if origins is None:
        times = [history.end]
    else:
        with located("origins"):
            times = _between(origins, history)
    require_vintage(history, times[0], "Give a longer series" if origins is None else "Start `origins` later")
    return times


def _between(origins: Any, history: History) -> list[float]:
    ends = origins.split(":") if isinstance(origins, str) else origins
    ends = list(ends) if isinstance(ends, list | tuple) else [ends]
    if len(ends) not in (1, 2):
        raise InputError(f"give one origin, or the first and the last, such as {_example(history)}.")
    first, last = _time(ends[0], history), _time(ends[-1], history)
    if first > last:
        raise InputError(f"the first ({ends[0]}) comes after the last ({ends[-1]}). Swap them.")
    count = math.floor((last - first) / history.period) + 2
    if count > MAX_ORIGINS + 1:
        raise InputError(f"that is over the limit of {MAX_ORIGINS:,} origins. Give a shorter range.")
    times = history.shifted(first, np.arange(count))
    times = times[times <= last + history.slack]
    if times[-1] > history.last_row + history.period - history.slack:
        raise InputError(
            f"{history.label(times[-1])} is past the data, which end with {history.label(history.last_row)}. "
            "Give an earlier origin."
        )
    return times.tolist()


def _time(value: Any, history: History) -> float:
    try:
        if history.line.origin:
            return history.time(
                dt.date.fromisoformat(str(value).strip()[: 10 if isinstance(value, dt.date) else None])
            )
        if math.isfinite(number := float(value)):
            return history.time(number)
    except (TypeError, ValueError):
        pass
    kind = "dates" if history.line.origin else "plain numbers for times"
    raise InputError(f"cannot read {str(value)[:40]!r}. The table has {kind}, so write {_example(history)}.")


def _example(history: History) -> str:
    return ":".join(str(history.moment(time)) for time in history.shifted(history.end, np.array([-4, 0])))
