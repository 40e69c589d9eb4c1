"""What `simulate_stochastic` returns."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.core.errors import unknown
from covjax.core.result import Result
from covjax.stochastic import steps
from covjax.stochastic.measures import BROKE, EXTINCTION, SIZE
from covjax.stochastic.tally import MonteCarloEstimate, Tally, proportion, quantiles
from covjax.sweeps.results import Sweep
from covjax.sweeps.status import STATUSES, UNDEFINED

if TYPE_CHECKING:
    import pandas as pd

_FAILURES = {
    steps.BAD_RATE: "a rate became negative or undefined. Write a flow that can run backwards as two "
    "flows, and guard a division by a compartment that can empty, as in I / max(N, 1)",
    steps.PAST_BOUND: "a rate rose more sharply within a step than the exact method allows for. Use leaps, "
    "or a shorter horizon",
    steps.NEGATIVE: "an event took more people than there were. Cap its amount, as in min(100, S)",
    steps.TOO_LONG: "they took too many steps. Use leaps or a shorter horizon, or slow the fastest flow",
    steps.ENDLESS_EVENTS: "events set each other off without end. Leave a gap between their conditions",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Ensemble(Result):
    """Many runs of one model. `result["peak:I"]` is a measure of each, and `to_pandas()` has them all.

    A figure from the runs is a pair: its `value`, and its Monte Carlo standard `error`.

    Attributes:
        runs, seed, leap_size: As given.
        method: "exact" or "leap".
        reason: Why that method was used.
        time: The output times.
        deterministic: Each compartment over `time`, by the differential equations.
        peak: The column that has the peak of all infected people, if the model says who they are.

    Examples:
        >>> runs = covjax.simulate_stochastic(covjax.load("seir"), runs=200)
        >>> 500 < float(runs["total:infections"].mean()) < 700
        True
    """

    runs: int
    seed: int
    method: str
    reason: str
    leap_size: float | None
    time: np.ndarray
    deterministic: Mapping[str, np.ndarray]
    peak: str | None
    _policy: str  # a sentence on the one that the runs follow, if any
    _table: Sweep
    _tally: Tally
    _doubts: Sequence[str]
    _notes: Sequence[str]

    def __getitem__(self, name: str) -> np.ndarray:
        return self._table[name]

    @property
    def file(self) -> Path | None:
        """The Parquet table of the runs, or None if they are in memory."""
        return self._table.file

    @property
    def failed(self) -> int:
        """The runs that did not reach the horizon. They are left out of every figure."""
        return self._tally.failures.total()

    @property
    def major_threshold(self) -> float | None:
        """A run with more new infections is a major outbreak. None where the runs are not told apart."""
        return self._tally.threshold

    @property
    def mean(self) -> dict[str, MonteCarloEstimate]:
        """Of each compartment over `time`."""
        value, error = self._tally.paths.mean
        return {
            name: MonteCarloEstimate(value[:, k], error[:, k]) for k, name in enumerate(self.deterministic)
        }

    def paths(self, name: str, kind: str = "all") -> np.ndarray:
        """A compartment by time and run, in those of the first runs that are "all", "minor" or "major"."""
        if name not in self.deterministic:
            raise unknown("compartment", name, self.deterministic)
        return self._tally.first_paths(name, self._checked(kind))

    def sample(self, measure: str, kind: str = "all") -> np.ndarray:
        """The values of a measure in those of the first 100,000 runs that are "all", "minor" or "major"."""
        if measure not in self._table.measures:
            raise unknown("measure", measure, self._table.measures)
        return self._tally.column(measure, self._checked(kind))

    def quantiles(self, name: str, kind: str = "all") -> dict[float, MonteCarloEstimate]:
        """Of `paths`, by level."""
        return quantiles(self.paths(name, kind))

    @property
    def outbreak_probability(self) -> MonteCarloEstimate | None:
        """The chance of a major outbreak."""
        return None if self.major_threshold is None else self._share("major", SIZE)

    @property
    def extinction_probability(self) -> MonteCarloEstimate | None:
        """The chance that no one is infected at the horizon."""
        return self._share("all", EXTINCTION) if self.peak else None

    @property
    def limits(self) -> dict[str, MonteCarloEstimate]:
        """The chance of breaking each limit at some time."""
        broken = {name: one for name, one in self._tally.moments["all"].items() if name.startswith(BROKE)}
        return {name.removeprefix(BROKE): proportion(one.total, one.runs) for name, one in broken.items()}

    @functools.cached_property
    def summary(self) -> dict[str, dict[str, dict[str, Any]]]:
        """By kind of run and by measure: the `runs` that have a value, their `mean` and their `quantiles`."""
        return {
            kind: {
                name: {
                    "runs": one.runs,
                    "mean": one.mean,
                    "quantiles": quantiles(self._tally.column(name, kind)),
                }
                for name, one in measures.items()
                if not name.startswith(BROKE)
            }
            for kind, measures in self._tally.moments.items()
        }

    @property
    def verified(self) -> bool:
        return not self._failed_checks

    @property
    def warnings(self) -> list[str]:
        notes = list(self._notes)
        if threshold := self.major_threshold:
            sizes = self._tally.column(SIZE)
            if np.sum((sizes > threshold / 1.5) & (sizes < threshold * 1.5)) > 0.05 * sizes.size:
                notes.append(
                    f"Many runs end near {threshold:,.0f} infections, so the line between minor and major "
                    "outbreaks is not sharp. Choose your own with --major."
                )
        return [*self._failed_checks, *notes]

    def to_dict(self) -> dict[str, Any]:
        def split(key: str, estimates: Mapping[str, Any]) -> dict[str, Any]:
            return {key: _plain(estimates, "value"), f"{key}_error": _plain(estimates, "error")}

        def bands(kind: str) -> dict[str, Any]:
            return split("quantiles", {name: self.quantiles(name, kind) for name in self.deterministic})

        apart = {kind: {**bands(kind), "measures": _plain(one)} for kind, one in self.summary.items()}
        plain = (
            "verified",
            "warnings",
            "runs",
            "failed",
            "seed",
            "method",
            "reason",
            "leap_size",
            "major_threshold",
        )
        return {
            **{name: getattr(self, name) for name in plain},
            "file": self.file and str(self.file.absolute()),
            "time": self.time.tolist(),
            "deterministic": _plain(self.deterministic),
            **split("mean", self.mean),
            **apart.pop("all"),
            "quantile_runs": {name: self.paths(name).shape[1] for name in self.deterministic},
            **apart,
            **{
                name: _plain(getattr(self, name))
                for name in ("outbreak_probability", "extinction_probability", "limits")
            },
        }

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each run."""
        return self._table.to_pandas()

    def __repr__(self) -> str:
        return f"Ensemble({self.runs:,} runs, {self.method}{'' if self.verified else ', NOT verified'})"

    @functools.cached_property
    def _failed_checks(self) -> list[str]:
        found = [
            f"{count:,} of {self.runs:,} runs stopped early and are left out, which biases the rest: "
            f"{_FAILURES[why]}."
            for why, count in sorted(self._tally.failures.items())
        ]
        if undefined := self._table.statuses.get(STATUSES[UNDEFINED]):
            found.append(
                f"In {undefined:,} of {self.runs:,} runs a measure has no finite value. Check its divisions."
            )
        return [*found, *self._doubts]

    def _share(self, kind: str, column: str) -> MonteCarloEstimate:
        return proportion(self._tally.moments[kind][column].runs, self.runs - self.failed)

    def _checked(self, kind: str) -> str:
        if kind not in self._tally.moments:
            raise unknown("kind of run", kind, self._tally.moments)
        return kind


def _plain(value: Any, field: str | None = None) -> Any:
    """For JSON. With `field`, only that half of each estimate."""
    if isinstance(value, MonteCarloEstimate):
        return _plain(getattr(value, field) if field else value._asdict())
    if isinstance(value, Mapping):
        return {str(key): _plain(item, field) for key, item in value.items()}
    return value.tolist() if hasattr(value, "tolist") else value
