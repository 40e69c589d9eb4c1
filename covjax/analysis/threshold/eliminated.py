"""Susceptibles that are no compartment, but what the others leave of a total, as in `beta*I*(N - I - R)`."""

from typing import NamedTuple

import numpy as np

from covjax.analysis.equilibria.bifurcation import root_between
from covjax.analysis.system import System

_SIZES = np.geomspace(1e-9, 1e15, 97)


class Pool(NamedTuple):
    """Compartments whose total leaves no one susceptible when it reaches `capacity`."""

    members: np.ndarray  # a mask
    capacity: float


def find_pools(system: System) -> list[Pool]:
    """One for each flow of new infections that has no source, and turns negative as its target fills."""
    arrows, pools = system.structure.arrows, list[Pool]()
    for column in _inflows(system):
        target = np.isin(system.structure.compartments, [str(arrows[column].target)])
        pools += filter(None, [_pool(system, column, target)])
    return pools


def has_susceptibles(system: System, states: np.ndarray) -> np.ndarray:
    """False for each state that leaves fewer than none."""
    columns = _inflows(system)
    return (
        ~np.any(system.rates(states).flows[:, columns] < 0, axis=1) if columns else np.ones(len(states), bool)
    )


def _inflows(system: System) -> list[int]:
    return [k for k, arrow in enumerate(system.structure.arrows) if arrow.infection and not arrow.source]


def _pool(system: System, column: int, target: np.ndarray) -> Pool | None:
    healthy = np.where(system.infected, 1e-30, system.constraints.anchor)

    def rate(states: np.ndarray) -> np.ndarray:
        return system.rates(np.atleast_2d(states)).flows[:, column]

    members = rate(healthy + 1e30 * np.eye(target.size)) < 0
    others = np.where(members, 1e-30, healthy)
    full = np.argmax(rate(others + _SIZES[:, None] * target) < 0)
    if not (full and (members & target).any()):
        return None
    capacity = root_between(lambda size: rate(others + size * target)[0], *_SIZES[full - 1 : full + 1])
    return Pool(members, float(f"{capacity:.13g}")) if np.isfinite(capacity) else None
