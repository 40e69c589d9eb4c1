"""Optimal controls and their ranking, in words, tables and figures."""

import itertools
from collections.abc import Mapping
from functools import partial

import numpy as np

from covjax.control.comparison import Comparison
from covjax.control.cost_effectiveness import Ranking
from covjax.control.results import Optimum, PolicyRun
from covjax.report.blocks import Block, Chart, Context, Fact, Section, describe
from covjax.report.figures.control import runs as figures
from covjax.report.numbers import listed, number, people, percent
from covjax.report.sections.control import groups, tables

_MOST_SENTENCES = 4  # about controls, and about constraints: the tables have them all


@describe.register
def _(result: Comparison, context: Context) -> Section:
    optima, ranking, best = result.strategies, result.cost_effectiveness, result.best
    unverified = [name for name, optimum in optima.items() if not optimum.verified]
    effect, runs, optimises = (
        result.effect,
        {**optima, **result.policies},
        len(optima) > 1 or not result.policies,
    )
    blocks = _run_charts(
        runs,
        context,
        f"each {'strategy' if not result.policies else 'strategy and policy' if optimises else 'policy'}",
    )
    if optimises:
        blocks += [tables.summary(optima), *tables.constraints_and_switches(optima)]
    if result.policies:
        has_objective = any(run.objective for run in runs.values())
        blocks.append(
            tables.policies({"none": result["none"], **result.policies}, with_objective=has_objective)
        )
    if len(ranking.rows) > 1 and (optimises or any(row.cost for row in ranking)):
        plane = partial(figures.plane, ranking, effect=effect, unverified=unverified)
        blocks += [
            Chart("cost-effectiveness", plane, "The cost-effectiveness plane."),
            tables.icers(ranking, effect, unverified),
        ]
    facts = []
    if best is not None and optimises:
        note = listed(map(context.label, optima[best].active)) or "every control at its baseline"
        facts.append(
            Fact("Best strategy found", best, note if optima[best].verified else f"{note}; not verified")
        )
        if optima[best].active:
            averted = ranking[best].effect
            note = f"by {best}, over {_span(optima[best], context)}"
            note += " from the start of the data" * (context.data_end > context.start_time)
            facts.append(Fact(f"{effect[:1].upper()}{effect[1:]} averted", people(averted), note))
    return Section(
        "Optimal control" if optimises else "Policies",
        findings=[*(_findings(result, context) if optimises else []), *_given_findings(result, optimises)],
        warnings=[
            f"{'Strategy' if name in optima else 'Policy'} {name}: {warning}"
            for name, run in runs.items()
            for warning in run.warnings
        ],
        blocks=[
            *blocks,
            *([tables.evidence(optima, context)] if optimises else []),
            *tables.time_series(runs),
        ],
        facts=facts,
        reached=result.verified,
    )


@describe.register
def _(result: Optimum, context: Context) -> Section:
    optima = {"+".join(result.active) or "none": result}
    helped = ", after one was restarted from the other's answer" if result.restarted else ""
    verdict = (
        f"Two methods agree on it to {result.tolerance:g}{helped}."
        if result.verified
        else "It is not verified."
    )
    return Section(
        "Optimal control",
        findings=[
            f"The lowest objective found is {number(result.objective, 7)}. {verdict}",
            *_policy_findings(result, context),
        ],
        warnings=result.warnings,
        blocks=[
            *_run_charts(optima, context, "the optimum"),
            tables.summary(optima),
            *tables.constraints_and_switches(optima),
            tables.evidence(optima, context),
        ],
        reached=result.verified,
    )


@describe.register
def _(result: PolicyRun, context: Context) -> Section:
    objective = float(np.mean(result.objective))
    return Section(
        "Policy",
        findings=[f"Its {'mean ' if np.ndim(result.objective) else ''}objective is {number(objective, 7)}."],
        blocks=_run_charts({"policy": result}, context, "the policy"),
        reached=result._is_sound,
    )


@describe.register
def _(result: Ranking, context: Context) -> Section:
    return Section(
        "Cost-effectiveness",
        findings=[f"Efficient, from the cheapest up: {listed(result.efficient)}."],
        blocks=[Chart("cost-effectiveness", partial(figures.plane, result)), tables.icers(result, "", [])],
    )


