"""From the solvers' outcomes to an `Optimum`: each claim checked, and each doubt put into words."""

from collections.abc import Mapping

import jax
import numpy as np

from covjax.control.arcs import find_switches, tidy
from covjax.control.policy import at_both_ends, run_fields
from covjax.control.refinement import Accuracy, Outcome
from covjax.control.replay import Replay, replay_draws
from covjax.control.results import ConstantPolicy, ConstraintReport, Optimum, Plan, StartReport
from covjax.control.search import has_converged
from covjax.control.task import Task
from covjax.model import dynamics
from covjax.model.expression import Expression


def linear_controls(task: Task, outcome: Outcome) -> np.ndarray:
    """Which active controls the Hamiltonian is nowhere convex in: their optima jump."""
    return np.asarray(task.active) & (np.max(outcome.point.curvature, axis=0) <= 0)


def agreement_needed(task: Task, outcome: Outcome) -> float:
    """The relative difference within which two objectives agree."""
    return (
        1e-3 if task.problem.limits or task.problem.budgets or linear_controls(task, outcome).any() else 1e-4
    )


def best_of(outcomes: Mapping[str, Outcome], accuracy: Accuracy) -> Outcome:
    """The lowest, except that within the tolerance one that converged beats one that did not."""
    lowest = min(outcomes.values(), key=lambda outcome: outcome.score(accuracy.tolerance))
    ceiling = lowest.score(accuracy.tolerance) + 2 * accuracy.tolerance * lowest.point.size
    rivals = [each for each in outcomes.values() if each.score(accuracy.tolerance) <= ceiling]
    return min(rivals, key=lambda each: (not has_converged(each, accuracy), each.score(accuracy.tolerance)))


def verify(
    task: Task,
    accuracy: Accuracy,
    effect: Expression | None,
    sweeps: Mapping[str, Outcome],
    direct: Outcome,
    constant: Outcome | None,
) -> Optimum:
    def integrate(outcome: Outcome, levels: np.ndarray | None = None) -> Replay:
        levels = outcome.point.levels if levels is None else levels
        runs = jax.device_get(replay_draws(task, outcome.stage.mesh, levels, effect))
        mean = jax.tree.map(lambda leaf: np.mean(leaf, axis=0), runs)
        worst = np.argmax(np.nan_to_num(runs.worst_excess[:, : len(task.problem.limits)]), axis=0)
        times = runs.worst_time[worst, np.arange(worst.size)]
        return mean._replace(worst_excess=np.max(runs.worst_excess, axis=0), worst_time=times)

    best = best_of(sweeps, accuracy)
    problem, mesh, count = task.problem, best.stage.mesh, int(best.stage.mesh.count)
    tolerance, linear = agreement_needed(task, best), np.flatnonzero(linear_controls(task, best))
    allowed = tolerance * float(best.point.size)
    edges, levels, fresh = mesh.edges[: count + 1], np.array(best.point.levels), integrate(best)
    if linear.size:
        smoother = levels.copy()
        for column in linear:
            smoother[:count, column] = tidy(edges, levels[:count, column])
        again = integrate(best, smoother)
        if again.objective <= fresh.objective + 0.1 * allowed and _violation(again) <= 0.5 * tolerance:
            levels, fresh = smoother, again

    second = integrate(direct)
    objectives = np.array([_objective(best), fresh.objective, _objective(direct), second.objective])
    feasible = bool(_violation(fresh) <= tolerance)
    verified = bool(np.ptp(objectives) <= allowed and feasible and _violation(second) <= tolerance)
    converged = bool(has_converged(best, accuracy))
    reports = _constraint_reports(task, best, fresh, priced=feasible and bool(task.active.any()))
    starts = tuple(
        StartReport(name, _objective(each), bool(has_converged(each, accuracy)))
        for name, each in sweeps.items()
    )
    history = best.history[: int(best.sweeps)]
    compartments = dynamics.structure(problem.model).compartments
    return Optimum(
        **run_fields(task, Plan(np.asarray(task.active), mesh, levels), fresh),
        active=tuple(name for name, active in zip(problem.names, task.active, strict=True) if active),
        verified=verified,
        converged=converged,
        feasible=feasible,
        tolerance=tolerance,
        sweep_objective=_objective(best),
        direct_objective=float(second.objective),
        residual=abs(float(best.residual)),
        adjoints={
            name: at_both_ends(best.point.adjoints[:, i], count) for i, name in enumerate(compartments)
        },
        history={"objective": history[:, 0], "residual": np.abs(history[:, 1]), "intervals": history[:, 2]},
        starts=starts,
        constraints=reports,
        switches={problem.names[column]: find_switches(edges, levels[:count, column]) for column in linear},
        best_constant=_constant_policy(task, constant, tolerance),
        warnings=_warnings(task, best, objectives, reports, starts, verified, converged)
        + _out_of_reach(task),
    )


