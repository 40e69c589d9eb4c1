"""A model held at one time, as NumPy functions of its state and parameters.

Each function is a small kernel that takes the parameters as one vector, so that all the loops of the
analysis, over any parameter, share a few quick compilations.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.analysis.equilibria import balance
from covjax.analysis.equilibria.balance import Constraints
from covjax.analysis.threshold.disease_free import NEGLIGIBLE, find_disease_free
from covjax.analysis.threshold.one_sided import from_above
from covjax.analysis.threshold.reproduction import linearise, radius_if_valid
from covjax.core.compilation import quick_kernel
from covjax.core.errors import InputError, unknown
from covjax.model import dynamics, vectorised
from covjax.model.base import Model
from covjax.model.knots import Knots
from covjax.model.structure import Structure

_BATCH = 256


class Threshold(NamedTuple):
    """R0 and the disease-free state, with their derivatives by one parameter."""

    r0: Any
    state: Any
    F: Any
    V: Any
    converged: Any
    steady: Any
    r0_slope: Any
    state_slope: Any


class Rates(NamedTuple):
    derivatives: Any
    flows: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Held:
    model: Model
    values: Any
    time: Any
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    def moved(self, change: Any = 0.0) -> Model:
        values = jnp.unstack(self.values + change) if self.names else ()
        return self.model.replace(dict(zip(self.names, values, strict=True)))


class System:
    """`names` are the scalar parameters and controls, and `values` theirs."""

    def __init__(self, held: _Held, times: np.ndarray | None = None) -> None:
        self._held, self._times = held, np.array([held.time]) if times is None else times
        self.names, self.values, self.time = held.names, held.values, held.time
        self.structure: Structure = dynamics.structure(held.model)

    @classmethod
    def of(cls, model: Model, time: float = 0.0, also: str | None = None) -> "System":
        """`also` may name groups of a parameter with strata, which then move as one number."""
        if not isinstance(model, Model):
            raise InputError(f"expected a model, not a {type(model).__name__}. Pass `study.model`.")
        if not math.isfinite(time):
            raise InputError(f"the time is {time}. Give a finite one.")
        if any(isinstance(value, Knots) for value in dynamics.inputs(model).values()):
            model = _at(model, float(time))
        inputs = dynamics.inputs(model)
        names = tuple(name for name, v in inputs.items() if eqx.is_inexact_array(v) and v.ndim == 0)
        values, strata = [float(inputs[name]) for name in names], dynamics.structure(model).strata
        if also and (whole := strata.split(also)[0]) in inputs and strata.of(whole):
            picked = np.asarray(model[also]).ravel()
            if np.ptp(picked):
                raise InputError(
                    f"{also} differs by group, so it is not one number to vary. Pick an entry, as in "
                    f"{strata.entries(whole)[0]}, or multiply {whole} by a new parameter and vary that."
                )
            names, values = (*names, also), [*values, float(picked[0])]
        return cls(_Held(model, np.array(values), float(time), names))

    @property
    def model(self) -> Model:
        """With what varies over time held, and none of the changes made by `replace`."""
        return self._held.model

    @property
    def all_values(self) -> dict[str, float]:
        """`values` by name, and the entries of each parameter with strata."""
        strata, found = self.structure.strata, dict(zip(self.names, self.values.tolist(), strict=True))
        for name, array in dynamics.inputs(self.model).items():
            if strata.of(name):
                found.update(zip(strata.entries(name), np.ravel(np.asarray(array)).tolist(), strict=True))
        return found

    def __getitem__(self, name: str) -> float:
        return float(self.values[self.slot(name)])

    def slot(self, name: str) -> int:
        if name not in self.names:
            raise unknown("parameter", name, self.names)
        return self.names.index(name)

    def replace(self, changes: Mapping[str, float]) -> "System":
        values = self.values.copy()
        for name, value in changes.items():
            values[self.slot(name)] = value
        return System(_Held(self._held.model, values, self.time, self.names), self._times)

    def over(self, times: np.ndarray) -> "System":
        """A copy whose `rates` takes each row at the next of these times."""
        return System(self._held, times)

    def named(self, state: np.ndarray) -> dict[str, float]:
        return dict(zip(self.structure.compartments, state.tolist(), strict=True))

    @functools.cached_property
    def infected(self) -> np.ndarray:
        """A mask over the compartments."""
        return np.isin(self.structure.compartments, self.structure.infected)

    @functools.cached_property
    def free(self) -> Threshold:
        return self.threshold()

    @functools.cached_property
    def imports(self) -> dict[str, float]:
        """The rate at which each infected compartment fills even where no one is infected."""
        if not (self.structure.infected and self.free.converged):
            return {}
        change = self.over(np.array([self.time])).rates(self.free.state[None]).derivatives[0]
        fills = self.infected & (change > NEGLIGIBLE * (self.free.state.max() or 1.0))
        return dict(itertools.compress(self.named(change).items(), fills))

    @functools.cached_property
    def constraints(self) -> Constraints:
        return self.constraints_at(self.free.state if self.free.converged else self.start)

    def constraints_at(self, anchor: np.ndarray) -> Constraints:
        return _numpy(_constraints(self._held, anchor))

    @functools.cached_property
    def start(self) -> np.ndarray:
        return np.asarray(_start(self._held))

    def threshold(self, by: str | None = None) -> Threshold:
        return _numpy(_threshold(self._held, self._direction(by)))

    def rates(self, states: np.ndarray) -> Rates:
        """The derivatives and flows at each row."""
        padded = np.resize(states, (-(-len(states) // _BATCH), _BATCH, states.shape[1]))
        times = np.resize(self._times, padded.shape[:2])
        parts = [_numpy(_rates(self._held, *batch)) for batch in zip(padded, times, strict=True)]
        return Rates(*(np.concatenate(part)[: len(states)] for part in zip(*parts, strict=True)))

    def jacobians(self, state: np.ndarray) -> Rates:
        """The derivatives and the flows, differentiated by the state."""
        return _numpy(_jacobians(self._held, state))

    def curvature(self, state: np.ndarray, first: np.ndarray, second: np.ndarray, by: str | None) -> Any:
        """The second derivative of the equations along `first`, and along `second` together with `by`."""
        return np.asarray(_curvature(self._held, state, first, second, self._direction(by)))

    def seek(self, guess: np.ndarray, seeded: np.ndarray, length: float, constraints: Constraints) -> Any:
        """An endemic equilibrium, or None."""
        state, found = _seek(self._held, guess, seeded, constraints, length)
        return np.asarray(state) if found else None

    def imbalance(self, state: np.ndarray, constraints: Constraints, by: str) -> tuple[np.ndarray, ...]:
        """`balance.imbalance`, and its derivatives by the logarithms of the state and by a parameter."""
        drift = np.zeros_like(state)
        if constraints.conserved.any():
            free = self.threshold(by)
            constraints, drift = constraints._replace(anchor=free.state), free.state_slope
        error, slopes = _numpy(_imbalance(self._held, state, constraints, self._direction(by), drift))
        return error, slopes[:, :-1], slopes[:, -1]

    def _direction(self, by: str | None) -> np.ndarray:
        return np.array([float(name == by) for name in self.names])


def _numpy(result: Any) -> Any:
    parts = (np.asarray(part) for part in result)
    return type(result)(*parts) if hasattr(result, "_fields") else tuple(parts)


@quick_kernel
def _at(model: Model, time: Any) -> Model:
    return model.at(time)


@quick_kernel
def _start(held: _Held) -> Array:
    return dynamics.initial_state(held.moved())


@quick_kernel
def _threshold(held: _Held, direction: Any) -> Threshold:
    def along(step: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        model = held.moved(step * direction)
        found = find_disease_free(model, held.time)
        new, transitions, matrix = linearise(model, held.time, found.state)
        r0 = radius_if_valid(matrix, found.converged)
        return (r0, found.state), (new, transitions, found.converged, found.steady)

    values, slopes, others = jax.jvp(along, (0.0,), (1.0,), has_aux=True)
    return Threshold(*values, *others, *slopes)


@quick_kernel
def _constraints(held: _Held, anchor: Any) -> Constraints:
    return balance.find_constraints(held.moved(), held.time, anchor)


def _evaluated(held: _Held, state: Array, time: Any) -> Rates:
    return Rates(*vectorised.rates(held.moved(), time, state, "derivatives", "flows"))


@quick_kernel
def _rates(held: _Held, states: Any, times: Any) -> Rates:
    return jax.vmap(functools.partial(_evaluated, held))(states, times)


@quick_kernel
def _jacobians(held: _Held, state: Any) -> Rates:
    return from_above(jax.jacfwd(lambda y: _evaluated(held, y, held.time)), held.model, state)


@quick_kernel
def _curvature(held: _Held, state: Any, first: Any, second: Any, direction: Any) -> Array:
    def slope(state: Array, step: Array) -> Array:
        field = functools.partial(vectorised.derivative, held.moved(step * direction), held.time)
        return jax.jvp(field, (state + step * second,), (first,))[1]

    return from_above(lambda y: jax.jvp(functools.partial(slope, y), (0.0,), (1.0,))[1], held.model, state)


@quick_kernel
def _seek(held: _Held, guess: Any, seeded: Any, constraints: Constraints, length: Any) -> tuple[Array, Array]:
    return balance.seek(held.moved(), held.time, guess, seeded, constraints, length)


@quick_kernel
def _imbalance(held: _Held, state: Any, constraints: Constraints, direction: Any, drift: Any) -> tuple:
    def nearby(step: Array) -> tuple[Array, Array]:
        moved = constraints._replace(anchor=constraints.anchor + step[-1] * drift)
        error = balance.imbalance(held.moved(step[-1] * direction), held.time, state * (1 + step[:-1]), moved)
        return error, error

    return jax.jacfwd(nearby, has_aux=True)(jnp.zeros(state.size + 1))[::-1]
