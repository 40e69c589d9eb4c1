"""The shape of a control in which the cost is linear: its arcs, and the times at which they switch."""

import itertools
from typing import NamedTuple

import numpy as np

_AT_BOUND = 5e-3
# An arc or a wiggle this short, as a share of the horizon, belongs to the jump beside it.
_BRIEF = 4e-3
_WIGGLE_INTERVALS = 12
_WIGGLE_AREA = 1e-4


class Switch(NamedTuple):
    """A control goes from one arc to another: "min", "max", or "between" (singular, or along a limit)."""

    time: float
    before: str
    after: str


def find_switches(edges: np.ndarray, levels: np.ndarray) -> tuple[Switch, ...]:
    kinds = np.where(levels <= _AT_BOUND, "min", np.where(levels >= 1 - _AT_BOUND, "max", "between"))
    cuts = [0, *(np.flatnonzero(kinds[1:] != kinds[:-1]) + 1), len(levels)]
    brief = _BRIEF * (edges[-1] - edges[0])
    arcs = [
        (start, end)
        for start, end in itertools.pairwise(cuts)
        if edges[end] - edges[start] > brief or (kinds[start] != "between" and end - start > 3)
    ]
    switches = []
    for (_, end), (start, _) in itertools.pairwise(arcs):
        before, after = str(kinds[end - 1]), str(kinds[start])
        if before != after:
            # Put the jump where it leaves the integral of the control as it is.
            area = np.sum((levels[end:start] - levels[start]) * np.diff(edges[end : start + 1]))
            time = np.clip(edges[end] + area / (levels[end - 1] - levels[start]), edges[end], edges[start])
            switches.append(Switch(float(time), before, after))
    return tuple(switches)


def remove_ringing(edges: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Level out the small zigzags that a mesh leaves beside a jump, keeping the control's integral."""
    levels, widths = levels.copy(), np.diff(edges)
    most_area = _WIGGLE_AREA * (edges[-1] - edges[0])
    for _ in range(len(levels)):
        steps = np.diff(levels)
        moving = np.flatnonzero(np.abs(steps) > 1e-9)
        turns = np.flatnonzero(np.diff(np.sign(steps[moving])))
        changed, free_from = False, 0
        for first, second in itertools.pairwise(turns):
            span = slice(moving[first] + 1, moving[second + 1] + 1)
            if second - first > _WIGGLE_INTERVALS or span.start < free_from:
                continue
            mean = np.average(levels[span], weights=widths[span])
            if np.sum(np.abs(levels[span] - mean) * widths[span]) <= most_area:
                levels[span], changed, free_from = mean, True, span.stop + 1
        if not changed:
            break
    return levels
