"""Whether a model makes sense: no negative compartments, people accounted for, a region it never leaves."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from covjax.analysis.equilibria.balance import stoichiometry
from covjax.analysis.equilibria.bifurcation import Bounds
from covjax.analysis.stability.evidence import ROUNDING, Check, joined, passed
from covjax.analysis.stability.region import PopulationBound, Region, growth
from covjax.analysis.system import System
from covjax.analysis.threshold.eliminated import has_susceptibles

_PER_COMPARTMENT = 256


@dataclass(frozen=True)
class Drain:
    """Flows that go on taking from `compartment` when it is empty, as at `point`."""

    compartment: str
    flows: list[str]
    point: dict[str, float]


@dataclass(frozen=True)
class Leak:
    """A control that changes the number of people: it removes them by `flows`, or adds them."""

    control: str
    removes: bool
    compartments: list[str]
    flows: list[str]


@dataclass(frozen=True)
class Population:
    """Compartments joined by flows. `balance` is the derivative of their total, as an expression."""

    compartments: list[str]
    people: bool
    conserved: bool
    entering: list[str]
    leaving: list[str]
    balance: str | None
    bound: float | None
    start: float
    invariant: Check


@dataclass(frozen=True)
class WellPosedness:
    non_negative: Check
    drains: list[Drain]
    populations: list[Population]
    leaks: list[Leak]


def check_well_posedness(
    system: System, region: Region, bounds: Bounds, shown: Mapping[Any, Any], random: np.random.Generator
) -> WellPosedness:
    """`shown` holds what the symbolic work established."""
    drains = _drains(system, region, bounds, random)
    if drains:
        causes = (f"{joined(drain.flows)} drains {drain.compartment} when it is empty" for drain in drains)
        non_negative = Check("refuted", f"A compartment can go negative: {joined(causes)}.", drains[0].point)
    else:
        controls = ", whatever the controls" if bounds else ""
        statement = f"No compartment can go negative{controls}{_between_events(system)}."
        non_negative = passed("non-negative" in shown, statement)
    states = region.sample(random, _PER_COMPARTMENT)
    populations = [
        _population(system, group, index, states, shown) for index, group in enumerate(region.groups)
    ]
    return WellPosedness(non_negative, drains, populations, _leaks(system, region, bounds, states))


def _between_events(system: System) -> str:
    return ", events aside" if system.structure.events else ""


def _drains(system: System, region: Region, bounds: Bounds, random: np.random.Generator) -> list[Drain]:
    structure, signs = system.structure, stoichiometry(system.structure)
    corners = [{name: ends[side] for name, ends in bounds.items()} for side in (0, 1)]
    settings = [{}, *corners, *({name: ends[1]} for name, ends in bounds.items())] if bounds else [{}]
    # Look beyond the bounds too, unless the start keeps the model within them.
    inside = all(system.start[g.members].sum() <= (g.bound or 0) * (1 + ROUNDING) for g in region.groups)
    factors = random.choice([1e-3, 1, 1, 1 if inside else 100], (_PER_COMPARTMENT, 1))
    states = region.sample(random, _PER_COMPARTMENT) * factors
    states = states[has_susceptibles(system, states)]
    drains: list[Drain] = []
    for slot, name in enumerate(structure.compartments if len(states) else ()):
        emptied, touching = states * (np.arange(len(signs)) != slot), np.flatnonzero(signs[slot])
        for setting in settings:
            terms = system.replace(setting).rates(emptied).flows[:, touching] * signs[slot, touching]
            falling = np.flatnonzero(terms.sum(axis=1) < -ROUNDING * np.abs(terms).sum(axis=1))
            if falling.size:
                flows = [structure.flows[flow] for flow in touching[terms[falling[0]] < 0]]
                drains.append(Drain(name, flows, {**system.named(emptied[falling[0]]), **setting}))
                break
    return drains


def _population(
    system: System, group: PopulationBound, index: int, states: np.ndarray, shown: Mapping[Any, Any]
) -> Population:
    structure = system.structure
    names = list(itertools.compress(structure.compartments, group.members))
    terms = system.rates(states).flows * (group.members @ stoichiometry(structure))
    noise = 1e-12 * np.nan_to_num(np.abs(terms)).sum(axis=1, keepdims=True)
    total = " + ".join(names if len(names) <= 8 else [*names[:3], "...", names[-1]])
    if group.bound is None:
        invariant = Check("undecided", f"No bound was found for {total}.")
    else:
        claim = f"stays at {group.bound:.6g}" if group.conserved else f"never rises above {group.bound:.6g}"
        once = "" if group.conserved else " once it is at or below that"
        invariant = passed(("invariant", index) in shown, f"{total} {claim}{once}{_between_events(system)}.")
    return Population(
        compartments=names,
        people=names[0] not in structure.not_people,
        conserved=group.conserved,
        entering=list(itertools.compress(structure.flows, np.any(terms > noise, axis=0))),
        leaving=list(itertools.compress(structure.flows, np.any(terms < -noise, axis=0))),
        balance=shown.get(("balance", index)),
        bound=group.bound,
        start=float(system.start[group.members].sum()),
        invariant=invariant,
    )


def _leaks(system: System, region: Region, bounds: Bounds, states: np.ndarray) -> list[Leak]:
    """Compare the growth of the number of people at each control's two bounds."""
    structure = system.structure
    people = sum(group.members for group in region.groups) * ~np.isin(
        structure.compartments, structure.not_people
    )
    # A flow between two compartments of people is no leak, even if one of them is a mere tally.
    moves = stoichiometry(structure)
    signs, leaks = (people @ moves) * (structure.is_people @ moves != 0), []
    middle = system.replace({name: (lower + upper) / 2 for name, (lower, upper) in bounds.items()})
    for name, (lower, upper) in bounds.items():
        low, high = middle.replace({name: lower}), middle.replace({name: upper})
        changes = np.nan_to_num((high.rates(states).flows - low.rates(states).flows) * signs)
        noise = ROUNDING * (growth(high, people, states)[1] + np.abs(changes).sum(axis=1))
        noise += 1e-14 * np.nan_to_num(np.abs(high.rates(states).flows)).max(axis=1, initial=0)
        net = changes.sum(axis=1)
        if np.any(np.abs(net) > noise):
            removes = bool(np.any(net < -noise))
            moved = np.any((-changes if removes else changes) > noise[:, None], axis=0)
            arrows = list(itertools.compress(structure.arrows, moved))
            ends = {arrow.source or arrow.target for arrow in arrows}
            places = [compartment for compartment in structure.compartments if compartment in ends]
            leaks.append(Leak(name, removes, places, [arrow.name for arrow in arrows]))
    return leaks
