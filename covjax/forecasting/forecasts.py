"""`forecast`: quantiles for the coming weeks from a study's fitted model, and their scores."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.core.devices import on_device
from covjax.core.errors import InputError
from covjax.core.user_code import follows_edits
from covjax.core.wording import listed
from covjax.data import jhu
from covjax.fitting.arguments import resolve
from covjax.fitting.observations import read_table
from covjax.fitting.projection import description
from covjax.fitting.projection.forecaster import Forecaster, Outlook, Prediction
from covjax.fitting.projection.history import History
from covjax.fitting.projection.predictive import COMPONENTS
from covjax.fitting.projection.refits import latest_places
from covjax.fitting.specification import MAX_AHEAD, FitSpec
from covjax.forecasting.origins import read_origins
from covjax.forecasting.results import BlendWeights, Forecast, Quantiles, Reported, Score
from covjax.forecasting.scoring import LEVELS, flat_baseline
from covjax.model.base import Model

if TYPE_CHECKING:
    from covjax.fitting.arguments import FittableStudy

_SHOWN_PERIODS = 16  # of the data before the first origin


@follows_edits
def forecast(
    subject: "FittableStudy | Model",
    data: Any = None,
    *,
    ahead: int | None = None,
    origins: Any = None,
    location: str | None = None,
    target: str | None = None,
    seed: int = 0,
    device: str | None = None,
    progress: Callable[[str], None] | None = None,
    **keys: Any,
) -> Forecast:
    """Forecast each observed column for the coming weeks, from the model as fitted to the data so far.

    Args:
        subject: A study with a `[fit]` table, or a model with `observe` and `estimate` among `keys`.
        data: A file, a DataFrame or a mapping of columns, in place of the study's own.
        ahead: How many weeks to forecast. By default 4, or the study's `forecast`.
        origins: The last day of data that a forecast may see; by default the end of the data. With a pair,
            or "FIRST:LAST", there is a forecast from each week between them.
        location: What the hubverse table calls the place.
        target: What it calls the observed column.
        seed: For the starts of each fit.
        device: "cpu", "gpu" or "gpu:1". By default, a GPU if there is one.
        progress: Called with a few words as each fit starts, from any thread.
        **keys: Keys of `[fit]`, such as `where`, `every` and `window`.

    Returns:
        The hubs' 23 quantiles for each origin, column and horizon, with scores where later data exist.

    Raises:
        InputError: An argument or the table cannot be read, or the data up to an origin are too few.

    Examples:
        >>> result = covjax.forecast(covjax.load("ethiopia"), ahead=2)
        >>> [(str(row.end), len(row.quantiles)) for row in result.forecasts]
        [('2023-03-09', 23), ('2023-03-16', 23)]
    """
    model, spec = resolve(subject, keys)
    spec.require_unknowns()
    ahead = (spec.forecast or 4) if ahead is None else ahead
    if not isinstance(ahead, numbers.Integral) or not 1 <= ahead <= MAX_AHEAD:
        raise InputError(f"ahead: give a whole number of weeks from 1 to {MAX_AHEAD}, not {ahead!r}.")
    if target and len(spec.observe) > 1:
        raise InputError(f"target: one name cannot stand for {listed(spec.observe)}. Leave it out.")
    table = read_table(spec, data)
    history = History(spec, table)
    times = read_origins(origins, history)
    with on_device(device):
        forecaster = Forecaster(model, history, times, seed, progress or (lambda _: None))
        outlooks = [outlook for time in times if (outlook := forecaster.outlook(time))]
        made = [(outlook, forecaster.predict_periods(outlook, ahead)) for outlook in outlooks]

    rows = [row for outlook, predictions in made for row in _rows(history, outlook, predictions)]
    last, predictions = made[-1]
    warnings = [*description.warnings(history, last, predictions), *_warnings(history, times, rows)]
    columns = zip(spec.observe, last.vintage.columns, strict=True)
    notes = [
        *table.notes,
        *(note for name, column in columns for note in history.notes(name, column.findings)),
    ]
    places = latest_places(last.fit.axes)
    return Forecast(
        levels=LEVELS.copy(),
        forecasts=tuple(rows),
        scores=tuple(_scores(rows, spec, ahead)) or None,
        period=history.period_name,
        period_length=history.period,
        method=tuple(description.method(history, last, predictions)),
        blends=tuple(blend for outlook, each in made for blend in _blends(history, outlook, each)),
        estimates={
            axis.name: float(axis.value(last.fit.box.start[places[axis.name]])) for axis in last.fit.axes
        },
        effective_r=last.reproduction,
        verified=len(outlooks) == len(times) and all(row.converged for row in rows),
        location=location or _location(spec, table.source),
        source=table.source,
        credit=table.credit or (spec.credit if data is None else None),
        notes=tuple(note for note in notes if note not in warnings),
        warnings=tuple(warnings),
        _reported=_reported(history, times[0], len(times) + ahead),
        _target=target,
    )


def _rows(history: History, outlook: Outlook, predictions: Sequence[Prediction]) -> Iterator[Quantiles]:
    origin = outlook.vintage.origin
    for index, (name, one) in enumerate(zip(history.spec.observe, predictions, strict=True)):
        ahead, behind = one.median.size, int((origin - history.first_row) / history.period) + 1
        edges = history.shifted(origin, np.arange(-behind, ahead + 1))
        baseline = flat_baseline(
            history.observed(index, edges[: behind + 1], origin=origin, exact=False), ahead
        )
        observed = history.observed(index, edges[behind:], exact=True)
        for step, quantiles in enumerate(one.quantiles(LEVELS)):
            yield Quantiles(
                column=name,
                origin=history.moment(origin),
                horizon=step + 1,
                end=history.moment(edges[behind + step + 1]),
                quantiles=quantiles,
                baseline=baseline[step],
                observed=float(observed[step]),
                converged=outlook.fit.converged and bool(np.isfinite(quantiles).all()),
            )


def _scores(rows: Sequence[Quantiles], spec: FitSpec, ahead: int) -> Iterator[Score]:
    known = [row for row in rows if np.isfinite([row.observed, *row.quantiles, *row.baseline]).all()]
    for name in spec.observe:
        for horizon in (*range(1, ahead + 1), None):
            if chosen := [row for row in known if row.column == name and horizon in (row.horizon, None)]:
                yield Score.of(chosen, horizon)


def _blends(history: History, outlook: Outlook, predictions: Sequence[Prediction]) -> Iterator[BlendWeights]:
    for name, one in zip(history.spec.observe, predictions, strict=True):
        weights = dict(zip(COMPONENTS, one.blend.weights.tolist(), strict=True))
        origin = history.moment(outlook.vintage.origin)
        yield BlendWeights(column=name, origin=origin, weights=weights, past_errors=one.blend.errors)


def _warnings(history: History, times: Sequence[float], rows: Sequence[Quantiles]) -> Iterator[str]:
    made = {row.origin for row in rows}
    if skipped := [history.label(time) for time in times if history.moment(time) not in made]:
        yield f"There is no forecast from {listed(skipped)}: too few recent reports could be used."
    earlier = (row for row in rows if row.origin != rows[-1].origin)
    if failed := list(dict.fromkeys(str(row.origin) for row in earlier if not row.converged)):
        yield f"The fits at the origins {listed(failed)} did not converge, or could not be run on."
    end: Any = history.moment(history.last_row)
    if unscored := sum(bool(row.end <= end and np.isnan(row.observed)) for row in rows):
        yield (
            f"{unscored} of {len(rows)} forecasts are not scored: a report is missing, or the rows do not "
            f"make up their {history.period_name}s. An origin should be the last day of a row."
        )
    for index, (name, seen) in enumerate(history.spec.observe.items()):
        values = history.reported(index, times[-1]).values
        steps = np.diff(values[values > 0])
        if seen.kind == "new" and np.sum(steps > 0) >= 20 and np.sum(steps < 0) <= np.sum(steps > 0) / 50:
            yield f"{name} hardly ever falls, but is taken as new counts. Is it a running total?"


def _reported(history: History, origin: float, after: int) -> dict[str, Reported]:
    edges = history.shifted(origin, np.arange(-_SHOWN_PERIODS, after))
    ends = [history.moment(edge) for edge in edges[1:]]
    return {
        name: Reported(ends, history.observed(index, edges, exact=False), history.is_level[index])
        for index, name in enumerate(history.spec.observe)
    }


def _location(spec: FitSpec, source: str) -> str:
    """The rows that were chosen, or else the table's name."""
    chosen = [str(value) for value in spec.where.values() if value != "*"]
    return " ".join(chosen) or jhu.country_of(spec.data) or Path(source).stem
