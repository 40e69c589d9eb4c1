"""Wald and profile intervals, and which values the data leave open."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from covjax.core.devices import on_all_cores
from covjax.fitting.approximation import NORMAL_QUANTILE, Approximation
from covjax.fitting.coordinates import Axes, Box, on_log_scale, spans
from covjax.fitting.optimisation import Best, resume
from covjax.fitting.search import Minimum
from covjax.model.structure import reachable

_WIDEST = np.log(100.0)  # an interval that spans a greater factor determines nothing
_TIED = 0.95  # the correlation at which two determined values are said to trade off


class Intervals(NamedTuple):
    """By coordinate. They are Wald's, but for the names in `profiled`."""

    lower: np.ndarray
    upper: np.ndarray
    determined: np.ndarray
    profiled: tuple[str, ...] = ()


def threshold(approximation: Approximation) -> float:
    """The rise of the objective at the ends of an interval. It is exact for a linear model."""
    if approximation.freedom == np.inf:
        return NORMAL_QUANTILE**2 / 2
    freedom = max(approximation.freedom, 1.0)
    rows = freedom + approximation.effective_parameters
    return float(rows / 2 * np.log1p(approximation.quantile**2 / freedom))


def wald(best: Best, box: Box, approximation: Approximation) -> Intervals:
    """A value that the data do not determine gets its bounds as its interval."""
    x = best.optimum.point.x
    half = NORMAL_QUANTILE * np.linalg.norm(approximation.spread, axis=1)
    determined = ~_too_wide(best.task.axes, box, x, x - half, x + half)
    if not best.roughness:  # otherwise the starts ended under another penalty
        for rival in rivals(best, approximation):
            determined &= np.abs(rival.point.x - x) <= 2 * half + 1e-4
    lower = np.where(determined, np.maximum(x - half, box.lower), box.lower)
    return Intervals(lower, np.where(determined, np.minimum(x + half, box.upper), box.upper), determined)


def rivals(best: Best, approximation: Approximation) -> list[Minimum]:
    """The ends of other starts that fit about as well as the best."""
    limit = best.ends[0].point.objective + threshold(approximation)
    return [end for end in best.ends[1:] if end.point.objective <= limit]


def _too_wide(axes: Axes, box: Box, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    is_log = on_log_scale(axes)
    widest = np.where(is_log, _WIDEST, 20 * np.maximum(np.abs(x), 1.0))
    return (upper - lower > widest) | ((lower <= box.lower) & (upper >= box.upper))


def trade_offs(axes: Axes, approximation: Approximation, intervals: Intervals) -> list[tuple[str, ...]]:
    """Groups of names in which a change of one can be made up by the others."""
    spread = approximation.spread
    unit = spread / np.maximum(np.linalg.norm(spread, axis=1, keepdims=True), 1e-300)
    open_ = ~intervals.determined
    tied = np.abs(unit @ unit.T) > np.where(np.outer(open_, open_), 0.3, _TIED)
    places = spans(axes)
    links = {a.name: [b.name for b, there in places if tied[here, there].any()] for a, here in places}
    groups = (set(reachable([name], links)) for name in links)
    return list(dict.fromkeys(tuple(n for n in links if n in group) for group in groups if len(group) > 1))


def profile(best: Best, box: Box, approximation: Approximation, walds: Intervals) -> Intervals:
    """Profile-likelihood intervals of the values without knots, where their profiles can be followed."""
    x = best.optimum.point.x
    slots = {span.start: axis.name for axis, span in spans(best.task.axes) if axis.knots is None}
    jobs = [(slot, side) for slot in slots for side in (-1, 1)]
    ends = on_all_cores(lambda job: _profile_end(best, box, approximation, *job), jobs)
    lower, upper, determined = (part.copy() for part in walds[:3])
    profiled = []
    for slot, low, high in zip(slots, ends[::2], ends[1::2], strict=True):
        if not np.isnan(low + high):
            profiled.append(slots[slot])
            lower[slot], upper[slot] = low, high
            determined[slot] &= not _too_wide(best.task.axes, box, x, lower, upper)[slot]
    return Intervals(lower, upper, determined, tuple(profiled))


def _profile_end(best: Best, box: Box, approximation: Approximation, slot: int, side: int) -> float:
    """Walk out along the profile, then close in. The root of its rise is nearly linear in the distance."""
    centre, target = best.optimum.point, np.sqrt(threshold(approximation))
    room = (box.upper if side > 0 else box.lower)[slot] - centre.x[slot]
    room, error = abs(room), np.linalg.norm(approximation.spread[slot])
    inside, outside, x = (0.0, 0.0), None, centre.x
    distance = min(NORMAL_QUANTILE * error, 0.5, room)
    for _ in range(60):
        held = np.arange(x.size) == slot
        value = centre.x[slot] + side * distance
        found = resume(
            best.task, Box(x, np.where(held, value, box.lower), np.where(held, value, box.upper)), x
        )
        rise = found.point.objective - centre.objective
        root = float(np.sqrt(max(rise, 0.0)))
        if rise < -0.01:
            return np.nan
        if abs(root - target) < 1e-3 or (root < target and distance >= room):
            return float(value)
        if root < target:
            inside, x = (distance, root), found.point.x
        else:
            outside = (distance, root)
        distance = _next_distance(inside, outside, target, room)
    return np.nan


def _next_distance(
    inside: Sequence[float], outside: Sequence[float] | None, target: float, room: float
) -> float:
    if outside is None:
        return min(inside[0] * min(1.02 * target / max(inside[1], 1e-9), 2.0), room)
    share = (target - inside[1]) / (outside[1] - inside[1])
    return inside[0] + float(np.clip(share, 0.05, 0.95)) * (outside[0] - inside[0])
