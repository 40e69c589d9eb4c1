"""From the evidence to an `Optimum`: one status, and the reason for it in words."""

from collections.abc import Callable

import numpy as np

from covjax.control import groups
from covjax.control.newton.refinement import suits_newton
from covjax.control.policy import at_both_ends, run_fields
from covjax.control.results import ConstantPolicy, ContinuousPolicy, Optimum, StartReport
from covjax.control.verification.arcs import find_switches
from covjax.control.verification.evidence import DIRECT, Evidence
from covjax.control.verification.feasibility import breaches, constraint_reports
from covjax.core import limits
from covjax.core.wording import listed

_MANY_OPTIMA = 3


def verify(evidence: Evidence, relax: Callable[[float], ContinuousPolicy] | None) -> Optimum:
    task, best, fresh, plan = evidence.task, evidence.best, evidence.fresh, evidence.plan
    problem, count, chooses = task.problem, int(best.mesh.count), evidence.survey.timetable.active.any()
    feasible = evidence.holds(fresh, evidence.leeway)
    # With nothing to choose, the fresh integration is the whole result, and it follows every switch.
    converged = best.converged or bool(not chooses and np.isfinite(fresh.objective))
    failures = _failures(evidence, feasible, converged)
    jumping = evidence.landscape.is_linear if evidence.landscape else np.zeros(0)
    ends = {**evidence.search.ends, **evidence.restarts}
    prices = best.prices(fresh.sizes) if feasible and task.active.any() else None
    return Optimum(
        **{**run_fields(task, plan, fresh, evidence.leeway), "warnings": (*failures, *_notes(evidence))},
        active=groups.shortened(problem.names, task.active),
        verified=not failures,
        converged=converged,
        tolerance=evidence.tolerance,
        method="newton" if suits_newton(task) and chooses else "sweep",
        sweep_objective=best.objective,
        direct_objective=float((evidence.direct or fresh).objective),
        residual=best.residual,
        restarted=_restarted(evidence),
        optima=_optima(evidence),
        probes=evidence.probes,
        adjoints={name: at_both_ends(best.adjoints[:, i], count) for i, name in enumerate(task.compartments)},
        history=dict(zip(("objective", "residual", "intervals"), best.history.T, strict=True)),
        starts=tuple(StartReport(name, each.objective, bool(each.stationary)) for name, each in ends.items()),
        constraints=constraint_reports(task, fresh, prices),
        switches={
            problem.names[column]: find_switches(plan.mesh.edges[: count + 1], plan.levels[:count, column])
            for column in np.flatnonzero(jumping)
        },
        best_constant=_constant_policy(evidence),
        _relax=relax,
    )


def _failures(evidence: Evidence, feasible: bool, converged: bool) -> list[str]:
    """Every reason to withhold `verified`."""
    task, best, fresh, direct = evidence.task, evidence.best, evidence.fresh, evidence.direct
    chooses = evidence.survey.timetable.active.any()
    blind = _blind_spot(evidence) if chooses else []
    if not np.isfinite(fresh.objective) or (np.isnan(best.objective) and not evidence.is_blind):
        return [
            "The model could not be integrated from any start: it blows up, or a rate or a cost is "
            "undefined (a division by zero, the log of zero). Run `covjax simulate` to see where.",
            *blind,
        ]
    if not feasible:
        if not task.active.any():
            return breaches(task, fresh, evidence.tolerance, "The baselines do not meet")
        advice = " Relax it, widen the controls' bounds, or add a control."
        return [*breaches(task, fresh, evidence.leeway, "No policy was found that meets", advice), *blind]
    if evidence.is_blind:
        return blind

    failures, method = [], "Newton's method" if suits_newton(task) and chooses else "the sweep"
    objectives = [best.objective, fresh.objective, (direct or fresh).objective]
    if not (np.ptp(objectives) <= evidence.allowed and (direct or fresh).violation <= evidence.tolerance):
        second = "" if direct is None else f" and the direct method {direct.objective:.7g}"
        second += (
            f", missing a constraint by {direct.violation:.1%}"
            if direct and direct.violation > evidence.tolerance
            else ""
        )
        failures.append(
            f"Not verified: {method} gives {best.objective:.7g} ({fresh.objective:.7g} integrated afresh)"
            f"{second}. They must agree to {evidence.tolerance:g}, each within the constraints."
        )
    if not converged:
        cause = (
            "the mesh did not settle"
            if best.stationary
            else f"its optimality residual is {best.residual:.2g}"
        )
        failures.append(f"Not verified: {method} did not converge, as {cause}.")
    if evidence.beaten_by is not None:
        failures.append(
            f"Not verified: a finite change to this policy lowers its objective to {evidence.beaten_by:.7g}."
        )
    if evidence.origin == DIRECT and evidence.direct_arrivals == evidence.direct_starts:
        failures.append(
            f"Not verified: the direct method reached this from every start, and {method} from none. "
            "No local optimum explains that."
        )
    arrivals = evidence.direct_arrivals + (evidence.search.arrivals if evidence.origin is None else 0)
    if _restarted(evidence) and _optima(evidence) >= _MANY_OPTIMA and arrivals < 2 and not failures:
        failures.append(
            "Not verified: among so many local optima, no second start reached this one unaided, so a wider "
            "search may well find a lower."
        )
    return failures


