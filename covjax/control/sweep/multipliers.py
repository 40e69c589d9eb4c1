"""Constraints in the first-order sweep, by the method of multipliers (an augmented Lagrangian).

It serves where Newton's method cannot: under tracing, over many draws, and in very large models.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.control.constraints import PerConstraint, equalities, limit_excess, weighted_sums
from covjax.control.mesh import Mesh, library_of
from covjax.control.problem import Problem
from covjax.control.task import Schedule, Task
from covjax.core.compilation import Buffer


def zero_multipliers(task: Task, capacity: int) -> PerConstraint:
    draws, problem = task.draw_count, task.problem
    return PerConstraint(
        np.zeros((draws, capacity, 2, len(problem.limits))), np.zeros((draws, len(problem.constraints)))
    )


def updated_multipliers(
    problem: Problem, multipliers: PerConstraint, excess: PerConstraint, penalties: Buffer
) -> PerConstraint:
    xp, count = library_of(multipliers, excess, penalties), len(problem.limits)
    limits, ends = (
        multipliers.limits + penalties[:count] * excess.limits,
        multipliers.ends + penalties * excess.ends,
    )
    return PerConstraint(xp.maximum(limits, 0.0), xp.where(equalities(problem), ends, xp.maximum(ends, 0.0)))


def penalty(
    problem: Problem, mesh: Mesh, multipliers: PerConstraint, excess: PerConstraint, penalties: Array
) -> Array:
    def term(price: Array, over: Array, penalties: Array, equal: Buffer) -> Array:
        over = jnp.where(equal, over, jnp.maximum(over, -price / penalties))
        return over * (price + 0.5 * penalties * over)

    limits = term(multipliers.limits, excess.limits, penalties[: len(problem.limits)], False)
    ends = term(multipliers.ends, excess.ends, penalties, equalities(problem))
    return jnp.sum(weighted_sums(mesh, PerConstraint(limits, ends)))


def penalty_curvature(
    task: Task,
    mesh: Mesh,
    durations: Schedule,
    levels: Schedule,
    states: Array,
    gradient: Schedule,
    room: Array,
    penalties: Array,
) -> Schedule:
    """What the limits that bear directly on a control, such as doses a day, add to its curvature.

    `room` is how far each limit is from being penalised. Where there is some, the curvature is that
    which makes a step along the gradient stop at the wall.
    """
    if not task.problem.limits:
        return jnp.zeros_like(levels)
    of_levels = jax.jacfwd(lambda level, t, y: limit_excess(task, task.clock(t, level)[0], y, level))
    slopes = jax.vmap(of_levels)(levels, mesh.middles, states[:-1])
    shares = durations[:, None] / (2 * task.problem.span)
    wall = shares * penalties[: len(task.problem.limits), None] * slopes**2
    push, room = -gradient[:, None] * slopes, jnp.min(room, axis=1)[:, :, None]
    softened = jnp.where(push > 0, wall * push / (push + wall * room), 0.0)
    return jnp.sum(jnp.where(room > 0, softened, wall), axis=1)
