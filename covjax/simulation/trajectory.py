"""`simulate`, and the trajectory that it returns."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from covjax.core import limits
from covjax.core.compilation import Workload, is_traced, kernel_for
from covjax.core.errors import InputError, unknown
from covjax.core.result import Result
from covjax.core.user_code import follows_edits
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.evaluator import Values
from covjax.model.expression import Expression
from covjax.model.placement import on_suitable_device
from covjax.model.structure import Structure
from covjax.model.vectorised import has_small_matrices, is_small
from covjax.simulation.equations import total_names, with_settings
from covjax.simulation.messages import why_negative, why_stopped
from covjax.simulation.precision import TOLERANCE
from covjax.simulation.solve import Differentiation, Solution, explicit_first, solve

if TYPE_CHECKING:
    import pandas as pd

# A page has the most rows that a horizon gives, up to so many columns. Past them it has fewer.
_LONG_PAGE, _NARROW = 2001, 128
_WIDE_PAGE, _PAGE_VALUES = (101, 512), 2**23
_HUGE_TABLE = 2**22  # values, past which a second copy costs more than compiling for each end


class Trajectory(eqx.Module, Result):
    """States and running totals over time. `trajectory["I"]` and `trajectory["infections"]` pick one.

    If the solver gave up, `converged` is false, later values are NaN and `message` says why. If it did, or
    people became negative, `verified` is false and `warnings` says why.

    Examples:
        >>> model = covjax.load("seir").model
        >>> covjax.simulate(model, times=[0, 10, 20]).to_pandas()["I"].round().tolist()[::2]
        [40.0, 82.0]
    """

    time: Float[Array, " times"]
    converged: Bool[Array, ""]
    verified: Bool[Array, ""]
    _solution: Solution
    _structure: Structure = eqx.field(static=True)
    _totalled: tuple[str, ...] = eqx.field(static=True)
    _settings: tuple[str, ...] = eqx.field(static=True)
    _outputs: Float[Array, "times outputs"] | None = None
    _output_names: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def states(self) -> dict[str, Float[Array, " times"]]:
        """With strata, `S` is the total of groups such as `S[0-19]`, which follow it. `outputs` come last."""
        states = _with_sums(self._structure.compartments, self._solution.states, self._structure)
        if self._output_names:
            states |= _with_sums(self._output_names, self._outputs, self._structure)
        return states

    @property
    def totals(self) -> dict[str, Float[Array, " times"]]:
        return _with_sums(self._totalled, self._solution.totals, self._structure)

    @property
    def settings(self) -> dict[str, Float[Array, " times"]]:
        """The parameters that events set."""
        return _columns(self._settings, self._solution.settings)

    @property
    def message(self) -> str | None:
        """Why the solver stopped early, or None."""
        if np.asarray(self.converged).all():
            return None
        if np.ndim(self.converged):
            return f"{np.sum(~np.asarray(self.converged))} of the runs did not reach their end."
        return why_stopped(self._solution, self._structure)

    @property
    def warnings(self) -> tuple[str, ...]:
        """A sentence or two for each check that failed."""
        negative, found = self._solution.negative, []
        went_negative = np.asarray(negative.found)
        if went_negative.ndim and went_negative.any():
            found.append(f"People became negative in {went_negative.sum()} of the runs.")
        elif went_negative.any():
            found.append(why_negative(negative, self._structure, len(self._settings)))
        return tuple(filter(None, [*found, self.message]))

    def __getitem__(self, name: str) -> Float[Array, " times"]:
        strata, solution = self._structure.strata, self._solution
        stay, bracket, groups = name.partition("[")
        parts = dict(self._structure.stages).get(stay, ())
        if parts and strata.entries(parts[0])[0] in (*self._structure.compartments, *self._totalled):
            return sum(self[part + bracket + groups] for part in parts)  # type: ignore[return-value]
        whole, labels = strata.split(name)
        # One slice, since a column for each of thousands of groups would swell a trace.
        entries = strata.entries(whole) if strata.of(whole) else []
        tables = (self._structure.compartments, self._totalled, self._settings)
        for names, table in zip(tables, (solution.states, solution.totals, solution.settings), strict=True):
            start = names.index(entries[0]) if entries and entries[0] in names else 0
            if entries and names[start : start + len(entries)] == tuple(entries):
                part = (table if is_traced(table) else np.asarray(table))[..., start : start + len(entries)]
                return (part[..., strata.mask(whole, labels).ravel()] if labels else part).sum(axis=-1)
            if strata and not entries and name in names:
                return (table if is_traced(table) else np.asarray(table))[..., names.index(name)]  # type: ignore[return-value]
        columns = {**self.settings, **self.totals, **self.states}
        if name not in columns:
            raise unknown("compartment or total", name, columns)
        return columns[name]

    def to_dict(self) -> dict[str, Any]:
        tables = {"states": self.states, "totals": self.totals, "settings": self.settings}
        return {
            "time": np.asarray(self.time).tolist(),
            **{
                key: {name: np.asarray(x).tolist() for name, x in table.items()}
                for key, table in tables.items()
            },
            "converged": bool(self.converged),
            "message": self.message,
            "verified": bool(self.verified),
            "warnings": list(self.warnings),
        }

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each time. A total's column is named `total:NAME`."""
        import pandas as pd

        columns = {**self.states, **{f"total:{name}": values for name, values in self.totals.items()}}
        columns.update(self.settings)
        index = pd.Index(np.asarray(self.time), name="t")
        return pd.DataFrame({name: np.asarray(values) for name, values in columns.items()}, index=index)


