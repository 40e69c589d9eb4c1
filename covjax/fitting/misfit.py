"""Why a fit is poor: the search failed, the times do not line up, or the model cannot follow the data."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np

from covjax.core.devices import on_all_cores
from covjax.fitting.coordinates import Box
from covjax.fitting.optimisation import Best
from covjax.fitting.results import FittedSeries
from covjax.fitting.scales import level_coordinates, relative_error
from covjax.fitting.search import FitProblem, search_all

_RATIOS = {
    7.0: ("weeks", "days"),
    12.0: ("years", "months"),
    24.0: ("days", "hours"),
    365.25 / 12: ("months", "days"),
    365.25 / 7: ("years", "weeks"),
    365.25: ("years", "days"),
}
_SHIFTS = (-0.5, -0.25, -0.1, 0.1, 0.25, 0.5, 1.0, 2.0)  # in lengths of the series
_ITERATIONS = 30
_FAR_BETTER = 1 / 3  # of the relative error


class Misfit(NamedTuple):
    """`cause` is "search", "times" or "model"."""

    cause: str
    warning: str


class _Retimed(NamedTuple):
    """A fit to the same rows, with each time `t` moved to `factor * t + shift`."""

    error: float
    factor: float
    shift: float
    x: np.ndarray


def is_poor(column: FittedSeries) -> bool:
    """Whether the errors are both large and systematic, as noise is not."""
    error = column.relative_error
    if error > 0.25 and column.time.size >= 8 and column.autocorrelation > 0.5:
        return True
    return (error > 0.9 and column.observed.mean() > 5) or (error > 0.1 and column.errors_run)


def beyond_chance(names: Collection[str], fails: Callable[[str], object]) -> list[str]:
    """The series that fail a test, unless they are as few as chance gives among many groups."""
    failed = list(filter(fails, names))
    return failed if len(failed) > 0.025 * len(names) else []


def diagnose(best: Best, box: Box, fitted: Mapping[str, FittedSeries], time_unit: str) -> Misfit | None:
    """`None` for a fit that converged and follows the data."""
    poor, point = beyond_chance(fitted, lambda name: is_poor(fitted[name])), best.optimum.point
    # A wrong unit of time can leave only small errors. Knots make up for any timing.
    suspect = poor or beyond_chance(
        fitted, lambda name: fitted[name].errors_run and fitted[name].relative_error > 0.02
    )
    if suspect and not best.roughness:
        error, retimed = relative_error(best.task, point), _best_timing(best, box, shifts=bool(poor))
        if retimed.error < _FAR_BETTER * min(error, 1.0):
            return Misfit("times", _times_warning(retimed, error, time_unit))
    if not best.optimum.converged:
        level = level_coordinates(best.task, point).all()
        cause = (
            "stopped where the model does not respond to what is estimated"
            if level
            else "stalled or ran out of steps"
        )
        return Misfit(
            "search",
            f"The search did not converge: it {cause}, so the estimates may not be an optimum and say "
            "nothing against the data. Start nearer, narrow the bounds, or estimate fewer values.",
        )
    if not poor:
        return None
    objectives = np.array([end.point.objective for end in best.ends])
    agreeing = int(np.sum(objectives <= objectives[0] + 0.01))
    if agreeing < 2 and not best.roughness:
        return Misfit(
            "search",
            "The fit is poor, and only one start reached it, so the search may have missed a better optimum. "
            "Use more `starts`, or start nearer.",
        )
    bounded = np.any((point.x <= box.lower) | (point.x >= box.upper))
    return Misfit(
        "model",
        f"The model cannot follow {', '.join(poor)}{' within its bounds' * bool(bounded)}: {agreeing} of "
        f"{len(objectives)} starts agree on this optimum. Check the fixed values and what "
        "[fit.observe] says each column holds, estimate more, or let a rate vary with `knots_every`.",
    )


def _best_timing(best: Best, box: Box, *, shifts: bool) -> _Retimed:
    seen = best.task.observations
    first = seen.starts.min()
    length = seen.times[-1] - first

    def attempt(timings: list[tuple[float, float]], x: np.ndarray) -> list[_Retimed]:
        return on_all_cores(lambda timing: _refit(best.task, box, x, *timing), timings)

    # Rows that begin late are also tried from time 0, where they may need another unit as well.
    factors = [1.0, *_RATIOS, *(1 / ratio for ratio in _RATIOS)]
    late = first - (seen.times[2] - seen.times[1] if seen.times.size > 2 and any(seen.is_level) else 0)
    begin = late if shifts and late > 0.05 * length else 0.0
    timings = [(factor, -factor * begin) for factor in factors[not begin :]]
    timings += [(1.0, share * length - begin) for share in _SHIFTS if shifts]
    tried = attempt(timings, best.optimum.point.x)
    for reach in (0.1, 0.05, 0.025, 0.012) if shifts else ():
        near = min((one for one in tried if one.factor == 1), key=lambda one: one.error)
        tried += attempt([(1.0, near.shift + side * reach * length) for side in (-1, 1)], near.x)
    # The plainest explanation of those that do about as well.
    least = min(one.error for one in tried)
    return next(one for one in tried if one.error <= 1.1 * least + 0.002)


def _refit(task: FitProblem, box: Box, x: np.ndarray, factor: float, shift: float) -> _Retimed:
    """The arrays keep their shapes, so nothing is compiled. Rows that the move would cut are left out."""
    seen = task.observations
    moved = factor * seen.times + shift
    floor = 1e-9 * abs(moved[-1]) * np.arange(moved.size) / moved.size
    times = np.append(0.0, np.maximum(moved, floor)[1:])
    used = seen.used & (np.abs(times - moved) <= 1e-6 * abs(moved[-1]))[seen.first]
    # Leaving out the rows that the model cannot follow would be no better fit.
    if np.any(seen.membership() @ (used * seen.values) < 0.8 * (seen.membership() @ seen.values)):
        return _Retimed(np.inf, factor, shift, x)
    task = dataclasses.replace(task, observations=dataclasses.replace(seen, times=times, used=used))
    ends = search_all(task, [box, box._replace(start=x)], max_iterations=_ITERATIONS)
    point = min(ends, key=lambda end: float(end.point.objective)).point
    return _Retimed(relative_error(task, point), factor, shift, point.x)


def _times_warning(retimed: _Retimed, error: float, time_unit: str) -> str:
    changes, fixes = [], []
    if retimed.factor != 1:
        ratio = min(_RATIOS, key=lambda ratio: abs(np.log(ratio) - abs(np.log(retimed.factor))))
        table, rates = _RATIOS[ratio][:: 1 if retimed.factor > 1 else -1]
        changes.append(f"its times are {'multiplied' if retimed.factor > 1 else 'divided'} by {ratio:.4g}")
        fixes.append(
            f"That is the ratio of {table} to {rates}: check that `time_unit` ({time_unit}) is the unit "
            "of the rates, and head a column of plain numbers with its own unit, such as `week`."
        )
    if retimed.shift:
        distance = f"{abs(retimed.shift) / retimed.factor:.4g} {time_unit.removesuffix('s')}s"
        changes.append(f"the model starts about {distance} {'earlier' if retimed.shift > 0 else 'later'}")
        fixes.append(
            "Move time 0 with `start`, or renumber the rows if they count days or model time; or else "
            "estimate the start values."
        )
    return (
        f"The table's times do not line up with the model's: the errors fall from {error:.0%} of the total "
        f"to {retimed.error:.0%} if {' and '.join(changes)}. {' '.join(fixes)}"
    )
