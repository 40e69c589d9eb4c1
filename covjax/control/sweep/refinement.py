"""The loop around the sweep: update any multipliers, and refine the mesh until the objective settles.

Its logic needs no compiling. `sweep_meshes` runs it on NumPy values, and `sweep_traced` under JAX.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covjax.control.constraints import violations
from covjax.control.indirect.candidate import Accuracy, Candidate, Start
from covjax.control.indirect.steps import Stepping
from covjax.control.mesh import Timetable, library_of, transfer
from covjax.control.problem import Problem
from covjax.control.starts import RELIEF
from covjax.control.survey import Survey
from covjax.control.sweep.forward_backward import MAX_SWEEPS, Descent, sweep
from covjax.control.sweep.merit import Stage
from covjax.control.sweep.multipliers import updated_multipliers, zero_multipliers
from covjax.control.task import Schedule, Task
from covjax.core.compilation import Buffer, to_numpy

_ROUNDS_PER_MESH = 6
_SOFTEST, _STIFFEST = 10.0, 1e9


class Progress(NamedTuple):
    stage: Stage  # with the multipliers that make the control stationary
    levels: Schedule
    states: Buffer
    penalty_parameters: Buffer  # relative to the objective
    violations: Buffer
    size: Buffer
    rounds: Buffer  # on this mesh
    coarser_merit: Buffer
    objective: Buffer  # NaN if the model could not be integrated
    stationary: Buffer
    settled: Buffer
    held_back: Buffer  # by the limit on steps
    mesh_finished: Buffer
    done: Buffer


def sweep_meshes(survey: Survey, start: Start, accuracy: Accuracy) -> Iterator[Candidate]:
    """The sweep's result on each mesh in turn."""
    task, timetable, history = survey.task, survey.timetable, []
    steppings = list(accuracy.steppings()[start.is_stiff :])
    progress = _first(task, timetable, start, float(survey.size))
    while True:
        count = progress.stage.mesh.count
        easing = 1.0 if timetable.is_stepwise else accuracy.easing(count)
        stepping = steppings[0].eased(accuracy.easing(0) if start.is_rough else easing)
        fall = RELIEF * stepping.implicit
        descent = to_numpy(
            sweep(task, progress.stage, stepping, progress.levels, 0.01 * accuracy.tolerance, fall)
        )
        point = descent.point
        history.append(np.hstack([descent.history[: descent.sweeps], np.full((descent.sweeps, 1), count)]))
        if point.size < fall * abs(descent.history[0, 0]) and point.merit < np.inf:
            steppings, progress = list(accuracy.steppings()), progress._replace(levels=point.levels)
            continue
        with np.errstate(all="ignore"):
            following = _after(task, timetable, progress, descent, accuracy)
        # The long tape is only for a start that cannot be integrated without it.
        if (
            following.held_back
            and len(steppings) > 1
            and not (steppings[0].implicit and point.merit < np.inf)
        ):
            steppings.pop(0)
            progress = progress._replace(levels=point.levels if point.merit < np.inf else progress.levels)
            continue
        progress = following
        if progress.mesh_finished or progress.done:
            yield Candidate(
                progress.stage.mesh,
                point.levels,
                float(progress.objective),
                float(point.size),
                float(np.max(progress.violations, initial=0.0)),
                abs(float(descent.residual)),
                bool(progress.stationary),
                bool(progress.settled),
                steppings[0].implicit,
                point.adjoints,
                progress.stage.multipliers,
                np.concatenate(history),
            )
            if progress.done:
                return
            with np.errstate(all="ignore"):
                progress = _refined(timetable, progress, descent)


def sweep_traced(
    task: Task, timetable: Timetable, start: Start, accuracy: Accuracy, stepping: Stepping, wanted: Any
) -> Progress:
    """Pure JAX. Unless `wanted`, nothing is done, and the objective is NaN."""

    def one_round(progress: Progress) -> Progress:
        descent = sweep(task, progress.stage, stepping, progress.levels, 0.01 * accuracy.tolerance)
        progress = _after(task, timetable, progress, descent, accuracy)
        refine = progress.mesh_finished & ~progress.done
        return jax.lax.cond(refine, lambda: _refined(timetable, progress, descent), lambda: progress)

    first = _first(task, timetable, start, task.rough_size())._replace(done=~wanted)
    return jax.lax.while_loop(lambda progress: ~progress.done, one_round, jax.tree.map(jnp.asarray, first))


