"""The result of a sweep. It reads its runs a stretch at a time, so it is small however many there are."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from covjax.core.errors import InputError, unknown
from covjax.core.result import Result
from covjax.core.wording import listed
from covjax.simulation.trajectory import simulate
from covjax.sweeps import sensitivity, storage
from covjax.sweeps.designs import Design, Grid, Saltelli
from covjax.sweeps.evaluation import Plan, evaluate
from covjax.sweeps.measures import read_measures
from covjax.sweeps.sensitivity import Index
from covjax.sweeps.status import NEGATIVE, OK, STATUSES
from covjax.sweeps.storage import Columns

if TYPE_CHECKING:
    import pandas as pd

_MAX_RANKED = 100_000


class Extent(NamedTuple):
    """Of the runs in which a measure has a value."""

    min: float
    mean: float
    max: float


class Slice(NamedTuple):
    """A grid along one or two names, with the others held. Arrays have an axis for each of those names."""

    axes: dict[str, np.ndarray]
    held: dict[str, float]
    runs: np.ndarray


class Sweep(Result):
    """The runs of a sweep. `result["r0"]` is one column, in the order of the design.

    Attributes:
        runs: How many there are.
        varied, measures: The names of the columns.
        design: "grid", "lhs", "sobol", "saltelli" or "draws".
        file: The Parquet file, or None if the runs are in memory.
        reused: The runs that an earlier attempt had already written.

    Examples:
        >>> result = covjax.sweep(covjax.load("seir"), vary={"beta": [0.0143, 0.0286]}, measures="r0")
        >>> result["r0"].round(2).tolist()
        [2.81, 5.62]
    """

    def __init__(
        self,
        plan: Plan,
        design: Design,
        varied: tuple[str, ...],
        source: Path | list[Columns],
        reused: int = 0,
    ) -> None:
        self.runs, self.design, self.reused = design.runs, design.kind, reused
        self.varied, self.measures = varied, plan.measures.columns
        self.file = source if isinstance(source, Path) else None
        self._plan, self._design, self._source = plan, design, source
        self._correlations: dict[str, dict[str, Index]] = {}

    @property
    def statuses(self) -> dict[str, int]:
        """How many runs ended in each way."""
        return {status: int(count) for status, count in zip(STATUSES, self._totals[0], strict=True) if count}

    @property
    def failed(self) -> int:
        return self.runs - int(self._totals[0][OK])

    def _why_negative(self) -> str | None:
        """What made people negative in the first run where they were, or None."""
        for part in self._parts([*self.varied, "status"]) if self._totals[0][NEGATIVE] else ():
            for row in np.flatnonzero(part["status"] == NEGATIVE)[:1]:
                values = {
                    name: part[column][row]
                    for name, column in zip(self._plan.names, self.varied, strict=True)
                }
                run = simulate(self._plan.model.replace(values), horizon=self._plan.horizon)
                given = listed(f"{name} = {value:.6g}" for name, value in values.items())
                return " ".join([f"The first has {given}.", *run.warnings])
        return None

    @property
    def summary(self) -> dict[str, Extent]:
        """The least, mean and greatest value of each measure."""
        return self._totals[1]

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in (names := (*self.varied, *self.measures, "status")):
            raise unknown("column", name, names)
        values = np.concatenate([part[name] for part in self._parts([name])])
        return np.array(STATUSES)[values] if name == "status" else values

    def __repr__(self) -> str:
        columns = f"{', '.join(self.measures)} by {', '.join(self.varied)}"
        return f"Sweep({self.runs:,} runs, {self.failed:,} failed; {columns})"

    def prcc(self, measure: str | None = None) -> dict[str, Index]:
        """Each name's partial rank correlation with a measure, from up to 100,000 runs that have a value."""
        measure = self._measure(measure)
        if measure not in self._correlations:
            chosen = np.random.default_rng(0).choice(self.runs, min(self.runs, _MAX_RANKED), replace=False)
            *inputs, output = self._take([*self.varied, measure], np.sort(chosen)).values()
            indices = sensitivity.partial_rank_correlations(np.stack(inputs), output)
            self._correlations[measure] = dict(zip(self.varied, indices, strict=True))
        return self._correlations[measure]

    def sobol_indices(self, measure: str | None = None) -> dict[str, dict[str, Index]]:
        """The share of a measure's variance that each name causes alone ("first") and in all ("total")."""
        measure = self._measure(measure)
        if not isinstance(self._design, Saltelli):
            raise InputError('Sobol indices need their own design. Sweep with design="saltelli".')
        parts = (part[measure] for part in self._parts([measure]))
        first, total = sensitivity.sobol_indices(
            parts, len(self.varied), self.runs, self.summary[measure].mean
        )
        return {
            "first": dict(zip(self.varied, first, strict=True)),
            "total": dict(zip(self.varied, total, strict=True)),
        }

    def to_dict(self) -> dict[str, Any]:
        def plain(indices: dict[str, Index]) -> dict[str, Any]:
            return {name: index._asdict() for name, index in indices.items()}

        content = {
            "runs": self.runs,
            "failed": self.failed,
            "file": self.file and str(self.file.absolute()),
            "reused": self.reused,
            "design": self.design,
            "varied": list(self.varied),
            "statuses": self.statuses,
            "measures": {name: extent._asdict() for name, extent in self.summary.items()},
        }
        if self.design == "saltelli":
            found = {measure: self.sobol_indices(measure) for measure in self.measures}
            content["sobol"] = {name: {kind: plain(one[kind]) for kind in one} for name, one in found.items()}
        elif self.design != "grid":
            content["prcc"] = {measure: plain(self.prcc(measure)) for measure in self.measures}
        return content

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each run."""
        import pandas as pd

        if isinstance(self._source, Path):
            return pd.read_parquet(self._source)
        return pd.concat([storage.to_table(part).to_pandas() for part in self._source], ignore_index=True)

    def _slice(self, names: Sequence[str], most: int) -> Slice:
        """At most `most` values of each of `names`, and the middle value of the others."""
        assert isinstance(self._design, Grid)
        axes, held, runs = {}, {}, np.zeros([1] * len(names), dtype=int)
        for name, axis in zip(self.varied, self._design.axes, strict=True):
            order = np.unique(axis, return_index=True)[1]
            runs = runs * axis.size
            if name in names:
                places = order[np.unique(np.linspace(0, order.size - 1, most).round().astype(int))]
                axes[name] = axis[places]
                runs = runs + places.reshape([-1 if other == name else 1 for other in names])
            else:
                held[name] = float(axis[order[order.size // 2]])
                runs = runs + order[order.size // 2]
        return Slice({name: axes[name] for name in names}, held, runs)

    def _take(self, names: Sequence[str], runs: np.ndarray) -> Columns:
        """Some runs of some columns, in the shape of `runs`."""
        order = np.argsort(runs, axis=None)
        wanted, taken, start = runs.ravel()[order], {name: np.empty(runs.size) for name in names}, 0
        for part in self._parts(names):
            stop = start + len(part[names[0]])
            here = slice(*np.searchsorted(wanted, [start, stop]))
            for name in names:
                taken[name][order[here]] = part[name][wanted[here] - start]
            start = stop
        return {name: values.reshape(runs.shape) for name, values in taken.items()}

    def _r0(self, runs: np.ndarray) -> np.ndarray:
        """R0 in some runs of a grid, whether or not it was measured."""
        assert isinstance(self._design, Grid)
        plan = self._plan._replace(measures=read_measures("r0", self._plan.model, None, None), device=None)
        return evaluate(plan, self._design.values_of(runs.ravel())).columns["r0"].reshape(runs.shape)

    def _parts(self, names: Sequence[str]) -> Iterator[Columns]:
        return (
            storage.read_parts(self._source, names) if isinstance(self._source, Path) else iter(self._source)
        )

    def _measure(self, name: str | None) -> str:
        if name is not None and name not in self.measures:
            raise unknown("measure", name, self.measures)
        return name or self.measures[0]

    @functools.cached_property
    def _totals(self) -> tuple[np.ndarray, dict[str, Extent]]:
        counts = np.zeros(len(STATUSES), dtype=int)
        low, high, (total, count) = (
            *np.full((2, len(self.measures)), np.nan),
            np.zeros((2, len(self.measures))),
        )
        for part in self._parts([*self.measures, "status"]):
            counts += np.bincount(part["status"], minlength=len(STATUSES))
            values = np.stack([part[name] for name in self.measures])
            low, high = (
                np.fmin(low, np.fmin.reduce(values, axis=1)),
                np.fmax(high, np.fmax.reduce(values, axis=1)),
            )
            total, count = total + np.nansum(values, axis=1), count + np.sum(~np.isnan(values), axis=1)
        extents = np.stack([low, total / np.where(count, count, np.nan), high], axis=1).tolist()
        return counts, {name: Extent(*extent) for name, extent in zip(self.measures, extents, strict=True)}
