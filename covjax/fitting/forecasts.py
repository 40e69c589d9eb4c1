"""A fit's projection past the data, and its backtest on held-out weeks. `projection/` has the method."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from covjax.core.errors import InputError
from covjax.data.repairs import Reports
from covjax.fitting.approximation import NORMAL_QUANTILE, TAILS, Noise
from covjax.fitting.distribution import Distribution
from covjax.fitting.observations import Observations, Source
from covjax.fitting.paths import DRAWS, follow, quantiles
from covjax.fitting.projection import description
from covjax.fitting.projection.forecaster import Forecaster
from covjax.fitting.projection.history import History
from covjax.fitting.projection.refits import padded
from covjax.fitting.projection.vintages import require_vintage
from covjax.fitting.results import Backtest, Projection
from covjax.fitting.search import FitProblem
from covjax.fitting.specification import FitSpec

_MAX_FUTURE_ROWS = 2000


class ProjectionRequest(NamedTuple):
    """Rows to project and origins to test. On the clock of `history`, the fit starts at `zero`."""

    history: History
    zero: float
    end: float
    future: list[Reports]
    held_out: list[float]


class Forecasts(NamedTuple):
    projection: dict[str, Projection] | None = None
    backtest: dict[str, Backtest] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def request(spec: FitSpec, seen: Observations, source: Source) -> ProjectionRequest | None:
    """What `project` and `backtest` ask for. It is checked here, before the fit takes any time."""
    if not spec.project and not spec.backtest:
        return None
    history = History(spec, source.table, whole_rows=True)
    zero = require_vintage(history, history.end).zero if spec.window else 0.0
    end, period = zero + float(seen.times[-1]), history.period
    ends = np.unique(seen.ends) + zero
    earliest = max(ends[min(3, ends.size - 1)], zero + seen.starts.min() + period * (not all(seen.is_level)))
    if spec.window:
        earliest = max(history.first_row, 0.0) + min(4 * period, earliest - zero)
    if spec.backtest > (most := max(0, int((end - earliest) / period + 1e-9))):
        raise InputError(f"backtest: these data allow at most {most} held-out periods, not {spec.backtest}.")
    if spec.project:
        require_vintage(history, end)
    future = list(_future_rows(spec.project, seen, end)) if spec.project else []
    return ProjectionRequest(
        history, zero, end, future, history.shifted(end, np.arange(-spec.backtest, 0)).tolist()
    )


def run(
    asked: ProjectionRequest,
    task: FitProblem,
    distribution: Distribution,
    noise: Noise,
    seed: int,
    say: Callable[[str], None],
) -> Forecasts:
    """`task`, `distribution` and `noise` are those of the fit to all the data."""
    origins = [*asked.held_out, *[asked.end] * bool(asked.future)]
    forecaster = Forecaster(task.model, asked.history, origins, seed, say)
    found = Forecasts(backtest=_backtest(asked, forecaster) if asked.held_out else None)
    if not asked.future:
        return found
    outlook = forecaster.outlook(asked.end)
    assert outlook
    predictions = forecaster.predict(outlook, asked.future)
    floors = _spread_of_draws(asked, task, distribution, [one.column.offset for one in predictions], seed)
    projection = {}
    for index, (name, one, rows) in enumerate(
        zip(asked.history.spec.observe, predictions, asked.future, strict=True)
    ):
        # Past errors are those of whole periods, in which the noise of single rows mostly cancels.
        widened = one._replace(scale=np.fmax(one.scale, floors[index]))
        lower, upper = widened.quantiles(np.array(TAILS), noise.variance(index, one.median)).T
        times = {"start": rows.starts - asked.zero, "time": rows.ends - asked.zero}
        converged = outlook.fit.converged and bool(np.isfinite(one.median).all())
        projection[name] = Projection(
            **times, median=one.median, lower=lower, upper=upper, converged=converged
        )
    return found._replace(
        projection=projection,
        notes=tuple(description.method(asked.history, outlook, predictions)),
        warnings=tuple(description.warnings(asked.history, outlook, predictions)),
    )


def _future_rows(length: float, seen: Observations, end: float) -> Iterator[Reports]:
    """Rows that go on past the data, at each column's usual spacing."""
    for column, is_level in enumerate(seen.is_level):
        own = seen.column == column
        steps = np.diff(seen.ends[own]) if is_level else (seen.ends - seen.starts)[own]
        step = float(np.sort(steps)[(steps.size - 1) // 2]) if steps.size else float(seen.times[-1])
        count = np.ceil(length / step - 1e-9)
        if count > _MAX_FUTURE_ROWS:
            raise InputError(
                f"project: {length:g} is too far ahead. Give at most {_MAX_FUTURE_ROWS * step:g}."
            )
        edges = end + step * np.arange(max(count, 1) + 1)
        yield Reports(edges[1:] if is_level else edges[:-1], edges[1:], np.zeros(edges.size - 1))


def _spread_of_draws(
    asked: ProjectionRequest, task: FitProblem, distribution: Distribution, offsets: list[float], seed: int
) -> list[np.ndarray]:
    """The doubt about constant estimates, in the log. That about knots shows in the past errors."""
    if any(axis.knots is not None for axis in task.axes):
        return [np.zeros(1)] * len(asked.future)
    rows = padded(asked.history.spec, asked.future, asked.zero)
    mean = follow(task.model, task.axes, rows, distribution.draw(DRAWS, seed)).mean
    lower, upper = np.log(np.maximum(quantiles(mean, TAILS), 0) + np.array(offsets)[rows.column])
    spread = (upper - lower) / (2 * NORMAL_QUANTILE)
    return [spread[rows.used & (rows.column == index)] for index in range(len(asked.future))]


def _backtest(asked: ProjectionRequest, forecaster: Forecaster) -> dict[str, Backtest]:
    history = asked.history
    rows: dict[str, list[tuple[float, ...]]] = {name: [] for name in history.spec.observe}
    for origin in asked.held_out:
        if (outlook := forecaster.outlook(origin)) is None:
            continue
        edges = history.shifted(origin, np.arange(-1, 2))
        for index, (name, one) in enumerate(zip(rows, forecaster.predict_periods(outlook, 1), strict=True)):
            naive, observed = history.observed(index, edges, exact=True)
            row = (edges[-1] - asked.zero, observed, one.median[0], *one.quantiles(np.array(TAILS))[0], naive)
            if np.isfinite(row).all():
                rows[name].append((*row, outlook.fit.converged))
    return {name: _scored(np.array(found).T, history.period) for name, found in rows.items() if found}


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
