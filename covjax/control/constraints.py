"""How far a trajectory is from its limits, budgets and end conditions, relative to their sizes.

Where there are none the model is not evaluated, since tracing a large one takes seconds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.control.mesh import Mesh, library_of
from covjax.control.problem import Constraint, Problem
from covjax.control.task import Levels, Schedule, Task
from covjax.core.compilation import Buffer
from covjax.model import dynamics
from covjax.model.dynamics import State

ROUNDING = 1e-6  # a relative violation that integrating alone can cause
_NARROW = 100  # a bound within a hundredth of the start is no measure of what is at stake


class PerConstraint(NamedTuple):
    """A number for each limit just inside both ends of each interval, and for each constraint at the end.

    The limits are in both, so that one which starts at the very end, like `I * (t >= 20) <= 5`, counts.
    """

    limits: Buffer  # draws, intervals, 2, limits
    ends: Buffer  # draws, constraints


def equalities(problem: Problem) -> np.ndarray:
    return np.array([constraint.equal for constraint in problem.constraints], dtype=bool)


def constraint_sizes(task: Task) -> Float[Array, " constraints"]:
    """What violations are relative to at the start: the bound, or where that is zero, the quantity."""
    if not task.problem.constraints:
        return jnp.zeros(0)
    values = task.values_at_start()

    def size(constraint: Constraint) -> Array:
        span = task.problem.span if constraint.kind == "budget" else 1.0
        bound, quantity = constraint.bound(values), span * constraint.quantity(values)
        found = _or_else(jnp.abs(bound), _or_else(jnp.abs(quantity), 1.0))
        if constraint.kind == "budget":
            return found
        room = constraint.sign * (bound - quantity)  # as in S >= N - 1000
        room = jnp.abs(room) if constraint.kind == "end condition" else room
        return jnp.where(room > 1e-9 * found, jnp.minimum(found, _NARROW * room), found)

    return jax.lax.stop_gradient(dynamics.stack(map(size, task.problem.constraints)))


def sizes_at(task: Task, t: Array, y: State) -> Float[Array, " constraints"]:
    """At the model's time `t`. A bound that changes with time is judged by its value then."""
    problem, sizes = task.problem, constraint_sizes(task)
    moves = [each.kind != "budget" and problem._reads_time(each.bound) for each in problem.constraints]
    if not any(moves):
        return sizes
    count, start = len(task.compartments), task.values_at_start()
    with_settings = jnp.concatenate([task.initial_state()[:count], y[count:]])
    now = task._replace(rules=()).values(t, with_settings, jnp.full(task.active.shape, 0.5))

    def size(constraint: Constraint, first: Array) -> Array:
        bound, quantity = jnp.abs(constraint.bound(now)), _or_else(jnp.abs(constraint.quantity(start)), 1.0)
        bound = jnp.where(bound == jnp.abs(constraint.bound(start)), first, bound)
        # One that passes through zero must not make every error infinite.
        least = jnp.minimum(first, jnp.where(bound > 0, quantity / _NARROW, quantity))
        return jnp.clip(bound, least, 1e100)

    return dynamics.stack(
        size(each, first) if is_moving else first
        for each, first, is_moving in zip(problem.constraints, jnp.unstack(sizes), moves, strict=True)
    )


def _or_else(size: Array, otherwise: Array | float) -> Array:
    return jnp.where(size > 0, size, otherwise)


def limit_gaps(task: Task, t: Array, y: State, levels: Levels) -> Float[Array, " limits"]:
    if not task.problem.limits:
        return jnp.zeros(0)
    values = task.values(t, y, levels)
    return dynamics.stack(
        each.sign * (each.quantity(values) - each.bound(values)) for each in task.problem.limits
    )


def limit_excess(task: Task, t: Array, y: State, levels: Levels) -> Float[Array, " limits"]:
    """By how much each limit is exceeded at the model's time `t`; negative where it holds."""
    gaps = limit_gaps(task, t, y, levels)
    return gaps / sizes_at(task, t, y)[: gaps.size] if gaps.size else gaps