def _columns(names: Sequence[str], table: Array) -> dict[str, Any]:
    # Outside a trace NumPy does the slicing, since JAX would compile each slice.
    if not names:
        return {}
    columns = jnp.unstack(table, axis=-1) if is_traced(table) else np.moveaxis(np.asarray(table), -1, 0)
    return dict(zip(names, columns, strict=True))


def _with_sums(names: Sequence[str], table: Any, structure: Structure) -> dict[str, Any]:
    """The columns, each run of groups or of stages after its sum."""
    columns, found = _with_groups_summed(names, table, structure), dict[str, Any]()
    firsts = {parts[0]: (whole, parts) for whole, parts in structure.stages}
    for name, column in columns.items():
        if name in firsts and all(part in columns for part in firsts[name][1]):
            whole, parts = firsts[name]
            for groups in ["", *(entry[len(name) :] for entry in structure.strata.entries(name))]:
                found[whole + groups] = sum(columns[part + groups] for part in parts)
        found[name] = column
    return found


def _with_groups_summed(names: Sequence[str], table: Any, structure: Structure) -> dict[str, Any]:
    if not structure.strata:
        return _columns(names, table)
    table, columns, start = table if is_traced(table) else np.asarray(table), {}, 0
    while start < len(names):
        whole = names[start].partition("[")[0]
        entries = structure.strata.entries(whole)
        # A total that was asked for by an expression is one column, even if the expression is `I`.
        count = len(entries) if names[start : start + len(entries)] == tuple(entries) else 1
        part = table[..., start : start + count]
        if entries[0] == names[start] != whole and count == len(entries):
            columns[whole] = part.sum(axis=-1)
        columns.update(_columns(names[start : start + count], part))
        start += count
    return columns


