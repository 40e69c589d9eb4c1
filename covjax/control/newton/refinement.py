"""The loop around Newton's method: refine the mesh until the objective settles."""

from collections.abc import Iterator

import numpy as np

from covjax.control.constraints import ROUNDING
from covjax.control.indirect.candidate import MOST_EASING, Accuracy, Candidate, Start
from covjax.control.mesh import OVERFLOW
from covjax.control.newton.interior_point import InteriorPoint
from covjax.control.survey import Survey
from covjax.control.task import Task

_MAX_POINT = 160
_MAX_ENTRIES = 2**24  # of one matrix for each interval
_DEGENERATE = 1e3  # a multiplier over this many times the objective


def suits_newton(task: Task) -> bool:
    """Each interval costs the cube of the model's size, which draws would multiply."""
    problem = task.problem
    is_constrained = bool(problem.constraints) or problem.end_time is not None
    return (
        is_constrained
        and task.draws is None
        and task.size + task.columns + len(problem.budgets) <= _MAX_POINT
    )


def newton_meshes(survey: Survey, start: Start, accuracy: Accuracy) -> Iterator[Candidate]:
    """The result on each mesh in turn."""
    task, timetable, tolerance = survey.task, survey.timetable, float(accuracy.tolerance)
    search = InteriorPoint(survey, accuracy, start)
    coarser, coarser_change, coarser_violation, was_stationary = np.inf, np.inf, np.inf, True
    while True:
        with np.errstate(all="ignore"):
            stationary = search.minimise(
                tolerance * max(0.1, accuracy.easing(search.mesh.count) / MOST_EASING)
            )
            objective, violation, count = search.objective, search.violation, int(search.mesh.count)
            exact = timetable.is_stepwise and not search.limits_depend_on_state
            # How far the objective moved, over the most that counts as settled.
            change = abs(objective - coarser) / ((3 if task.problem.limits else 1) * tolerance * search.size)
            settled = bool(exact or change <= 1)
            hopeless = not np.isfinite(objective) or 10 * tolerance < violation > 0.9 * coarser_violation
            hopeless |= not (stationary or was_stationary)
            is_full = 2 * count > accuracy.capacity and not (
                stationary and _is_worth_more_room(task, accuracy, count, change, coarser_change)
            )
            done = hopeless or is_full or (settled and count >= accuracy.min_intervals)
            found = search.candidate(stationary and violation <= 10 * tolerance, settled)
            # A floor keeps the wider margin, since it allows no error.
            has_floor = any(limit.kind == "floor" for limit in task.problem.limits)
            if done and found.stationary and not (has_floor or start.is_rough) and search.polish():
                found = search.candidate(True, settled)
            if (
                done
                and found.stationary
                and violation < ROUNDING
                and search.found.prices.max(initial=0) > _DEGENERATE * search.size
            ):
                found = _with_least_multipliers(survey, accuracy, found)
        yield found
        if done:
            return
        coarser, coarser_change, coarser_violation, was_stationary = objective, change, violation, stationary
        with np.errstate(all="ignore"):
            # Where a finer mesh gives no freedom, the work is done on this one, whose steps are fewer.
            is_solved = exact and stationary and search.polish()
            search.refine(keep_barrier=is_solved)
            while is_solved and search.mesh.count < min(accuracy.min_intervals, accuracy.capacity // 2 + 1):
                search.refine(keep_barrier=True)


def _is_worth_more_room(task: Task, accuracy: Accuracy, count: int, change: float, before: float) -> bool:
    """A constant level meets a sloping limit, such as doses a day, at one end of its interval alone.

    Each doubling then only halves the change. It is worth going on if that would settle within the room.
    """
    room = OVERFLOW * accuracy.capacity
    is_cheap = room * (task.size + task.columns) ** 2 <= _MAX_ENTRIES
    return is_cheap and 2 * count <= room and change < 0.7 * before and change * count <= room


def _with_least_multipliers(survey: Survey, accuracy: Accuracy, found: Candidate) -> Candidate:
    """Where a limit holds a control at its bound, any large multiplier will do. A little room decides it."""
    relaxed = InteriorPoint(survey, accuracy, Start(found.mesh, found.levels, is_close=True), slack=1e-4)
    if not relaxed.minimise(1e-3 * float(accuracy.tolerance)):
        return found
    return found._replace(multipliers=relaxed.candidate(True, True).multipliers)
