"""The analysis of a model with strata: its totals first, and then its groups."""

import dataclasses
import itertools
from collections.abc import Mapping
from functools import partial

import numpy as np

from covjax.analysis.results import Analysis
from covjax.analysis.threshold.groups import Group
from covjax.analysis.threshold.routes import TransmissionRoute
from covjax.control.groups import whole, wholes
from covjax.model.strata import Strata
from covjax.report.blocks import Block, Chart, Context, Details, Table, Text
from covjax.report.figures.analysis import groups as figures
from covjax.report.numbers import listed, percent

_MAX_CHARTS = 3
_MAX_ROWS = 12


def totals(values: Mapping[str, float]) -> dict[str, float]:
    return {name: sum(values[x] for x in group) for name, group in itertools.groupby(values, whole)}


def in_total(result: Analysis) -> Analysis:
    """The result with each compartment, route and parameter taken over all its groups."""
    strata = result.strata
    if not strata:
        return result
    routes: dict[tuple[str, str, str], float] = {}
    for route in result.routes:
        key = whole(route.flow), whole(route.source), whole(route.target)
        routes[key] = routes.get(key, 0.0) + route.elasticity
    return dataclasses.replace(
        result,
        sensitivity={
            name: index
            for name, index in result.sensitivity.items()
            if name == whole(name) or not strata.of(whole(name)) or name == result.bifurcation.parameter
        },
        routes=[
            TransmissionRoute(*key, routes[key], None) for key in sorted(routes, key=lambda key: -routes[key])
        ],
        disease_free=totals(result.disease_free),
        equilibria=[
            dataclasses.replace(
                one, state=totals(one.state), sensitivity=_of_totals(one.state, one.sensitivity)
            )
            for one in result.equilibria
        ],
        infected=wholes(result.infected),
        not_people=wholes(result.not_people),
    )


def _of_totals(state: Mapping[str, float], indices: Mapping[str, Mapping[str, float]]) -> dict:
    """The index of a total is the mean of its groups' indices, weighted by their sizes."""
    sizes, found = totals(state), dict[str, dict[str, float]]()
    for entry, row in indices.items():
        sums = found.setdefault(whole(entry), dict.fromkeys(row, 0.0))
        for name, index in row.items():
            sums[name] += index * state[entry] / sizes[whole(entry)]
    return found


def finding(result: Analysis) -> str:
    """The groups of each stratum that transmit most."""
    parts = []
    for stratum, groups in result.groups.by_stratum.items() if result.groups else ():
        ranked = sorted(groups, key=lambda label: -groups[label].elasticity)
        if groups[ranked[0]].elasticity < 1.02 / len(groups):
            parts.append(f"by {stratum}, all groups alike")
            continue
        top = ranked[: min(3, len(ranked) - 1)]
        parts.append(f"by {stratum}, " + listed(f"{x} ({percent(groups[x].elasticity, 2)})" for x in top))
    return f"The largest shares of transmission are: {'; '.join(parts)}." if parts else ""


def blocks(result: Analysis, context: Context) -> list[Block]:
    if not result.strata:
        return []
    found: list[Block] = []
    if (groups := result.groups) and groups.by_stratum:
        caption = "Who drives transmission. Making a group 1% less susceptible lowers R0 by its share of 1%."
        found.append(Chart("groups", partial(figures.drivers, groups.by_stratum), caption))
        rows = [
            (stratum, label, group)
            for stratum, labels in groups.by_stratum.items()
            for label, group in labels.items()
        ]
        names = {"Stratum": [row[0] for row in rows], "Group": [row[1] for row in rows]}
        found.append(Table("strata", {**names, **_shares([row[2] for row in rows])}, page=False))
    details = _entry_indices(result, result.strata, context)
    if groups:
        ranked = sorted(groups.entries, key=lambda name: -groups.entries[name].elasticity)
        columns = {"New cases in": ranked, **_shares([groups.entries[name] for name in ranked])}
        top = {heading: column[:_MAX_ROWS] for heading, column in columns.items()}
        shown = {"New cases in": [context.named(name) for name in top["New cases in"]]}
        caption = "The groups that transmit most"
        found.append(Table("top_groups", top, caption, terminal=True, digits=3, shown=shown))
        details.append(Table("groups", columns, page=False))
    states = {f"Endemic {k}": one.state.values() for k, one in enumerate(result.endemic, 1)}
    free = {"Compartment": list(result.disease_free), "Disease-free": result.disease_free.values()}
    details.append(Table("equilibria_by_group", {**free, **states}, page=False))
    return [*found, Details("Indices by group", details)]


def _shares(groups: list[Group]) -> dict[str, list]:
    return {
        "Share of transmission": [group.elasticity for group in groups],
        "Share of early cases": [group.infections for group in groups],
        "Infected by one case": [group.secondary_cases for group in groups],
    }


def _entry_indices(result: Analysis, strata: Strata, context: Context) -> list[Block]:
    entries = {name: strata.entries(name) for name in strata.by if name in result.sensitivity}
    arrays = {name: np.array([result.sensitivity[x] for x in entries[name]]) for name in entries}
    moving = [name for name in arrays if np.abs(arrays[name]).max() > 1e-12]
    moving.sort(key=lambda name: -round(float(np.abs(arrays[name]).sum()), 9))
    if not moving:
        return [Text("No parameter that differs by group moves R0.")]
    charts: list[Block] = [
        Chart(
            f"indices_{name}",
            partial(
                figures.entry_indices,
                context.label(name),
                arrays[name].reshape(strata.shape(strata.of(name))),
                strata.of(name),
                strata,
            ),
            f"Change in R0 (%) for a 1% rise in each entry of {context.mark(name)}.",
            page=rank < _MAX_CHARTS,
        )
        for rank, name in enumerate(moving)
    ]
    names = sorted((x for name in moving for x in entries[name]), key=lambda x: -abs(result.sensitivity[x]))
    columns: dict[str, list] = {
        "Entry": names,
        "Value": [result.values.get(name) for name in names],
        "Index of R0": [result.sensitivity[name] for name in names],
    }
    top = {heading: column[:_MAX_ROWS] for heading, column in columns.items()}
    caption = "The entries that move R0 most. The index of a whole array is the sum of its entries'"
    shown = {"Entry": [context.named(name) for name in top["Entry"]]}
    return [
        *charts,
        Table("top_entries", top, caption, shown=shown),
        Table("entry_indices", columns, page=False),
    ]
