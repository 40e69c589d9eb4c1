"""A model as functions of one flat state array. The rest of covjax reaches any model through these."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from covjax.model.base import Evaluation, Model, Values
from covjax.model.knots import Knots
from covjax.model.structure import Structure

State = Float[Array, " compartments"]


def structure(model: Model) -> Structure:
    """The compartments and flows. Cheap, and free of values."""
    return model._structure()


def inputs(model: Model) -> dict[str, Any]:
    """The parameters, and the controls at their baselines: what `replace` changes, start values aside."""
    return model._inputs()


def known_names(model: Model) -> list[str]:
    """Every name that an expression about this model may use."""
    names = structure(model)
    return [*names.compartments, *inputs(model), *names.definitions, *names.flows, "infections", "t"]


def stack(values: Iterable[Any]) -> Array:
    """One float array from scalars, of which there may be none."""
    parts = [jnp.asarray(value, dtype=float) for value in values]
    return jnp.stack(parts) if parts else jnp.zeros(0)


def initial_state(model: Model) -> State:
    starts = model.at(0.0)._starts()
    return stack(starts[name] for name in structure(model).compartments)


def evaluate(model: Model, t: ArrayLike, y: State) -> Evaluation:
    """Every named value, derivative and rate of new infection. The compiler drops what goes unused."""
    compartments = structure(model).compartments
    state = dict(zip(compartments, jnp.unstack(y), strict=True))
    return model.at(t)._evaluate(jnp.asarray(t, dtype=float), state)


def quantities(model: Model, t: ArrayLike, y: State) -> Values:
    """The value of each of `known_names`, ready for an `Expression`."""
    return evaluate(model, t, y).values


def derivative(model: Model, t: ArrayLike, y: State) -> State:
    """The right-hand side of the equations."""
    return stack(evaluate(model, t, y).derivatives)


def new_infections(model: Model, t: ArrayLike, y: State) -> State:
    """The rate at which new infections enter each compartment."""
    return stack(evaluate(model, t, y).new_infections)


def jump_times(model: Model) -> Float[Array, " jumps"]:
    """The sorted times at which a rate jumps or has a knot. Their number does not depend on values."""
    knots = [value.times for value in inputs(model).values() if isinstance(value, Knots)]
    times = jnp.concatenate([stack(model.at(0.0).jump_times()), *knots])
    return jnp.sort(jnp.where(jnp.isfinite(times), times, -1.0)) if times.size else times
