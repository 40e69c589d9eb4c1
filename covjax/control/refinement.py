"""The loop around either solver: update the multipliers, and refine the mesh until the objective settles."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.control import constraints
from covjax.control.forward_backward import MOST_SWEEPS, Descent
from covjax.control.merit import Point, Schedule, Stage, blank_point, natural_curvature, optimality_residual
from covjax.control.mesh import Mesh, refine_mesh, transfer
from covjax.control.passes import Stepping
from covjax.control.task import Task
from covjax.core.compilation import Buffer, is_traced

Method = Callable[[Task, Stage, Stepping, Schedule, Any], Descent]
FIRST_INTERVALS = 32
_HISTORY = 4096  # sweeps recorded, besides those of the last round
_ROUNDS_PER_MESH = 6
_SOFTEST, _STIFFEST = 10.0, 1e9


class Accuracy(NamedTuple):
    tolerance: Any  # on the objective and the constraints, relative
    fewest_intervals: Any
    capacity: int  # the most intervals


class Start(NamedTuple):
    mesh: Mesh
    levels: Schedule
    constant: Buffer
    wanted: Buffer  # false to skip this member of a batch


class Outcome(NamedTuple):
    stage: Stage  # with the multipliers that make the control stationary
    point: Point
    residual: Array
    violation: Array
    settled: Array  # whether the last refinement left the objective as it was
    hit_step_limit: Array
    implicit: Array
    history: Buffer  # for each sweep: the objective, the residual and the number of intervals
    sweeps: Array

    def score(self, tolerance: Any) -> Array:
        """Lower is better. Whatever meets the constraints beats whatever does not."""
        numbers = jnp if is_traced(self) else np
        with np.errstate(all="ignore"):
            value = numbers.where(
                self.violation <= 10 * tolerance, self.point.objective, 1e200 * self.violation
            )
        return numbers.where(self.point.merit < np.inf, value, np.inf)


class _Progress(NamedTuple):
    stage: Stage
    levels: Schedule
    firmness: Array  # the penalty's stiffness, relative to the objective
    violations: Array
    size: Array
    rounds: Array  # on this mesh
    coarser_merit: Array
    done: Array


def solve_from(method: Method, task: Task, start: Start, accuracy: Accuracy, stepping: Stepping) -> Outcome:
    """Run `method` on ever finer meshes. Pure JAX."""
    tolerance = accuracy.tolerance

    def one_round(carry: tuple[_Progress, Outcome]) -> tuple[_Progress, Outcome]:
        progress, before = carry
        stage = progress.stage
        descent = method(task, stage, stepping, progress.levels, 0.01 * tolerance)
        point, mesh = descent.point, stage.mesh
        multipliers = constraints.updated_multipliers(stage.multipliers, point.excess, stage.stiffness)
        violations = constraints.violations(point.excess)
        violation = jnp.max(violations, initial=0.0)
        # A coarse mesh only prepares the next, and forcing its limits would stiffen the penalty for nothing.
        slack = tolerance * jnp.maximum(1.0, accuracy.fewest_intervals / mesh.count) ** 2
        held = (violation <= slack) & (jnp.abs(point.merit - point.objective) <= slack * point.size)
        # Under a limit, two meshes also differ by what each gains from its small violation.
        change = jnp.abs(point.merit - progress.coarser_merit)
        settled = change <= (3 if task.problem.limits else 1) * tolerance * point.size
        rows = jnp.column_stack([descent.history, jnp.full(MOST_SWEEPS, mesh.count, dtype=float)])
        kept = jnp.minimum(before.sweeps, _HISTORY)
        history = jax.lax.dynamic_update_slice_in_dim(before.history, rows, kept, 0)
        outcome = Outcome(
            stage._replace(multipliers=multipliers),
            point,
            optimality_residual(point),
            violation,
            settled,
            before.hit_step_limit | descent.hit_step_limit,
            before.implicit,
            history,
            kept + jnp.minimum(descent.sweeps, MOST_SWEEPS),
        )

        slow = (violations > slack) & (violations > 0.4 * progress.violations) & (progress.rounds > 0)
        # A stiffer penalty only hinders a method that has not finished with this one.
        slow &= (descent.sweeps < MOST_SWEEPS) | (progress.rounds % 3 == 2)
        firmness = jnp.minimum(jnp.where(slow, 4.0, 1.0) * progress.firmness, _STIFFEST)
        size = jnp.maximum(point.size, 0.3 * progress.size)
        fine = mesh.count >= accuracy.fewest_intervals
        finest = 2 * mesh.count > accuracy.capacity
        patience = jnp.where(fine, 4, 1) * _ROUNDS_PER_MESH
        finished = held | (progress.rounds + 1 >= patience)
        hopeless = fine & jnp.any((firmness >= _STIFFEST) & (violations > 10 * tolerance))
        done = (finished & (finest | (fine & settled))) | hopeless | ~jnp.isfinite(point.merit)
        following = _Progress(
            outcome.stage._replace(stiffness=firmness * size),
            point.levels,
            firmness,
            violations,
            size,
            progress.rounds + 1,
            progress.coarser_merit,
            done,
        )
        return jax.lax.cond(
            finished & ~done, lambda: _refined(task, following, point), lambda: following
        ), outcome

    zero, no, size = jnp.zeros((), dtype=int), jnp.asarray(False), task.rough_size()
    firmness = jnp.full(len(task.problem.limits) + len(task.problem.budgets), _SOFTEST, dtype=float)
    stage = Stage(
        start.mesh, constraints.zero_multipliers(task, accuracy.capacity), firmness * size, start.constant
    )
    infinite = jnp.asarray(jnp.inf, dtype=float)
    progress = _Progress(stage, start.levels, firmness, 0 * firmness, size, zero, infinite, ~start.wanted)
    point = blank_point(task, stage, start.levels)
    outcome = Outcome(
        stage,
        point,
        infinite,
        infinite,
        no,
        no,
        jnp.asarray(stepping.implicit),
        jnp.zeros((_HISTORY + MOST_SWEEPS, 3)),
        zero,
    )
    return jax.lax.while_loop(lambda carry: ~carry[0].done, one_round, (progress, outcome))[1]


def _refined(task: Task, progress: _Progress, point: Point) -> _Progress:
    old = progress.stage.mesh
    near_limit = jnp.any(point.excess.limits > -0.01, axis=(0, 2, 3))
    mesh = refine_mesh(
        old, 2 * old.count, point.levels, natural_curvature(task, old, point), point.states, near_limit
    )
    multipliers = progress.stage.multipliers
    limits = jax.vmap(lambda values: transfer(values, old, mesh))(multipliers.limits)
    return progress._replace(
        stage=progress.stage._replace(mesh=mesh, multipliers=multipliers._replace(limits=limits)),
        levels=transfer(point.levels, old, mesh),
        firmness=jnp.maximum(progress.firmness / 4, _SOFTEST),
        rounds=jnp.zeros_like(progress.rounds),
        coarser_merit=point.merit,
    )
