"""`optimal_control`: the main method and the direct one side by side, then the tests of their answer."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from covjax.control.constraints import ROUNDING
from covjax.control.direct.runs import DirectResult, compile_directly, optimise_directly
from covjax.control.end_time import narrowed
from covjax.control.indirect.candidate import Start, default_accuracy
from covjax.control.indirect.search import best_constant, compile_meshes, search, solve_from
from covjax.control.policy import policy_levels
from covjax.control.problem import Constraint, Problem
from covjax.control.replay import ControlPath, effect_expression, replay_mean
from covjax.control.results import ContinuousPolicy, Optimum, PolicyRun
from covjax.control.survey import Survey, survey
from covjax.control.task import Task, make_task
from covjax.control.verification.evidence import Evidence
from covjax.control.verification.feasibility import emptied, outside_bounds
from covjax.control.verification.verdict import verify
from covjax.core.compilation import is_traced
from covjax.core.devices import Threads, beside
from covjax.core.errors import InputError
from covjax.core.user_code import follows_edits
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.expression import Expression
from covjax.model.placement import on_suitable_device

_MAX_RESTATEMENTS = 3


class SecondOpinion(NamedTuple):
    survey: Survey
    results: Future[list[DirectResult]]


@follows_edits
@on_suitable_device
def optimal_control(
    problem: Problem,
    *,
    controls: Sequence[str] | None = None,
    draws: Model | None = None,
    effect: str = "infections",
) -> Optimum:
    """Find the best policy, and check it by a second method and by finite changes.

    Args:
        problem: What to minimise, such as `study.problem`.
        controls: Those to use, by default all. The others stay at their baselines.
        draws: A model whose varied values are arrays. The result is then the one policy with the lowest
            mean objective that meets the constraints in every draw.
        effect: What the result's `outcome` totals: "infections", "burden", or any flow or expression.

    Returns:
        The best policy found, which may be a local optimum. Read `verified` before using it.

    Raises:
        InputError: For an unknown name, or under `jit`, `grad` or `vmap`.

    Examples:
        >>> problem = covjax.load("seir").problem
        >>> best = covjax.optimal_control(problem)
        >>> round(best.objective, 1), best.verified
        (337.1, True)
    """
    if is_traced(problem):
        raise InputError(
            "optimal_control cannot be traced. Under jit, grad or vmap, use covjax.optimal_objective."
        )
    return solve_task(make_task(problem, controls, draws), effect)


def prepare(task: Task, effect: str | None = None) -> None:
    """Compile or load both methods ahead of their use; and with an `effect`, the fresh integration."""
    surveyed, accuracy = survey(task), default_accuracy(task.problem)
    start = Start.constant(surveyed.timetable, 0.5, accuracy)
    with Threads(1) as pool:
        pool.submit(compile_directly, surveyed)
        compile_meshes(surveyed, start, accuracy)
        if effect is not None:
            path = ControlPath.of(task, start.mesh.edges[:2], start.levels[:1], accuracy.capacity)
            replay_mean(task, path, effect_expression(task, effect))


@contextmanager
def second_opinions(tasks: Mapping[str, Task]) -> Iterator[dict[str, SecondOpinion]]:
    """Start the direct method on each task in a thread of its own."""
    started = {}
    with beside() as pool:
        for name, task in sorted(tasks.items(), key=lambda item: item[1].active.sum()):
            surveyed = narrowed(task)
            started[name] = SecondOpinion(surveyed, pool.submit(optimise_directly, surveyed))
        yield started


def solve_task(
    task: Task,
    effect: str,
    rivals: Mapping[str, PolicyRun] | None = None,
    opinion: SecondOpinion | None = None,
) -> Optimum:
    """`rivals` are policies that this task could copy, so that it must not end above them."""
    expression, strata = effect_expression(task, effect), dynamics.structure(task.problem.model).strata
    for _ in range(_MAX_RESTATEMENTS + 1):
        with second_opinions({} if opinion else {"": task}) as started:
            evidence, opinion = _gather(opinion or started[""], expression, rivals or {}), None
        kept = {limit.group for limit in task.problem.limits if limit.kind == "floor"}
        floors = [Constraint.floor(name, strata) for name in evidence.emptied if name not in kept]
        if not floors or not task.active.any():
            break
        task = task._replace(problem=task.problem.replace(limits=[*task.problem.limits, *floors]))
        if task.draws is not None and task.draws.are_alike:  # which would rule out Newton's method
            task = task._replace(draws=None)
    is_stepwise = any(
        active and bounds.every is not None
        for active, bounds in zip(task.active, task.problem.bounds, strict=True)
    )
    relax = functools.partial(_continuous, evidence.survey, evidence.best.policy, expression)
    return verify(evidence, relax if is_stepwise else None)


def _gather(opinion: SecondOpinion, effect: Expression | None, rivals: Mapping[str, PolicyRun]) -> Evidence:
    surveyed = opinion.survey
    task, accuracy = surveyed.task, default_accuracy(surveyed.task.problem)
    evidence = Evidence(surveyed, accuracy, effect, search(surveyed, accuracy))
    if not surveyed.timetable.active.any():
        return evidence
    evidence.mend()
    constant = evidence.constant = best_constant(surveyed, accuracy, evidence.best, evidence.search.is_stiff)
    evidence.restart_if_beaten("best constant policy", constant.score(accuracy.tolerance), *constant.policy)
    copies = {
        name: policy
        for name, rival in rivals.items()
        if rival.feasible and (policy := policy_levels(task, rival))
    }
    for name, policy in copies.items():
        evidence.restart_if_beaten(name, rivals[name].objective, *policy)
    evidence.probe()
    evidence.confront(opinion.results.result())
    # A rule need not keep to `every`, nor a baseline to the bounds. Any other rival is a fair one.
    for rival in (
        rivals[name]
        for name in copies
        if task.active.size and not (rivals[name]._rule and task.problem.reviews.size)
    ):
        is_within = not outside_bounds(
            task.problem, np.column_stack(list(rival.controls.values())), task.active
        )
        is_lower = rival.objective < evidence.fresh.objective - evidence.allowed
        if is_within and is_lower and rival.violation <= max(evidence.fresh.violation, ROUNDING):
            evidence.beaten_by = rival.objective
    return evidence


def _continuous(
    surveyed: Survey, policy: tuple[np.ndarray, np.ndarray], effect: Expression | None, objective: float
) -> ContinuousPolicy:
    """The main method once more, from the stepwise optimum, with every control free to change at any time."""
    task, timetable = surveyed.task, surveyed.timetable
    every = np.where(np.arange(task.columns) < task.active.size, 0.0, timetable.every)
    surveyed = surveyed._replace(timetable=timetable._replace(every=every))
    accuracy = default_accuracy(task.problem, stepwise=False)
    found = solve_from(surveyed, Start.at(surveyed.timetable, *policy, accuracy), accuracy)
    fresh = replay_mean(task, ControlPath.of(task, *found.policy, accuracy.capacity), effect)
    holds = fresh.violation <= 10 * accuracy.tolerance and not emptied(task, fresh)
    agrees = abs(fresh.objective - found.objective) <= 10 * accuracy.tolerance * found.size
    # The stepwise policy is a continuous one too.
    lowest = min(float(fresh.objective), objective) if holds else objective
    return ContinuousPolicy(lowest, objective - lowest, bool(found.converged and holds and agrees))
