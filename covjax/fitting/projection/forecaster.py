"""Forecasts from several origins. Each is a function of the data up to its origin, and of nothing else."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from covjax.core.devices import on_all_cores
from covjax.data.repairs import Reports
from covjax.fitting.projection import predictive, reversion
from covjax.fitting.projection.history import History
from covjax.fitting.projection.predictive import CALIBRATED_HORIZONS, PAST_ORIGINS, Blend
from covjax.fitting.projection.refits import Capacity, Refit, refit
from covjax.fitting.projection.vintages import Column, Vintage, vintage_at
from covjax.model.base import Model


class Components(NamedTuple):
    """Point forecasts of some rows, a column for each of `predictive.COMPONENTS`, as totals per period."""

    points: np.ndarray
    horizons: np.ndarray  # in periods since the last report
    lengths: np.ndarray  # of each row, in periods; 1 for a level
    fitted: float  # the model's own value for the latest period
    ceiling: float


class Outlook(NamedTuple):
    """The model as fitted at one origin, and each column's forecasts of the calibrated horizons."""

    vintage: Vintage
    fit: Refit
    steady: dict[str, float]
    reproduction: float
    components: list[Components]


class Prediction(NamedTuple):
    """The predictive distribution of some rows of one column."""

    median: np.ndarray
    scale: np.ndarray
    blend: Blend
    column: Column
    components: Components

    def quantiles(self, levels: np.ndarray, noise: np.ndarray | None = None) -> np.ndarray:
        """A row for each median. `noise` is a variance that the scale leaves out: by default, Poisson's."""
        counts = self.column.counts
        offset = self.column.offset * self.components.lengths[:, None]
        noise = self.median * counts if noise is None else noise
        found = predictive.quantiles(self.median, self.scale, noise, levels, offset, counts=counts)
        ceiling = self.components.ceiling
        return np.minimum(found, np.where(self.median < ceiling, ceiling, np.inf)[:, None])


