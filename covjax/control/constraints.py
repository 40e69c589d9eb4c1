"""Limits and budgets, by the method of multipliers (an augmented Lagrangian)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.control.mesh import Mesh
from covjax.control.problem import Constraint
from covjax.control.task import Levels, Task
from covjax.model import dynamics
from covjax.model.dynamics import State

Stiffness = Float[Array, " constraints"]  # of the penalty on each limit, then on each budget


class PerConstraint(NamedTuple):
    """A number for each limit at both ends of each interval, and for each budget."""

    limits: Float[Array, "*draws intervals 2 limits"]
    budgets: Float[Array, "*draws budgets"]


def zero_multipliers(task: Task, capacity: int) -> PerConstraint:
    draws, problem = task.draw_count, task.problem
    return PerConstraint(
        jnp.zeros((draws, capacity, 2, len(problem.limits))), jnp.zeros((draws, len(problem.budgets)))
    )


def constraint_sizes(task: Task) -> tuple[Float[Array, " limits"], Float[Array, " budgets"]]:
    """What violations are relative to: the bound, or where that is zero, the quantity at the start."""
    values = task.values_at_start()

    def size(constraint: Constraint, span: Array | float) -> Array:
        bound, quantity = jnp.abs(constraint.bound(values)), span * jnp.abs(constraint.quantity(values))
        return jax.lax.stop_gradient(jnp.where(bound > 0, bound, jnp.where(quantity > 0, quantity, 1.0)))

    return (
        dynamics.stack(size(limit, 1.0) for limit in task.problem.limits),
        dynamics.stack(size(budget, task.problem.horizon) for budget in task.problem.budgets),
    )


def limit_excess(task: Task, t: Array, y: State, levels: Levels) -> Float[Array, " limits"]:
    """By how much each limit is exceeded, relative to its size; negative where it holds."""
    values = task.values(t, y, levels)
    gaps = (limit.sign * (limit.quantity(values) - limit.bound(values)) for limit in task.problem.limits)
    return dynamics.stack(gaps) / constraint_sizes(task)[0]


def budget_excess(task: Task, spent: Float[Array, " budgets"]) -> Float[Array, " budgets"]:
    values = task.values_at_start()
    pairs = zip(task.problem.budgets, spent, strict=True)
    gaps = (budget.sign * (total - budget.bound(values)) for budget, total in pairs)
    return dynamics.stack(gaps) / constraint_sizes(task)[1]


def excesses(task: Task, mesh: Mesh, levels: Array, states: Array, spent: Array) -> PerConstraint:
    """Both ends of an interval count, since a limit may involve a control, which jumps between them."""
    if not task.problem.limits:
        return PerConstraint(jnp.zeros((len(levels), 2, 0)), budget_excess(task, spent))
    nudge = 1e-9 * mesh.widths
    times = jnp.stack([mesh.edges[:-1] + nudge, mesh.edges[1:] - nudge], axis=1)
    ends = jnp.stack([states[:-1], states[1:]], axis=1)
    at_ends = jax.vmap(lambda t, y, level: limit_excess(task, t, y, level), in_axes=(0, 0, None))
    limits = jnp.where(mesh.used[:, None, None], jax.vmap(at_ends)(times, ends, levels), -1.0)
    return PerConstraint(limits, budget_excess(task, spent))


def weighted_total(mesh: Mesh, parts: PerConstraint) -> Array:
    """The mean over time of the limits' parts, plus the budgets' parts."""
    weights = mesh.widths[:, None, None] / (2 * (mesh.edges[-1] - mesh.edges[0]))
    return jnp.sum(weights * parts.limits) + jnp.sum(parts.budgets)


def updated_multipliers(
    multipliers: PerConstraint, excess: PerConstraint, stiffness: Stiffness
) -> PerConstraint:
    def update(price: Array, over: Array, stiffness: Array) -> Array:
        return jnp.maximum(price + stiffness * over, 0.0)

    return jax.tree.map(update, multipliers, excess, _by_kind(stiffness, excess))


def penalty(mesh: Mesh, multipliers: PerConstraint, excess: PerConstraint, stiffness: Stiffness) -> Array:
    def term(price: Array, over: Array, stiffness: Array) -> Array:
        over = jnp.maximum(over, -price / stiffness)
        return over * (price + 0.5 * stiffness * over)

    return weighted_total(mesh, jax.tree.map(term, multipliers, excess, _by_kind(stiffness, excess)))


def penalty_curvature(
    task: Task, mesh: Mesh, levels: Array, states: Array, gradient: Array, room: Array, stiffness: Stiffness
) -> Float[Array, "intervals controls"]:
    """What the limits that bear directly on a control, such as doses a day, add to its curvature.

    `room` is how far each limit is from being penalised. Where there is some, the curvature is that
    which makes a step along the gradient stop at the wall.
    """
    of_levels = jax.jacfwd(lambda level, t, y: limit_excess(task, t, y, level))
    slopes = jax.vmap(of_levels)(levels, mesh.middles, states[:-1])
    shares = mesh.widths[:, None, None] / (2 * task.problem.horizon)
    wall = shares * stiffness[: len(task.problem.limits), None] * slopes**2
    push, room = -gradient[:, None] * slopes, jnp.min(room, axis=1)[:, :, None]
    softened = jnp.where(push > 0, wall * push / (push + wall * room), 0.0)
    return jnp.sum(jnp.where(room > 0, softened, wall), axis=1)


def violations(excess: PerConstraint) -> Float[Array, " constraints"]:
    """The worst of each limit, then of each budget, over times and draws."""
    return jnp.concatenate(
        [jnp.max(excess.limits, axis=(0, 1, 2), initial=0.0), jnp.max(excess.budgets, axis=0, initial=0.0)]
    )


def _by_kind(stiffness: Stiffness, like: PerConstraint) -> PerConstraint:
    count = like.limits.shape[-1]
    return PerConstraint(stiffness[:count], stiffness[count:])
