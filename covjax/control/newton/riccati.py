"""A Newton step by Riccati's recursion, at a cost linear in the number of intervals.

A quadratic in the point `z` is one symmetric matrix, acting on `z` with a 1 appended.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.control.constraints import PerConstraint
from covjax.control.newton.expansion import Expansion
from covjax.core.compilation import Buffer
from covjax.core.tables import row, set_row
from covjax.simulation.small_matrices import congruent, matmul, matvec


class Barrier(NamedTuple):
    """The slope and the curvature that the barrier gives to each constraint and to each level."""

    slopes: PerConstraint
    curvatures: PerConstraint
    level_slopes: Buffer
    level_curvatures: Buffer


class NewtonStep(NamedTuple):
    gains: Buffer  # each level's response to the point, then its own move
    moves: Buffer  # of the levels
    excess: PerConstraint  # the predicted change
    adjoints: Float[Array, "intervals 2 point"]  # at the end of each interval, then what the step adds
    first_adjoint: Float[Array, " point"]
    decrement: Array  # twice the predicted fall in the merit
    is_convex: Array  # false if the step needs more regularisation
    values: Buffer  # for each interval, the quadratic that is still to pay after it

    @classmethod
    def empty(cls, expansion: Expansion, size: int) -> "NewtonStep":
        capacity, causes, point = expansion.transitions.shape
        gains, moves, limits, adjoints, values = (
            jnp.zeros((capacity, *shape))
            for shape in (
                (causes - size, point + 1),
                (causes - size,),
                expansion.limits.shape[1:3],
                (2, point),
                (point + 1, point + 1),
            )
        )
        excess, zero = PerConstraint(limits, jnp.zeros(len(expansion.ends))), jnp.zeros(())
        return cls(gains, moves, excess, adjoints, jnp.zeros(point), zero, zero == 0, values)


def newton_step(
    expansion: Expansion, barrier: Barrier, changes: Buffer, count: Buffer, size: int, stale: NewtonStep
) -> NewtonStep:
    """`size` is the number of compartments, after which a point has its levels.

    The rows of `stale` are written over, which spares clearing new tables.
    """
    _, causes, point = expansion.transitions.shape
    columns, totals = causes - size, point - causes

    def transition(index: Array) -> Array:
        """Transposed."""
        rest = jnp.eye(totals + 1, point + 1, causes)
        return jnp.concatenate([jnp.pad(row(expansion.transitions, index), ((0, 0), (0, 1))), rest])

    def retreat(done: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        value, is_convex, gains, values = carry
        index = count - 1 - done
        limits = row(expansion.limits, index).reshape(-1, causes)
        slopes, curvatures = (
            row(each.limits, index).ravel() for each in (barrier.slopes, barrier.curvatures)
        )
        gradient = matvec(limits.T, slopes) + jnp.pad(row(barrier.level_slopes, index), (size, 0))
        hessian = row(expansion.hessians, index) + matmul(limits.T * curvatures, limits)
        hessian += jnp.eye(causes) * jnp.pad(row(barrier.level_curvatures, index), (size, 0))
        here = congruent(transition(index), value)
        here += _quadratic(jnp.pad(gradient, (0, totals)), jnp.pad(hessian, (0, totals)))

        def eliminate(column: Array, inner: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            matrix, gain, is_convex = inner
            line, is_free = row(matrix, size + column), row(row(changes, index), column)
            pivot, is_own = row(line, size + column), jnp.arange(point + 1) == size + column
            response = jnp.where(is_free, -line / pivot, 0.0)
            gain += row(gain.T, size + column)[:, None] * response
            gain = set_row(gain, column, jnp.where(is_own, 0.0, response))
            gone = is_free & (is_own[:, None] | is_own)
            return (
                jnp.where(gone, 0.0, matrix + line[:, None] * response),
                gain,
                is_convex & (~is_free | (pivot > 0)),
            )

        start = ((here + here.T) / 2, jnp.zeros((columns, point + 1)), is_convex)
        chosen = jnp.where(jnp.any(row(changes, index)), columns, 0)
        reduced, gain, is_convex = jax.lax.fori_loop(0, chosen, eliminate, start)
        return reduced, is_convex, set_row(gains, index, gain), set_row(values, index, value)

    def advance(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        shift, tables = carry
        chosen = jnp.pad(matvec(row(gains, index), shift), (size, totals + 1))
        shift = jnp.where(jnp.pad(row(changes, index), (size, totals + 1)), chosen, shift)
        following, value = matvec(transition(index).T, shift), row(values, index)
        adjoints = jnp.stack([value[:-1, -1], matvec(value[:-1, :-1], following[:-1])])
        found = (shift[size:causes], matvec(row(expansion.limits, index), shift[:causes]), adjoints)
        return following, tuple(set_row(table, index, new) for table, new in zip(tables, found, strict=True))

    ends = expansion.ends
    last = _quadratic(
        expansion.end_gradient + matvec(ends.T, barrier.slopes.ends),
        expansion.end_hessian + matmul(ends.T * barrier.curvatures.ends, ends),
    )
    start = (last, jnp.asarray(True), stale.gains, stale.values)
    first, is_convex, gains, values = jax.lax.fori_loop(0, count, retreat, start)
    unmoved = jnp.eye(point + 1)[-1], (stale.moves, stale.excess.limits, stale.adjoints)
    shift, (moves, limits, adjoints) = jax.lax.fori_loop(0, count * is_convex, advance, unmoved)
    excess = PerConstraint(limits, matvec(ends, shift[:-1]))
    is_convex &= jnp.isfinite(first[-1, -1])
    return NewtonStep(gains, moves, excess, adjoints, first[:-1, -1], -first[-1, -1], is_convex, values)


def _quadratic(gradient: Array, hessian: Array) -> Array:
    return jnp.block([[hessian, gradient[:, None]], [gradient[None], jnp.zeros((1, 1))]])
