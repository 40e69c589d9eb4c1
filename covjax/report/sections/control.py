"""Optimal controls and their ranking, in words, tables and figures."""

import itertools
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from covjax.control.comparison import Comparison
from covjax.control.cost_effectiveness import Ranking
from covjax.control.results import ConstraintReport, Optimum, PolicyRun
from covjax.report.blocks import Block, Chart, Context, Details, Fact, Section, Table, Text, describe
from covjax.report.figures import control as figures
from covjax.report.numbers import listed, number, people, percent

_METHOD = (
    "Each control comes from a forward-backward sweep whose adjoints are derived automatically, from three "
    "starts, on a mesh that is refined until the objective settles. A direct optimisation with optax starts "
    "afresh from constant controls. Both answers are then integrated again with diffrax, and a strategy is "
    "verified only if the objectives agree and the constraints hold. This is numerical evidence of a local "
    "optimum, not a proof that no better policy exists."
)


@describe.register
def _(result: Comparison, context: Context) -> Section:
    optima, ranking, best = result.strategies, result.cost_effectiveness, result.best
    unverified = [name for name, optimum in optima.items() if not optimum.verified]
    effect = result.effect
    blocks: list[Block] = [
        Chart(
            "controls", partial(figures.controls, optima, context), "The optimal controls of each strategy."
        ),
        Chart("states", partial(figures.states, optima, context), "The epidemic under each strategy."),
        _summary(optima),
        *_constraints_and_switches(optima),
    ]
    if len(ranking.rows) > 1:
        plane = partial(figures.plane, ranking, effect=effect, unverified=unverified)
        blocks += [
            Chart("cost-effectiveness", plane, "The cost-effectiveness plane."),
            _icers(ranking, effect, unverified),
        ]
    facts = []
    if best is not None:
        note = listed(map(context.label, optima[best].active)) or "every control at its baseline"
        facts.append(
            Fact("Best strategy found", best, note if optima[best].verified else f"{note}; not verified")
        )
        if optima[best].active:
            averted = ranking[best].effect
            note = f"by {best}, over {context.duration(float(result.problem.horizon))}"
            note += " from the start of the data" * (context.data_end > context.start_time)
            facts.append(Fact(f"{effect[:1].upper()}{effect[1:]} averted", people(averted), note))
    return Section(
        "Optimal control",
        findings=_findings(result, context),
        warnings=[
            f"Strategy {name}: {warning}" for name, each in optima.items() for warning in each.warnings
        ],
        blocks=[*blocks, _evidence(optima, context), *_time_series(optima)],
        facts=facts,
        reached=result.verified,
    )


@describe.register
def _(result: Optimum, context: Context) -> Section:
    optima = {"+".join(result.active) or "none": result}
    verdict = (
        f"Two methods agree on it to {result.tolerance:g}." if result.verified else "It is not verified."
    )
    return Section(
        "Optimal control",
        findings=[
            f"The lowest objective found is {number(result.objective, 7)}. {verdict}",
            *_policy_findings(result, context),
        ],
        warnings=result.warnings,
        blocks=[
            *_run_charts(optima, context),
            _summary(optima),
            *_constraints_and_switches(optima),
            _evidence(optima, context),
        ],
        reached=result.verified,
    )


@describe.register
def _(result: PolicyRun, context: Context) -> Section:
    objective = float(np.mean(result.objective))
    warnings = [] if np.isfinite(objective) else ["The model could not be integrated under this policy."]
    if np.max(result.violation) > 1e-3:
        warnings.append(f"The policy misses a constraint by up to {percent(np.max(result.violation))}.")
    return Section(
        "Policy",
        findings=[f"Its {'mean ' if np.ndim(result.objective) else ''}objective is {number(objective, 7)}."],
        warnings=warnings,
        blocks=_run_charts({"policy": result}, context),
        reached=bool(np.isfinite(objective)),
    )


@describe.register
def _(result: Ranking, context: Context) -> Section:
    return Section(
        "Cost-effectiveness",
        findings=[f"Efficient, from the cheapest up: {listed(result.efficient)}."],
        blocks=[Chart("cost-effectiveness", partial(figures.plane, result)), _icers(result, "", [])],
    )


