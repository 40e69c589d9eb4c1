"""A model's rates as flat arrays, by whichever program compiles quickly at its size."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.blocks import Kind, blocks_of
from covjax.model.dynamics import State
from covjax.model.evaluator import Values, values_over
from covjax.model.file_model import FileModel

# Up to this many compartments, scalars compile quickly and run faster.
SMALL = 24
_STATES_OF_SMALL_MATRICES = 2000


def is_small(model: Model) -> bool:
    return len(dynamics.structure(model).compartments) <= SMALL


def has_small_matrices(model: Model) -> bool:
    """Whether its products of matrices are quicker as plain loops than as calls to a library."""
    return len(dynamics.structure(model).compartments) <= _STATES_OF_SMALL_MATRICES


def in_blocks(model: Model) -> bool:
    """Whether the model writes out so many compartments that `blocks` should evaluate it."""
    names = dynamics.formulation(model)
    return isinstance(model, FileModel) and len(names.compartments) > SMALL and not names.strata


def rates(model: Model, t: Array | float, state: State, *kinds: Kind) -> tuple[Array, ...]:
    """An array for each kind: over the flows, or else over the compartments."""
    if in_blocks(model):
        return blocks_of(dynamics.formulation(model), kinds)({**dynamics.inputs(model.at(t)), "t": t}, state)
    now = dynamics.evaluate(model, t, state)
    return tuple(dynamics.stack(getattr(now, kind)) for kind in kinds)


def with_totals(
    model: Model,
    t: Array,
    state: State,
    integrands: Callable[[Values], list[Any]],
    all_flows: bool,
    blocks: bool,
) -> Array:
    """The derivatives, then every flow and `infections` if `all_flows`, then the integrands."""
    now = dynamics.evaluate(model, t, state)
    if not (blocks and in_blocks(model)):
        flows = [*now.flows, now.values["infections"]] if all_flows else []
        return dynamics.stack([*now.derivatives, *flows, *integrands(now.values)])
    change, moving, new = rates(model, t, state, "derivatives", "flows", "new_infections")
    infections = jnp.sum(new * np.isin(now.formulation.structure.compartments, list(now.formulation.counted)))
    extras = dynamics.stack(
        integrands(values_over(now.formulation.strata, now.values, {"infections": infections}))
    )
    return jnp.concatenate([change, *([moving, infections[None]] if all_flows else []), extras])


def derivative(model: Model, t: Array | float, state: State) -> State:
    return rates(model, t, state, "derivatives")[0]
