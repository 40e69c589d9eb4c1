"""The tables and checks of an analysis."""

import math
from collections.abc import Mapping
from functools import partial

from covjax.analysis.equilibria.search import Equilibrium
from covjax.analysis.outbreak import ALL_INFECTED
from covjax.analysis.results import Analysis
from covjax.analysis.stability.evidence import Check
from covjax.report.blocks import Block, Chart, Context, Heading, Table, Text
from covjax.report.figures.analysis import results as figures
from covjax.report.numbers import listed, number

_MAX_POPULATIONS = 3
_BASIS = {
    "shown": "Shown symbolically",
    "supported": "Supported by sampling",
    "refuted": "Refuted",
    "undecided": "Undecided",
}


def indices(result: Analysis, context: Context) -> list[Block]:
    names = sorted(result.sensitivity, key=lambda name: -round(abs(result.sensitivity[name]), 9))
    names += [name for name in result.critical_values if name not in result.sensitivity]
    idle = [
        name
        for name in names
        if name in result.sensitivity  # a control has no index, and is listed only if it moves R0
        and not _rounded(result.sensitivity[name])
        and (name not in result.critical_values or result.values.get(name))
    ]
    names = [name for name in names if name not in idle]
    idle = [
        context.label(name) + " as a whole" * bool(result.strata and result.strata.of(name)) for name in idle
    ]
    columns: dict[str, list] = {
        "Parameter": [context.key(name) for name in names],
        "Value": [result.values.get(name) for name in names],
        "Index of R0": [_rounded(result.sensitivity.get(name)) for name in names],
        "R0 is 1 at": [result.critical_values.get(name) for name in names],
    }
    caption = f"Sensitivity of R0, and the value that alone brings it to 1{_held(result, context)}"
    table = Table(
        "indices", columns, caption, terminal=True, digits=context.digits + 1, shown=_marked(names, context)
    )
    return (
        [
            table,
            Text(
                f"R0{' at that time' * result.rates_vary} does not change with {listed(idle)}.", terminal=True
            ),
        ]
        if idle
        else [table]
    )


def _marked(names: list[str], context: Context) -> dict[str, list[str]]:
    return {"Parameter": [context.mark(name) for name in names]}


def states(result: Analysis, context: Context) -> Table:
    columns: dict[str, list] = {"Compartment": list(result.disease_free)}
    for title, equilibrium in _titled(result).items():
        verdict = {True: "stable", False: "unstable", None: "marginal"}[equilibrium.stable]
        columns[title if result.rates_vary else f"{title} ({verdict})"] = list(equilibrium.state.values())
    if all(one.kind == "endemic" for one in result.equilibria):
        columns["State used for R0"] = list(result.disease_free.values())
    summed = ", added up over the groups" * bool(result.strata)
    shown = {"Compartment": [context.named(name) for name in result.disease_free]}
    caption = f"Equilibria{summed}{_held(result, context)}"
    return Table("equilibria", columns, caption, terminal=True, digits=6, shown=shown)


def _held(result: Analysis, context: Context) -> str:
    return f", with the rates held as {context.at(result.time)}" * result.rates_vary


def routes(result: Analysis, context: Context) -> list[Block]:
    found = result.routes
    columns: dict[str, list] = {
        "Infected by": [route.source for route in found],
        "Flow": [route.flow for route in found],
        "Elasticity": [route.elasticity for route in found],
    }
    shown = {key: [context.named(name) for name in columns[key]] for key in ("Infected by", "Flow")}
    if found and found[0].r0 is not None:
        return [
            Table(
                "routes", {**columns, "Part of R0": [route.r0 for route in found]}, "R0 by route", shown=shown
            )
        ]
    caption = "Routes, over all groups" if result.strata else "R0 is not a sum over routes"
    return [Table("routes", columns, f"{caption}. Their elasticities add up to 1.", shown=shown)] * bool(
        found
    )


def other_indices(result: Analysis, context: Context) -> list[Block]:
    quantities: dict[str, tuple[str, Mapping[str, float]]] = {}
    headings: dict[str, str] = {}
    if outbreak := result.outbreak:
        quantities["peak"] = ("Peak infected", outbreak.peaks[ALL_INFECTED].sensitivity)
        quantities["infections"] = ("Total infections", outbreak.infections_sensitivity)
    if result.endemic:
        levels = result.endemic[0].sensitivity
        shown = [name for name in result.infected if name in levels][:4]
        quantities.update({f"endemic_{name}": (f"Endemic {name}", levels[name]) for name in shown})
        headings = {f"Endemic {name}": f"Endemic {context.named(name)}" for name in shown}
    names = list(
        dict.fromkeys(name for _, values in quantities.values() for name in values if _rounded(values[name]))
    )
    columns = {title: [_rounded(values.get(name)) for name in names] for title, values in quantities.values()}
    caption = "Change (%) for a 1% rise in each parameter"
    if outbreak:
        end = outbreak.time[-1]
        caption += f", over the first {context.duration(end)}"
        if outbreak.peaks[ALL_INFECTED].time >= end * (1 - 1e-9):
            caption += ". The number infected is still rising then, so this peak is only its last value"
    table = Table(
        "other_indices",
        {"Parameter": [context.key(name) for name in names], **columns},
        caption,
        digits=context.digits + 1,
        shown=_marked(names, context),
        headings=headings,
    )
    charts = [
        Chart(
            f"{key}_indices",
            partial(figures.indices, values, context, title[0].lower() + headings.get(title, title)[1:]),
            page=False,
        )
        for key, (title, values) in quantities.items()
    ]
    return [table, *charts] if names else []


