"""Direct optimisation with optax: the second opinion.

It knows nothing of the Hamiltonian or of the sweep's answer. It sees the objective as a function of
unbounded variables, with `level = sin(angle)^2`, and minimises it with L-BFGS and a Wolfe line search.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from covjax.control.forward_backward import MOST_SWEEPS, Descent
from covjax.control.merit import Point, Schedule, Stage, assess, blank_point, optimality_residual
from covjax.control.passes import Stepping
from covjax.control.task import Task

# Steps between rescalings of the variables.
_RESTART = 50
_NUDGE = 1e-4


def optimise(task: Task, stage: Stage, stepping: Stepping, levels: Schedule, tolerance: Any) -> Descent:
    """Improve the control until the objective stops falling by `tolerance`, relative."""

    def restart(carry: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        here, count, gave_up, _ = carry
        levels, steps = jax.lax.cond(
            count == 0,
            lambda: (here.levels, jnp.ones((), dtype=int)),
            lambda: _lbfgs(task, stage, stepping, here, tolerance),
        )
        point = assess(task, stage, stepping, levels)
        better = (count == 0) | (point.merit < here.merit)
        stalled = (count > 0) & ~(point.merit < here.merit - tolerance * here.size) | jnp.all(
            point.gradient == 0
        )
        kept = jax.tree.map(lambda new, old: jnp.where(better, new, old), point, here)
        return kept, count + steps, gave_up | ~jnp.isfinite(point.merit), stalled | ~jnp.isfinite(kept.merit)

    blank = blank_point(task, stage, levels)
    start = (blank, jnp.zeros((), dtype=int), jnp.asarray(False), jnp.asarray(False))
    point, count, gave_up, _ = jax.lax.while_loop(lambda c: ~c[3] & (c[1] < MOST_SWEEPS), restart, start)
    row = jnp.stack([point.objective, optimality_residual(point)])
    return Descent(point, jnp.broadcast_to(row, (MOST_SWEEPS, 2)), count, gave_up)


def _lbfgs(
    task: Task, stage: Stage, stepping: Stepping, start: Point, tolerance: Any
) -> tuple[Schedule, Array]:
    import optax  # slow to import, and needed only to compile

    # At a bound the angle has no gradient, so a control that wants to leave one is nudged off it.
    levels = jnp.clip(start.levels, _NUDGE * (start.gradient < 0), 1 - _NUDGE * (start.gradient > 0))
    # Gradients span many orders of magnitude, and near a bound they are the angle's curvature.
    share = jnp.where(stage.mesh.used, stage.mesh.widths / task.problem.horizon, 1.0)[:, None]
    scale = jnp.sqrt((jnp.abs(start.gradient) + 0.3 * start.walls) / start.size + 1e-2 * share)

    def levels_of(variables: Array) -> Schedule:
        return jnp.sin(variables / scale) ** 2

    @jax.custom_jvp
    def merit(levels: Schedule) -> Array:
        return assess(task, stage, stepping, levels).merit

    @merit.defjvp
    def merit_jvp(primals: tuple[Schedule], tangents: tuple[Schedule]) -> tuple[Array, Array]:
        point = assess(task, stage, stepping, primals[0])
        return point.merit, jnp.sum(point.gradient * tangents[0])

    def loss(variables: Array) -> Array:
        return merit(levels_of(variables)) / start.size

    optimiser = optax.lbfgs(
        memory_size=30 if task.problem.limits else 10,
        linesearch=optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one"),
    )

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        variables, state, value, gradient, count, idle = carry
        updates, state = optimiser.update(
            gradient, state, variables, value=value, grad=gradient, value_fn=loss
        )
        reached = optax.tree.get(state, "value")
        variables = jnp.where(reached < value, optax.apply_updates(variables, updates), variables)
        idle = jnp.where(reached < value - 0.1 * tolerance, 0, jnp.where(reached < value, idle + 1, 3))
        return variables, state, reached, optax.tree.get(state, "grad"), count + 1, idle

    variables = jnp.arcsin(jnp.sqrt(levels)) * scale
    gradient = jax.vjp(levels_of, variables)[1](start.gradient / start.size)[0]
    value = (start.merit + jnp.sum(start.gradient * (levels - start.levels))) / start.size
    zero = jnp.zeros((), dtype=int)
    carry = (variables, optimiser.init(variables), value, gradient, zero, zero)
    variables, *_, count, _ = jax.lax.while_loop(
        lambda c: (c[4] < _RESTART * (4 if task.problem.limits else 1)) & (c[5] < 3), step, carry
    )
    return levels_of(variables), count
