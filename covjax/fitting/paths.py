"""What follows from points of the coordinates: states, expected values and reproduction numbers."""

import functools
import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.analysis.threshold.reproduction import effective_reproduction_number, r0_and_state
from covjax.core.compilation import Workload, kernel_for, to_numpy
from covjax.core.devices import Threads, on_all_cores
from covjax.fitting.approximation import NORMAL_QUANTILE, TAILS
from covjax.fitting.coordinates import Axes, apply
from covjax.fitting.distribution import Distribution
from covjax.fitting.observations import Observations, expect
from covjax.fitting.results import Estimate
from covjax.fitting.search import FitProblem, workload
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.vectorised import is_small
from covjax.simulation.equations import coupled_size, with_settings
from covjax.simulation.solve import explicit_first

DRAWS = 1000
_CHUNK = 8
_MAX_TIMES = 80
# Each time costs an eigenvalue at two points for every time, which tells with many infected compartments.
_MANY_INFECTED, _FEW_TIMES = 40, 12


class Paths(NamedTuple):
    """A row for each point."""

    mean: Any
    end_state: Any
    rows: Any  # at the chosen times: the state, then the parameters that events set
    negative: Any  # whether people became negative
    end_row: Any  # the end state, then the parameters that events set
    status: Any  # of the solve


def follow(
    model: Model, axes: Axes, observations: Observations, points: np.ndarray, picks: Any = None
) -> Paths:
    """Solve at each point. `picks` gives the indices of the times whose rows are kept."""

    def solved(part: np.ndarray) -> Paths:
        attempt = functools.partial(_follow, model, axes, observations, part, picks)
        return explicit_first(attempt, lambda paths: paths.status)

    return _in_chunks(solved, points)


def reproduction_at(model: Model, axes: Axes, points: np.ndarray, times: Any, rows: Any) -> np.ndarray:
    """For each point: R0, then the effective number at each of the `times`, from its `rows`."""
    return _in_chunks(lambda *part: _reproduction(model, axes, times, *part), points, rows)


def _in_chunks(work: Callable[..., Any], *tables: np.ndarray) -> Any:
    """Every call has the same shapes, so that one compilation serves any number of points."""
    count = len(tables[0])

    def chunk(first: int) -> Any:
        chosen = np.minimum(np.arange(first, first + _CHUNK), count - 1)
        return to_numpy(work(*(table[chosen] for table in tables)))

    chunks = on_all_cores(chunk, range(0, count, _CHUNK))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)


@contextmanager
def compiling_paths(model: Model, axes: Axes, seen: Observations, point: np.ndarray) -> Iterator[None]:
    """Compile and import what follows a search, on the cores that it leaves idle while it compiles."""
    picks = chosen_times(model, seen)

    def then_import(compile_one: Callable[..., Any], *arguments: Any) -> None:
        compile_one(model, axes, *arguments)
        importlib.import_module("scipy.special")

    with Threads(2) as beside:
        if picks is not None:
            rows = np.zeros((1, picks.size, coupled_size(model)))
            beside.submit(then_import, reproduction_at, point[None], seen.times[picks], rows)
        beside.submit(then_import, follow, seen, point[None], picks)
        yield


def chosen_times(model: Model, seen: Observations) -> np.ndarray | None:
    """The indices of those at which the effective reproduction number is taken, if the model has one."""
    size, infected = seen.times.size, len(dynamics.structure(model).infected)
    count = _FEW_TIMES if infected > _MANY_INFECTED else _MAX_TIMES
    return np.unique(np.linspace(0, size - 1, min(size, count)).round().astype(int)) if infected else None


