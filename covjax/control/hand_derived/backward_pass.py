"""The backward pass of `control_from_formulas`, which integrates the adjoint equations as written."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.control.mesh import Mesh
from covjax.control.task import Levels, Schedule, Task
from covjax.core.compilation import kernel
from covjax.model import dynamics
from covjax.model.dynamics import State
from covjax.model.expression import Expression

_SQUARINGS = 28


class Conditions(NamedTuple):
    """A formula for each compartment's adjoint and for each control. None stands for the correct one."""

    adjoint_names: tuple[str, ...]
    adjoint: tuple[Expression | None, ...]
    update: tuple[Expression | None, ...]


@kernel
def proposed_levels(
    task: Task,
    mesh: Mesh,
    levels: Schedule,
    states: Float[Array, "edges compartments"],
    conditions: Conditions,
    follow: Any,
) -> Float[Array, "pairs controls"]:
    """The levels that the formulas give in the middle of each pair of intervals, not yet cut off.

    Without `follow` all formulas are the correct ones, so that the check shares this compilation.
    """
    lowest = dynamics.stack(bounds.min for bounds in task.problem.bounds)
    ranges = dynamics.stack(bounds.max - bounds.min for bounds in task.problem.bounds)

    def hamiltonian(t: Array, y: State, level: Levels, adjoint: State) -> Array:
        return jnp.sum(jnp.append(adjoint, 1.0) * task.rates(t, y, level))

    def step_back(adjoint: State, pair: tuple[Array, Array, State, Levels]) -> tuple[State, Levels]:
        t, half, y, level = pair

        def chosen(formulas: tuple[Expression | None, ...], correct: Array, adjoint: State) -> Array:
            values = task.values(t, y, level)
            values.update(zip(conditions.adjoint_names, jnp.unstack(adjoint), strict=True))
            pairs = zip(formulas, jnp.unstack(correct), strict=True)
            given = dynamics.stack(formula(values) if formula else entry for formula, entry in pairs)
            return jnp.where(follow, given, correct)

        def field(adjoint: State) -> State:
            return chosen(conditions.adjoint, -jax.grad(hamiltonian, 1)(t, y, level, adjoint), adjoint)

        # Exact for an equation linear in the adjoints, however stiff, with the states held at the middle.
        factor = _exponential_factor(-jax.jacfwd(field)(adjoint), half)
        middle = adjoint - factor @ field(adjoint)
        slope = jax.grad(hamiltonian, 2)(t, y, level, middle)
        curvature = jnp.diag(jax.jacfwd(jax.grad(hamiltonian, 2), 2)(t, y, level, middle))
        newton = level - jnp.where(curvature > 0, slope / curvature, jnp.sign(slope))
        proposed = chosen(conditions.update, lowest + ranges * newton, middle)
        return middle - factor @ field(middle), (proposed - lowest) / jnp.where(ranges > 0, ranges, 1.0)

    pairs = (mesh.edges[1::2], mesh.widths[::2], states[1::2], levels[::2])
    return jax.lax.scan(
        step_back, jax.grad(task.terminal, 1)(mesh.edges[-1], states[-1]), pairs, reverse=True
    )[1]


def _exponential_factor(matrix: Array, length: Array) -> Array:
    """The integral of `exp(matrix * s)` for s from 0 to `length`, by doubling a tiny step."""
    tiny, identity = length / 2**_SQUARINGS, jnp.eye(len(matrix))
    first = tiny * (identity + tiny * matrix / 2)

    def product(left: Array, right: Array) -> Array:
        return jnp.sum(left[:, :, None] * right, axis=1)

    def doubled(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        integral, growth = pair  # growth is the exponential less the identity, which keeps its digits
        return 2 * integral + product(growth, integral), 2 * growth + product(growth, growth)

    return jax.lax.fori_loop(0, _SQUARINGS, doubled, (first, product(matrix, first)))[0]
