"""Which flows are new infections, where a model does not say. The rates are tried at a few states."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from covjax.model.structure import Arrow, Structure, reachable

# From a time and rows of states to rows of flows, with every parameter at an ordinary positive value.
Probe = Callable[[float, np.ndarray], np.ndarray]
_TIMES = (0.0, 0.37, 17.3, 233.9, 1e5 + 0.7)
_CROWD = 1e15


def mark_infections(structure: Structure, probe: Probe, driven: Collection[str] = ()) -> tuple[Arrow, ...]:
    """The arrows, with these marked among those that enter `infected` at a rate that the infected drive:

    1. A flow from an uninfected compartment.
    2. A flow from no compartment that needs susceptibles, whether they are a compartment or have been
       eliminated, as in `beta*I*(1 - I)`. Shedding needs none.
    3. Where that leaves a cycle of transmission with no mark, as in a linearised model, enough flows from
       no compartment to break it, those into people first.

    `driven` names flows known to depend on the infected, though perhaps only at times that are not tried.
    """
    with np.errstate(all="ignore"):
        trials = _Trials(structure, probe)
    entering = [a for a in structure.arrows if a.target in structure.infected]
    entering = [a for a in entering if a.source not in structure.infected]
    marked = {a for a in entering if a.source and (a.name in driven or trials.drivers[a])}
    inflows = [a for a in entering if not a.source and trials.drivers[a]]
    # A pathogen's logistic growth looks like an infection with the susceptibles eliminated.
    shed = {a.target for a in inflows if {*trials.drivers[a]} - {a.target} and not trials.runs_out[a]}
    marked |= {a for a in inflows if trials.needs_healthy[a] or (trials.runs_out[a] and a.target not in shed)}

    def on_cycles(arrow: Arrow, among: Sequence[Arrow]) -> list[Arrow]:
        """The arrows that share a cycle with this one."""
        forward, backward = defaultdict(list), defaultdict(list)
        for other in among:
            for driver in trials.drivers[other]:
                forward[driver].append(str(other.target))
                backward[str(other.target)].append(driver)
        loop = {*reachable([str(arrow.target)], forward)} & {*reachable([str(arrow.target)], backward)}
        return [other for other in among if other.target in loop and loop & {*trials.drivers[other]}]

    everything = [a for a in structure.arrows if a.target in structure.infected]
    open_ = [a for a in inflows if not marked.intersection(on_cycles(a, everything)) and a not in marked]
    for arrow in sorted(open_, key=lambda a: (a.target in structure.not_people, trials.linear[a])):
        if arrow in on_cycles(arrow, [a for a in everything if a not in marked]):
            marked.add(arrow)
    return tuple(arrow._replace(infection=arrow in marked) for arrow in structure.arrows)


class _Trials:
    """How each flow answers changes in the state."""

    def __init__(self, structure: Structure, probe: Probe) -> None:
        names, arrows = structure.compartments, structure.arrows
        infected, slots = np.isin(names, structure.infected), structure.infected_slots
        few = np.linspace(1, 2, len(names)) * 1e-3 / len(names)
        one = np.eye(len(names))[slots]

        def rates(states: np.ndarray) -> np.ndarray:
            return np.stack([probe(time, np.atleast_2d(states)) for time in _TIMES])

        def by_arrow(found: Any) -> dict[Arrow, bool]:
            return dict(zip(arrows, found.any(axis=(0, 1)).tolist(), strict=True))

        def above(high: np.ndarray, low: np.ndarray) -> np.ndarray:
            return high - low > 1e-9 * np.abs(low)

        usual, idle = rates(few), rates(few * ~infected)
        drives: Any = above(rates(few * (~infected + one)), idle).any(axis=0)
        self.drivers = {
            arrow: [names[slots[row]] for row in np.flatnonzero(drives[:, column])]
            for column, arrow in enumerate(arrows)
        }
        self.needs_healthy = by_arrow(
            above(rates(few * (1 + ~infected)) - rates(2 * few * ~infected), usual - idle)
        )
        self.linear = by_arrow(
            np.isclose(rates(few * (1 + infected)) - usual, usual - idle, 1e-9, 0) & (usual > 0)
        )
        # Its target is crowded, and the other infected far more so, so that what they drive gives the sign.
        negative: Any = (rates(np.where(one, _CROWD, np.where(infected, _CROWD**3, few))) < 0).any(axis=0)
        self.runs_out = {
            arrow: bool(negative[structure.infected.index(arrow.target), column])
            for column, arrow in enumerate(arrows)
            if arrow.target in structure.infected
        }