def _blind_spot(evidence: Evidence) -> list[str]:
    smooth = "Make the step smooth, as with tanh, or compare rules in [policies]."
    if evidence.survey.has_triggers:
        cause = "the optimisers leave out events that the state triggers"
        fix = "Give the event a time, or compare rules in [policies]."
    elif evidence.survey.too_many_stops:
        cause, fix = f"the optimisers follow only {limits.STOPS:,} switches or events", "Shorten the horizon."
    elif evidence.step is None:
        return []
    elif control := evidence.step.control:
        cause = f"a rate, a cost or a constraint jumps at some level of {control}, which gradients cannot see"
        fix = smooth
    else:
        cause = (
            "a rate, a cost or a constraint jumps where the state meets a threshold, near t = "
            f"{evidence.step.time:.4g}, and the optimisers' gradients miss that this time moves"
        )
        fix = f"{smooth} For the least time to reach a state, use `end_time` and `final`."
    return [f"Not verified: {cause}. So this is only the best policy found, with its true totals. {fix}"]


def _restarted(evidence: Evidence) -> str | None:
    return "direct" if evidence.unaided_direct is not None else "sweep" if evidence.origin == DIRECT else None


def _optima(evidence: Evidence) -> int:
    return evidence.search.optima + evidence.search.best.is_above(evidence.best)


def _notes(evidence: Evidence) -> list[str]:
    """What a reader should know, whatever the status."""
    task = evidence.task
    notes = task.problem._repeated_terms() if task.active.any() else []
    if (optima := _optima(evidence)) > 1 and not evidence.is_blind:
        notes.append(
            f"The {len(evidence.search.ends)} starts ended at different local optima: {optima} were seen. "
            "The lowest is kept, and a lower one may exist."
        )
    for method, other, unaided in (
        ("main", "direct", evidence.search.best.objective if evidence.origin == DIRECT else None),
        ("direct", "main", evidence.unaided_direct),
    ):
        if unaided is not None:
            notes.append(
                f"The {method} method reached {unaided:.7g} unaided, and was restarted from the {other} "
                "method's answer. The two did not find this policy independently."
            )
    if floors := [limit.quantity.text for limit in task.problem.limits if limit.kind == "floor"]:
        notes.append(
            f"The lowest objective would make {listed(floors)} negative, so only policies that do not were "
            "allowed. List what is not a number of people in `not_people`."
        )
    # A strategy that cannot keep a control at its baseline may lose to `none`.
    baselines = task.problem.model.at(task.problem.start_time)
    return notes + [
        f"The baseline of {name}, {float(baselines[name]):g}, is outside its bounds, so it must change."
        for (name, bounds), active in zip(task.problem.controls.items(), task.active, strict=True)
        if active and not float(bounds.min) <= float(baselines[name]) <= float(bounds.max)
    ]


def _constant_policy(evidence: Evidence) -> ConstantPolicy | None:
    found, task = evidence.constant, evidence.task
    if (
        found is None
        or evidence.is_blind
        or not task.active.any()
        or not np.isfinite(found.objective)
        or found.violation > evidence.tolerance
    ):
        return None
    edges, levels = found.policy
    # A barrier stops just short of a bound.
    fresh = evidence.replay(edges, np.where(np.abs(levels - levels.round()) < 1e-8, levels.round(), levels))
    if not evidence.holds(fresh, evidence.leeway):
        return None
    used = zip(task.problem.names, task.active, fresh.controls[0], strict=True)
    return ConstantPolicy(
        {name: float(value) for name, active, value in used if active}, float(fresh.objective)
    )