@follows_edits
@on_suitable_device
def simulate(
    model: Model,
    *,
    horizon: ArrayLike | None = None,
    times: Sequence[float] | ArrayLike | None = None,
    totals: Sequence[str] = (),
    tolerance: float = TOLERANCE,
    differentiation: Differentiation = "reverse",
) -> Trajectory:
    """Solve the model from time 0, stiff or not. Works under `jit`, `grad` and `vmap`.

    Args:
        model: Such as `study.model`.
        horizon: The end time. The output times are then evenly spaced.
        times: In place of a horizon, the output times, increasing.
        totals: Definitions or expressions to integrate. Every flow, `infections` and what each event moves is
            totalled anyway.
        tolerance: The relative error allowed in each step.
        differentiation: "reverse" for `jax.grad`, or "forward" for `jax.jacfwd`.

    Returns:
        The states and running totals. A solver that gives up raises nothing: read `verified`.

    Raises:
        InputError: For an unknown name, or unless exactly one of `horizon` and `times` is given.

    Examples:
        >>> model = covjax.load("seir").model
        >>> run = covjax.simulate(model, horizon=20)
        >>> round(float(run["infections"][-1]), 1), bool(run.verified)
        (619.1, True)
    """
    if (horizon is None) == (times is None):
        raise InputError("simulate needs either horizon= or times=, as in simulate(model, horizon=100).")
    if differentiation not in ("reverse", "forward"):
        raise unknown("differentiation", differentiation, ["reverse", "forward"])
    times = output_times(horizon) if times is None else _checked(times)
    known = dynamics.known_names(model)
    _check_output(len(times), model)
    flows = (*dynamics.formulation(model).flows, *dynamics.formulation(model).transfers)
    names = {*total_names(model), *flows} if totals else set()
    extras = tuple(Expression(text).check_names(known) for text in dict.fromkeys(totals) if text not in names)
    arguments = tuple(extra.text for extra in extras), extras, float(tolerance)
    if is_traced((model, times)):
        return _simulate(model, times, None, *arguments, differentiation, True)

    def run(times: Any, end: str | None = None) -> Trajectory:
        # Nothing is differentiated here, and the loop for forward mode is the quicker to compile.
        attempt = functools.partial(_simulate, model, times, end, *arguments, "forward")
        return explicit_first(attempt, lambda trajectory: trajectory._solution.status)

    width = _width(model)
    if width <= _NARROW and len(times) <= _LONG_PAGE:
        return _in_pages(run, times, _LONG_PAGE)
    if horizon is not None:
        return _in_pages(run, times, int(np.clip(_PAGE_VALUES // width, *_WIDE_PAGE)))
    return run(times, repr(float(times[-1])) if len(times) * width > _HUGE_TABLE else None)


def _in_pages(run: Callable[[Any], Trajectory], times: np.ndarray, length: int) -> Trajectory:
    """From runs with `length` output times, so that another horizon compiles nothing.

    Each goes to the same end, and so takes the same steps.
    """

    def rows(run: Trajectory) -> tuple[Any, ...]:
        return run.time, run._outputs, *run._solution[:3]

    tables: Any = None
    for first in range(0, max(len(times) - 1, 1), length - 1):
        wanted = times[first : first + length - 1]
        page = run(np.pad(wanted, (0, length - len(wanted)), constant_values=times[-1]))
        parts = jax.tree.map(np.asarray, rows(page))
        tables = tables or jax.tree.map(lambda part: np.empty((len(times), *part.shape[1:])), parts)
        for table, part in zip(*map(jax.tree.leaves, (tables, parts)), strict=True):
            table[first : first + length] = part[: len(times) - first]
    return eqx.tree_at(rows, page, jax.device_put(tables), is_leaf=lambda part: part is None)


def output_times(horizon: Any) -> Any:
    """Evenly spaced times from 0: every whole unit if that gives 100 to 2,000, and round steps if it can."""
    if is_traced(horizon):
        return jnp.linspace(0.0, horizon, 501)
    horizon = check_horizon(horizon)
    if horizon.is_integer() and horizon <= 2000:
        per_unit = next(count for count in (1, 2, 5, 10, 20, 50, 100) if count * horizon >= 100)
        return np.arange(horizon * per_unit + 1) / per_unit
    return np.linspace(0.0, horizon, 2001 if horizon > 2000 else 501)


def check_period(period: Any) -> float:
    if isinstance(period, bool | str) or np.ndim(period) or not 0 < period < np.inf:
        raise InputError(f"the period is {period}. Give a positive length of time, such as 365.")
    return float(period)


def check_horizon(horizon: Any) -> float:
    if not 0 < float(horizon) < np.inf:
        raise InputError(f"the horizon is {horizon}. Give a positive, finite length of time.")
    return float(horizon)


def _width(model: Model) -> int:
    structure = dynamics.structure(model)
    return len(structure.compartments) + len(structure.arrows)


def _check_output(times: int, model: Model) -> None:
    columns = _width(model)
    if dynamics.structure(model).strata and times * columns > limits.OUTPUT_VALUES:
        raise InputError(
            f"{columns:,} compartments and flows at {times:,} times are over the limit of "
            f"{limits.OUTPUT_VALUES:,} values. Use fewer groups, or at most "
            f"{limits.OUTPUT_VALUES // columns:,} output times: a shorter horizon, or times= in Python."
        )


def _checked(times: Any) -> Any:
    if is_traced(times):
        return jnp.asarray(times, dtype=float)
    if np.size(times) > limits.OUTPUT_TIMES:
        raise InputError(
            f"{np.size(times):,} output times are over the limit. Ask for at most {limits.OUTPUT_TIMES:,}."
        )
    times = np.asarray(times, dtype=float)
    if times.ndim != 1 or not times.size or not np.all(np.diff(times, prepend=0) >= 0):
        raise InputError("times must be a list of numbers from 0 upwards, in increasing order.")
    check_horizon(times[-1])
    return times


def _workload(model: Model, *options: Any) -> Workload:
    is_implicit = options[-1]
    if is_implicit or not has_small_matrices(model):
        return Workload.LARGE
    return Workload.BRIEF if is_small(model) else Workload.SMALL_MATRICES


@kernel_for(_workload)
def _simulate(
    model: Model,
    times: Array,
    end: str | None,
    extra_names: tuple[str, ...],
    extras: tuple[Expression, ...],
    tolerance: Any,
    differentiation: Differentiation,
    implicit: bool,
) -> Trajectory:
    names = dynamics.formulation(model)
    if end:  # Unless the span is known to be positive when it is compiled, diffrax copies the whole table.
        times = jnp.concatenate([times[:-1], np.array([float(end)])])

    def integrands(values: Values) -> list[Any]:
        return [extra(values) for extra in extras]

    def outputs(t: Array, coupled: Array) -> Array:
        now, state = with_settings(model, coupled)
        values = dynamics.quantities(now, t, state)
        return dynamics.stack(values[name] for name in names.outputs)

    solution = solve(
        model,
        times,
        integrands,
        all_flows=True,
        tolerance=tolerance,
        differentiation=differentiation,
        implicit=implicit,
    )
    return Trajectory(
        times,
        solution.converged,
        solution.converged & ~solution.negative.found,
        solution,
        names.structure,
        (*total_names(model), *extra_names),
        names.entries(names.settings),
        jax.vmap(outputs)(times, solution.coupled) if names.outputs else None,
        names.entries(names.outputs),
    )
