"""A control that is given as a Python function of time, as levels on a mesh."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from covjax.core.errors import InputError

Function = Callable[[float], Any]
_GRID = 8192  # times at which a function is looked at


def check_function(function: Function, t: float) -> None:
    try:
        inspect.signature(function).bind(t)
    except TypeError:
        raise InputError(
            'a function takes the time alone. For a rule on the state, write "0.5 * (I > 20)".'
        ) from None
    except ValueError:  # one written in C has no signature
        pass
    if np.ndim(function(t)):
        raise InputError("the function must return one number. Give one for each group, as u[old].")


def with_jumps(edges: np.ndarray, functions: Iterable[Function]) -> np.ndarray:
    """These even edges, and one wherever a function jumps."""
    distinct = {id(function): function for function in functions}.values()
    jumps = [time for function in distinct for time in _jumps(function, edges[0], edges[-1])]
    every = np.union1d(edges, jumps)
    is_apart = np.diff(every, prepend=-np.inf) > 1e-9 * np.ptp(edges)
    return np.append(every[is_apart][:-1], edges[-1])


def _jumps(function: Function, begin: float, end: float) -> Iterable[float]:
    times = np.linspace(begin, end, _GRID + 1)
    values = np.array([float(function(t)) for t in times])
    changes = np.abs(np.diff(values))
    beside = np.pad(changes, 2)
    calmest = np.min([beside[:-4], beside[1:-3], beside[3:-1], beside[4:]], axis=0)
    for cell in np.flatnonzero(changes > 2 * calmest + 1e-9 * np.abs(values).max()):
        (low, high), (before, after) = times[cell : cell + 2], values[cell : cell + 2]
        # Halving leaves a jump whole, and a smooth change smaller.
        while abs(after - before) > changes[cell] / 4:
            if high - low < 1e-12 * (end - begin) or not low < (middle := (low + high) / 2) < high:
                yield high
                break
            value = float(function(middle))
            if abs(value - before) > abs(after - value):
                high, after = middle, value
            else:
                low, before = middle, value
