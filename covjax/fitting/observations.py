"""The observations as flat arrays, and what a model expects each to be."""

import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.core import limits
from covjax.core.compilation import is_traced
from covjax.core.errors import InputError
from covjax.fitting.groups import InGroup
from covjax.fitting.specification import FitSpec
from covjax.model import dynamics
from covjax.model.base import Model, Values
from covjax.simulation.equations import with_settings
from covjax.simulation.solve import Solution, solve

if TYPE_CHECKING:
    from covjax.data.series import Series
    from covjax.data.table import Data

TOLERANCE = 1e-8
# A hopeless start must not hold up the others for long.
_MAX_STEPS = 20_000


class Observations(eqx.Module):
    """Row `i` is of column `column[i]`, from `times[first[i]]` to `times[last[i]]`. It counts if `used`."""

    times: np.ndarray
    first: np.ndarray
    last: np.ndarray
    column: np.ndarray
    values: np.ndarray
    used: np.ndarray
    quantities: tuple[Callable[[Values], Any], ...] = eqx.field(static=True)
    is_level: tuple[bool, ...] = eqx.field(static=True)
    likelihood: str = eqx.field(static=True)
    pools: tuple[int, ...] = eqx.field(static=True)  # columns with the same number share a dispersion

    @property
    def starts(self) -> np.ndarray:
        return self.times[self.first]

    @property
    def ends(self) -> np.ndarray:
        return self.times[self.last]

    def membership(self) -> Float[Array, "columns rows"]:
        """1 where a used row belongs to a column."""
        return ((np.arange(len(self.quantities))[:, None] == self.column) & self.used).astype(float)  # type: ignore[return-value]

    def pooled_membership(self) -> Float[Array, "pools rows"]:
        """1 where a used row belongs to a pool."""
        members = np.arange(max(self.pools) + 1)[:, None] == np.array(self.pools)
        return (jnp if is_traced(self.column) else np).asarray(members)[:, self.column] * (self.used * 1.0)


class Source(NamedTuple):
    """Where the observations came from, and all that was done to them."""

    name: str
    credit: str | None
    notes: tuple[str, ...]
    series: "tuple[Series, ...]"
    table: "Data"


def read_table(spec: FitSpec, data: Any = None) -> "Data":
    """Read `data`, or else the table that `spec` names."""
    from covjax.data.reading import read_columns
    from covjax.data.strata.series import GroupSeries, read_parts
    from covjax.data.table import Data

    if data is None and spec.data is None:
        raise InputError('there are no data. Add data = "cases.csv" to [fit], or give --data FILE (data=).')
    if isinstance(data, Data):
        return data
    source: Any = spec.data if data is None else data
    replaces = None if data is None else spec.data
    if any(seen.groups for seen in spec.observe.values()):
        parts = {
            name: GroupSeries(seen.column or name, seen.groups, seen.kind == "cumulative")
            for name, seen in spec.observe.items()
        }
        return read_parts(source, parts, where=spec.where, options=spec.options, replaces=replaces)
    totals = [name for name, seen in spec.observe.items() if seen.kind == "cumulative"]
    return read_columns(
        source,
        where=spec.where,
        columns=list(spec.observe),
        options=spec.options,
        replaces=replaces,
        running_totals=totals,
    )


def read_observations(spec: FitSpec, data: Any = None) -> tuple[Observations, Source]:
    """The rows to fit, from `data` or else the table that `spec` names."""
    from covjax.data.series import make_series
    from covjax.fitting.projection.history import History
    from covjax.fitting.projection.vintages import last_window

    table = read_table(spec, data)
    period: dict[str, Any] = {key: getattr(spec, key) for key in ("start", "end", "every", "time_unit")}
    if spec.window:
        series = last_window(History(spec, table))
    else:
        series = tuple(make_series(table, name, seen.kind, **period) for name, seen in spec.observe.items())
    notes = tuple(dict.fromkeys([*table.notes, *(note for one in series for note in one.notes)]))
    credit = table.credit or (spec.credit if data is None else None)
    rows = [(one.starts, one.ends, one.values) for one in series]
    return arrange(spec, rows), Source(table.source, credit, notes, series, table)


def arrange(spec: FitSpec, rows: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> Observations:
    """From the starts, ends and values of each observed column."""
    starts, ends, values = (np.concatenate(part).astype(float) for part in zip(*rows, strict=True))
    times = np.unique(np.concatenate([[0.0], starts, ends]))
    if times.size < 2:
        raise InputError("every observation is at time 0, so there is nothing to fit. Give later rows.")
    if times.size > limits.OUTPUT_TIMES:
        raise InputError(
            f"{times.size:,} times are over the limit of {limits.OUTPUT_TIMES:,}. Add them up with `every`."
        )
    return Observations(
        times,
        np.searchsorted(times, starts),
        np.searchsorted(times, ends),
        np.repeat(np.arange(len(rows)), [len(part[0]) for part in rows]),
        values,
        np.ones(values.size, dtype=bool),
        tuple(seen.quantity for seen in spec.observe.values()),
        tuple(seen.kind == "level" for seen in spec.observe.values()),
        spec.likelihood,
        tuple(map(list(dict.fromkeys(spec.columns)).index, spec.columns)),
    )


def expect(
    model: Model, observations: Observations, **options: Any
) -> tuple[Float[Array, " rows"], Solution]:
    """The model's value for each row, NaN if the solver gave up. The options are those of `solve`."""
    pairs = list(zip(observations.quantities, observations.is_level, strict=True))
    times = jnp.asarray(observations.times)

    def counted(values: Values) -> list[Any]:
        return _evaluated([quantity for quantity, is_level in pairs if not is_level], values)

    def levels(t: Array, row: Array) -> Array:
        now, state = with_settings(model, row)
        values = dynamics.quantities(now, t, state)
        return dynamics.stack(_evaluated([quantity for quantity, is_level in pairs if is_level], values))

    options = {
        "tolerance": TOLERANCE,
        "check_signs": False,
        "max_steps": _MAX_STEPS + 10 * times.size,
        **options,
    }
    solution = solve(model, times, counted, **options)
    table = jnp.concatenate([solution.totals.T, jax.vmap(levels)(times, solution.coupled).T])
    table = table[np.argsort(np.argsort(observations.is_level, kind="stable"))]
    column = observations.column
    before = jnp.where(jnp.array(observations.is_level)[column], 0.0, table[column, observations.first])
    return table[column, observations.last] - before, solution


def _evaluated(quantities: Sequence[Callable[[Values], Any]], values: Values) -> list[Any]:
    """The groups of one expression come as one array, so that the program does not grow with them."""
    found = []
    for key, run in itertools.groupby(quantities, lambda q: isinstance(q, InGroup) and (q.expression, q.by)):
        parts: list[Any] = list(run)
        if key:
            found.append(parts[0].everywhere(values)[np.array([part.place for part in parts])])
        else:
            found += [quantity(values) for quantity in parts]
    return found
