"""The populations of a model, the bound on each one's total, and random states within those bounds."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from covjax.analysis.equilibria.balance import stoichiometry
from covjax.analysis.stability.evidence import ROUNDING, SAMPLES
from covjax.analysis.system import System
from covjax.analysis.threshold.eliminated import find_pools
from covjax.model.structure import Structure, reachable


@dataclass(frozen=True)
class PopulationBound:
    """Compartments that add up to one total, which stays at or below `bound` if there is one."""

    members: np.ndarray  # a mask
    size: float  # a typical total
    bound: float | None = None
    conserved: bool = False


@dataclass(frozen=True)
class Region:
    groups: tuple[PopulationBound, ...]
    centre: np.ndarray  # the disease-free state

    def sample(
        self,
        random: np.random.Generator,
        count: int = SAMPLES,
        *,
        empty: np.ndarray | None = None,
        full: PopulationBound | None = None,
    ) -> np.ndarray:
        """States from the middle, faces and corners, with nobody in `empty`, and `full` at its bound."""
        states = np.zeros((count, self.centre.size))
        for group in self.groups:
            shape = random.choice([0.05, 0.3, 1.0], (count, 1))
            shares = (random.gamma(shape, size=states.shape) + 1e-12) * group.members
            shares = shares if empty is None else shares * ~empty
            shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
            if group.bound is None:
                totals = group.size * 10 ** random.uniform(-2, 2, (count, 1))
            elif group.conserved or group is full:
                totals = np.full((count, 1), group.bound)
            else:
                totals = group.bound * np.minimum(random.uniform(0, 1.5, (count, 1)), 1)
            states += shares * totals
        if empty is None and full is None:
            near = 10 ** random.uniform(-6, 0, (count // 4, 1))
            states[: count // 4] = near * states[: count // 4] + (1 - near) * self.centre
        return states


def find_region(system: System, random: np.random.Generator) -> Region:
    """Bound each total by its capacity or disease-free value, or else its inflow over its slowest outflow."""
    centre, acting = np.asarray(system.constraints.anchor), system.constraints.acting
    names, pools = np.array(system.structure.compartments), find_pools(system)
    masks = [np.isin(names, one) for one in connected(system.structure, [names[p.members] for p in pools])]
    masks = [mask for mask in masks if (mask & acting).any()]
    capacities = [max((p.capacity for p in pools if (p.members & mask).any()), default=0.0) for mask in masks]
    groups = [
        PopulationBound(mask, capacity or _size(mask, centre, system.start), capacity or None)
        for mask, capacity in zip(masks, capacities, strict=True)
    ]
    states = Region(tuple(groups), centre).sample(random)
    for index, group in enumerate(groups):
        change, gross = growth(system, group.members, states)
        if not np.any(np.abs(change) > 1e-12 * gross):
            groups[index] = replace(group, bound=float(centre[group.members].sum()), conserved=True)
            continue
        # Deaths so far are no part of the living population.
        group = groups[index] = replace(group, members=group.members & acting, bound=None)
        usual = capacities[index] or centre[group.members].sum()
        for bound in (usual, _linear_bound(system, group, groups, states[-1])):
            trial = replace(group, bound=float(bound))
            region = Region((*groups[:index], trial, *groups[index + 1 :]), centre)
            if 0 < bound < np.inf:
                change, gross = growth(system, group.members, region.sample(random, full=trial))
                if not np.any(change > ROUNDING * gross):
                    groups[index] = trial
                    break
    return Region(tuple(groups), centre)


def growth(system: System, members: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The derivative of a total, and the sum of the sizes of its terms. Flows within it are left out."""
    signs = members @ stoichiometry(system.structure)
    terms = system.rates(states).flows[:, signs != 0] * signs[signs != 0]
    return terms.sum(axis=1), np.abs(terms).sum(axis=1)


def _linear_bound(
    system: System, group: PopulationBound, groups: list[PopulationBound], state: np.ndarray
) -> float:
    signs = group.members @ stoichiometry(system.structure)
    slopes = signs[signs != 0] @ system.jacobians(state).flows[signs != 0]
    inflow = growth(system, group.members, 0 * state[None])[0][0]
    for other in groups:
        steepest = slopes[other.members].max()
        if other is not group and steepest > 0:
            inflow += steepest * (np.inf if other.bound is None else other.bound)
    slowest = -slopes[group.members].max()
    return inflow / slowest if slowest > 0 else np.inf


def _size(mask: np.ndarray, centre: np.ndarray, start: np.ndarray) -> float:
    return float(centre[mask].sum() or start[mask].sum() or centre.sum() or 1.0)


def connected(structure: Structure, pools: Sequence[np.ndarray] = ()) -> list[list[str]]:
    """Compartments joined by flows or a pool, people first. What is not people is never added to people."""
    links = defaultdict(list)
    pairs = [(arrow.source, arrow.target) for arrow in structure.arrows]
    for source, target in (*pairs, *((str(pool[0]), str(name)) for pool in pools for name in pool)):
        if source and target and (source in structure.not_people) == (target in structure.not_people):
            links[source].append(target)
            links[target].append(source)
    groups: list[list[str]] = []
    seen: set[str] = set()
    for name in sorted(structure.compartments, key=lambda name: name in structure.not_people):
        if name not in seen:
            groups.append(reachable([name], links))
            seen.update(groups[-1])
    return groups