def end_gaps(task: Task, t: Array, y: State, spent: Array) -> Array:
    """Of the budgets and the end conditions. In these, as in the terminal cost, controls are at baseline."""
    if not (task.problem.budgets or task.problem.final):
        return jnp.zeros(0)
    problem, values, start = task.problem, task.baseline_values(t, y), task.values_at_start()
    budgets = (
        each.sign * (total - each.bound(start)) for each, total in zip(problem.budgets, spent, strict=True)
    )
    final = (each.sign * (each.quantity(values) - each.bound(values)) for each in problem.final)
    return dynamics.stack([*budgets, *final])


def end_excess(task: Task, t: Array, y: State, levels: Levels, spent: Array) -> Float[Array, " constraints"]:
    limits = limit_gaps(task, t, y, levels)
    return jnp.concatenate([limits, end_gaps(task, t, y, spent)]) / sizes_at(task, t, y)


def inner_times(start: Array, end: Array) -> Array:
    """Just inside both ends of intervals, where a control or a bound may jump."""
    nudge = jnp.minimum(jnp.maximum(1e-9 * (end - start), 1e-13 * jnp.abs(end)), 0.25 * (end - start))
    return jnp.stack([start + nudge, end - nudge], axis=-1)


def excesses(task: Task, mesh: Mesh, levels: Schedule, states: Array, spent: Array) -> PerConstraint:
    """For one draw, on a mesh in the solver's time."""
    last = levels[mesh.count - 1]
    ends = end_excess(task, task.clock(mesh.edges[-1], last)[0], states[mesh.count], last, spent)
    if not task.problem.limits:
        return PerConstraint(jnp.zeros((len(levels), 2, 0)), ends)

    def at(t: Array, y: State, level: Levels) -> Array:
        return limit_excess(task, task.clock(t, level)[0], y, level)

    times, pairs = inner_times(mesh.edges[:-1], mesh.edges[1:]), jnp.stack([states[:-1], states[1:]], axis=1)
    limits = jax.vmap(jax.vmap(at, in_axes=(0, 0, None)))(times, pairs, levels)
    return PerConstraint(jnp.where(mesh.used[:, None, None], limits, -1.0), ends)


def sizes_on(task: Task, mesh: Mesh, states: Array) -> PerConstraint:
    """What `excesses` are relative to, on a mesh in the model's time."""
    at = jax.vmap(jax.vmap(lambda t, y: sizes_at(task, t, y)[: len(task.problem.limits)]))
    limits = at(inner_times(mesh.edges[:-1], mesh.edges[1:]), jnp.stack([states[:-1], states[1:]], axis=1))
    ends = sizes_at(task, mesh.edges[-1], states[mesh.count])
    return PerConstraint(jnp.where(mesh.used[:, None, None], limits, 1.0), ends)


def weighted_sums(mesh: Mesh, parts: PerConstraint) -> Buffer:
    """For each constraint: its part at the end, and for a limit the mean of its parts over time too."""
    xp = library_of(mesh, parts)
    means = xp.sum(mesh.shares[:, None, None] / 2 * parts.limits, axis=(-3, -2))
    rest = xp.zeros_like(parts.ends[..., means.shape[-1] :])
    return parts.ends + xp.concatenate([means, rest], axis=-1)


def violations(problem: Problem, excess: PerConstraint) -> Buffer:
    """The worst of each constraint, over times and the draws on the leading axis."""
    if not problem.constraints:
        return np.zeros(0)
    xp = library_of(excess)
    ends = xp.max(xp.where(equalities(problem), xp.abs(excess.ends), excess.ends), axis=0, initial=0.0)
    limits = xp.max(excess.limits, axis=(0, 1, 2), initial=0.0)
    return xp.maximum(ends, xp.append(limits, np.zeros(ends.size - limits.size)))
