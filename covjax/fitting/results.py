"""What `fit` returns."""

import dataclasses
import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.core.errors import unknown
from covjax.core.result import Result
from covjax.fitting.calibration import Calibration
from covjax.fitting.loss import Loss

if TYPE_CHECKING:
    import pandas as pd

_record = dataclass(frozen=True, kw_only=True, eq=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """A value with its 95% interval. Where it varies over `time`, the first three are arrays.

    If the data leave it open, `determined` is false and the interval says little. `method` is "wald",
    "profile", "draws" or "posterior".
    """

    value: Any
    lower: Any
    upper: Any
    determined: bool = True
    method: str = "wald"
    time: np.ndarray | None = None
    log: bool | None = None  # whether it is linear in the log between knots
    roughness: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedSeries:
    """A column beside the model. Rows cover `start` to `time`; `lower` and `upper` bound a new observation.

    `residual` is the observed less the mean, in standard deviations of the noise.
    """

    kind: str
    start: np.ndarray
    time: np.ndarray
    observed: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    residual: np.ndarray
    group: str | None = None  # "Afar" in the series `cases[Afar]`

    @property
    def coverage(self) -> float:
        """The share of the observations that lie in the band."""
        return float(np.mean((self.lower <= self.observed) & (self.observed <= self.upper)))

    @property
    def relative_error(self) -> float:
        """The sum of the absolute errors over the sum of the observations."""
        total = np.sum(self.observed)
        return float(np.sum(np.abs(self.observed - self.mean)) / total) if total else np.nan

    @property
    def autocorrelation(self) -> float:
        """Of the residuals, from one row to the next."""
        return float(np.sum(self.residual[1:] * self.residual[:-1]) / max(np.sum(self.residual**2), 1e-300))

    @property
    def errors_run(self) -> bool:
        """Whether the residuals keep their sign for longer than chance explains."""
        count = self.residual.size
        noticeable = count >= 8 and np.mean(self.residual**2) > 0.1
        return bool(noticeable and self.autocorrelation > max(0.3, 2.6 / np.sqrt(count)))


@dataclass(frozen=True, kw_only=True, eq=False)
class Projection:
    """A column past the data: the median forecast, and 95% bounds on an observation."""

    start: np.ndarray
    time: np.ndarray
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    converged: bool = True


@dataclass(frozen=True, kw_only=True, eq=False)
class Backtest:
    """Forecasts of held-out periods that end at `time`, each from the data before it.

    `mean` is the median forecast, and `naive` repeats the period before. The errors are mean absolute errors.
    """

    time: np.ndarray
    observed: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    naive: np.ndarray
    period: float
    error: float
    naive_error: float
    coverage: float
    converged: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Posterior:
    """Posterior medians with 95% intervals. `r_hat` and `ess` are the worst over a value's knots."""

    estimates: dict[str, Estimate]
    r_hat: dict[str, float]
    ess: dict[str, float]
    chains: int
    samples: int
    divergences: int
    converged: bool


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Calibration, Result):
    """Estimates with their uncertainty, and the checks on them. `fit["beta"]` is one `Estimate`.

    Attributes:
        non_negative: Whether every compartment of people stays at zero or above, at the estimates.
        loss: The sum of squares, or the full negative log-likelihood, without the smoothness penalty.
        loss_function: That loss as a differentiable function of any model.
        effective_parameters: What `aic` counts: smoothed knots count for less than one, the noise for one.
        dispersion: By column, k in the negative binomial's variance `mean + mean^2 / k`. Its groups share it.
        r0, r0_interval: At time 0.
        effective_r: The effective reproduction number over the data, or None without `infected`.
        trade_offs: Groups of names in which a change of one can be made up by the others.
        start_losses: Where each start's search ended, the best first; infinite if it could not be solved.
        origin, days_per_unit: The date whose morning is time 0, and the length of a unit of time.
        misfit: Why the fit is poor or did not converge: "search", "times" or "model". None if it is neither.
        notes: What was done to the data. `warnings` are reasons to doubt the result.

    Examples:
        >>> study = covjax.load("ethiopia")
        >>> result = covjax.fit(study)
        >>> result.likelihood, result.verified
        ('negative-binomial', True)
    """

    estimates: dict[str, Estimate]
    fitted: dict[str, FittedSeries]
    non_negative: bool
    likelihood: str
    loss: float
    loss_function: Loss
    aic: float
    effective_parameters: float
    dispersion: dict[str, float]
    r0: float
    r0_interval: tuple[float, float]
    effective_r: Estimate | None
    trade_offs: tuple[tuple[str, ...], ...]
    start_losses: tuple[float, ...]
    seed: int
    source: str
    credit: str | None
    origin: dt.date | None
    days_per_unit: float | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    misfit: str | None = None
    posterior: Posterior | None = None
    projection: dict[str, Projection] | None = None
    backtest: dict[str, Backtest] | None = None

    @property
    def verified(self) -> bool:
        """Whether the search and any chains converged, on a model in which no one becomes negative."""
        return self.converged and self.non_negative and (self.posterior is None or self.posterior.converged)

    def __getitem__(self, name: str) -> Estimate:
        if name not in self.estimates:
            raise unknown("estimate", name, self.estimates)
        return self.estimates[name]

    def __repr__(self) -> str:
        values = (
            f"{name}={one.value:.4g}" if one.time is None else f"{name}=<{len(one.time)} knots>"
            for name, one in self.estimates.items()
        )
        checks = f"converged={self.converged}, {len(self.warnings)} warnings"
        return f"Fit({', '.join(values)}; loss={self.loss:.7g}, {checks})"

    def to_dict(self) -> dict[str, Any]:
        names = [field.name for field in dataclasses.fields(self)]
        shown = [name for name in names if name[0] != "_" and name not in ("model", "loss_function")]
        return {**{name: plain(getattr(self, name)) for name in (*shown, "end_state")}, **self._stored()}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each estimate, or for each of its knots."""
        import pandas as pd

        return pd.DataFrame(columns_of(self.estimates)).set_index("name")


def by_column(fitted: Mapping[str, FittedSeries]) -> dict[str, dict[str, FittedSeries]]:
    """The series of each of the table's columns: its groups, or else itself alone."""
    found: dict[str, dict[str, FittedSeries]] = {}
    for name, series in fitted.items():
        found.setdefault(name.removesuffix(f"[{series.group}]"), {})[name] = series
    return found


def columns_of(estimates: dict[str, Estimate]) -> dict[str, list[Any]]:
    """A table with a row for each estimate or knot."""
    rows = [
        (name, None if one.time is None else float(one.time[index]), *map(float, numbers), one.determined)
        for name, one in estimates.items()
        for index, numbers in enumerate(zip(*np.atleast_1d(one.value, one.lower, one.upper), strict=True))
    ]
    keys = ("name", "time", "value", "lower", "upper", "determined")
    columns = dict(zip(keys, map(list, zip(*rows, strict=True)), strict=True))
    return {key: column for key, column in columns.items() if any(cell is not None for cell in column)}


def plain(value: Any) -> Any:
    """Records, arrays and dates as JSON has them. A field that is None is left out."""
    if dataclasses.is_dataclass(value):
        return {key: plain(item) for key, item in vars(value).items() if item is not None}
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    if isinstance(value, dt.date):
        return value.isoformat()
    return value.tolist() if hasattr(value, "tolist") else value
