"""`simulate`, and the trajectory that it returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from covjax.core import limits
from covjax.core.compilation import is_traced, kernel
from covjax.core.errors import InputError, unknown
from covjax.core.result import Result
from covjax.model import dynamics
from covjax.model.base import Model, Values
from covjax.model.expression import Expression
from covjax.simulation.solve import MOST_STEPS, TOLERANCE, Differentiation, solve

if TYPE_CHECKING:
    import pandas as pd


class Trajectory(eqx.Module, Result):
    """States and running totals over time. `trajectory["I"]` and `trajectory["infections"]` pick one.

    If the solver gave up, `converged` is false, later values are NaN and `message` says why.
    """

    time: Float[Array, " times"]
    converged: Bool[Array, ""]
    _states: Float[Array, "times compartments"]
    _totals: Float[Array, "times totals"]
    _last_time: Array
    _last_state: Array
    _compartments: tuple[str, ...] = eqx.field(static=True)
    _totalled: tuple[str, ...] = eqx.field(static=True)

    @property
    def states(self) -> dict[str, Float[Array, " times"]]:
        return _columns(self._compartments, self._states)

    @property
    def totals(self) -> dict[str, Float[Array, " times"]]:
        return _columns(self._totalled, self._totals)

    @property
    def message(self) -> str | None:
        """Why the solver stopped early, or None."""
        if np.all(self.converged):
            return None
        if np.ndim(self.converged):
            return f"{np.sum(~np.asarray(self.converged))} of the runs did not reach their end."
        last, first = np.abs(self._last_state), np.abs(np.asarray(self._states)[0])
        where = f"The simulation stopped at t = {float(self._last_time):.6g}"
        if np.max(last) > 1e6 * max(1.0, np.max(np.nan_to_num(first))):
            name = self._compartments[int(np.argmax(last))]
            return (
                f"{where}: {name} blows up (it reached {np.max(last):.3g}). Check the signs in its equation."
            )
        return (
            f"{where}, after {MOST_STEPS:,} steps. A rate may be undefined or infinite there (a division by "
            "zero, the root of a negative number) or switch without end; or the horizon is too long."
        )

    def __getitem__(self, name: str) -> Float[Array, " times"]:
        columns = {**self.totals, **self.states}
        if name not in columns:
            raise unknown("compartment or total", name, columns)
        return columns[name]

    def to_dict(self) -> dict[str, Any]:
        return {
            "time": np.asarray(self.time).tolist(),
            "states": {name: np.asarray(values).tolist() for name, values in self.states.items()},
            "totals": {name: np.asarray(values).tolist() for name, values in self.totals.items()},
            "converged": bool(self.converged),
            "message": self.message,
        }

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each time. A total's column is named `total:NAME`."""
        import pandas as pd

        columns = {**self.states, **{f"total:{name}": values for name, values in self.totals.items()}}
        index = pd.Index(np.asarray(self.time), name="t")
        return pd.DataFrame({name: np.asarray(values) for name, values in columns.items()}, index=index)


def _columns(names: Sequence[str], table: Array) -> dict[str, Any]:
    # Outside a trace NumPy does the slicing, since JAX would compile each slice.
    columns = jnp.unstack(table, axis=-1) if is_traced(table) else np.moveaxis(np.asarray(table), -1, 0)
    return dict(zip(names, columns, strict=True))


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

    Give either a `horizon` or the output `times`. Every flow and `infections` is totalled, and so is
    each definition or expression in `totals`. `jax.jacfwd` needs `differentiation="forward"`.
    """
    if (horizon is None) == (times is None):
        raise InputError("simulate needs either horizon= or times=, as in simulate(model, horizon=100).")
    if differentiation not in ("reverse", "forward"):
        raise unknown("differentiation", differentiation, ["reverse", "forward"])
    times = output_times(horizon) if times is None else _checked(times)
    known = dynamics.known_names(model)
    names = dict.fromkeys([*dynamics.structure(model).flows, "infections"])
    extras = tuple(Expression(text).check_names(known) for text in dict.fromkeys(totals) if text not in names)
    return _simulate(model, times, extras, float(tolerance), differentiation)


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


@kernel
def _simulate(
    model: Model,
    times: Array,
    extras: tuple[Expression, ...],
    tolerance: Any,
    differentiation: Differentiation,
) -> Trajectory:
    structure = dynamics.structure(model)
    names = (*structure.flows, "infections")

    def integrands(values: Values) -> list[Any]:
        return [extra(values) for extra in extras]

    solution = solve(
        model, times, integrands, all_flows=True, tolerance=tolerance, differentiation=differentiation
    )
    return Trajectory(
        times,
        solution.converged,
        solution.states,
        solution.totals,
        solution.last_time,
        solution.last_state,
        structure.compartments,
        (*names, *(extra.text for extra in extras)),
    )
