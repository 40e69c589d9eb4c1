"""A model as functions of one flat state array. The rest of covjax reaches any model through these."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from covjax.model.base import Model
from covjax.model.evaluator import Values
from covjax.model.events import Event
from covjax.model.expression import Expression
from covjax.model.formulation import Formulation
from covjax.model.knots import Knots
from covjax.model.structure import Structure
from covjax.model.switches import Switches

State = Float[Array, " compartments"]


class Evaluation(NamedTuple):
    """A model at one time and state. Each list has a number for each compartment, or an array with strata."""

    formulation: Formulation
    values: Values

    @property
    def derivatives(self) -> list[Any]:
        return self.by_compartment(self.formulation.derivatives)

    @property
    def new_infections(self) -> list[Any]:
        return self.by_compartment(self.formulation.new_infections)

    @property
    def transitions(self) -> list[Any]:
        """The derivatives less the new infections."""
        return self.by_compartment({**self.formulation.derivatives, **self.formulation.transitions})

    @property
    def flows(self) -> list[Any]:
        return [self.values[name] for name in self.formulation.flows]

    def by_compartment(self, formulas: Mapping[str, Expression]) -> list[Any]:
        names = self.formulation.compartments
        return [formulas.get(name, _ZERO).shaped_like(name, self.values) for name in names]


_ZERO = Expression("0")


def formulation(model: Model) -> Formulation:
    """The model's description. Cheap, and free of values."""
    return type(model)._formulation(model)  # equinox is slow to bind a method


def structure(model: Model) -> Structure:
    """The compartments and flows, group by group."""
    return formulation(model).structure


def inputs(model: Model) -> dict[str, Any]:
    """The parameters, and the controls at their baselines: what `replace` changes, start values aside."""
    return model._inputs()


def known_names(model: Model) -> list[str]:
    """Every name that an expression about this model may use."""
    names = formulation(model)
    return [
        *(*names.compartments, *inputs(model), *names.definitions, *names.flows, *names.transfers),
        *("infections", "t"),
    ]


def stack(values: Iterable[Any]) -> Array:
    """One flat float array from numbers and arrays, of which there may be none."""
    parts = [jnp.asarray(value, dtype=float) for value in values]
    if any(part.ndim for part in parts):
        return jnp.concatenate([part.ravel() for part in parts])
    return jnp.stack(parts) if parts else jnp.zeros(0)


def unstack(model: Model, names: Sequence[str], flat: Any) -> dict[str, Any]:
    """The arrays of these names, from the last axis of what `stack` made of them."""
    strata = formulation(model).strata
    if not strata:
        columns = flat if isinstance(flat, list) else jnp.unstack(flat, axis=-1) if names else []
        return dict(zip(names, columns, strict=True))
    shapes = [strata.shape(strata.of(name)) for name in names]
    ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])
    return {
        name: flat[..., start:end].reshape(flat.shape[:-1] + shape)
        for name, shape, start, end in zip(names, shapes, ends[:-1], ends[1:], strict=True)
    }


def start_values(model: Model) -> dict[str, Any]:
    """By compartment, in their order."""
    starts = model.at(0.0)._starts()
    return {name: starts[name] for name in formulation(model).compartments}


def initial_state(model: Model) -> State:
    return stack(start_values(model).values())


def evaluate(model: Model, t: ArrayLike, y: State | list[Any]) -> Evaluation:
    """Every named value, and the rates that follow. Without strata, `y` may be a list of numbers."""
    names = formulation(model)
    state = unstack(model, names.compartments, y)
    return Evaluation(names, model.at(t)._values(jnp.asarray(t, dtype=float), state))


def quantities(model: Model, t: ArrayLike, y: State) -> Values:
    """The value of each of `known_names`, ready for an `Expression`."""
    return evaluate(model, t, y).values


def derivative(model: Model, t: ArrayLike, y: State) -> State:
    """The right-hand side of the equations."""
    return stack(evaluate(model, t, y).derivatives)


def new_infections(model: Model, t: ArrayLike, y: State) -> State:
    """The rate at which new infections enter each compartment."""
    return stack(evaluate(model, t, y).new_infections)


def events(model: Model, now: Evaluation) -> Mapping[str, Event]:
    """The events, with their conditions and amounts at this time and state."""
    t = now.values["t"]
    return model.at(t).events(t, now.values)


def jump_times(model: Model, terms: Callable[[Values], list[Any]] = lambda _: []) -> Float[Array, " jumps"]:
    """The sorted times at which a rate, or one of `terms`, is known in advance to jump or bend.

    These are the knots, and the switches that are linear in time. `solve` finds the others as it goes.
    """

    def rates(t: Array, y: State) -> Array:
        now = evaluate(model, t, y)
        return stack([*now.derivatives, *terms(now.values)])

    switches = Switches(rates, jnp.zeros(()), jnp.zeros(len(structure(model).compartments)))
    times = jnp.concatenate([switches.scheduled_times(), knot_times(model)])
    return jnp.sort(jnp.where(jnp.isfinite(times), times, -1.0)) if times.size else times


def knot_times(model: Model) -> Float[Array, " times"]:
    """The times of knots, and those that a Python model declares. Their number does not depend on values."""
    knots = [value.times for value in inputs(model).values() if isinstance(value, Knots)]
    return stack([*model.at(0.0).jump_times(), *knots])
