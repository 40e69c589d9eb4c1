"""The best of several starts, and how smooth each value that varies over time should be."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import numpy as np

from covjax.fitting import scales
from covjax.fitting.coordinates import Axes, Box, differences, spans
from covjax.fitting.search import MAX_ITERATIONS, FitProblem, Minimum, search_all
from covjax.fitting.specification import FitSpec

_FIRST_ROUGHNESS = 0.3
_ROUGHNESS_RANGE = (1e-3, 10.0)
_SCREENING_ITERATIONS = 60
_SCANS = 3
_DOUBTFUL_ERROR = 0.2  # as a share of the data
_WIDEST_SPREAD = 7.0  # of random starts about the given one, in coordinates


class Best(NamedTuple):
    """`task` has the final penalty. `ends` are where all the starts ended, the best first."""

    task: FitProblem
    optimum: Minimum
    roughness: dict[str, float]
    ends: list[Minimum]


def given_roughness(spec: FitSpec, axes: Axes) -> dict[str, float]:
    """Each roughness that is not to be chosen from the data, in coordinates."""
    pairs = ((axis, spec.estimate[axis.name].roughness) for axis in axes)
    return {axis.name: value / (1.0 if axis.log else float(axis.unit)) for axis, value in pairs if value}


def optimise(task: FitProblem, box: Box, given: Mapping[str, float], *, starts: int, seed: int) -> Best:
    roughness = {name: given.get(name, _FIRST_ROUGHNESS) for name in differences(task.axes)}
    task = penalised(task, roughness)
    boxes = [box._replace(start=start) for start in spread_starts(task, box, starts, seed)]
    # Most searches end well within the limit. Of those that crawl, only the best deserves more.
    ends = search_all(task, boxes, max_iterations=_SCREENING_ITERATIONS)
    ends = _finished(task, box, ends)
    centre = box.start
    for attempt in range(_SCANS * (starts > 1)):
        if not _is_doubtful(task, ends[0]):
            break
        found = scales.scan(task, box, centre, iterations=_SCREENING_ITERATIONS, seed=seed + attempt)
        if not any(end.point.objective < ends[0].point.objective - 0.01 for end in found):
            # An optimum that is merely found again stays as it is.
            ends = [ends[0], *sorted([*ends[1:], *found], key=_merit)][:starts]
            break
        ends = _finished(task, box, [*found, *ends])[:starts]
        centre = ends[0].point.x
    return smooth(Best(task, ends[0], roughness, ends), box, given)


def _merit(end: Minimum) -> float:
    return float(end.point.objective) - 1e-6 * bool(end.converged)


def _finished(task: FitProblem, box: Box, ends: list[Minimum]) -> list[Minimum]:
    """In order of merit, with the best taken as far as it goes."""
    best, *others = sorted(ends, key=_merit)
    if np.any(scales.better_units(task, best.point) != 1):
        best = scales.search_at_scale(task, box._replace(start=best.point.x), MAX_ITERATIONS)
    elif best.iterations == _SCREENING_ITERATIONS:
        best = resume(task, box, best.point.x)
    # Where the loss is level a search stops at once, and has found nothing.
    if scales.level_coordinates(task, best.point).all() and (best.iterations <= 2 or _misses(task, best)):
        best = best._replace(converged=False)
    return [best, *others]


def _misses(task: FitProblem, end: Minimum) -> bool:
    return scales.relative_error(task, end.point, blocks=6) > _DOUBTFUL_ERROR


def _is_doubtful(task: FitProblem, end: Minimum) -> bool:
    return not end.converged or _misses(task, end) or bool(scales.level_coordinates(task, end.point).any())


def in_own_units(best: Best, box: Box) -> tuple[Best, Box]:
    """The same fit, with each value that ended far below its start measured by its own size."""
    units = scales.better_units(best.task, best.optimum.point)
    task, box = scales.rescaled(best.task, box, units)
    optimum, *ends = (scales.in_units(end, units) for end in (best.optimum, *best.ends))
    return Best(task, optimum, best.roughness, ends), box


def resume(task: FitProblem, box: Box, x: np.ndarray) -> Minimum:
    start = np.clip(x, box.lower, box.upper)
    return search_all(task, [box._replace(start=start)], max_iterations=MAX_ITERATIONS)[0]


def penalised(task: FitProblem, roughness: Mapping[str, float]) -> FitProblem:
    """The penalty of a random walk whose steps from knot to knot have these standard deviations."""
    penalty = np.zeros_like(task.penalty)
    for name, steps in differences(task.axes).items():
        penalty += steps.T @ steps / roughness[name] ** 2
    return eqx.tree_at(lambda task: task.penalty, task, penalty)


def smooth(best: Best, box: Box, given: Mapping[str, float]) -> Best:
    """Raise the Laplace approximation of the marginal likelihood, by its fixed-point iteration."""
    for _ in range(30):
        point = best.optimum.point
        if not best.roughness or not np.isfinite(point.objective):
            break
        covariance = np.linalg.inv(point.information + best.task.penalty + 1e-6 * np.eye(point.x.size))
        roughness = dict(best.roughness)
        for name, steps in differences(best.task.axes).items():
            if name not in given:
                informed = len(steps) - np.trace(steps @ covariance @ steps.T) / roughness[name] ** 2
                variance = np.sum((steps @ point.x) ** 2) / max(informed, 1e-9)
                roughness[name] = float(np.clip(np.sqrt(variance), *_ROUGHNESS_RANGE))
        if all(abs(np.log(roughness[name] / best.roughness[name])) < 0.02 for name in roughness):
            break
        task = penalised(best.task, roughness)
        best = Best(task, resume(task, box, point.x), roughness, best.ends)
    return best


def spread_starts(task: FitProblem, box: Box, count: int, seed: int) -> list[np.ndarray]:
    """The given start, then a Latin hypercube: half over the bounds, half drawn in towards the given one."""
    random = np.random.default_rng(seed)
    starts = np.tile(box.start, (count, 1))
    reach = np.where(np.arange(count - 1) % 2, 0.3, 1.0)[:, None]
    for axis, span in spans(task.axes):
        share = ((random.permutation(count - 1) + random.random(count - 1)) / max(count - 1, 1))[:, None]
        spread = _WIDEST_SPREAD if axis.log else 100.0
        if box.upper[span][0] - box.start[span][0] > (18 if axis.log else 1e7):
            spread = 3.0  # no bound was given, so there is no range to cover
        lower = np.maximum(box.lower[span], box.start[span] - spread)
        upper = np.minimum(box.upper[span], box.start[span] + spread)
        starts[1:, span] += reach * (lower + share * (upper - lower) - box.start[span])
    return list(starts)
