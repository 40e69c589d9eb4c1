"""R0 from the next-generation matrix (van den Driessche and Watmough 2002), and its indices."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.analysis.disease_free import DiseaseFree, find_disease_free
from covjax.analysis.perron import spectral_radius
from covjax.core.compilation import kernel
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.dynamics import State
from covjax.simulation.small_matrices import invert, matmul


class NextGeneration(NamedTuple):
    """New infections `F`, transitions `V` and `K = F @ inv(V)`, in the order of `model.infected`."""

    F: Float[Array, "infected infected"]
    V: Float[Array, "infected infected"]
    K: Float[Array, "infected infected"]


def r0(model: Model) -> Float[Array, ""]:
    """The basic reproduction number at time 0. Works under `jit`, `grad` and `vmap`.

    It is NaN if the model has no disease-free state, or if infection never ends.
    """
    return _r0(model)


def next_generation_matrix(model: Model) -> NextGeneration:
    """The matrices F, V and K at the disease-free state."""
    return _matrices(model)


def sensitivity_indices(model: Model) -> dict[str, Array]:
    """For each parameter p, `p / R0 * dR0/dp`, with the movement of the disease-free state included."""
    indices = r0_with_indices(model)[1]
    return {name: indices[name] for name in model.parameters if name in indices}


def linearise(model: Model, t: Array | float, state: State) -> NextGeneration:
    """The matrices about any state."""
    slots = np.array(dynamics.structure(model).infected_slots)

    def rates(y: State) -> tuple[Array, Array]:
        now = dynamics.evaluate(model, t, y)
        new = dynamics.stack(now.new_infections[slot] for slot in slots)
        return new, dynamics.stack(now.transitions[slot] for slot in slots)

    def column(direction: State) -> tuple[Array, Array]:
        return jax.jvp(rates, (state,), (direction,))[1]

    new, transitions = jax.vmap(column, out_axes=1)(np.eye(state.size)[slots])
    return NextGeneration(new, -transitions, matmul(new, invert(-transitions)))


def r0_and_state(model: Model) -> tuple[Float[Array, ""], DiseaseFree]:
    """R0, and the disease-free state that it was taken at."""
    found = find_disease_free(model)
    radius = spectral_radius(linearise(model, 0.0, found.state).K)
    # A product, so that the derivatives of a failed result are NaN as well.
    return radius * jnp.where(found.converged, 1.0, jnp.nan), found


@kernel
def r0_with_indices(model: Model) -> tuple[Float[Array, ""], dict[str, Array]]:
    model = model.at(0.0)
    values = {name: value for name, value in model.parameters.items() if eqx.is_inexact_array(value)}
    value, slopes = jax.value_and_grad(lambda values: r0_and_state(model.replace(values))[0])(values)
    return value, {name: values[name] * slopes[name] / value for name in values}


@kernel
def _r0(model: Model) -> Float[Array, ""]:
    return r0_and_state(model)[0]


@kernel
def _matrices(model: Model) -> NextGeneration:
    found = find_disease_free(model)
    return linearise(model, 0.0, jnp.where(found.converged, found.state, jnp.nan))
