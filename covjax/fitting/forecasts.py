"""Projection past the data, and a backtest that scores it on held-out weeks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from covjax.core.errors import InputError
from covjax.data.timeline import DAYS_PER_UNIT
from covjax.fitting.approximation import TAILS, Noise, approximate, band
from covjax.fitting.coordinates import Axes, Axis, Box, spans
from covjax.fitting.distribution import Distribution
from covjax.fitting.observations import Observations, arrange
from covjax.fitting.optimisation import Best, given_roughness, optimise
from covjax.fitting.paths import DRAWS, follow, quantiles
from covjax.fitting.results import Backtest, Projection
from covjax.fitting.search import Task
from covjax.fitting.specification import FitSpec

_MOST_FUTURE_ROWS = 2000


class HeldOut(NamedTuple):
    """The periods to forecast: each begins at one of `origins`."""

    origins: np.ndarray
    period: float


def future_rows(spec: FitSpec, observations: Observations) -> Observations | None:
    """Rows that go on past the data, at each column's usual spacing."""
    length = spec.project
    if not length:
        return None
    rows = []
    for column, is_level in enumerate(observations.is_level):
        step = _spacing(observations, column)
        count = np.ceil(length / step - 1e-9)
        if count > _MOST_FUTURE_ROWS:
            raise InputError(
                f"project: {length:g} is too far ahead. Give at most {_MOST_FUTURE_ROWS * step:g}."
            )
        edges = observations.times[-1] + step * np.arange(max(count, 1) + 1)
        rows.append((edges[1:] if is_level else edges[:-1], edges[1:], np.zeros(edges.size - 1)))
    return arrange(spec, rows)


def project(
    spec: FitSpec, best: Best, distribution: Distribution, noise: Noise, future: Observations, seed: int
) -> dict[str, Projection]:
    """Draw the estimates, let what varies over time walk on as it has, and add the noise of reports."""
    random = np.random.default_rng([seed, 1])
    axes, points = _walk_on(best, distribution, distribution.draw(DRAWS, seed), future.times[-1], random)
    mean = follow(best.task.model, axes, future, points).mean
    known = np.tile(np.nan_to_num(mean), (4, 1))
    variance = noise.variance(future.column, known)
    if spec.likelihood == "least-squares":
        reports = random.normal(known, np.sqrt(variance))
    else:
        known = np.clip(known, 1e-12, 1e15)
        excess = np.maximum(variance / known - 1, 1e-9)
        reports = random.poisson(np.minimum(random.gamma(known / excess, excess), 1e18))
    lower, upper = quantiles(np.where(np.tile(np.isnan(mean), (4, 1)), np.nan, reports), TAILS)
    rows = {
        "start": future.starts,
        "time": future.ends,
        "median": quantiles(mean, (0.5,))[0],
        "lower": lower,
        "upper": upper,
    }
    return {
        name: Projection(**{key: part[future.column == index] for key, part in rows.items()})
        for index, name in enumerate(spec.observe)
    }


def _walk_on(
    best: Best, distribution: Distribution, points: np.ndarray, until: float, random: np.random.Generator
) -> tuple[Axes, np.ndarray]:
    axes, parts = [], []
    for axis, span in spans(best.task.axes):
        parts.append(points[:, span])
        if axis.knots is not None:
            knots = axis.knots[1] * np.arange(np.ceil(until / axis.knots[1]) + 1)
            bounds = distribution.lower[span][-1], distribution.upper[span][-1]
            for _ in range(knots.size - axis.size):
                step = random.normal(0, best.roughness[axis.name], (len(points), 1))
                parts.append(np.clip(parts[-1][:, -1:] + step, *bounds))
            axis = Axis(axis.unit, knots, axis.name, axis.log)
        axes.append(axis)
    return tuple(axes), np.hstack(parts)


