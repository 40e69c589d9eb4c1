"""Stochastic runs, described."""

from functools import partial
from typing import Any

from covjax.report.blocks import Block, Chart, Context, Details, Fact, Section, Table, Text, describe
from covjax.report.figures import stochastic as figures
from covjax.report.numbers import number, people, percent, with_error
from covjax.stochastic.measures import EXTINCTION, SIZE
from covjax.stochastic.results import Ensemble
from covjax.stochastic.tally import MonteCarloEstimate, proportion

_TITLE = "Chance"
_METHODS = {
    "exact": "Every move is drawn, by Gillespie's method, with thinning where rates vary between moves.",
    "leap": "Moves are drawn in Poisson batches, by the weak trapezoidal leap. That has a bias, which the "
    "errors leave out: repeat with a smaller --leap-size to check it.",
}
_ERRORS = (
    "A figure after ± is a Monte Carlo standard error, which four times the runs would halve. Parameters are "
    "the same in every run, so the spread is that of chance alone. Means and chances use all the runs, "
    "quantiles of measures up to 100,000, and bands up to 4,096."
)


@describe.register
def _(result: Ensemble, context: Context) -> Section:
    how = "exact" if result.method == "exact" else "by leaps"
    method = f"The {result.runs:,} runs are {how}, {result.reason}. {result._policy}".strip()
    if result.failed == result.runs:
        return Section(_TITLE, ["No run reached the horizon.", method], reached=False)
    kinds = [
        kind for kind in ("major", "minor") if result.summary.get(kind, {}).get(SIZE, {}).get("runs")
    ] or ["all"]
    blocks: list[Block] = []
    for kind in kinds:
        among = "the runs" if kind == "all" else f"the {kind} outbreaks"
        caption = f"The median of {among}, and the bands that hold the middle 50% and 95% at each time."
        name = "bands" if kind == kinds[0] else kind
        blocks.append(Chart(name, partial(figures.bands, result, context, kind), caption))
    has_cases = bool(result.peak)
    if has_cases:
        caption = "Final size, peak and time of extinction, run by run."
        blocks.append(Chart("distributions", partial(figures.distributions, result, context, kinds), caption))
    blocks += [_measures(result, kind, context) for kind in kinds]
    means: dict[str, Any] = {"t": result.time}
    for name, mean in result.mean.items():
        means |= {
            f"mean:{name}": mean.value,
            f"error:{name}": mean.error,
            f"deterministic:{name}": result.deterministic[name],
        }
    blocks += [
        Table("mean", means, page=False),
        Details("Method", [Text(_METHODS[result.method]), Text(_ERRORS)]),
    ]
    findings, facts = [], []
    if chance := result.outbreak_probability:
        size = f"more than {number(result.major_threshold)} new infections"
        findings.append(f"The chance of a major outbreak, with {size}, is {_chance(chance)}.")
        facts.append(Fact("Chance of a major outbreak", _chance(chance), size))
    findings += [_size(result, kind) for kind in kinds if has_cases]
    findings += [_extinction(result, context)] if has_cases else []
    findings += [f"The chance of breaking {text} is {_chance(one)}." for text, one in result.limits.items()]
    findings += [method + (f" They are in {result.file}." if result.file else "")]
    return Section(_TITLE, findings, blocks=blocks, facts=facts)


def _chance(estimate: MonteCarloEstimate) -> str:
    return f"{percent(estimate.value, 2 if estimate.error > 0.005 else 3)} ± {percent(estimate.error, 2)}"


def _size(result: Ensemble, kind: str) -> str:
    size, peak = (result.summary[kind][str(name)]["quantiles"] for name in (SIZE, result.peak))
    subject = "run" if kind == "all" else f"{kind} outbreak"
    return (
        f"A typical {subject} has {people(size[0.5].value)} new infections "
        f"(95% have {people(size[0.025].value)} to {people(size[0.975].value)}), with at most "
        f"{people(peak[0.5].value)} infected at once."
    )


def _extinction(result: Ensemble, context: Context) -> str:
    ended = result.summary["all"][EXTINCTION]["runs"]
    chance = _chance(proportion(ended, result.runs - result.failed))
    sentence = f"The chance that no one is infected after {context.duration(result.time[-1])} is {chance}."
    medians = [
        f"{context.duration(one[EXTINCTION]['quantiles'][0.5].value)}"
        + (f" in {kind} outbreaks" * (kind != "all"))
        for kind, one in result.summary.items()
        if one[EXTINCTION]["runs"] and (kind != "all" or len(result.summary) == 1)
    ]
    return sentence + f" Where infection ends, it typically takes {', and '.join(medians)}." * bool(medians)


def _measures(result: Ensemble, kind: str, context: Context) -> Table:
    rows = {name: one for name, one in result.summary[kind].items() if one["runs"]}
    columns: dict[str, Any] = {"Measure": list(rows)}
    peak = str(result.peak)
    usual = {
        SIZE: "new infections",
        peak: "most infected at once",
        peak.replace("peak", "peak_time", 1): "time of that peak",
        EXTINCTION: "time of extinction",
    }
    shown = {"Measure": [f"{usual[x]} ({x})" if x in usual else context.named(x) for x in rows]}
    for heading, level in (("Mean", None), ("2.5%", 0.025), ("Median", 0.5), ("97.5%", 0.975)):
        estimates = [one["quantiles"][level] if level else one["mean"] for one in rows.values()]
        columns[heading] = [f"{number(value)} ± {number(error, 2)}" for value, error in estimates]
        shown[heading] = [with_error(*one) for one in estimates]
    count = result.summary[kind][SIZE]["runs"]
    caption = f"{'All' if kind == 'all' else f'{kind.title()} outbreaks:'} {count:,} runs"
    return Table(f"{kind}_measures", columns, caption, terminal=True, shown=shown)
