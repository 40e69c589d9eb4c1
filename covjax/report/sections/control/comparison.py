"""Optimal controls and their ranking, in words, tables and figures."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from covjax.control.comparison import Comparison
from covjax.control.cost_effectiveness import Ranking
from covjax.control.results import Optimum, PolicyRun
from covjax.report.blocks import Block, Chart, Context, Fact, Section, Text, describe
from covjax.report.figures.control import runs as figures
from covjax.report.figures.control.ranking import plane
from covjax.report.numbers import listed, number
from covjax.report.sections.control import findings, groups, tables
from covjax.report.sections.control.wording import called, controls_of

_FROM_THE_END = 'To plan from the end of the data instead, set control_from = "end" in [fit].'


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
        blocks += [tables.summary(optima, context), *tables.constraints_and_switches(optima, context)]
    if result.policies:
        has_objective = any(run.objective for run in runs.values())
        blocks.append(
            tables.policies(
                {"none": result["none"], **result.policies}, context, with_objective=has_objective
            )
        )
    has_costs = any(row.cost for row in ranking)
    if len(ranking.rows) > 1 and (optimises or has_costs):
        # With no costs there is nothing to weigh, so only `plot` draws the plane.
        draw = partial(plane, ranking, context, effect=effect, unverified=unverified)
        blocks += [
            Chart("cost-effectiveness", draw, "The cost-effectiveness plane.", page=has_costs),
            tables.icers(ranking, effect, unverified, context),
        ]
    looks_back = context.data_end > context.start_time
    advice = [_FROM_THE_END] * (looks_back and optimises)
    blocks += [Text(f"Note: {text}", terminal=True, page=False) for text in advice]
    facts = []
    if best is not None and optimises:
        note = controls_of(optima[best].active, context) or "every control at its baseline"
        # A strategy that cannot meet the constraints casts no doubt on one that does.
        stands = optima[best].verified and not any(optima[name].feasible for name in unverified)
        facts.append(Fact("Best strategy found", best, note, stands))
        if optima[best].active:
            averted = ranking[best].effect
            note = f"by {called(best)}, over {findings.span_of(optima[best], context)}"
            note += " from the start of the data" * looks_back
            words = context.label(effect)
            facts.append(
                Fact(f"{words[:1].upper()}{words[1:]} averted", context.people(averted), note, stands)
            )
    return Section(
        "Optimal control" if optimises else "Policies",
        findings=[
            *(findings.of_strategies(result, context) if optimises else []),
            *findings.of_policies(result, context, optimises=optimises),
        ],
        warnings=[
            f"{'Strategy' if name in optima else 'Policy'} {name}: {warning}"
            for name, run in runs.items()
            for warning in run.warnings
        ],
        blocks=[
            *blocks,
            *([tables.evidence(optima, context, advice)] if optimises else []),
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
            *findings.of_optimum(result, context),
        ],
        warnings=result.warnings,
        blocks=[
            *_run_charts(optima, context, "the optimum"),
            tables.summary(optima, context),
            *tables.constraints_and_switches(optima, context),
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
        findings=[f"Efficient, from the cheapest up: {listed(map(called, result.efficient))}."],
        blocks=[
            Chart("cost-effectiveness", partial(plane, result, context)),
            tables.icers(result, "", [], context),
        ],
    )


def _run_charts(runs: Mapping[str, PolicyRun], context: Context, whose: str) -> list[Block]:
    charts: list[Block] = [
        Chart("controls", partial(figures.controls, runs, context), f"The controls of {whose}."),
        Chart("states", partial(figures.states, runs, context), f"The epidemic under {whose}."),
    ]
    charts += groups.allocations(runs, context)
    return charts if next(iter(runs.values())).controls else charts[1:]