def held_out(spec: FitSpec, observations: Observations) -> HeldOut | None:
    """The last weeks; or rows, where those are further apart or time has no known unit."""
    weeks = spec.backtest
    if not weeks:
        return None
    step, end = _spacing(observations, 0), observations.times[-1]
    week = 7 / DAYS_PER_UNIT.get(spec.time_unit.strip().lower().removesuffix("s"), np.inf)
    period = step * max(1, round(week / step))
    ends = np.unique(observations.ends)
    baseline = 0 if all(observations.is_level) else period
    earliest = max(ends[min(3, ends.size - 1)], observations.starts.min() + baseline)
    if weeks > (most := max(0, int((end - earliest) / period + 1e-9))):
        raise InputError(f"backtest: these data allow at most {most} held-out periods, not {weeks}.")
    return HeldOut(end - period * np.arange(weeks, 0, -1), period)


def backtest(
    spec: FitSpec, task: Task, box: Box, weeks: HeldOut, seed: int, say: Callable[[str], None]
) -> dict[str, Backtest]:
    """Each forecast comes from a fit of its own, which neither starts from nor is smoothed by later data."""
    seen, given = task.observations, given_roughness(spec, task.axes)
    slack, counts = 1e-6 * weeks.period, spec.likelihood != "least-squares"
    rows: dict[str, list[tuple[Any, ...]]] = {name: [] for name in spec.observe}
    starts = spec.starts
    for index, origin in enumerate(weeks.origins):
        say(f"Backtest {index + 1} of {weeks.origins.size}")
        end = origin + weeks.period
        past = eqx.tree_at(
            lambda o: (o.used, o.times), seen, (seen.ends <= origin + slack, seen.times.clip(max=end))
        )
        best = optimise(Task(task.model, task.axes, past, task.penalty), box, given, starts=starts, seed=seed)
        point = best.optimum.point
        if not np.isfinite(point.objective):
            continue
        box, starts = box._replace(start=point.x), 1
        approximation = approximate(best.task, point)
        noise = approximation.noise.variance(seen.column, point.mean)
        for column, name in enumerate(spec.observe):
            now, before = (_window(seen, column, at, weeks.period) for at in (end, origin))
            if now.any() and before.any():
                mean = np.array([point.mean @ now])
                lower, upper = band(approximation, mean, now @ point.jacobian, noise @ now, counts=counts)
                forecast = (mean[0], lower[0], upper[0], seen.values @ before)
                rows[name].append((end, seen.values @ now, *forecast, best.optimum.converged))
    return {name: _scored(np.array(found).T, weeks.period) for name, found in rows.items() if found}


def _scored(table: np.ndarray, period: float) -> Backtest:
    time, observed, mean, lower, upper, naive, converged = table
    return Backtest(
        time=time,
        observed=observed,
        mean=mean,
        lower=lower,
        upper=upper,
        naive=naive,
        period=period,
        error=float(np.mean(np.abs(mean - observed))),
        naive_error=float(np.mean(np.abs(naive - observed))),
        coverage=float(np.mean((lower <= observed) & (observed <= upper))),
        converged=bool(converged.all()),
    )


def _window(seen: Observations, column: int, end: float, period: float) -> np.ndarray:
    """1 for the rows that make up the period to `end`: none if they leave a gap or reach outside it."""
    slack, own = 1e-6 * period, seen.column == column
    if seen.is_level[column]:
        return (own & (np.abs(seen.ends - end) <= slack)).astype(float)
    inside = own & (seen.starts >= end - period - slack) & (seen.ends <= end + slack)
    return inside * float(abs(np.sum((seen.ends - seen.starts)[inside]) - period) <= slack)


def _spacing(observations: Observations, column: int) -> float:
    own = observations.column == column
    ends = observations.ends[own]
    steps = np.diff(ends) if observations.is_level[column] else ends - observations.starts[own]
    return float(np.sort(steps)[(steps.size - 1) // 2]) if steps.size else float(observations.times[-1])