def _objective(outcome: Outcome) -> float:
    return float(outcome.point.objective) if np.isfinite(outcome.point.merit) else np.nan


def _violation(replayed: Replay) -> float:
    return float(np.max(replayed.worst_excess, initial=0.0))


def _constraint_reports(
    task: Task, best: Outcome, fresh: Replay, *, priced: bool
) -> tuple[ConstraintReport, ...]:
    problem, multipliers = task.problem, best.stage.multipliers
    weights = best.stage.mesh.widths[:, None, None] / (2 * float(problem.horizon))
    of_limits = np.sum(weights * np.mean(multipliers.limits, axis=0), axis=(0, 1))
    prices = np.concatenate([of_limits, np.mean(multipliers.budgets, axis=0)]) / fresh.sizes
    reports = []
    for index, constraint in enumerate((*problem.limits, *problem.budgets)):
        is_limit = index < len(problem.limits)
        reports.append(
            ConstraintReport(
                constraint.text,
                "limit" if is_limit else "budget",
                float(np.maximum(fresh.worst_excess[index], 0.0)),
                float(fresh.worst_time[index]) if is_limit else None,
                None if is_limit else float(fresh.spent[index - len(problem.limits)]),
                float(constraint.sign * prices[index]) if priced else None,
            )
        )
    return tuple(reports)


def _out_of_reach(task: Task) -> tuple[str, ...]:
    """A strategy that cannot keep a control at its baseline may lose to `none`."""
    baselines = dynamics.inputs(task.problem.model.at(task.problem.start_time))
    return tuple(
        f"The baseline of {name}, {float(baselines[name]):g}, is outside its bounds, so it must change."
        for (name, bounds), active in zip(task.problem.controls.items(), task.active, strict=True)
        if active and not float(bounds.min) <= float(baselines[name]) <= float(bounds.max)
    )


def _constant_policy(task: Task, outcome: Outcome | None, tolerance: float) -> ConstantPolicy | None:
    if outcome is None or not np.isfinite(outcome.point.merit) or outcome.violation > tolerance:
        return None
    controls = zip(task.problem.controls.items(), task.active, outcome.point.levels[0], strict=True)
    values = {
        name: float(bounds.min) + (float(bounds.max) - float(bounds.min)) * float(level)
        for (name, bounds), active, level in controls
        if active
    }
    return ConstantPolicy(values, _objective(outcome))


def _warnings(
    task: Task,
    best: Outcome,
    objectives: np.ndarray,
    reports: tuple[ConstraintReport, ...],
    starts: tuple[StartReport, ...],
    verified: bool,
    converged: bool,
) -> tuple[str, ...]:
    tolerance = agreement_needed(task, best)
    if np.isnan(objectives[0]):
        return (
            "The model could not be integrated from any start: it blows up, or a rate or a cost is "
            "undefined (a division by zero, the log of zero). Run `covjax simulate` to see where.",
        )
    broken = [report for report in reports if report.violation > tolerance]
    if broken:
        lead = "No policy was found that meets" if task.active.any() else "The baselines do not meet"
        advice = " Relax it, widen the controls' bounds, or add a control." if task.active.any() else ""
        return tuple(
            f"{lead} the {report.kind} {report.text}: it is missed by {report.violation:.1%}"
            f"{'' if report.time is None else f' at t = {report.time:.4g}'}.{advice}"
            for report in broken
        )
    warnings = []
    if not verified:
        warnings.append(
            f"Not verified: the sweep gives {objectives[0]:.7g} ({objectives[1]:.7g} integrated afresh) "
            f"and the direct method {objectives[2]:.7g} ({objectives[3]:.7g}). They must agree to "
            f"{tolerance:g}, each within the constraints."
        )
    if not converged:
        cause = (
            f"its optimality residual is {abs(best.residual):.2g}"
            if best.settled
            else "the mesh did not settle"
        )
        warnings.append(f"The sweep did not converge: {cause}.")
    ceiling = objectives[0] + 10 * tolerance * best.point.size
    if others := [start for start in starts if start.converged and start.objective > ceiling]:
        listed = "; ".join(f"{start.objective:.6g} from the {start.name}" for start in others)
        warnings.append(f"Starts ended at different local optima ({listed}). The lowest found is kept.")
    return tuple(warnings)
