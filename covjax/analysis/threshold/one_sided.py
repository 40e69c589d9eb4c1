"""Derivatives at zero infection, taken from the side on which there is some.

A guard such as `max(I, 0)` or `where(I > 0, ...)` switches exactly there, and automatic differentiation
would take the other branch, or half of each.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.model import dynamics, syntax
from covjax.model.base import Model
from covjax.model.dynamics import State
from covjax.model.file_model import FileModel
from covjax.model.jaxprs import opaque

_GUARDS = ("min", "max", "abs", "where")
_TRACE, _NOTHING = 1e-250, 1e-60


def from_above(function: Callable[[State], Any], model: Model, state: State) -> Any:
    """`function(state)`, with a trace of infection in each infected compartment that is empty."""
    if isinstance(model, FileModel) and not _may_switch(model):
        return function(state)
    structure = dynamics.structure(model)
    empty = np.isin(structure.compartments, structure.infected) & (state == 0)

    return jax.tree.map(_limit, function(state), function(state + _TRACE * empty))


@opaque
def _limit(at_zero: Array, beside: Array) -> Array:
    beside -= jax.lax.stop_gradient(jnp.where(jnp.abs(beside) < _NOTHING, beside, 0.0))
    return jnp.where(jnp.isfinite(at_zero), beside, at_zero)


def _may_switch(model: FileModel) -> bool:
    names, driven = model.formulation, set(model.formulation.infected)
    for name, formula in names.formulas.items():
        driven.update([] if driven.isdisjoint(formula.names) else [name])
    return any(
        not driven.isdisjoint(syntax.names_in(node))
        for formula in (*names.formulas.values(), *names.derivatives.values())
        for node in syntax.walk(formula.tree)
        if isinstance(node, syntax.Compare) or (isinstance(node, syntax.Call) and node.function in _GUARDS)
    )