def reproduction_numbers(
    task: FitProblem, distribution: Distribution, *, method: str, rivals: list[np.ndarray], seed: int
) -> tuple[Estimate, Estimate | None, Paths]:
    """R0, the effective number over time, and the paths whose first is that of the estimates.

    `method` is "wald", or else the intervals come from draws, widened to hold the points in `rivals`.
    """
    model, axes, seen, centre = task.model, task.axes, task.observations, distribution.centre
    if (picks := chosen_times(model, seen)) is None:
        unknown = Estimate(value=np.nan, lower=np.nan, upper=np.nan)
        return unknown, None, follow(model, axes, seen, centre[None])

    def of_chunk(points: np.ndarray) -> np.ndarray:
        rows = follow(model, axes, seen, points, picks).rows
        return reproduction_at(model, axes, points, seen.times[picks], rows)

    at = functools.partial(_in_chunks, of_chunk)  # the rows of all draws at once would fill the memory
    optima = np.vstack([centre, *rivals])
    best = follow(model, axes, seen, optima, picks)
    numbers = reproduction_at(model, axes, optima, seen.times[picks], best.rows)
    value = numbers[0]
    if method == "wald":
        lower, upper = _wald(at, distribution, value)
    else:
        lower, upper = quantiles(at(distribution.draw(DRAWS, seed)), TAILS)
    if method == "draws":
        lower = np.minimum(lower, np.fmin.reduce(numbers))
        upper = np.maximum(upper, np.fmax.reduce(numbers))
    shared: dict[str, Any] = {"method": method, "determined": method != "draws"}
    r0 = Estimate(value=float(value[0]), lower=float(lower[0]), upper=float(upper[0]), **shared)
    effective = Estimate(value=value[1:], lower=lower[1:], upper=upper[1:], time=seen.times[picks], **shared)
    return r0, effective if np.isfinite(value[1:]).any() else None, best


def _wald(
    at: Callable[[np.ndarray], np.ndarray], distribution: Distribution, value: np.ndarray
) -> np.ndarray:
    """Each number at the two points of the confidence ellipsoid towards which it changes fastest.

    Unlike the delta method, this agrees with the interval of a parameter on which a number alone depends.
    """
    centre, factor = distribution.centre, distribution.factor
    slopes = np.nan_to_num(at(centre + 1e-3 * factor.T) - value)
    lengths = np.linalg.norm(slopes, axis=0)
    reach = NORMAL_QUANTILE * (factor @ (slopes / np.where(lengths > 0, lengths, 1.0))).T
    points = np.clip([centre - reach, centre + reach], distribution.lower, distribution.upper)
    ends = [value, *(np.diag(at(side)) for side in points)]
    return np.array([np.min(ends, axis=0), np.max(ends, axis=0)])


def quantiles(draws: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    """By column, over the draws that could be solved. NaN if over one in twenty could not."""
    solved = np.isfinite(draws)
    found = np.nanquantile(
        np.where(solved | ~solved.any(axis=0), np.nan_to_num(draws), np.nan), levels, axis=0
    )
    return np.where(solved.mean(axis=0) >= 0.95, found, np.nan)


def effective_r_at(model: Model, t: Array, row: Array) -> Array:
    """From a row of a solution, so that it counts what events have set."""
    now, state = with_settings(model, row)
    return effective_reproduction_number(now, t, state)


def _for_intervals(model: Model, *_: Any) -> Workload:
    """They are found once in a fit, and on a small model in less time than optimising would take."""
    return Workload.BRIEF if is_small(model) else workload(model)


def _for_paths(model: Model, *given: Any) -> Workload:
    *_, picks, implicit = given
    return workload(model) if picks is None or implicit else _for_intervals(model)


@kernel_for(_for_paths)
def _follow(
    model: Model, axes: Axes, observations: Observations, points: Any, picks: Any, implicit: bool
) -> Paths:
    def one(x: Array) -> Paths:
        here = apply(model, axes, x)
        mean, solution = expect(
            here, observations, differentiation="forward", check_signs=True, implicit=implicit
        )
        rows = jnp.zeros(0) if picks is None else solution.coupled[picks]
        return Paths(
            mean, solution.states[-1], rows, solution.negative.found, solution.coupled[-1], solution.status
        )

    return jax.lax.map(one, points)


@kernel_for(_for_intervals)
def _reproduction(model: Model, axes: Axes, times: Any, points: Any, rows: Any) -> Array:
    def one(given: tuple[Array, Array]) -> Array:
        here = apply(model, axes, given[0])
        effective = jax.lax.map(lambda moment: effective_r_at(here, *moment), (times, given[1]))
        return jnp.append(r0_and_state(here)[0], effective)

    return jax.lax.map(one, (points, rows))
