"""`optimal_control`: the sweep from several starts, checked by the direct method."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from covjax.control.direct import optimise
from covjax.control.forward_backward import sweep
from covjax.control.mesh import Mesh
from covjax.control.policy import plan_from
from covjax.control.problem import Problem
from covjax.control.refinement import Accuracy, Outcome, Start
from covjax.control.replay import effect_expression, replay_draws
from covjax.control.results import Optimum
from covjax.control.search import STARTS, constant_start, default_accuracy, solve_starts
from covjax.control.task import Task, make_task
from covjax.control.verification import agreement_needed, best_of, verify
from covjax.core.compilation import is_traced
from covjax.core.errors import InputError
from covjax.model.base import Model


def optimal_control(
    problem: Problem,
    *,
    controls: Sequence[str] | None = None,
    draws: Model | None = None,
    effect: str = "infections",
) -> Optimum:
    """The best policy found for `controls` (by default all); the others stay at their baselines.

    With `draws`, a model whose varied values are arrays, it is the one policy with the lowest mean
    objective that meets the constraints in every draw. `effect` names what `outcome` totals.
    """
    if is_traced(problem):
        raise InputError(
            "optimal_control cannot be traced. Under jit, grad or vmap, use covjax.optimal_objective."
        )
    task = make_task(problem, controls, draws)
    prepare(task, effect)
    return solve_task(task, effect)


def prepare(task: Task, effect: str) -> None:
    """Compile or load the sweep, the direct method and the integration side by side."""
    accuracy, expression = default_accuracy(task.problem), effect_expression(task, effect)
    start = constant_start(task, 0.5, accuracy)
    idle = [start._replace(wanted=np.asarray(False))]
    with ThreadPoolExecutor(3) as pool:
        jobs: list[Future[Any]] = [
            pool.submit(solve_starts, method, task, idle, accuracy) for method in (optimise, sweep)
        ]
        jobs.append(pool.submit(replay_draws, task, start.mesh, start.levels, expression))
    for job in jobs:
        job.result()


def solve_task(task: Task, effect: str, rivals: Mapping[str, Optimum] | None = None) -> Optimum:
    """`rivals` are optima that this task could copy, so that it must not end above them."""
    accuracy, expression = default_accuracy(task.problem), effect_expression(task, effect)
    levels = STARTS if task.active.any() else {"baselines": 0.0}

    def from_each_level(stay_constant: bool) -> dict[str, Outcome]:
        starts = [
            constant_start(task, level, accuracy, stay_constant=stay_constant) for level in levels.values()
        ]
        return dict(zip(levels, solve_starts(sweep, task, starts, accuracy), strict=True))

    def restart_if_beaten(name: str, score: float, start: Start) -> None:
        best = best_of(sweeps, accuracy)
        if score + 3 * accuracy.tolerance * abs(score) < best.score(accuracy.tolerance):
            sweeps[name] = solve_starts(sweep, task, [start], accuracy)[0]

    sweeps = from_each_level(stay_constant=False)
    constant = best_of(from_each_level(stay_constant=True), accuracy) if task.active.any() else None
    direct = _solve_directly(task, accuracy, levels, sweeps)
    for name, other in (("best constant policy", constant), ("direct method's answer", direct)):
        if other is not None and other.violation <= 10 * accuracy.tolerance:
            start = _start_from(other.stage.mesh, other.point.levels, accuracy)
            restart_if_beaten(name, float(other.score(accuracy.tolerance)), start)
    for name, rival in (rivals or {}).items():
        if rival.feasible:
            restart_if_beaten(f"optimum of {name}", rival.objective, _copy_of(task, rival, accuracy))
    return verify(task, accuracy, expression, sweeps, direct, constant)


def _solve_directly(
    task: Task, accuracy: Accuracy, levels: Mapping[str, float], sweeps: Mapping[str, Outcome]
) -> Outcome:
    """From constant controls, the lowest objective first, until one start does as well as the sweep."""
    best = best_of(sweeps, accuracy)
    enough = best.score(accuracy.tolerance) + 0.5 * agreement_needed(task, best) * best.point.size
    # The line search hides the steps it could not take, so the sweep says whether they will be needed.
    stiff = all(each.implicit for each in sweeps.values() if each.score(accuracy.tolerance) <= enough)
    outcomes = {}
    for name in sorted(levels, key=lambda name: np.nan_to_num(sweeps[name].history[0, 0], nan=np.inf)):
        start = constant_start(task, levels[name], accuracy)
        outcomes[name] = solve_starts(optimise, task, [start], accuracy, stiff=stiff)[0]
        if outcomes[name].score(accuracy.tolerance) <= enough:
            break
    return min(outcomes.values(), key=lambda outcome: outcome.score(accuracy.tolerance))


def _start_from(mesh: Mesh, levels: np.ndarray, accuracy: Accuracy) -> Start:
    """Start at a given control, on a mesh that leaves room to be refined once."""
    if 2 * mesh.count > accuracy.capacity:
        edges = np.append(mesh.edges[::2], np.full(accuracy.capacity // 2, mesh.edges[-1]))
        mesh, levels = (
            Mesh(edges, mesh.count // 2),
            np.pad(levels[::2], ((0, accuracy.capacity // 2), (0, 0))),
        )
    return Start(Mesh(mesh.edges, np.asarray(mesh.count)), levels, np.asarray(False), np.asarray(True))


def _copy_of(task: Task, rival: Optimum, accuracy: Accuracy) -> Start:
    plan = plan_from(task, rival)
    return _start_from(plan.mesh, np.clip(plan.levels, 0.0, 1.0), accuracy)
