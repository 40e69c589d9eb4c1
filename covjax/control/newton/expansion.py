"""The two passes of Newton's method that depend on the model: a trial policy, and exact second derivatives.

A *point* is the acting states, the levels and the running totals (the objective, then each budget), in one
vector. A state acts if any rate, cost or constraint reads it. Each interval maps the point at its start
to that at its end. Totals act on nothing, so derivatives are taken by the rest: the point's *causes*.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.control.constraints import PerConstraint, end_excess, excesses, inner_times, limit_excess
from covjax.control.indirect.passes import Forward, forward_pass
from covjax.control.indirect.steps import Stepping, take_step
from covjax.control.mesh import Mesh
from covjax.control.task import Levels, Schedule, Task
from covjax.core.compilation import Buffer
from covjax.core.tables import row, set_row
from covjax.simulation.small_matrices import congruent, matmul, matvec

Acting = tuple[bool, ...]
_TO_BOUND = 0.995  # of its distance from a bound, the most that a level moves in one step


class Trial(NamedTuple):
    forward: Forward
    objective: Array  # infinite if the forward pass gave up
    size: Array
    excess: PerConstraint

    @classmethod
    def untried(cls, task: Task, levels: Schedule, stepping: Stepping) -> "Trial":
        limits, ends = len(task.problem.limits), len(task.problem.constraints)
        excess = PerConstraint(jnp.zeros((len(levels), 2, limits)), jnp.zeros(ends))
        return cls(Forward.untried(task, levels, stepping), jnp.zeros(()), jnp.ones(()), excess)


class Expansion(NamedTuple):
    """Derivatives by the causes at the start of each interval, and by the whole point at the last edge."""

    transitions: Float[Array, "intervals causes point"]
    hessians: Float[Array, "intervals causes causes"]  # of the Lagrangian
    limits: Float[Array, "intervals 2 limits causes"]
    end_gradient: Float[Array, " point"]
    end_hessian: Float[Array, "point point"]
    ends: Float[Array, "constraints point"]

    @classmethod
    def empty(cls, task: Task, acting: Acting, capacity: int) -> "Expansion":
        problem, causes = task.problem, sum(acting) + task.columns
        point = causes + 1 + len(problem.budgets)
        by_interval = (causes, point), (causes, causes), (2, len(problem.limits), causes)
        at_end = (point,), (point, point), (len(problem.constraints), point)
        return cls(*(jnp.zeros((capacity, *shape)) for shape in by_interval), *map(jnp.zeros, at_end))


def try_step(
    task: Task,
    acting: Acting,
    mesh: Mesh,
    changes: Buffer,
    stepping: Stepping,
    old: Forward,
    gains: Buffer,
    length: Any,
    stale: Forward,
) -> Trial:
    """Move the levels of `old` by `length` of the step in `gains`, and let them respond to the state.

    That feedback keeps an unstable epidemic near the predicted path, and corrects for curved constraints.
    """

    def feedback(index: Array, y: Array, totals: Array, kept: Levels) -> Levels:
        level = row(old.levels, index)
        shifts = _picked(y - row(old.states, index), acting), kept - level, totals - row(old.totals, index)
        move = matvec(row(gains, index), jnp.concatenate([*shifts, length[None]]))
        return level + jnp.where(length > 0, jnp.clip(move, -_TO_BOUND * level, _TO_BOUND * (1 - level)), 0.0)

    forward = forward_pass(task, mesh, old.levels, changes, stepping, feedback, stale)
    totals = row(forward.totals, mesh.count)
    terminal = task.terminal(
        task.clock(mesh.edges[-1], forward.levels[0])[0], row(forward.states, mesh.count)
    )
    return Trial(
        forward,
        jnp.where(forward.finished & jnp.isfinite(totals[0] + terminal), totals[0] + terminal, jnp.inf),
        task.size_of(totals[0] + terminal, terminal),
        excesses(task, mesh, forward.levels, forward.states, totals[1:]),
    )


def expand(
    task: Task,
    acting: Acting,
    mesh: Mesh,
    stepping: Stepping,
    forward: Forward,
    adjoints: Buffer,
    multipliers: PerConstraint,
    stale: Expansion,
) -> Expansion:
    """`adjoints` price the point at the end of each interval, and `multipliers` the constraints.

    The rows of `stale` are written over, which spares clearing new tables.
    """
    size = sum(acting)
    causes, point = size + task.columns, adjoints.shape[1]

    def state_at(edge: Array) -> Array:
        return _picked(row(forward.states, edge), acting)

    def limits_at(t: Array, where: Array) -> Array:
        return limit_excess(task, task.clock(t, where[size:])[0], _placed(where[:size], acting), where[size:])

    def through_step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, index, adjoint, transition, hessian = carry
        t, length, _, y = forward.step(count - 1)

        def moved(where: Array) -> Array:
            change = take_step(task, stepping, t, length, _placed(where[:size], acting), where[size:])[0]
            return jnp.concatenate(
                [where[:size] + _picked(change, acting), where[size:], change[task.size :]]
            )

        here = jnp.concatenate([_picked(y, acting), row(forward.levels, index)])
        gradient, jacobian, curvature = _derivatives(moved, here, adjoint)
        onward = jacobian[:, :causes]
        return (
            count - 1,
            index,
            jnp.concatenate([gradient, adjoint[causes:]]),
            matmul(onward, transition) + jnp.pad(jacobian[:, causes:], ((0, 0), (causes, 0))),
            congruent(onward, hessian) + curvature,
        )

    def through_interval(done: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, tables = carry
        index = mesh.count - 1 - done
        level = row(forward.levels, index)
        ends = jnp.stack([jnp.concatenate([state_at(index + side), level]) for side in (0, 1)])
        times = inner_times(row(mesh.edges, index), row(mesh.edges, index + 1))
        gradients, jacobians, curvatures = jax.vmap(
            lambda t, where, prices: _derivatives(lambda where: limits_at(t, where), where, prices)
        )(times, ends, row(multipliers.limits, index))
        adjoint = row(adjoints, index) + jnp.pad(gradients[1], (0, point - causes))
        count, _, _, transition, hessian = jax.lax.while_loop(
            lambda inner: (inner[0] > 0) & (forward.step(inner[0] - 1)[2] == index),
            through_step,
            (count, index, adjoint, jnp.eye(causes, point), curvatures[1]),
        )
        limits = jnp.stack([jacobians[0].T, matmul(transition[:, :causes], jacobians[1]).T])
        found = (transition, hessian + curvatures[0], limits)
        return count, tuple(
            set_row(table, index, _finite(new)) for table, new in zip(tables, found, strict=True)
        )

    def at_end(where: Array) -> Array:
        y, level, totals = _placed(where[:size], acting), where[size:causes], where[causes:]
        t = task.clock(mesh.edges[-1], level)[0]
        return jnp.append(totals[0] + task.terminal(t, y), end_excess(task, t, y, level, totals[1:]))

    tables = jax.lax.fori_loop(0, mesh.count, through_interval, (forward.steps, stale[:3]))[1]
    last = jnp.concatenate(
        [state_at(mesh.count), row(forward.levels, mesh.count - 1), row(forward.totals, mesh.count)]
    )
    _, jacobian, hessian = map(_finite, _derivatives(at_end, last, jnp.append(1.0, multipliers.ends)))
    return Expansion(*tables, jacobian[:, 0], hessian, jacobian[:, 1:].T)  # type: ignore[call-arg]


def _runs(acting: Acting) -> list[tuple[bool, int, int]]:
    """Neighbours that all act or all do not, since slices differentiate far faster than indices."""
    cuts = [0, *(k for k in range(1, len(acting)) if acting[k] != acting[k - 1]), len(acting)]
    return [(acting[first], first, last) for first, last in itertools.pairwise(cuts)]


def _picked(states: Array, acting: Acting) -> Array:
    return jnp.concatenate([states[..., first:last] for acts, first, last in _runs(acting) if acts], axis=-1)


def _placed(picked: Array, acting: Acting) -> Array:
    """A whole state, with zeros where nothing will look."""
    return jnp.concatenate(
        [
            picked[sum(acting[:first]) : sum(acting[:last])] if acts else jnp.zeros(last - first)
            for acts, first, last in _runs(acting)
        ]
    )


def _derivatives(function: Any, x: Array, prices: Array) -> tuple[Array, Array, Array]:
    """The gradient of `prices @ function`, the Jacobian of `function`, and the Hessian of the former.

    The Jacobian has a row for each entry of `x`: XLA multiplies several times slower by a transposed matrix.
    """

    def value_and_gradient(x: Array) -> tuple[tuple[Array, Array], Array]:
        value, pull_back = jax.vjp(function, x)
        (gradient,) = pull_back(prices)
        return (value, gradient), gradient

    _, (jacobian, hessian), gradient = jax.vmap(
        lambda direction: jax.jvp(value_and_gradient, (x,), (direction,), has_aux=True),
        out_axes=(None, 0, None),
    )(jnp.eye(x.size))
    return gradient, jacobian, hessian


def _finite(values: Array) -> Array:
    # A power such as x^1.5 has no second derivative at 0.
    return jnp.where(jnp.isfinite(values), values, 0.0)
