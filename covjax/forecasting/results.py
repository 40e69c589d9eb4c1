"""What `forecast` returns."""

import dataclasses
import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from covjax.core.result import Result
from covjax.fitting.results import plain
from covjax.forecasting import scoring

if TYPE_CHECKING:
    import pandas as pd

Moment = dt.date | float


@dataclass(frozen=True, kw_only=True, eq=False)
class Quantiles:
    """The forecast of one column for the period that ends with `end`, from the data up to `origin`.

    `observed` is NaN until the period is reported. `baseline` holds the flat baseline's quantiles.
    """

    column: str
    origin: Moment
    horizon: int
    end: Moment
    quantiles: np.ndarray
    baseline: np.ndarray
    observed: float
    converged: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Score:
    """Means over the `count` forecasts of a column at one horizon, or at all where `horizon` is None.

    `wis` is the weighted interval score, and `relative` its ratio to the baseline's: lower is better. Those
    with `_log` are of log(1 + count). `bias` runs from -1 (too low) to 1 (too high).
    """

    column: str
    horizon: int | None
    count: int
    wis: float
    baseline: float
    relative: float
    wis_log: float
    baseline_log: float
    relative_log: float
    coverage_50: float
    coverage_95: float
    bias: float

    @classmethod
    def of(cls, rows: Sequence[Quantiles], horizon: int | None) -> "Score":
        ours, flat = np.array([row.quantiles for row in rows]), np.array([row.baseline for row in rows])
        observed = np.array([row.observed for row in rows])
        means: dict[str, float] = {}
        for suffix, rule in (("", scoring.weighted_interval_score), ("_log", scoring.log_score)):
            score, baseline = float(rule(ours, observed).mean()), float(rule(flat, observed).mean())
            ratio = score / baseline if baseline else np.nan
            means |= {f"wis{suffix}": score, f"baseline{suffix}": baseline, f"relative{suffix}": ratio}
        return cls(
            column=rows[0].column,
            horizon=horizon,
            count=len(rows),
            coverage_50=float(scoring.covered(ours, observed, 0.5).mean()),
            coverage_95=float(scoring.covered(ours, observed, 0.95).mean()),
            bias=float(scoring.bias(ours, observed).mean()),
            **means,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class BlendWeights:
    """The weight of each component in a column's forecast, and how many of its own past errors set them."""

    column: str
    origin: Moment
    weights: dict[str, float]
    past_errors: int


class Reported(NamedTuple):
    """A column's value in each period that ends with `end`, or NaN."""

    end: list[Moment]
    values: np.ndarray
    is_level: bool


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Forecast(Result):
    """Quantile forecasts, and their scores where later data exist.

    Attributes:
        levels: The probability below each of the 23 quantiles.
        forecasts: One for each origin, column and horizon. Times are dates, or model time without them.
        scores: For each column, one for each horizon and then one over all. None without later data.
        period: The "week", "month" or other "period" that a horizon counts, of `period_length` in model time.
        method: In sentences, all that went into the forecast from the last origin.
        blends: For each origin and column, the weight of the model and of what was mixed in.
        estimates, effective_r: At the last origin. R is NaN unless a value varies over time.
        verified: Whether every origin has a fit that reached an optimum, and could be run on.
        notes: What was done to the data at the last origin. `warnings` are reasons for doubt.

    Examples:
        >>> study = covjax.load("ethiopia")
        >>> len(covjax.forecast(study, ahead=2).levels)
        23
    """

    levels: np.ndarray
    forecasts: tuple[Quantiles, ...]
    scores: tuple[Score, ...] | None
    period: str
    period_length: float
    method: tuple[str, ...]
    blends: tuple[BlendWeights, ...]
    estimates: dict[str, float]
    effective_r: float
    verified: bool
    location: str
    source: str
    credit: str | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _reported: dict[str, Reported]
    _target: str | None = None

    def __repr__(self) -> str:
        first, last = self.forecasts[0], self.forecasts[-1]
        origins = f"{first.origin} to {last.origin}" if first.origin != last.origin else str(last.origin)
        checks = f"verified={self.verified}, {len(self.warnings)} warnings"
        return f"Forecast({', '.join(self._reported)} from {origins}, {last.horizon} ahead; {checks})"

    def to_dict(self) -> dict[str, Any]:
        shown = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        content = {key: plain(value) for key, value in shown.items() if key[0] != "_"}
        # `plain` leaves out what is None, and a score's horizon is None on purpose.
        return {**content, "scores": self.scores and [dataclasses.asdict(score) for score in self.scores]}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each quantile, in the hubverse's model-output format."""
        import pandas as pd

        return pd.DataFrame(hubverse_columns(self))


def hubverse_columns(result: Forecast) -> dict[str, list[Any]]:
    """The task's identifiers, then `output_type`, `output_type_id` and `value`."""

    def target(column: str) -> str:
        period = {"week": "wk"}.get(result.period, result.period)
        return result._target or (column if result._reported[column].is_level else f"{period} inc {column}")

    rows = [
        (
            plain(row.origin),
            target(row.column),
            row.horizon,
            plain(row.end),
            result.location,
            "quantile",
            level,
            value,
        )
        for row in result.forecasts
        for level, value in zip(result.levels.tolist(), _whole_if_possible(row.quantiles), strict=True)
    ]
    keys = (
        "reference_date",
        "target",
        "horizon",
        "target_end_date",
        "location",
        "output_type",
        "output_type_id",
        "value",
    )
    return dict(zip(keys, map(list, zip(*rows, strict=True)), strict=True))


def _whole_if_possible(values: np.ndarray) -> list[float]:
    """Hubs that ask for counts refuse 12.0."""
    return [int(value) if value.is_integer() else value for value in values.tolist()]