def _findings(result: Comparison, context: Context) -> list[str]:
    if result.best is None:
        return ["No strategy was found that can be carried out within the constraints."]
    best, none, ranking = result[result.best], result["none"], result.cost_effectiveness
    span = _span(best, context)
    doubt = "" if best.verified else " This result is not verified."
    if not best.active:
        return [f"No strategy does better than leaving every control at its baseline over {span}.{doubt}"]
    averted = ranking[result.best].effect
    looks_back = context.data_end > context.start_time
    verb = ("would have lowered", "lowers") if averted >= 0 else ("would have raised", "raises")
    share = f" ({percent(abs(averted) / none.outcome)})" if abs(averted) < 10 * none.outcome else ""
    outcome = f"{verb[not looks_back]} {result.effect} by {people(abs(averted))}{share}"
    if not (none.outcome or averted):
        outcome = f"has an objective of {number(best.objective)}"
    price = f", at a cost of {number(best.cost, 3)} in the study's units" if best.cost else ""
    price += f" against the baseline's {number(none.cost, 3)}" if price and none.cost else ""
    rivals = "found that meet the constraints" if best.constraints else "found"
    period = f"Begun with the data and kept up for {span}," if looks_back else f"Over {span}"
    findings = [
        f"Of the policies {rivals}, strategy {result.best} ({listed(map(context.label, best.active))}) has "
        f"the lowest burden and cost together. {period} it {outcome}{price}.{doubt}"
    ]
    if result.problem.end_time is not None:
        findings.append(
            f"Its end is chosen too, at t = {number(best.end_time, 6)}. Totals run to each one's end."
        )
    if looks_back:
        findings.append('To plan from the end of the data instead, set control_from = "end" in [fit].')
    steps = [
        f"from {cheaper} to {dearer} costs {number(ranking[dearer].icer, 3)}"
        for cheaper, dearer in itertools.pairwise(ranking.efficient)
    ]
    if steps:
        findings.append(f"For each further unit of {result.effect} averted, going {listed(steps)}.")
    if losers := [row.strategy for row in ranking if row.status != "efficient" and row.strategy != "none"]:
        findings.append(
            f"Judged by {result.effect} averted alone, {listed(losers)} would not be chosen: another "
            "strategy, or a mix of two, averts as much for no more cost."
        )
    return findings + _policy_findings(best, context)


def _policy_findings(optimum: Optimum, context: Context) -> list[str]:
    findings = groups.findings(optimum, context)
    by_group = bool(findings)
    if (constant := optimum.best_constant) and optimum.feasible and constant.objective:
        gain = (constant.objective - optimum.objective) / abs(constant.objective)
        levels = listed(
            f"{context.label(name)} at {number(value, 3)}" for name, value in constant.controls.items()
        )
        verdict = (
            f"improves on it by {percent(gain, 2)}" if gain > optimum.tolerance else "adds nothing measurable"
        )
        levels = f"at {number(constant.objective, 6)}" if by_group else levels
        findings.append(f"The best constant policy is {levels}; varying the controls over time {verdict}.")
    if continuous := optimum.continuous:
        share = continuous.loss / (abs(continuous.objective) or 1.0)
        price = (
            f"adds {number(continuous.loss, 3)} ({percent(share, 2)}) to"
            if share > optimum.tolerance
            else "adds nothing measurable to"
        )
        doubt = "" if continuous.converged else ", whose search did not converge"
        findings.append(
            f"Changing the controls only at fixed times {price} the objective of the best policy found "
            f"that may change at any time, {number(continuous.objective, 6)}{doubt}."
        )
    for name, switches in list(optimum.switches.items())[: 0 if by_group else _MOST_SENTENCES]:
        words = {"min": "its minimum", "max": "its maximum", "between": "a level between its bounds"}
        if 0 < len(switches) <= 4:
            steps = (f"to {words[switch.after]} at t = {number(switch.time)}" for switch in switches)
            findings.append(
                f"The control {context.label(name)} starts at {words[switches[0].before]}, "
                f"and goes {listed(steps)}."
            )
    prices = [(report, report.shadow_price) for report in optimum.constraints if report.shadow_price]
    for report, shadow_price in prices[:_MOST_SENTENCES]:
        change = "lower" if shadow_price > 0 else "raise"
        findings.append(
            f"The {report.kind} {tables.stated(report)} binds: raising it would {change} the objective by "
            f"{number(abs(shadow_price), 3)} for each unit, at the margin."
        )
    return findings


def _given_findings(result: Comparison, optimises: bool) -> list[str]:
    """How the best of the user's own policies compares."""
    usable = {name: run for name, run in result.policies.items() if run.feasible}
    if not usable:
        return ["None of the given policies is feasible."] if result.policies else []
    if not any(run.objective for run in (result["none"], *usable.values())):
        name = min(usable, key=lambda name: usable[name].outcome)
        return [
            f"Of the feasible policies given, {name} leads to the least {result.effect}: "
            f"{people(usable[name].outcome)}, against the baseline's {people(result['none'].outcome)}."
        ]
    name = min(usable, key=lambda name: usable[name].objective)
    lowest = number(usable[name].objective, 6)
    lead = f"Of the feasible policies given, {name} has the lowest objective: {lowest}"
    if not optimises or result.best is None:
        return [f"{lead}, against the baseline's {number(result['none'].objective, 6)}."]
    best = result[result.best]
    gap = (usable[name].objective - best.objective) / (abs(best.objective) or 1.0)
    rival = f"strategy {result.best}{'' if best.verified else ' (not verified)'}"
    if abs(gap) <= best.tolerance:
        return [f"{lead}, which matches {rival}."]
    if gap > 0:
        return [f"{lead}, which is {percent(gap, 2)} above {rival}."]
    why = " A policy may do what no strategy can: set other names, or ignore `every`." * best.verified
    return [f"{lead}, which is {percent(-gap, 2)} below {rival}.{why}"]


def _span(run: PolicyRun, context: Context) -> str:
    return context.duration(run.end_time - float(run.time[0]))


def _run_charts(runs: Mapping[str, PolicyRun], context: Context, whose: str) -> list[Block]:
    charts: list[Block] = [
        Chart("controls", partial(figures.controls, runs, context), f"The controls of {whose}."),
        Chart("states", partial(figures.states, runs, context), f"The epidemic under {whose}."),
    ]
    charts += groups.allocations(runs, context)
    return charts if next(iter(runs.values())).controls else charts[1:]