def stability(result: Analysis, context: Context) -> list[Block]:
    free = result.disease_free_stability
    blocks: list[Block] = [_check(free.verdict)] if free and not free.lyapunov_weights else []
    if result.rates_vary:
        blocks.append(Heading(f"The rest is of another model{_held(result, context)}"))
    blocks.append(Text(_bifurcation(result, context)))
    titled = {title: one for title, one in _titled(result).items() if one.eigenvalues.size}
    if titled:
        blocks.append(
            Table("eigenvalues", {name: one.eigenvalues for name, one in titled.items()}, "Eigenvalues")
        )
    for title, equilibrium in titled.items():
        blocks += _local(title, equilibrium)
    if free and free.lyapunov_weights:
        terms = " + ".join(
            f"{number(weight)} {name}" for name, weight in free.lyapunov_weights.items() if weight
        )
        checks = [free.verdict, free.returns, free.at_most_linear, free.restricted, free.lyapunov]
        blocks += [Heading("Global stability of the disease-free state"), *map(_check, filter(None, checks))]
        blocks.append(
            Text(f"The linear Lyapunov function is {terms}. H1 and H2 are Castillo-Chavez's conditions.")
        )
    if endemic := result.endemic_stability:
        blocks += [
            Heading("Evidence on the endemic state"),
            _check(endemic.volterra),
            _check(endemic.convergence),
        ]
    return blocks


def well_posedness(result: Analysis, context: Context) -> list[Block]:
    blocks: list[Block] = [_check(result.well_posedness.non_negative)]
    populations = result.well_posedness.populations
    for population in populations[: _MAX_POPULATIONS if result.strata else None]:
        names = listed(map(context.named, population.compartments))
        total = f"The total of {names}{'' if population.people else ' (not people)'}"
        if population.conserved:
            balance = f"{total} is conserved."
        elif population.balance:
            balance = f"{total} changes at the rate {population.balance}."
        else:
            gains, losses = (
                listed(map(context.label, flows)) or "no flow"
                for flows in (population.entering, population.leaving)
            )
            balance = f"{total} gains by {gains}, and loses by {losses}."
        if population.bound is not None and population.start > population.bound * (1 + 1e-9):
            balance += f" It starts at {number(population.start, 6)}, outside the invariant region."
        blocks += [Text(balance), _check(population.invariant)]
    if result.strata and (others := populations[_MAX_POPULATIONS:]):
        bounded = sum(population.invariant.holds for population in others)
        blocks.append(Text(f"Of {len(others)} more such totals, {bounded} were found to be bounded."))
    return blocks


def _titled(result: Analysis) -> dict[str, Equilibrium]:
    many = len(result.endemic) > 1
    titles = [
        *(["Disease-free"] * (len(result.equilibria) - len(result.endemic))),
        *(f"Endemic {k + 1}" if many else "Endemic" for k in range(len(result.endemic))),
    ]
    return dict(zip(titles, result.equilibria, strict=False))


def _local(title: str, equilibrium: Equilibrium) -> list[Block]:
    blocks: list[Block] = []
    if equilibrium.neutral:
        count = "One eigenvalue is" if equilibrium.neutral == 1 else f"{equilibrium.neutral} eigenvalues are"
        blocks.append(
            Text(
                f"{title} state: {count.lower()} zero because a total or a level never changes, and left out."
            )
        )
    if conditions := equilibrium.routh_hurwitz:
        size = len(conditions.coefficients)
        columns = {
            "k": range(1, size + 1),
            "Coefficient": conditions.coefficients,
            "Hurwitz determinant": [*conditions.determinants, *[None] * size][:size],
        }
        verdict = "hold: every determinant is positive" if conditions.satisfied else "fail"
        blocks.append(
            Table(
                f"routh-hurwitz-{title.lower()}",
                columns,
                f"{title} state: the Routh-Hurwitz conditions {verdict}",
            )
        )  # type: ignore[arg-type]
    return blocks


def _bifurcation(result: Analysis, context: Context) -> str:
    found = result.bifurcation
    if found.direction is None:
        return found.reason or ""
    return (
        f"The bifurcation with {context.named(str(found.parameter))} at {number(found.critical_value, 6)} is "
        f"{found.direction}. The "
        f"coefficients of Castillo-Chavez and Song are a = {number(found.a)} and b = {number(found.b)}."
    )


def _check(check: Check) -> Text:
    point = listed((f"{name} = {number(value)}" for name, value in (check.point or {}).items()), 20)
    denied = check.status == "refuted"
    basis = f"See the point {point}." if denied and point else "" if denied else f"{_BASIS[check.status]}."
    return Text(f"{'Refuted. ' if denied else ''}{check.statement} {basis}".strip())


def _rounded(index: float | None) -> float | None:
    """What is zero but for rounding is shown as zero, and what is undefined is left blank."""
    if index is None or math.isnan(index):
        return None
    return 0.0 if abs(index) < 1e-13 else index
