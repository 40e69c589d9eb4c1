"""A sweep, described."""

import math
from functools import partial
from typing import Any

from covjax.analysis.threshold.first_guess import prior_immunity_notes
from covjax.analysis.threshold.schedule import lasting_events
from covjax.analysis.threshold.variation import names_in_rates, varying_parameters
from covjax.model.base import Model
from covjax.report.blocks import Block, Chart, Context, Details, Section, Table, Text, describe
from covjax.report.figures.sweeps import results as figures
from covjax.report.numbers import estimate, listed, number, percent
from covjax.sweeps.results import Sweep
from covjax.sweeps.sensitivity import Index
from covjax.sweeps.status import MEANINGS

_DESIGNS = {
    "grid": "on a grid",
    "lhs": "in a Latin hypercube",
    "sobol": "in a Sobol sequence",
    "saltelli": "in Saltelli's design",
    "draws": "as in the table of draws",
}
_METHOD = (
    "Each run has its own steps and error test, so no result depends on another run. Trajectories are "
    "integrated by DOP853, or by Rodas5P where they prove stiff, to a relative error of {} in each step. A "
    "peak is integrated to, not read off a grid of times."
)
_PRCC = (
    "Partial rank correlations (PRCC), with 95% intervals. Near 1 or -1, the measure rises or falls steadily "
    "with that name. An effect that turns round within the range can show as 0."
)
_SOBOL = (
    "Sobol indices, with 95% intervals: the share of the variance that each name causes alone (first order), "
    "and with its interactions (total)."
)


@describe.register
def _(result: Sweep, context: Context) -> Section:
    varied = listed(map(context.label, result.varied))
    findings = [f"{result.runs:,} runs varied {varied} {_DESIGNS[result.design]}."]
    if result.reused:
        findings.append(f"{result.reused:,} of them had been written by an earlier attempt.")
    low, mean, high = zip(*result.summary.values(), strict=True)
    extents = {"measure": result.measures, "least": low, "mean": mean, "greatest": high}
    shown = {"measure": [context.named(name) for name in result.measures]}
    blocks: list[Block] = [
        Table("measures", extents, "Each measure over the runs", terminal=True, shown=shown)
    ]
    if result.design == "grid":
        blocks.append(
            Chart("grid", partial(figures.grid, result, context), figures.grid_caption(result, context))
        )
    else:
        blocks += _sensitivity(result, findings, context)
        caption = "Each measure against each varied name, in a sample of the runs."
        blocks.append(Chart("scatter", partial(figures.scatter, result, context), caption, page=False))
    if result.file:
        blocks.append(Text(f"Every run is in {result.file}.", terminal=True))
    blocks.append(Details("Method", [Text(_METHOD.format(number(result._plan.tolerance)))]))
    warnings = [
        f"{count:,} of {result.runs:,} runs have the status {status}: {MEANINGS[status]}."
        for status, count in result.statuses.items()
        if status != "ok"
    ]
    if cause := result._why_negative():
        warnings.append(cause)
    if result.failed > result.statuses.get("negative", 0):
        warnings.append("The values that those runs lack are left out of every summary and index.")
    if any(name == "r0" or name.startswith("endemic:") for name in result.measures):
        warnings += _left_out(result._plan.model)
    return Section("Sweep", findings, warnings, blocks, reached=not result.failed)


def _left_out(model: Model) -> list[str]:
    """What R0 and the equilibria do not see."""
    varies = "t" in names_in_rates(model) or varying_parameters(model) or lasting_events(model)
    held = "R0 and endemic levels are those of the rates at time 0. They leave out events and later changes."
    return [held] * bool(varies) + prior_immunity_notes(model)


def _sensitivity(result: Sweep, findings: list[str], context: Context) -> list[Block]:
    is_sobol = result.design == "saltelli"
    found = {
        measure: result.sobol_indices(measure) if is_sobol else {"PRCC": result.prcc(measure)}
        for measure in result.measures
    }
    columns: dict[str, list[Any]] = {"measure": [], "varied": []}
    for measure, kinds in found.items():
        columns["measure"] += [measure] * len(result.varied)
        columns["varied"] += result.varied
        for kind, indices in kinds.items():
            for position, heading in enumerate((kind, f"{kind} lower", f"{kind} upper")):
                columns.setdefault(heading, []).extend(index[position] for index in indices.values())
        if len(result.varied) > 1:
            findings += _strongest(measure, kinds["total" if is_sobol else "PRCC"], is_sobol, context)
    shown = {key: [context.named(name) for name in columns[key]] for key in ("measure", "varied")}
    name, caption = ("sobol", _SOBOL) if is_sobol else ("prcc", _PRCC)
    return [
        Chart(name, partial(figures.indices, found, context), caption),
        Table(name, columns, caption.partition(",")[0], terminal=True, digits=3, shown=shown),
    ]


def _strongest(measure: str, indices: dict[str, Index], is_sobol: bool, context: Context) -> list[str]:
    known = {name: index for name, index in indices.items() if not math.isnan(index.value)}
    if not known:
        return []
    name, index = max(known.items(), key=lambda pair: abs(pair[1].value))
    name = context.label(name)
    if (words := context.label(measure)) != measure:
        measure = words[0].upper() + words[1:]
    if is_sobol:
        share = percent(min(index.value, 1), 2)
        return [f"{measure} depends most on {name}, which has a part in {share} of its variance."]
    if index.lower <= 0 <= index.upper:
        return [f"{measure} shows no steady rise or fall with any of the names."]
    value, lower, upper = estimate(index.value, index.lower, index.upper)
    return [
        f"{measure} {'rises' if index.value > 0 else 'falls'} most steadily with {name} "
        f"(PRCC {value}, 95% interval {lower} to {upper})."
    ]
