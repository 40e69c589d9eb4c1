"""Every equilibrium that a search from many starts finds, and its local stability."""

import itertools
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from covjax.analysis.equilibria.balance import FOLLOW, NEWTON, Constraints
from covjax.analysis.stability.hurwitz import RouthHurwitz, routh_hurwitz
from covjax.analysis.system import System
from covjax.analysis.threshold.eliminated import find_pools
from covjax.model.structure import reachable

_MAX_STRAIN_SETS, _MAX_ABSENT_SETS = 15, 8


@dataclass(frozen=True)
class Equilibrium:
    """A state at rest. A tally that keeps growing there, such as deaths so far, is NaN.

    `neutral` counts the zero eigenvalues that come from conserved totals, tallies or a line of
    disease-free states. `stable` judges the others, and is None if the largest is too near zero to tell.
    Where rates vary, the eigenvalues are those of the rates held still, and decide nothing: `stable` is
    None, unless a periodic R0 settles it.
    `sensitivity[compartment][parameter]` is the normalised index of an endemic level. It is NaN for a
    parameter that cannot change alone, such as a birth rate that must equal the death rate.
    """

    kind: Literal["disease-free", "endemic"]
    state: dict[str, float]
    stable: bool | None
    eigenvalues: np.ndarray
    neutral: int
    routh_hurwitz: RouthHurwitz | None
    sensitivity: dict[str, dict[str, float]] = field(default_factory=dict)

    def _is_invaded(self, free: dict[str, float]) -> bool:
        """Whether it is unstable, and lacks a species of the disease-free state, such as a predator."""
        return self.stable is False and any(free[name] > 0 == level for name, level in self.state.items())

    def to_dict(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "state": self.state,
            "stable": self.stable,
            "eigenvalues": [[value.real, value.imag] for value in self.eigenvalues.tolist()],
            "neutral": self.neutral,
            "routh_hurwitz": self.routh_hurwitz and self.routh_hurwitz.to_dict(),
            "sensitivity": self.sensitivity,
        }


def disease_free_equilibrium(system: System) -> Equilibrium:
    state = system.free.state
    jacobian = system.jacobians(state).derivatives
    return _described(system, "disease-free", state, jacobian, *disease_free_spectrum(system, jacobian))


def endemic_equilibrium(system: System, state: np.ndarray, parameters: list[str]) -> Equilibrium:
    jacobian = system.jacobians(state).derivatives
    eigenvalues, neutral = endemic_spectrum(jacobian, system.constraints)
    indices = _sensitivity(system, state, parameters)
    shown = np.where(system.constraints.acting, state, np.nan)
    return _described(system, "endemic", shown, jacobian, eigenvalues, neutral, indices)


