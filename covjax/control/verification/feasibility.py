"""Whether a fresh integration meets the constraints and keeps people at or above zero, and if not, why."""

from typing import Any

import numpy as np

from covjax.control.mesh import library_of
from covjax.control.problem import Problem
from covjax.control.replay import Replay
from covjax.control.results import ConstraintReport
from covjax.control.task import Task
from covjax.model import dynamics


def counts_people(problem: Problem) -> Any:
    """A model with no infection, under a control that may be negative, is one of signed quantities."""
    lows = [bounds.min for bounds in problem.bounds]
    xp = library_of(lows)
    return xp.all(xp.asarray(lows) >= 0) | bool(dynamics.structure(problem.model).infected)


def emptied(task: Task, run: Replay) -> list[str]:
    """The compartments of people that go negative, the first to do so first."""
    if run.emptied < 0 or not counts_people(task.problem):
        return []
    states = np.nan_to_num(run.states[:, : len(task.compartments)])
    others = (states.min(axis=0) < -1e-6 * states.max(axis=0)) & dynamics.structure(
        task.problem.model
    ).is_people
    return list(dict.fromkeys(task.compartments[slot] for slot in (run.emptied, *np.flatnonzero(others))))


def constraint_reports(
    task: Task, run: Replay, prices: np.ndarray | None = None
) -> tuple[ConstraintReport, ...]:
    """`prices` are the multipliers of the constraints."""
    limits = len(task.problem.limits)
    return tuple(
        ConstraintReport(
            constraint.text,
            "limit" if index < limits else constraint.kind,
            float(np.maximum(run.worst_excess[index], 0.0)),
            float(run.worst_time[index]) if index < limits else None,
            float(run.spent[index - limits]) if constraint.kind == "budget" else None,
            None
            if prices is None
            else _shadow_price(constraint.sign * prices[index], run, index, constraint.equal),
        )
        for index, constraint in enumerate(task.problem.constraints)
    )


def _shadow_price(multiplier: float, run: Replay, index: int, equal: bool) -> float:
    # A barrier leaves a trace of a multiplier on a constraint that is not even reached.
    is_slack = not equal and run.worst_excess[index] < -1e-2
    return 0.0 if is_slack else float(multiplier)


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 1e-3 else f"{100 * share:.1g}%"


def breaches(task: Task, run: Replay, tolerance: float, lead: str, advice: str = "") -> list[str]:
    """A sentence for each constraint that is missed, starting with `lead`, and one if people go negative."""
    found = [
        f"{lead} the {report.kind} {report.text}: it is missed by {_percent(report.violation)}"
        f"{'' if report.time is None else f' at t = {report.time:.4g}'}.{advice}"
        for report in constraint_reports(task, run)
        if report.violation > tolerance
    ]
    for name in emptied(task, run)[:1]:
        found.append(
            f"{name} becomes negative at t = {float(run.emptied_at):.6g}, so this policy is not feasible. "
            f"Make the rates that take from {name} proportional to it, or if it is no number of people, "
            "list it in `not_people`."
        )
    return found


def outside_bounds(problem: Problem, controls: np.ndarray, is_set: np.ndarray) -> list[str]:
    """A sentence for each control that a policy takes past its bounds. `controls` has a column for each."""
    found = []
    for (name, bounds), values, checked in zip(problem.controls.items(), controls.T, is_set, strict=True):
        low, high = float(bounds.min), float(bounds.max)
        beyond = np.nan_to_num(np.maximum(low - values, values - high))
        if checked and beyond.max() > 1e-9 * max(abs(low), abs(high)):
            found.append(
                f"It takes {name} to {values[beyond.argmax()]:g}, outside its bounds of {low:g} and {high:g}."
            )
    return found
