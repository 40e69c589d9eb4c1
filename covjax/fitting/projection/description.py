"""What went into a forecast beside the model, and reasons to doubt it, in sentences."""

from collections.abc import Iterator, Sequence

import numpy as np

from covjax.core.wording import listed
from covjax.fitting.projection import reporting
from covjax.fitting.projection.forecaster import Outlook, Prediction
from covjax.fitting.projection.history import History
from covjax.fitting.projection.predictive import CALIBRATED_HORIZONS, COMPONENTS, MAX_GROWTH
from covjax.fitting.projection.reversion import PERSISTENCE
from covjax.fitting.projection.vintages import RECENT_PERIODS

_FEW_ERRORS = 10  # those of four earlier origins


def method(history: History, outlook: Outlook, predictions: Sequence[Prediction]) -> Iterator[str]:
    """All that shapes the forecast from one origin, with each component's weight."""
    period, origin = history.period_name, history.label(outlook.vintage.origin)
    sentences = [f"The forecast runs the study's model on from its fit to the data up to {origin}."]
    if outlook.steady:
        sentences.append(
            f"Each {period}, {listed(outlook.steady)} moves {1 - PERSISTENCE:.0%} of the way to where R "
            f"would be 1. The rise is limited to {np.expm1(MAX_GROWTH):.0%} in the first {period}, and to "
            f"less in the next {CALIBRATED_HORIZONS - 1}."
        )
    varying = [axis.name for axis in outlook.fit.axes if axis.knots is not None]
    if held := [name for name in varying if name not in outlook.steady]:
        sentences.append(f"The last estimate of {listed(held)} is held.")
    yield " ".join(sentences)
    words = {
        "model": "the model",
        "model_rescaled": f"the model rescaled to the latest {period}'s reports",
        "model_held": "the rescaled model with its last estimates held",
        "recent_mean": f"the mean of the last {RECENT_PERIODS} {period}s",
    }
    for name, one in zip(history.spec.observe, predictions, strict=True):
        weights = zip(COMPONENTS, one.blend.weights, strict=True)
        parts = [f"{words[key]} ({weight:.0%})" for key, weight in weights if weight >= 0.005]
        basis = f"{one.blend.errors} errors of its own earlier forecasts" if one.blend.errors else "defaults"
        yield f"For {name}, it blends {listed(parts)}. These weights and the bands are set by {basis}."


def warnings(history: History, outlook: Outlook, predictions: Sequence[Prediction]) -> Iterator[str]:
    """About the forecast from one origin."""
    origin = outlook.vintage.origin
    if not outlook.fit.converged:
        yield f"The fit to the data up to {history.label(origin)} did not converge. Do not rely on it."
    for name, one in zip(history.spec.observe, predictions, strict=True):
        latest = [found for found in one.column.findings if found.end > origin - history.period]
        # A backlog of a few days hardly moves a period's total.
        long = history.period + history.slack
        latest = [
            found for found in latest if found.rule != reporting.BACKLOG or found.end - found.start > long
        ]
        yield from history.notes(name, latest)
        yield from (f"{name}: {doubt}" for doubt in _about_column(history, origin, one))
    if any(np.ptp(one.components.horizons) > CALIBRATED_HORIZONS - 0.1 for one in predictions):
        yield (
            f"Past {CALIBRATED_HORIZONS} {history.period_name}s the bands are extrapolated: read that part "
            "as a scenario."
        )


def _about_column(history: History, origin: float, prediction: Prediction) -> Iterator[str]:
    column, fitted, period = prediction.column, prediction.components.fitted, history.period_name
    if not np.isfinite(prediction.median).all():
        yield (
            "there is no forecast, as the fitted model cannot be solved that far, or makes people negative. "
            "`covjax fit` or `covjax simulate` says why."
        )
    if origin - column.last >= history.period - history.slack:
        yield f"the last usable report is that of {history.label(column.last)}."
    miss = abs(np.log((fitted + column.offset) / (column.latest + column.offset)))
    if miss > np.log(2) + 3 * column.counts / np.sqrt(max(fitted, column.latest) + 1):
        yield (
            f"the model gives {fitted:,.6g} for the latest {period}, against {column.latest:,.6g} reported. "
            "Check the fixed values, such as the population, or let the contact rate vary with knots_every."
        )
    before = (RECENT_PERIODS * column.recent - column.latest) / (RECENT_PERIODS - 1)
    if column.latest > reporting.DUMP_RATIO * (before + 10 * column.offset):
        yield f"the latest {period} is far above those before. It is taken as growth, but may be a dump."
    if prediction.blend.errors < _FEW_ERRORS:
        yield "the data are too short to test earlier forecasts, so the bands rest mostly on defaults."
