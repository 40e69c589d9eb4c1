"""What optimal controls and given policies come to, in sentences."""

import itertools

from covjax.control.comparison import Comparison
from covjax.control.results import Optimum, PolicyRun
from covjax.report.blocks import Context
from covjax.report.numbers import listed, number, percent, rounded
from covjax.report.sections.control import groups, tables
from covjax.report.sections.control.wording import called, controls_of

_MAX_SENTENCES = 4  # about controls, and about constraints: the tables have them all


def of_strategies(result: Comparison, context: Context) -> list[str]:
    if result.best is None:
        return ["No strategy was found that can be carried out within the constraints."]
    best, none, ranking = result[result.best], result["none"], result.cost_effectiveness
    span = span_of(best, context)
    doubt = "" if best.verified else " This result is not verified."
    if not best.active:
        return [f"No strategy does better than leaving every control at its baseline over {span}.{doubt}"]
    averted = ranking[result.best].effect
    looks_back = context.data_end > context.start_time
    verb = ("would have lowered", "lowers") if averted >= 0 else ("would have raised", "raises")
    effect, fraction = context.label(result.effect), abs(averted) / (none.outcome or 1.0)
    share = f" ({percent(fraction, context.digits)})" if abs(averted) < 10 * none.outcome else ""
    outcome = f"{verb[not looks_back]} {effect} by {context.people(abs(averted))}{share}"
    if not (none.outcome or averted):
        outcome = f"has an objective of {context.cost(best.objective)}"
    units = "" if context.cost_unit else " in the study's units"
    price = f", at a cost of {context.cost(best.cost)}{units}" if best.cost else ""
    price += f" against the baseline's {rounded(none.cost, context.digits)}" if price and none.cost else ""
    has_costs = any(row.cost for row in ranking)
    rivals = "found that meet the constraints" if best.constraints else "found"
    period = f"Begun with the data and kept up for {span}," if looks_back else f"Over {span}"
    findings = [
        f"Of the policies {rivals}, strategy {called(result.best)} ({controls_of(best.active, context)}) "
        f"has the lowest burden{' and cost together' * has_costs}. {period} it {outcome}{price}.{doubt}"
    ]
    if result.problem.end_time is not None:
        end = context.at(best.end_time, ending=True)
        findings.append(f"Its end is chosen too, {end}. Totals run to each one's end.")
    if not has_costs:
        return findings + of_optimum(best, context)
    steps = [
        f"from {called(cheaper)} to {called(dearer)} costs {rounded(ranking[dearer].icer, context.digits)}"
        for cheaper, dearer in itertools.pairwise(ranking.efficient)
    ]
    if steps:
        one = result.effect[:-1] if result.effect in ("infections", "deaths") else f"unit of {effect}"
        going = f"{listed(steps)} {context.cost_unit}".strip()
        findings.append(f"For each further {one} averted, going {going}.")
    baseline = next((row for row in ranking if row.strategy == "none"), None)
    if baseline and ranking[result.best].cost < baseline.cost and averted > 0:
        findings.append(f"Strategy {called(result.best)} also costs less than the baseline.")
    if losers := [row.strategy for row in ranking if row.status != "efficient" and row.strategy != "none"]:
        findings.append(
            f"Judged by {effect} averted alone, {listed(map(called, losers))} would not be chosen: "
            "another strategy, or a mix of two, averts as much for no more cost."
        )
    return findings + of_optimum(best, context)


def of_optimum(optimum: Optimum, context: Context) -> list[str]:
    findings = groups.findings(optimum, context)
    by_group = bool(findings)
    if (constant := optimum.best_constant) and optimum.feasible and constant.objective:
        gain = (constant.objective - optimum.objective) / abs(constant.objective)
        levels = listed(
            f"{context.label(name)} at {number(value, context.digits)}"
            for name, value in constant.controls.items()
        )
        verdict = (
            f"improves on it by {percent(gain, 2)}" if gain > optimum.tolerance else "adds nothing measurable"
        )
        levels = f"has an objective of {context.cost(constant.objective)}" if by_group else f"is {levels}"
        findings.append(f"The best constant policy {levels}; varying the controls over time {verdict}.")
    if continuous := optimum.continuous:
        share = continuous.loss / (abs(continuous.objective) or 1.0)
        price = (
            f"adds {rounded(continuous.loss, 2)} ({percent(share, 2)}) to"
            if share > optimum.tolerance
            else "adds nothing measurable to"
        )
        doubt = "" if continuous.converged else ", whose search did not converge"
        findings.append(
            f"Changing the controls only at fixed times {price} the objective of the best policy found "
            f"that may change at any time, {context.cost(continuous.objective)}{doubt}."
        )
    for name, switches in list(optimum.switches.items())[: 0 if by_group else _MAX_SENTENCES]:
        words = {"min": "its minimum", "max": "its maximum", "between": "a level between its bounds"}
        if 0 < len(switches) <= 4:
            steps = (f"to {words[switch.after]} {context.at(switch.time)}" for switch in switches)
            findings.append(
                f"The control {context.label(name)} starts at {words[switches[0].before]}, "
                f"and goes {listed(steps)}."
            )
    prices = [(report, report.shadow_price) for report in optimum.constraints if report.shadow_price]
    for report, shadow_price in prices[:_MAX_SENTENCES]:
        change = "lower" if shadow_price > 0 else "raise"
        findings.append(
            f"The {report.kind} {tables.stated(report)} binds: raising it would {change} the objective by "
            f"{context.cost(abs(shadow_price))} for each unit, at the margin."
        )
    return findings


def of_policies(result: Comparison, context: Context, *, optimises: bool) -> list[str]:
    """How the best of the user's own policies compares."""
    usable = {name: run for name, run in result.policies.items() if run.feasible}
    if not usable:
        return ["None of the given policies is feasible."] if result.policies else []
    if not any(run.objective for run in (result["none"], *usable.values())):
        name = min(usable, key=lambda name: usable[name].outcome)
        return [
            f"Of the feasible policies given, {called(name)} leads to the least "
            f"{context.label(result.effect)}: {context.people(usable[name].outcome)}, against the baseline's "
            f"{context.people(result['none'].outcome)}."
        ]
    name = min(usable, key=lambda name: usable[name].objective)
    lowest = context.cost(usable[name].objective)
    lead = f"Of the feasible policies given, {called(name)} has the lowest objective: {lowest}"
    if not optimises or result.best is None:
        return [f"{lead}, against the baseline's {rounded(result['none'].objective, context.digits)}."]
    best = result[result.best]
    gap = (usable[name].objective - best.objective) / (abs(best.objective) or 1.0)
    rival = f"strategy {called(result.best)}{'' if best.verified else ' (not verified)'}"
    if abs(gap) <= best.tolerance:
        return [f"{lead}, which matches {rival}."]
    if gap > 0:
        return [f"{lead}, which is {percent(gap, 2)} above {rival}."]
    why = " A policy may do what no strategy can: change other values, or act at other times." * best.verified
    return [f"{lead}, which is {percent(-gap, 2)} below {rival}.{why}"]


def span_of(run: PolicyRun, context: Context) -> str:
    return context.duration(run.end_time - float(run.time[0]))