class Forecaster:
    """Fits the model at each of `origins`, and at the origins before each whose errors calibrate it."""

    def __init__(
        self, model: Model, history: History, origins: Sequence[float], seed: int, say: Callable[[str], None]
    ) -> None:
        self._model, self._history = model, history
        times = {self._key(time): time for origin in origins for time in (*self._earlier(origin), origin)}
        vintages = [one for time in sorted(times.values()) if (one := vintage_at(history, time))]
        self._outlooks: dict[float, Outlook] = {}
        if not vintages:
            return
        capacity = Capacity.of(vintages, history.spec.window * history.period)
        count = itertools.count(1)

        def look(vintage: Vintage) -> Outlook:
            say(f"Fitting at origin {next(count)} of {len(vintages)}")
            model = self._model_at(vintage)
            fit = refit(model, history.spec, vintage, capacity, seed)
            outlook = Outlook(
                vintage, fit, *reversion.steady_values(model, history.spec, fit, history.period), []
            )
            return outlook._replace(
                components=self._components(outlook, self._periods(vintage, CALIBRATED_HORIZONS))
            )

        self._outlooks = {self._key(one.vintage.origin): one for one in on_all_cores(look, vintages)}

    def outlook(self, origin: float) -> Outlook | None:
        """None where the data were too few to fit."""
        return self._outlooks.get(self._key(origin))

    def predict_periods(self, outlook: Outlook, count: int) -> list[Prediction]:
        """For each column, the next `count` periods."""
        if count == CALIBRATED_HORIZONS:
            return self._blended(outlook, outlook.components)
        return self.predict(outlook, self._periods(outlook.vintage, count))

    def predict(self, outlook: Outlook, rows: Sequence[Reports]) -> list[Prediction]:
        """For each column, these rows after the origin."""
        return self._blended(outlook, self._components(outlook, rows))

    def _blended(self, outlook: Outlook, columns: Sequence[Components]) -> list[Prediction]:
        predictions = []
        for index, components in enumerate(columns):
            column = outlook.vintage.columns[index]
            blend = self._calibrated(outlook.vintage, index)
            if not outlook.steady:
                blend = predictive.without_held(blend)
            median = predictive.blended(components.points, blend, column.offset) * components.lengths
            scale = predictive.log_scale(blend, components.horizons)
            predictions.append(Prediction(median, scale, blend, column, components))
        return predictions

    def _calibrated(self, vintage: Vintage, index: int) -> Blend:
        history, column = self._history, vintage.columns[index]
        tables = [np.zeros((0, 2 + len(predictive.COMPONENTS)))]
        for time in self._earlier(vintage.origin):
            # A fit to the first few days would be judged for its data, and not for its model.
            if (past := self.outlook(time)) and past.fit.end >= 2 * history.period - history.slack:
                edges = history.shifted(time, np.arange(CALIBRATED_HORIZONS + 1))
                observed = history.observed(index, edges, origin=vintage.origin, exact=False)
                then = past.components[index]
                tables.append(np.column_stack([observed / then.lengths, then.horizons, then.points]))
        table = np.vstack(tables)
        table = table[np.isfinite(table).all(axis=1)]
        return predictive.calibrate(
            table[:, 2:], table[:, 0], table[:, 1], column.offset, counts=column.counts
        )

    def _periods(self, vintage: Vintage, count: int) -> list[Reports]:
        """The stretch of time whose cases will be reported in each period."""
        rows = []
        for column, is_level in zip(vintage.columns, self._history.is_level, strict=True):
            edges = self._history.shifted(vintage.origin, np.arange(count + 1)) - column.lag
            edges[0] -= column.backlog
            rows.append(Reports(edges[1:] if is_level else edges[:-1], edges[1:], np.zeros(count)))
        return rows

    def _components(self, outlook: Outlook, rows: Sequence[Reports]) -> list[Components]:
        history, (vintage, fit, steady, *_) = self._history, outlook
        model, period = self._model_at(vintage), history.period
        # The latest period goes first: growth is measured from it.
        rows = [
            Reports(
                np.append(column.last if is_level else max(column.last - period, vintage.zero), one.starts),
                np.append(column.last, one.ends),
                np.zeros(len(one.ends) + 1),
            )
            for one, column, is_level in zip(rows, vintage.columns, history.is_level, strict=True)
        ]
        reverting, ceiling = reversion.run_on(model, history.spec, fit, steady, period, rows, vintage.zero)
        held = (
            reversion.run_on(model, history.spec, fit, {}, period, rows, vintage.zero)[0]
            if steady
            else reverting
        )
        found = []
        for index, (column, (starts, ends, _)) in enumerate(zip(vintage.columns, rows, strict=True)):
            lengths = np.ones(ends.size) if history.is_level[index] else (ends - starts) / period
            horizons = (starts + ends - starts[0] - ends[0]) / (2 * period)
            path, if_held = reverting[index] / lengths, held[index] / lengths
            if steady:
                path = predictive.limit_growth(path, horizons, column.offset, reversion.PERSISTENCE)
                if_held = predictive.limit_growth(if_held, horizons, column.offset)
            ratio = (column.latest + column.offset) / (path[0] + column.offset)
            rescaled = np.maximum((np.array([path, if_held]) + column.offset) * ratio - column.offset, 0)
            points = np.column_stack([path, *rescaled, np.full(ends.size, column.recent)])
            found.append(Components(points[1:], horizons[1:], lengths[1:], float(path[0]), ceiling))
        return found

    def _model_at(self, vintage: Vintage) -> Model:
        """A window moves time 0, and a parameter that follows a table moves with it."""
        covariates = self._history.spec.covariates(self._model)
        return self._model.replace({name: one.since(vintage.zero) for name, one in covariates.items()})

    def _earlier(self, origin: float) -> list[float]:
        return self._history.shifted(origin, np.arange(-PAST_ORIGINS, 0)).tolist()

    def _key(self, time: float) -> float:
        return round(time / self._history.period, 5)