def _first(task: Task, timetable: Timetable, start: Start, size: Any) -> Progress:
    softest, no = np.full(len(task.problem.constraints), _SOFTEST), np.asarray(False)
    multipliers = zero_multipliers(task, len(start.levels))
    stage = Stage(start.mesh, timetable.durations(start.mesh), multipliers, softest * size)
    states = np.zeros((len(start.levels) + 1, task.size))
    numbers = np.asarray(0), np.asarray(np.inf), np.asarray(np.nan)
    return Progress(stage, start.levels, states, softest, 0 * softest, size, *numbers, no, no, no, no, no)


def _after(
    task: Task, timetable: Timetable, progress: Progress, descent: Descent, accuracy: Accuracy
) -> Progress:
    xp, problem, tolerance = library_of(descent.sweeps), task.problem, accuracy.tolerance
    point, mesh, finite = descent.point, progress.stage.mesh, descent.point.merit < np.inf
    exact = timetable.is_stepwise & (not problem.limits)
    fine = exact | (mesh.count >= accuracy.min_intervals)
    # Under a limit, two meshes also differ by what each gains from its small violation.
    change = abs(point.merit - progress.coarser_merit)
    settled = exact | (change <= (3 if problem.limits else 1) * tolerance * point.size)
    # The penalty's steep walls inflate the residual along a limit, however near the objective is.
    stationary = finite & (descent.residual <= (100 if problem.limits else 10) * tolerance)
    following = progress._replace(
        levels=point.levels,
        states=point.states,
        rounds=progress.rounds + 1,
        objective=xp.where(finite, point.objective, np.nan),
        stationary=stationary,
        settled=settled,
        held_back=descent.hit_step_limit & ~(finite & (descent.residual <= 10 * tolerance)),
        mesh_finished=finite,
        done=(2 * mesh.count > accuracy.capacity) | (fine & settled),
    )
    if problem.constraints:
        following = _with_new_multipliers(problem, following, descent, accuracy, fine)
    return following._replace(done=following.done | ~finite)


def _with_new_multipliers(
    problem: Problem, progress: Progress, descent: Descent, accuracy: Accuracy, fine: Buffer
) -> Progress:
    """The mesh is not finished until the constraints hold. `progress` has this round counted."""
    xp, tolerance, stage, point = (
        library_of(descent.sweeps),
        accuracy.tolerance,
        progress.stage,
        descent.point,
    )
    each = violations(problem, point.excess)
    violation = xp.max(each)
    # A coarse mesh only prepares the next, and forcing its limits would stiffen the penalty for nothing.
    slack = tolerance * xp.where(fine, 1.0, accuracy.min_intervals / stage.mesh.count) ** 2
    held = (violation <= slack) & (xp.abs(point.merit - point.objective) <= slack * point.size)
    slow = (each > slack) & (each > 0.4 * progress.violations) & (progress.rounds > 1)
    # A stiffer penalty only hinders a sweep that has not finished with this one.
    slow &= (descent.sweeps < MAX_SWEEPS) | (progress.rounds % 3 == 0)
    parameters = xp.minimum(xp.where(slow, 4.0, 1.0) * progress.penalty_parameters, _STIFFEST)
    size = xp.maximum(point.size, 0.3 * progress.size)
    finished = held | (progress.rounds >= xp.where(fine, 4, 1) * _ROUNDS_PER_MESH)
    hopeless = fine & xp.any((parameters >= _STIFFEST) & (each > 10 * tolerance))
    multipliers = updated_multipliers(problem, stage.multipliers, point.excess, stage.penalties)
    return progress._replace(
        stage=stage._replace(multipliers=multipliers, penalties=parameters * size),
        penalty_parameters=parameters,
        violations=each,
        size=size,
        stationary=progress.stationary & (violation <= 10 * tolerance),
        mesh_finished=finished,
        done=(finished & progress.done) | hopeless,
    )


def _refined(timetable: Timetable, progress: Progress, descent: Descent) -> Progress:
    xp, point, stage = library_of(descent), descent.point, progress.stage
    near_limit = xp.any(point.excess.limits > -0.01, axis=(0, 2, 3))
    mesh = timetable.refine(stage.mesh, point.levels, descent.curvature, point.states, near_limit)
    limits = transfer(stage.multipliers.limits.swapaxes(0, 1), stage.mesh, mesh).swapaxes(0, 1)
    multipliers = stage.multipliers._replace(limits=limits)
    return progress._replace(
        stage=Stage(mesh, timetable.durations(mesh), multipliers, stage.penalties),
        levels=timetable.transfer_levels(point.levels, stage.mesh, mesh),
        penalty_parameters=xp.maximum(progress.penalty_parameters / 4, _SOFTEST),
        rounds=0 * progress.rounds,
        coarser_merit=point.merit,
    )
