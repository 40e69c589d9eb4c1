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
from covjax.control.sweep.merit import Iterate, Scales, Stage, blank_iterate, scales_at, value_and_gradient
from covjax.control.sweep.secants import Secants, Slopes, next_direction, remember
from covjax.control.task import Schedule, Task, workload
from covjax.core.compilation import kernel_for
from covjax.core.tables import Block, only_if, over_blocks, set_row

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
    scales: Scales
    direction: Schedule
    length: Array
    secants: Secants
    relaxation: Array


@kernel_for(workload)
def sweep(
    task: Task, stage: Stage, stepping: Stepping, levels: Schedule, tolerance: Any, fall: Any = 0.0
) -> Descent:
    """Sweep until the optimality residual is below `tolerance`, or no step lowers the merit.

    It also stops once the objective is down to the share `fall` of its first size.
    """

    def iterate(carry: tuple[_SweepState, Array, Array, Array, Array]) -> tuple[Any, ...]:
        search, history, count, gave_up, _ = carry
        moved = jnp.clip(search.point.levels + search.length * search.direction, 0.0, 1.0)
        trial = value_and_gradient(task, stage, stepping, moved, search.point.merit)
        search, is_stuck = _after(task, stage, search, trial, count == 0)
        point, residual = search.point, search.scales.residual
        history = set_row(history, count, jnp.stack([point.objective, residual]))
        done = (residual <= tolerance) | is_stuck | ~jnp.isfinite(point.merit)
        done |= point.size < fall * jnp.abs(history[0, 0])
        return search, history, count + 1, gave_up | ~jnp.isfinite(trial.merit), done

    one, no, flat = jnp.ones(()), jnp.asarray(False), jnp.zeros_like(levels)
    secants = Secants.empty(_MEMORY_WITH_LIMITS if task.problem.limits else _MEMORY, levels)
    first = _SweepState(blank_iterate(task, stage, levels), Scales(flat, flat, one), flat, one, secants, one)
    start = (first, jnp.zeros((MAX_SWEEPS, 2)), jnp.zeros((), dtype=int), no, no)
    search, history, count, gave_up, _ = jax.lax.while_loop(
        lambda c: ~c[4] & (c[2] < MAX_SWEEPS), iterate, start
    )
    return Descent(search.point, search.scales.residual, search.scales.curvature, history, count, gave_up)


def _after(
    task: Task, stage: Stage, search: _SweepState, trial: Iterate, is_first: Array
) -> tuple[_SweepState, Array]:
    """Accept `trial` and choose the next direction, or shorten the step. Also says if none is left to try.

    What a branch would skip is given no rows instead, since XLA copies the tables that pass through one.
    """
    here, rows = search.point, stage.mesh.count

    def along(block: Block, slope: Array) -> Array:
        return slope + jnp.sum(block.of(here.gradient) * (block.of(trial.levels) - block.of(here.levels)))

    slope = over_blocks(rows, len(here.levels), along, jnp.zeros(()))
    falls = is_first | (trial.merit < here.merit + 1e-4 * jnp.minimum(slope, 0.0))
    point = only_if(~falls, lambda _: here, trial)
    scales = scales_at(task, stage, point)
    before, now = (Slopes(each.levels, each.gradient, scales.compliance) for each in (here, trial))
    secants, suggested = remember(search.secants, before, now, search.relaxation, rows * (falls & ~is_first))
    relaxation = jnp.where(jnp.isnan(suggested), 2 * search.length * search.relaxation, suggested)
    relaxation = jnp.where(falls & ~is_first, jnp.clip(relaxation, 1e-12, 1e6), search.relaxation)

    # The minimum of the parabola through what is known, within reason.
    share = -0.5 * slope / (trial.merit - here.merit - slope)
    shorter = search.length * jnp.clip(jnp.where(share > 0, share, 0.0), 0.1, 0.5)
    # When a corrected step fails at any length, the plain one gets a last try.
    is_stuck = ~falls & (shorter < _SHORTEST) & (secants.remembered == 0)
    retry = ~falls & (shorter < 1e-3) & (secants.remembered > 0)
    secants, turns = secants._replace(remembered=secants.remembered * ~retry), falls | retry
    direction = next_direction(
        secants,
        Slopes(point.levels, point.gradient, scales.compliance),
        (search.relaxation, relaxation),
        rows * turns,
        search.direction,
    )
    return _SweepState(
        point, scales, direction, jnp.where(turns, 1.0, shorter), secants, relaxation
    ), is_stuck
