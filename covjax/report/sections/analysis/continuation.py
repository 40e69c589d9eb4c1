"""A continuation, described."""

from functools import partial
from typing import Any

from covjax.analysis.equilibria.branches import BifurcationPoint
from covjax.analysis.equilibria.continuation import Continuation
from covjax.control.groups import wholes
from covjax.report.blocks import Block, Chart, Context, Details, Section, Table, Text, describe
from covjax.report.figures.analysis import results as figures
from covjax.report.numbers import interval, number
from covjax.report.sections.analysis.groups import totals

_METHOD = (
    "Endemic branches are followed by pseudo-arclength steps from the equilibria that a search finds at a "
    "dozen values, so an isolated branch between them can be missed. Stability is from the Jacobian's "
    "eigenvalues. Cycles born at a Hopf point are not followed."
)
_LOST = "A branch was lost before its end, so the diagram is incomplete. Try a narrower range."


@describe.register
def _(result: Continuation, context: Context) -> Section:
    name, points = result.parameter, result.points
    span = f"As {context.label(name)} goes from {interval(result.lower, result.upper, 6)}"
    if result.rates_vary:
        span = f"With the rates held as they are {context.at(result.time)}, a{span[1:]}"
    count = {0: "no bifurcation", 1: "one bifurcation"}.get(len(points), f"{len(points)} bifurcations")
    findings = [f"{span}, {count} {'were' if len(points) > 1 else 'was'} found."]
    findings += [_sentence(point, result, context) for point in points[:8]]
    if len(result.branches) == 1:
        findings.append("No endemic equilibrium was found in this range.")
    blocks: list[Block] = [
        Chart(
            "branches",
            partial(figures.bifurcation, result, context),
            f"Equilibria as {context.mark(name)} varies.",
        ),
        Table("branches", result.columns(), page=False),
    ]
    if points:
        columns: dict[str, Any] = {
            "Kind": [point.kind for point in points],
            f"Value of {name}": [point.value for point in points],
            "R0": [point.r0 for point in points],
            **{
                f"Level of {x}": [totals(point.state)[x] for point in points]
                for x in wholes(result.infected)[:3]
            },
        }
        headings = {f"Level of {x}": context.named(x) for x in wholes(result.infected)}
        headings[f"Value of {name}"] = context.named(name)
        blocks.append(
            Table("points", columns, "Bifurcation points", terminal=True, digits=7, headings=headings)
        )
    blocks.append(Details("Method", [Text(_METHOD)]))
    warnings = [*([] if result.converged else [_LOST]), *result.notes]
    return Section("Bifurcation", findings, warnings, blocks, reached=result.converged)


def _sentence(point: BifurcationPoint, result: Continuation, context: Context) -> str:
    where = f"With {context.label(result.parameter)} at {number(point.value, context.digits + 3)}"
    if point.period is not None:
        return (
            f"{where}, a Hopf point gives rise to cycles with a period of {context.duration(point.period)}."
        )
    if point.kind == "fold":
        return f"{where}, where R0 is {number(point.r0)}, two endemic equilibria meet and vanish."
    if abs(point.r0 - 1) < 1e-6:
        held = " of the model with its rates held" * result.rates_vary
        return f"{where}, R0 is 1 and the disease-free state{held} changes stability."
    return f"{where}, two branches cross, as when another strain becomes able to invade."
