"""A decision under uncertainty, described."""

from functools import partial
from typing import Any

from covjax.report.blocks import Block, Chart, Context, Details, Section, Table, Text, describe
from covjax.report.figures.sweeps import acceptability as figures
from covjax.report.numbers import Numeral, estimate, listed, percent, rounded
from covjax.report.sections.control.wording import called, effect_units, with_cost_unit
from covjax.sweeps.acceptability import Decision, spread

_METHOD = (
    "Each strategy's policy is found at the best estimate, then followed unchanged in {draws:,} plausible "
    "models. The policy that is best on average minimises the mean objective over {few} of them, one from "
    "each equal band of the objective, and is then followed in all. Only the values listed here are "
    "uncertain: the others, and the form of the model, are taken as known."
)


@describe.register
def _(result: Decision, context: Context) -> Section:
    policy = result.average_policy
    warnings = [f"The policy that is best on average: {text}" for text in policy.warnings]
    if not result.comparison.verified:
        warnings.append("Some of the policies followed here are not verified at the best estimate.")
    if result.failed:
        warnings.append(f"{result.failed} of the plausible models could not be solved, and are left out.")
    curves = result.acceptability()
    curve_columns = {
        "willingness to pay": curves.willingness_to_pay,
        **{f"strategy {name}": shares for name, shares in curves.probability.items()},
        "value of information": curves.value_of_information,
    }
    sources = {"value": list(result.sources), "drawn from": list(result.sources.values())}
    blocks: list[Block] = [
        Chart(
            "acceptability",
            partial(figures.strategies, result, context),
            "Left: each strategy's cost and effect in each plausible model. Right: acceptability curves, the "
            "share of those models in which a strategy is the best buy at each price.",
        ),
        _spread_table(result, context),
        Chart(
            "policy",
            partial(figures.policies, result, context),
            f"Strategy {called(result.strategy)}: the policy best on average, and that of the best estimate.",
        ),
        Table("acceptability", curve_columns, page=False),
        Details(
            "Method",
            [
                Text(_METHOD.format(draws=result.draws + result.failed, few=result.policy_draws)),
                Table(
                    "sources",
                    sources,
                    "The uncertain values",
                    shown={"value": [context.named(x) for x in result.sources]},
                ),
            ],
        ),
    ]
    reached = result.verified and not result.failed
    return Section(
        "Decisions under uncertainty", _findings(result, context), warnings, blocks, reached=reached
    )


def _findings(result: Decision, context: Context) -> list[str]:
    winner, share = max(result.probability_best.items(), key=lambda pair: pair[1])
    own, effect = result.strategies[result.strategy], spread(result.strategies[result.strategy].effect)
    name = "doing nothing more" if winner == "none" else f"strategy {called(winner)}"
    uncertain = listed(map(context.label, result.sources), 5)
    mean, lower, upper = estimate(effect.value, effect.lower, effect.upper)
    units = effect_units(result.comparison.effect, context)
    feasible = result.feasible_share(result.strategies[winner])
    caveat = (
        "" if feasible > 0.975 else f" But it meets the constraints in only {percent(feasible, 2)} of them."
    )
    findings = [
        f"Allowing for uncertainty in {uncertain}, {name} has the lowest total of burden and "
        f"cost in {percent(share, 2)} of {result.draws:,} plausible models.{caveat}",
        f"Strategy {called(result.strategy)} averts {mean} {units} on average "
        f"(95% range {lower} to {upper}).",
    ]
    policy = "The policy that is best on average" + (
        "" if result.average_policy.verified else " (not verified)"
    )
    gain, size = result.gain, abs(float(own.objective.mean()))
    noise = result.average_policy.tolerance * size
    if gain.lower > noise or gain.upper < -noise:
        change = f"{percent(abs(gain.value) / size, 2)} {'lower' if gain.value > 0 else 'higher'}"
        findings.append(f"{policy} has a mean total {change} than the policy of the best estimate.")
    else:
        findings.append(f"{policy} does no clearly better than the policy of the best estimate.")
    if _is_constrained(result):
        findings.append(
            f"It meets the limits and budgets in {percent(result.feasible_share(result.average), 2)} of the "
            f"models, and the policy of the best estimate in {percent(result.feasible_share(own), 2)}."
        )
    return findings


def _spread_table(result: Decision, context: Context) -> Table:
    """A reader sees each mean and its range in one cell, and no range where all the models agree."""
    columns = _spreads(result)
    shown: dict[str, Any] = {"objective": [rounded(value) for value in columns["objective"]]}
    for key in ("cost", "effect"):
        rows = zip(columns[key], columns[f"{key} lower"], columns[f"{key} upper"], strict=True)
        cells = [
            rounded(row[0])
            if rounded(row[1]) == rounded(row[2])
            else Numeral("{} ({} to {})".format(*estimate(*row)))
            for row in rows
        ]
        shown |= {key: cells, f"{key} lower": None, f"{key} upper": None}
    for key in columns.keys() & {"share best", "share feasible"}:
        shown[key] = [Numeral(percent(share, 2)) for share in columns[key]]
    headings = {"effect": f"{context.label(result.comparison.effect)} averted"}
    caption = with_cost_unit("Means, and the ranges that hold 95% of the models.", context)
    return Table("spread", columns, caption, terminal=True, shown=shown, headings=headings)


def _spreads(result: Decision) -> dict[str, list[Any]]:
    rows = {**result.strategies, f"{result.strategy}, best on average": result.average}
    columns: dict[str, list[Any]] = {"strategy": list(rows)}
    for key in ("cost", "effect"):
        spreads = [spread(getattr(each, key)) for each in rows.values()]
        for position, heading in enumerate((key, f"{key} lower", f"{key} upper")):
            columns[heading] = [each[position] for each in spreads]
    columns["objective"] = [float(each.objective.mean()) for each in rows.values()]
    columns["share best"] = [*(result.probability_best.get(name, 0.0) for name in result.strategies), None]
    if _is_constrained(result):
        columns["share feasible"] = [result.feasible_share(each) for each in rows.values()]
    return columns


def _is_constrained(result: Decision) -> bool:
    return bool(result.comparison.problem.constraints)
