"""Summaries of the runs that take the same memory however many there are."""

import math
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np

from covjax.model.formulation import Formulation
from covjax.stochastic.measures import SIZE
from covjax.sweeps.storage import Columns

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
# Means use every run, and quantiles the first so many: of a measure, and of a path.
_RANKED, _PATHS, _MAX_NUMBERS = 100_000, 4096, 2**25


class MonteCarloEstimate(NamedTuple):
    """A figure from the runs, and its Monte Carlo standard error."""

    value: Any
    error: Any


class Moments(NamedTuple):
    """Of one quantity or an array of them. Those of two sets of runs add."""

    runs: int = 0
    total: Any = 0.0
    squares: Any = 0.0

    def __add__(self, other: Any) -> "Moments":
        return Moments(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    @property
    def mean(self) -> MonteCarloEstimate:
        mean, runs = self.total / (self.runs or math.nan), self.runs if self.runs > 1 else math.nan
        return MonteCarloEstimate(mean, np.sqrt(np.maximum(self.squares / runs - mean**2, 0.0) / (runs - 1)))


class RunBatch(NamedTuple):
    """What a worker sends back for a block of runs."""

    columns: Columns
    failures: Counter[int]
    moments: Moments  # by time and series
    paths: dict[str, np.ndarray]  # by time and run, for the first runs alone


def series_of(names: Formulation) -> list[str]:
    """Each group of each compartment, then the totals of those that have groups."""
    return [*names.structure.compartments, *filter(names.strata.of, names.compartments)]


def part_of(
    names: Formulation, first: int, columns: Columns, paths: np.ndarray, failures: np.ndarray
) -> RunBatch:
    """`paths` is by time, compartment and run."""
    ends = np.cumsum([len(names.strata.entries(name)) for name in names.compartments])
    groups = zip(names.compartments, np.split(paths, ends[:-1], axis=1), strict=True)
    if totals := [rows.sum(axis=1, keepdims=True) for name, rows in groups if names.strata.of(name)]:
        paths = np.concatenate([paths, *totals], axis=1)
    good = paths[..., failures == 0] if failures.any() else paths
    moments = Moments(good.shape[2], good.sum(axis=2), np.einsum("tcr,tcr->tc", good, good))
    kept = {}
    for row, name in enumerate(series_of(names)):
        width = len(names.compartments) if name in names.compartments else paths.shape[1]
        if (room := min(_PATHS, max(1, _MAX_NUMBERS // (width * len(paths)))) - first) > 0:
            kept[name] = paths[:, row, :room].copy()
    return RunBatch(columns, Counter(failures[failures > 0].tolist()), moments, kept)


class Tally:
    """Add the parts in the order of their runs. A run with more infections than `threshold` is major."""

    def __init__(self, threshold: float | None) -> None:
        self.threshold, self.paths, self.failures = threshold, Moments(), Counter[int]()
        self.moments: dict[str, dict[str, Moments]] = defaultdict(lambda: defaultdict(Moments))
        self._columns: dict[str, list[np.ndarray]] = defaultdict(list)
        self._paths: dict[str, list[np.ndarray]] = defaultdict(list)
        self._runs = 0

    def add(self, part: RunBatch) -> None:
        self.paths, self.failures = self.paths + part.moments, self.failures + part.failures
        for name, paths in part.paths.items():
            self._paths[name].append(paths)
        kinds = self.kinds(part.columns[SIZE])
        for name in filter("status".__ne__, part.columns):
            if self._runs < _RANKED:
                self._columns[name].append(part.columns[name][: _RANKED - self._runs])
            for kind, among in kinds.items():
                values = part.columns[name][among & ~np.isnan(part.columns[name])]
                self.moments[kind][name] += (values.size, float(values.sum()), float(np.square(values).sum()))
        self._runs += len(part.columns["status"])

    def kinds(self, sizes: np.ndarray) -> dict[str, np.ndarray]:
        if self.threshold is None:
            return {"all": ~np.isnan(sizes)}
        return {"all": ~np.isnan(sizes), "minor": sizes <= self.threshold, "major": sizes > self.threshold}

    def column(self, name: str, kind: str = "all") -> np.ndarray:
        """The values that the first runs of this kind have."""
        values = np.concatenate(self._columns[name])[self.kinds(np.concatenate(self._columns[SIZE]))[kind]]
        return values[~np.isnan(values)]

    def first_paths(self, name: str, kind: str = "all") -> np.ndarray:
        paths = np.hstack(self._paths[name])
        return paths[:, self.kinds(np.concatenate(self._columns[SIZE])[: paths.shape[1]])[kind]]


def proportion(count: float, runs: int) -> MonteCarloEstimate:
    """The error is the longer side of Wilson's interval at one standard deviation, so it is never zero."""
    if not runs:
        return MonteCarloEstimate(math.nan, math.nan)
    share = count / runs
    return MonteCarloEstimate(
        share, (abs(0.5 - share) + math.sqrt(runs * share * (1 - share) + 0.25)) / (runs + 1)
    )


def quantiles(values: np.ndarray) -> dict[float, MonteCarloEstimate]:
    """Over the last axis. The error is half the gap between the ranks one standard deviation either side."""
    ordered, runs = np.sort(values, axis=-1), values.shape[-1]

    def at(share: float) -> Any:
        if not runs:
            return np.full(values.shape[:-1], np.nan)[()]
        return ordered[..., int(np.clip(math.ceil(share * runs) - 1, 0, runs - 1))].copy()[()]

    spreads = {level: math.sqrt(level * (1 - level) / (runs or 1)) for level in LEVELS}
    return {
        level: MonteCarloEstimate(at(level), (at(level + sd) - at(level - sd)) / 2)
        for level, sd in spreads.items()
    }
