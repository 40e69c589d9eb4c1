"""The forward-backward sweep.

Each iteration solves the state forwards and the adjoints backwards, then moves each control towards
the minimum of the Hamiltonian. The textbook's relaxation factor is replaced by two things that need no
tuning: secant corrections from the last few sweeps (limited-memory BFGS), and a step that shrinks
until the objective falls.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.control.indirect.steps import Stepping
from covjax.control.sweep.merit import (
    Iterate,
    Stage,
    blank_iterate,
    natural_curvature,
    optimality_residual,
    value_and_gradient,
)
from covjax.control.task import Schedule, Task
from covjax.core.compilation import kernel

MAX_SWEEPS = 400
# Secant pairs kept. A limit adds many stiff directions.
_MEMORY, _MEMORY_WITH_LIMITS = 8, 24
_SHORTEST = 1e-7


class Descent(NamedTuple):
    """The outcome of improving a control on one mesh."""

    point: Iterate
    residual: Array
    curvature: Schedule  # positive throughout
    history: Float[Array, "sweeps 2"]  # the objective and the optimality residual
    sweeps: Array
    hit_step_limit: Array  # whether any forward pass gave up


class _SweepState(NamedTuple):
    point: Iterate
    direction: Schedule
    length: Array
    moves: Float[Array, "memory intervals controls"]  # newest first
    gradient_changes: Float[Array, "memory intervals controls"]
    remembered: Array
    relaxation: Array


@kernel
def sweep(task: Task, stage: Stage, stepping: Stepping, levels: Schedule, tolerance: Any) -> Descent:
    """Sweep until the optimality residual is below `tolerance`, or no step lowers the merit."""

    def iterate(carry: tuple[_SweepState, Array, Array, Array, Array]) -> tuple[Any, ...]:
        search, history, count, gave_up, _ = carry
        here = search.point
        trial = value_and_gradient(
            task, stage, stepping, jnp.clip(here.levels + search.length * search.direction, 0.0, 1.0)
        )
        slope = jnp.sum(here.gradient * (trial.levels - here.levels))
        falls = (count == 0) | (trial.merit < here.merit + 1e-4 * jnp.minimum(slope, 0.0))
        search = jax.lax.cond(
            falls,
            lambda: _advance(task, stage, search, trial, count == 0),
            lambda: _shorten(search, trial.merit - here.merit, slope),
        )
        # When a corrected step fails at any length, the plain one gets a last try.
        stuck = (search.length < _SHORTEST) & (search.remembered == 0)
        retry = (search.length < 1e-3) & (search.remembered > 0)
        plain = -search.relaxation * search.point.gradient / _metric(task, stage, search.point)
        search = search._replace(
            direction=jnp.where(retry, _within_bounds(search.point, plain), search.direction),
            length=jnp.where(retry, 1.0, search.length),
            remembered=jnp.where(retry, 0, search.remembered),
        )
        residual = optimality_residual(search.point)
        history = jax.lax.dynamic_update_index_in_dim(
            history, jnp.stack([search.point.objective, residual]), count, 0
        )
        done = (residual <= tolerance) | stuck | ~jnp.isfinite(search.point.merit)
        return search, history, count + 1, gave_up | ~jnp.isfinite(trial.merit), done

    blank = blank_iterate(task, stage, levels)
    memory = jnp.zeros((_MEMORY_WITH_LIMITS if task.problem.limits else _MEMORY, *levels.shape))
    zero, one, no = jnp.zeros((), dtype=int), jnp.ones(()), jnp.asarray(False)
    start = (
        _SweepState(blank, 0 * levels, one, memory, memory, zero, one),
        jnp.zeros((MAX_SWEEPS, 2)),
        zero,
        no,
        no,
    )
    search, history, count, gave_up, _ = jax.lax.while_loop(
        lambda c: ~c[4] & (c[2] < MAX_SWEEPS), iterate, start
    )
    point = search.point
    return Descent(
        point, history[count - 1, 1], natural_curvature(task, stage, point), history, count, gave_up
    )


def _shorten(search: _SweepState, rise: Array, slope: Array) -> _SweepState:
    """Go to the minimum of the parabola through what is known, within reason."""
    share = -0.5 * slope / (rise - slope)
    return search._replace(length=search.length * jnp.clip(jnp.where(share > 0, share, 0.0), 0.1, 0.5))


def _advance(task: Task, stage: Stage, search: _SweepState, point: Iterate, is_first: Array) -> _SweepState:
    """Accept `point`, and choose the next direction."""
    moves = jnp.concatenate([(point.levels - search.point.levels)[None], search.moves[:-1]])
    changes = jnp.concatenate([(point.gradient - search.point.gradient)[None], search.gradient_changes[:-1]])
    remembered = jnp.where(is_first, 0, jnp.minimum(search.remembered + 1, len(moves)))
    compliance = 1 / _metric(task, stage, point)

    # A control whose Hamiltonian is least at a bound goes straight there; the others get corrections.
    target = point.levels - search.relaxation * compliance * point.gradient
    free = (target > 0) & (target < 1)
    bend = jnp.sum(free * moves[0] * changes[0])
    secant = bend / jnp.sum(free * compliance * changes[0] ** 2)
    relaxation = jnp.where(bend > 0, secant, 2 * search.length * search.relaxation)
    relaxation = jnp.where(is_first, 1.0, jnp.clip(relaxation, 1e-12, 1e6))

    def remove(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vector, weights, amounts = carry
        move, change = free * moves[index], free * changes[index]
        bend = jnp.sum(move * change)
        weight = jnp.where(bend > 1e-300, 1 / bend, 0.0)
        amount = weight * jnp.sum(move * vector)
        at = jnp.arange(len(moves)) == index
        return vector - amount * change, jnp.where(at, weight, weights), jnp.where(at, amount, amounts)

    def restore(done: Array, vector: Array) -> Array:
        index = remembered - 1 - done
        return vector + free * moves[index] * (
            amounts[index] - weights[index] * jnp.sum(changes[index] * vector)
        )

    start = (free * point.gradient, jnp.zeros(len(moves)), jnp.zeros(len(moves)))
    vector, weights, amounts = jax.lax.fori_loop(0, remembered, remove, start)
    corrected = jax.lax.fori_loop(0, remembered, restore, relaxation * compliance * vector)
    direction = jnp.where(free, -corrected, _within_bounds(point, target - point.levels))
    return _SweepState(point, direction, jnp.ones(()), moves, changes, remembered, relaxation)


def _metric(task: Task, stage: Stage, point: Iterate) -> Schedule:
    return natural_curvature(task, stage, point) + point.penalty_curvature


def _within_bounds(point: Iterate, move: Schedule) -> Schedule:
    return jnp.clip(move, -point.levels, 1 - point.levels)