def endemic_states(
    system: System, constraints: Constraints, random: np.random.Generator, starts: int = 48
) -> list[np.ndarray]:
    """The distinct endemic equilibria that the starts lead to, the most infected first."""
    anchor, found = constraints.anchor, list[np.ndarray]()
    starts = max(6, min(starts, 2000 // anchor.size))
    size = np.full(anchor.size, anchor.sum() or 1.0)
    for pool in find_pools(system):
        size[pool.members] = pool.capacity
    for absent, strains in itertools.product(_absent_sets(system), strain_sets(system)):
        seeded = (np.isin(system.structure.compartments, list(strains)) | ~system.infected) & ~absent
        for count, prevalence in enumerate(
            np.geomspace(0.5, 1e-7, max(6, starts // 4) if absent.any() else starts)
        ):
            # Some starts lie beside the disease-free state, where a backward branch begins.
            thinned = anchor * 10 ** random.uniform(-2 * (count % 2), 0, anchor.size)
            others = prevalence * 10 ** random.uniform(-2, 0, anchor.size) * size
            guess = thinned * (1 - prevalence) + others / anchor.size
            state = system.seek(guess, seeded, FOLLOW if count % 6 == 0 else NEWTON, constraints)
            if state is not None and not any(np.allclose(state, old, rtol=1e-6, atol=0) for old in found):
                found.append(state)
    return sorted(found, key=lambda state: -state[system.infected].sum())


def _absent_sets(system: System) -> list[np.ndarray]:
    """None, then sets of the uninfected that only their own kind can replenish, such as predators."""
    size, slots = system.start.size, np.flatnonzero(~system.infected)
    everyone = system.start + 0.1 * (system.start.sum() or 1.0) * np.linspace(0.5, 1, size)
    change = system.rates(np.vstack([everyone, everyone * (1 - np.eye(size)[slots])])).derivatives
    has_inflow = {system.structure.slots[a.target] for a in system.structure.arrows if a.target}
    kinds = [
        x for x, row in zip(slots, change[1:], strict=True) if x in has_inflow and row[x] == 0 != change[0, x]
    ]
    choices = (chosen for count in range(len(kinds) + 1) for chosen in itertools.combinations(kinds, count))
    return [np.isin(np.arange(size), chosen) for chosen in itertools.islice(choices, _MAX_ABSENT_SETS)]


def disease_free_spectrum(system: System, jacobian: np.ndarray) -> tuple[np.ndarray, int]:
    """The eigenvalues that decide stability, and how many others are zero by construction."""
    # The blocks are apart only if the uninfected feed no infected compartment.
    apart = system.infected & ~np.any(jacobian[np.ix_(system.infected, ~system.infected)] != 0)
    among_healthy = _eigenvalues(jacobian[np.ix_(~apart, ~apart)])
    moving = np.abs(among_healthy) > 1e-11 * np.abs(among_healthy).max(initial=0)
    among_infected = _eigenvalues(jacobian[np.ix_(apart, apart)])
    return _ordered(np.concatenate([among_healthy[moving], among_infected])), int(np.sum(~moving))


def endemic_spectrum(jacobian: np.ndarray, constraints: Constraints) -> tuple[np.ndarray, int]:
    """The same for an endemic state."""
    values = _eigenvalues(jacobian[np.ix_(constraints.acting, constraints.acting)])
    kept = values[np.argsort(np.abs(values))[round(np.trace(constraints.conserved)) :]]
    return _ordered(kept), len(jacobian) - len(kept)


def is_stable(eigenvalues: np.ndarray) -> bool | None:
    leading = eigenvalues.real.max(initial=-np.inf)
    return bool(leading < 0) if abs(leading) > 4e-15 * np.abs(eigenvalues).max(initial=0) else None


def _described(
    system: System,
    kind: Any,
    state: np.ndarray,
    jacobian: np.ndarray,
    eigenvalues: np.ndarray,
    neutral: int,
    sensitivity: dict[str, dict[str, float]] | None = None,
) -> Equilibrium:
    every = _ordered(np.concatenate([eigenvalues, np.zeros(neutral)]))
    conditions = routh_hurwitz(jacobian, neutral)
    stable = is_stable(eigenvalues)
    return Equilibrium(kind, system.named(state), stable, every, neutral, conditions, sensitivity or {})


def _eigenvalues(matrix: np.ndarray) -> np.ndarray:
    finite = np.all(np.isfinite(matrix))
    return np.linalg.eigvals(matrix).astype(complex) if finite else np.full(len(matrix), np.nan + 0j)


def _ordered(eigenvalues: np.ndarray) -> np.ndarray:
    return eigenvalues[np.lexsort((-eigenvalues.imag, -eigenvalues.real))]


def _sensitivity(system: System, state: np.ndarray, parameters: list[str]) -> dict[str, dict[str, float]]:
    """By the implicit function theorem."""
    present = state > 0
    if not parameters:
        return {}
    slopes = [system.imbalance(state, system.constraints, name) for name in parameters]
    pushes = np.array(
        [slope[2][present] * system[name] for name, slope in zip(parameters, slopes, strict=True)]
    )
    try:
        indices = -np.linalg.solve(slopes[0][1][np.ix_(present, present)], pushes.T)
    except np.linalg.LinAlgError:
        return {}
    indices[:, [_breaks_conservation(system, state, name) for name in parameters]] = np.nan
    names = itertools.compress(system.structure.compartments, present)
    return {
        name: dict(zip(parameters, row, strict=True))
        for name, row in zip(names, indices.tolist(), strict=True)
    }


def _breaks_conservation(system: System, state: np.ndarray, name: str) -> bool:
    """Whether no equilibrium is left if this parameter changes alone, as with births that equal deaths."""
    if not (conserved := system.constraints.conserved).any():
        return False
    change, flows = system.replace({name: 1.01 * system[name]}).rates(state[None])
    return bool(np.abs(conserved @ change[0]).max() > 1e-9 * np.abs(flows).sum())


def strain_sets(system: System) -> list[frozenset[str]]:
    """All the infected compartments, and then those of each set of strains that can exist alone."""
    structure, free = system.structure, system.free
    names = list(structure.infected)
    feeds = (free.F != 0) | (free.V != 0)
    links = {name: list(itertools.compress(names, feeds[:, slot])) for slot, name in enumerate(names)}
    entered = itertools.compress(names, np.any(free.F != 0, axis=1))
    strains = list(dict.fromkeys(frozenset(reachable([name], links)) for name in entered))
    choices = (
        chosen for count in range(1, len(strains)) for chosen in itertools.combinations(strains, count)
    )
    unions = [frozenset[str]().union(*chosen) for chosen in itertools.islice(choices, _MAX_STRAIN_SETS - 1)]
    return list(dict.fromkeys([frozenset(names), *unions]))
