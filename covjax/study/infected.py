"""Which compartments are infected, for a study that does not list them."""

from collections import defaultdict

import numpy as np

from covjax.model.formulation import Formulation
from covjax.model.structure import reachable


def infer_infected(formulation: Formulation) -> tuple[str, ...]:
    """Those that infection enters, those that can cause it, and those on the way between the two."""
    structure = formulation.structure
    entered = list(formulation.new_infections)
    susceptible = {arrow.source for arrow in structure.arrows if arrow.infection} - set(entered)
    others = [name for name in structure.compartments if name not in susceptible]
    # One trial for each other compartment, with only it and the susceptible ones occupied.
    occupied = {
        name: np.array([float(name in (trial, *susceptible)) for trial in others])
        for name in structure.compartments
    }
    inputs = dict.fromkeys((*formulation.parameters, *formulation.controls), np.float64(0.3))
    rates = formulation.values_at({**inputs, **occupied, "t": np.float64(0)}, np)["infections"]
    infectious = [
        name for name, rate in zip(others, np.broadcast_to(rates, len(others)), strict=True) if abs(rate) > 0
    ]
    forward, backward = defaultdict(list), defaultdict(list)
    for arrow in structure.arrows:
        if arrow.source in others and arrow.target in others:
            forward[arrow.source].append(arrow.target)
            backward[arrow.target].append(arrow.source)
    between = set(reachable(entered, forward)) & set(reachable(infectious, backward))
    return tuple(name for name in structure.compartments if name in {*entered, *infectious, *between})