def _findings(result: Comparison, context: Context) -> list[str]:
    if result.best is None:
        return ["No strategy was found that can be carried out within the constraints."]
    best, none, ranking = result[result.best], result["none"], result.cost_effectiveness
    span = context.duration(float(result.problem.horizon))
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
    findings = []
    if (constant := optimum.best_constant) and optimum.feasible and constant.objective:
        gain = (constant.objective - optimum.objective) / abs(constant.objective)
        levels = listed(
            f"{context.label(name)} at {number(value, 3)}" for name, value in constant.controls.items()
        )
        verdict = (
            f"improves on it by {percent(gain, 2)}" if gain > optimum.tolerance else "adds nothing measurable"
        )
        findings.append(f"The best constant policy is {levels}; varying the controls over time {verdict}.")
    for name, switches in optimum.switches.items():
        words = {"min": "its minimum", "max": "its maximum", "between": "a level between its bounds"}
        if 0 < len(switches) <= 4:
            steps = (f"to {words[switch.after]} at t = {number(switch.time)}" for switch in switches)
            findings.append(
                f"The control {context.label(name)} starts at {words[switches[0].before]}, "
                f"and goes {listed(steps)}."
            )
    for report in optimum.constraints:
        if report.shadow_price:
            change = "lower" if report.shadow_price > 0 else "raise"
            findings.append(
                f"The {report.kind} {_stated(report)} binds: raising it would {change} the objective by "
                f"{number(abs(report.shadow_price), 3)} for each unit, at the margin."
            )
    return findings


def _stated(report: ConstraintReport) -> str:
    return report.text + " (in total over time)" * (report.kind == "budget")


def _run_charts(runs: Mapping[str, PolicyRun], context: Context) -> list[Block]:
    return [
        Chart("controls", partial(figures.controls, runs, context), "The controls over time."),
        Chart("states", partial(figures.states, runs, context), "The epidemic under them."),
    ]


def _summary(optima: Mapping[str, Optimum]) -> Table:
    each = list(optima.values())
    columns: dict[str, list[Any]] = {
        "strategy": list(optima),
        "controls": [" ".join(optimum.active) for optimum in each],
        "objective": [optimum.objective for optimum in each],
        "cost": [optimum.cost for optimum in each],
        "infections": [optimum.infections for optimum in each],
        "best constant": [optimum.best_constant and optimum.best_constant.objective for optimum in each],
        "verified": [optimum.verified if optimum.feasible else "infeasible" for optimum in each],
    }
    caption = "Each strategy's optimum, beside the objective of its best constant policy."
    return Table("strategies", columns, caption, terminal=True, digits=6)


def _icers(ranking: Ranking, effect: str, unverified: list[str]) -> Table:
    columns: dict[str, list[Any]] = {
        "strategy": [row.strategy for row in ranking],
        "cost": [row.cost for row in ranking],
        f"{effect} averted" if effect else "effect": [row.effect for row in ranking],
        "ICER": [row.icer for row in ranking],
        "status": [row.status + (", not verified" if row.strategy in unverified else "") for row in ranking],
    }
    caption = (
        "Cost-effectiveness. The ICER is the extra cost per extra unit averted, over the efficient row above."
    )
    return Table("cost-effectiveness", columns, caption, terminal=True)


def _constraints_and_switches(optima: Mapping[str, Optimum]) -> list[Block]:
    constraints = [
        (name, _stated(report), report.violation, report.spent, report.shadow_price)
        for name, optimum in optima.items()
        for report in optimum.constraints
    ]
    switches = [
        (name, control, *switch)
        for name, optimum in optima.items()
        for control, found in optimum.switches.items()
        for switch in found
    ]
    tables = (
        ("constraints", constraints, ("strategy", "constraint", "worst violation", "spent", "shadow price"),
         "Constraints. Violations are relative; a shadow price is the objective saved by one more unit."),
        ("switches", switches, ("strategy", "control", "time", "from", "to"), "Switching times."),
    )  # fmt: skip
    return [
        Table(name, dict(zip(headings, zip(*rows, strict=True), strict=True)), caption, terminal=True)
        for name, rows, headings, caption in tables
        if rows
    ]


def _evidence(optima: Mapping[str, Optimum], context: Context) -> Details:
    each = list(optima.values())
    checks: dict[str, list[Any]] = {
        "strategy": list(optima),
        "sweep": [optimum.sweep_objective for optimum in each],
        "direct (optax)": [optimum.direct_objective for optimum in each],
        "integrated afresh": [optimum.objective for optimum in each],
        "residual": [float(f"{optimum.residual:.2g}") for optimum in each],
        "intervals": [optimum.time.size // 2 for optimum in each],
        "converged": [optimum.converged for optimum in each],
    }
    rows = [(name, *start) for name, optimum in optima.items() for start in optimum.starts]
    starts = dict(zip(("strategy", "start", "objective", "converged"), zip(*rows, strict=True), strict=True))
    return Details(
        "Method and checks",
        [
            Text(_METHOD),
            Table(
                "verification", checks, "The objective by each method, and the optimality residual.", digits=8
            ),
            Table("starts", starts, "Where each start of the sweep ended.", digits=8),
            Chart(
                "adjoints",
                partial(figures.adjoints, optima, context),
                "Adjoints: what one more unit in a compartment adds to the objective.",
            ),
            Chart(
                "convergence",
                partial(figures.convergence, optima),
                "Convergence. The residual rises at each finer mesh.",
            ),
        ],
    )


def _time_series(optima: Mapping[str, Optimum]) -> list[Block]:
    return [
        Table(f"policy-{name}", {"t": each.time, **each._columns()}, page=False)
        for name, each in optima.items()
    ]
