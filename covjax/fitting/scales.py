"""Searching across orders of magnitude, for a start or a range that is far from the scale of the optimum.

With `beta * S * I` in a billion people, all but a billionth of the range 0 to 0.1 infects everyone at once.
The loss is level there, so neither a gradient nor starts spread evenly lead out.
"""

import equinox as eqx
import numpy as np

from covjax.core.devices import on_all_cores
from covjax.fitting.coordinates import Axis, Box, on_log_scale, spans
from covjax.fitting.search import FitProblem, LossPoint, Minimum, search_all

_PER_DECADE = 3
_DECADES = 20
_MAX_POINTS = 600
_JOINT_POINTS = 48
_SEARCHES = 6
_SMALL = 1e-3  # a coordinate this far below its unit is lost in the search's tolerances
_LEVEL = 1e-2  # information below which a change by the value's own size does not show in the likelihood


def relative_error(task: FitProblem, point: LossPoint, *, blocks: int | None = None) -> float:
    """Of the worst column: the sum of its absolute errors over the sum of its observations.

    With `blocks`, errors are first added up over that many runs of rows, in which noise cancels.
    """
    if not np.isfinite(point.objective):
        return np.inf
    seen, worst = task.observations, 0.0
    for rows in np.asarray(seen.pooled_membership(), dtype=bool):
        errors, total = (seen.values - point.mean)[rows], seen.values[rows].sum()
        if blocks:
            errors = np.array([part.sum() for part in np.array_split(errors, blocks)])
        if total > 0:
            worst = max(worst, float(np.abs(errors).sum() / total))
    return worst


def level_coordinates(task: FitProblem, point: LossPoint) -> np.ndarray:
    """Those to which the loss does not respond at this point."""
    is_log = on_log_scale(task.axes)
    size = np.where(is_log, 1.0, np.maximum(np.abs(point.x), 1.0))
    return size**2 * np.diag(point.information + task.penalty) < _LEVEL


def scan(task: FitProblem, box: Box, centre: np.ndarray, *, iterations: int, seed: int) -> list[Minimum]:
    """Try each value over all its decades, alone and with the others, then search from the best points."""
    ladders = [
        (span, _ladder(axis, box.lower[span][0], box.upper[span][0])) for axis, span in spans(task.axes)
    ]
    stride = sum(len(rungs) for _, rungs in ladders) // _MAX_POINTS + 1
    random = np.random.default_rng(seed)
    joint = np.tile(centre, (_JOINT_POINTS * (len(ladders) > 1), 1))
    families = [joint]
    for span, rungs in ladders:
        joint[:, span] = random.choice(rungs, (len(joint), 1))
        families.append(np.tile(centre, (len(rungs[::stride]), 1)))
        families[-1][:, span] = rungs[::stride, None]
    boxes = [box._replace(start=x) for x in np.clip(np.concatenate(families), box.lower, box.upper)]
    objectives = np.array([end.point.objective for end in search_all(task, boxes, max_iterations=1)])
    # The best of each family first: one value that makes up for another's scale would crowd out the rest.
    ends = np.cumsum([len(family) for family in families])[:-1]
    ranks = np.concatenate([np.argsort(np.argsort(part)) for part in np.split(objectives, ends)])
    best = [boxes[i] for i in np.lexsort((objectives, ranks)) if np.isfinite(objectives[i])]
    return on_all_cores(lambda start: search_at_scale(task, start, iterations), best[:_SEARCHES])


def _ladder(axis: Axis, lower: float, upper: float) -> np.ndarray:
    if axis.log:
        count = min((upper - lower) / np.log(10), _DECADES) * _PER_DECADE
        return np.linspace(lower, upper, max(int(count), 6) + 1)
    sizes = max(-lower, upper) * np.logspace(0, -_DECADES, _DECADES * _PER_DECADE + 1)
    rungs = np.concatenate([sizes, -sizes, np.linspace(lower, upper, 7)])
    return np.unique(rungs[(lower <= rungs) & (rungs <= upper)])


def search_at_scale(task: FitProblem, box: Box, iterations: int) -> Minimum:
    """One search in units of its own start, given back in the units of `task`."""
    units = _units(task, np.abs(box.start))
    (end,) = search_all(_task_in(task, units), [_box_in(box, units)], max_iterations=iterations)
    return in_units(end, 1 / units)


def better_units(task: FitProblem, point: LossPoint) -> np.ndarray:
    """For each coordinate, 1; or its size, where both that and its standard error are far below 1."""
    error = 1 / np.sqrt(np.maximum(np.diag(point.information), 1e-300))
    return _units(task, np.where(point.x == 0, 1.0, np.maximum(np.abs(point.x), error)), below=_SMALL)


def _units(task: FitProblem, sizes: np.ndarray, below: float = 1.0) -> np.ndarray:
    """A log has no unit, and the unit of knots is tied to their penalty."""
    free = np.concatenate([np.full(axis.size, not axis.log and axis.knots is None) for axis in task.axes])
    return np.where(free & (sizes > 0) & (sizes < below), sizes, 1.0)


def rescaled(task: FitProblem, box: Box, units: np.ndarray) -> tuple[FitProblem, Box]:
    return _task_in(task, units), _box_in(box, units)


def _task_in(task: FitProblem, units: np.ndarray) -> FitProblem:
    scaled = [np.asarray(axis.unit * units[span.start]) for axis, span in spans(task.axes)]
    return eqx.tree_at(lambda task: [axis.unit for axis in task.axes], task, scaled)


def _box_in(box: Box, units: np.ndarray) -> Box:
    return Box(*(part / units for part in box))


def in_units(end: Minimum, units: np.ndarray) -> Minimum:
    point = end.point
    return end._replace(
        point=point._replace(
            x=point.x / units,
            gradient=point.gradient * units,
            information=point.information * np.outer(units, units),
            jacobian=point.jacobian * units,
        )
    )
