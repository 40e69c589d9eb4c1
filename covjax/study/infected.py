"""Which compartments are infected, read from the flows by trying them with few compartments occupied."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from covjax.model.formulation import Formulation
from covjax.model.structure import Arrow, reachable


def infer_infected(formulation: Formulation, inputs: Mapping[str, float]) -> tuple[str, ...]:
    """Those that infection enters, those that then cause it, and those on the way between the two."""
    found = _infected(formulation, inputs, _drivers(formulation, inputs, imported=False))
    if found or formulation.infected:
        return found
    return _infected(formulation, inputs, _drivers(formulation, inputs, imported=True))


def _infected(
    formulation: Formulation, inputs: Mapping[str, float], drivers: Mapping[Arrow, list[str]]
) -> tuple[str, ...]:
    """Follow the contagious flows.

    A flow is contagious if it stands still until some other compartment is occupied beside its source,
    and leads on to such a compartment. That tells infection from, say, vaccination driven by fear.
    Where the susceptibles have been eliminated it has no source, and turns negative when its target is full.
    """
    structure = formulation.structure
    contagious = [arrow for arrow in structure.arrows if arrow.source and arrow.target and drivers[arrow]]
    inflows = [arrow for arrow in structure.arrows if not arrow.source and drivers[arrow]]
    if contagious or structure.infected or formulation.new_infections:
        contagious += [arrow for arrow in inflows if arrow.infection]
    else:
        left = {arrow.source for arrow in structure.arrows}
        contagious = [a for a in inflows if a.target in left and _runs_out(formulation, inputs, a)]
    susceptible = {arrow.source for arrow in contagious if arrow.source} - {
        arrow.target for arrow in contagious
    }
    susceptible -= _carriers(structure.arrows, contagious, drivers, susceptible)
    forward, backward = defaultdict(list), defaultdict(list)
    for arrow in structure.arrows:
        if arrow.target and arrow.target not in susceptible and not (arrow.source and drivers[arrow]):
            # With no source, a flow is shed by whatever drives it.
            for origin in [arrow.source] if arrow.source else drivers[arrow]:
                forward[origin].append(arrow.target)
                backward[arrow.target].append(origin)
    while True:
        causes = set(reachable([name for arrow in contagious for name in drivers[arrow]], backward))
        kept = [arrow for arrow in contagious if arrow.target in causes]
        if kept == contagious:
            break
        contagious = kept
    entered = [arrow.target for arrow in contagious if arrow.target]
    found = (set(reachable(entered, forward)) & causes) | set(formulation.new_infections)
    if listed := list(structure.infected):
        # A strain that is left out whole is a choice: it gives the other's invasion number.
        found &= {*reachable(listed, forward), *reachable(listed, backward)}
    return tuple(name for name in structure.compartments if name in found)


def _carriers(
    arrows: Sequence[Arrow], contagious: list[Arrow], drivers: Mapping[Arrow, list[str]], sources: set[str]
) -> set[str]:
    """Those that an infection leads on to and that cause it. Contact may move them, as tracing does."""

    def carrying(starts: set[str]) -> set[str]:
        found: set[str] = set()
        for infection in (arrow for arrow in contagious if arrow.source in starts):
            onward = defaultdict(list)
            for arrow in arrows:
                if arrow.source and arrow.target and arrow.target != infection.source and not drivers[arrow]:
                    onward[arrow.source].append(arrow.target)
            found |= {*reachable([str(infection.target)], onward)} & {*drivers[infection]}
        return found

    # Where two compartments each seem to carry the other's infection, neither is believed.
    return carrying(sources - carrying(sources))


def _runs_out(formulation: Formulation, inputs: Mapping[str, float], arrow: Arrow) -> bool:
    state = {**dict.fromkeys(formulation.structure.compartments, 1e-3), str(arrow.target): 1e15}
    given = {name: np.float64(value) for name, value in {**inputs, **state, "t": 0}.items()}
    return bool(formulation.values_at(given, np)[arrow.name] < 0)


def _drivers(formulation: Formulation, inputs: Mapping[str, float], imported: bool) -> dict[Arrow, list[str]]:
    """For each flow that its source alone cannot run, the compartments that each set it going.

    If infections may be `imported` by the same flow, a compartment need only speed it up.
    """
    structure, formulas = formulation.structure, formulation.formulas
    names = structure.compartments
    uses = {name: list(formula.names) for name, formula in formulas.items()}
    order = {name: place for place, name in enumerate(formulas)}
    given = {**{name: np.float64(value) for name, value in inputs.items()}, "t": np.float64(0)}
    # Each trial fills one compartment, and the last none. Divisors may be empty, so NaN counts as still.
    # Not to 1, where `1 - I` is zero.
    trials = dict(zip(names, 0.73 * np.eye(len(names), len(names) + 1), strict=True))
    found = {}
    for arrow in structure.arrows:
        needed = reachable([arrow.name], uses)
        values: dict[str, Any] = {
            name: trials[name] if name in trials else given.get(name) for name in needed
        }
        if arrow.source:
            values[arrow.source] = np.float64(1)
        for name in sorted(filter(order.__contains__, needed), key=order.__getitem__):
            values[name] = formulas[name](values, np)
        rates = np.broadcast_to(np.nan_to_num(np.abs(values[arrow.name])), len(names) + 1)
        runs = (rates * (1 - 1e-9) > rates[-1]) & bool(rates[-1] == 0 or (imported and arrow.source))
        found[arrow] = [names[slot] for slot in np.flatnonzero(runs)]
    return found
