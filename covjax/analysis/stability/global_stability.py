"""Whether an equilibrium attracts every start, as far as Lyapunov functions and trial runs can tell.

The conditions are those of Castillo-Chavez, Feng and Huang (2002), and the linear Lyapunov function is
that of Shuai and van den Driessche (2013).
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from covjax.analysis.equilibria.search import Equilibrium
from covjax.analysis.stability.evidence import ROUNDING, Check, joined, passed
from covjax.analysis.stability.region import Region
from covjax.analysis.system import System
from covjax.analysis.threshold.routes import leading_vectors

# (start, length of time, compartments that stay positive) to the end state, or None if the solver gave up.
Runner = Callable[[np.ndarray, float, np.ndarray], Any]
_STARTS = 12
_RELAXATIONS = 40  # times the slowest time scale


@dataclass(frozen=True)
class DiseaseFreeStability:
    """The verdict on global stability in the invariant region, and the tests behind it.

    `returns` and `at_most_linear` are the Castillo-Chavez conditions H1 and H2. Where H2 fails,
    `restricted` tests it with the susceptible compartments held at or below `limits`.
    """

    verdict: Check
    returns: Check
    at_most_linear: Check
    restricted: Check | None
    limits: dict[str, float]
    lyapunov: Check
    lyapunov_weights: dict[str, float]


@dataclass(frozen=True)
class EndemicStability:
    """Evidence, never proof, on the first stable endemic state, or on the first if none is stable."""

    volterra: Check
    volterra_weights: dict[str, float]
    convergence: Check


def susceptible(system: System) -> np.ndarray:
    sources = [arrow.source for arrow in system.structure.arrows if arrow.infection and arrow.source]
    return np.isin(system.structure.compartments, sources) & ~system.infected


def disease_free_stability(
    system: System,
    region: Region,
    equilibria: Sequence[Equilibrium],
    shown: Mapping[Any, Any],
    run: Runner,
    random: np.random.Generator,
) -> DiseaseFreeStability:
    free, names = system.free, system.structure.infected
    states, capped = region.sample(random), susceptible(system)
    at_most_linear = _at_most_linear(system, states, "at most linear" in shown, "")
    restricted, limits = None, {}
    if not at_most_linear.holds and capped.any():
        limits = dict(itertools.compress(system.named(free.state).items(), capped))
        below = np.where(capped, np.minimum(states, free.state), states)
        where = f" where {joined(limits)} is at or below its disease-free value"
        where = (
            where
            if len(limits) == 1
            else f" where {joined(limits)} are at or below their disease-free values"
        )
        restricted = _at_most_linear(system, below, "at most linear below" in shown, where)
    durations = np.linalg.inv(free.V)
    weights, generation = leading_vectors(free.F @ durations)
    weights = weights / weights.max()
    seeded = free.state.copy()
    seeded[system.structure.infected_slots] = durations @ generation
    seeded[system.infected] *= 1e-9 * (free.state.sum() or 1.0) / seeded[system.infected].sum()
    lyapunov = _lyapunov(system, weights, np.vstack([seeded, states]), at_most_linear)
    returns = _returns(system, region, equilibria[0], shown, run, random)
    if free.r0 > 1:
        statement = "The disease-free state is not globally stable: R0 is above 1, so a few cases grow."
        verdict = Check("refuted", statement, system.named(seeded))
    elif lasting := [one for one in equilibria[1:] if not one._is_invaded(equilibria[0].state)]:
        statement = (
            "The disease-free state is not globally stable: infection can persist although R0 is below 1."
        )
        verdict = Check("refuted", statement, lasting[0].state)
    else:
        verdict = _verdict(system, states, returns, at_most_linear, restricted, limits)
        bounded = [index for index, group in enumerate(region.groups) if group.bound is not None]
        # The argument also needs solutions to stay in the region.
        if verdict.status == "shown" and not {"non-negative", *(("invariant", k) for k in bounded)} <= set(
            shown
        ):
            verdict = passed(False, verdict.statement)
    named = dict(zip(names, weights.tolist(), strict=True))
    return DiseaseFreeStability(verdict, returns, at_most_linear, restricted, limits, lyapunov, named)


def not_tested(verdict: Check) -> DiseaseFreeStability:
    """For a model to which the tests do not apply, as the verdict explains."""
    untested = Check("undecided", "This was not tested.")
    return DiseaseFreeStability(verdict, untested, untested, None, {}, untested, {})


def _verdict(
    system: System, states: np.ndarray, returns: Check, linear: Check, restricted: Check | None, limits: dict
) -> Check:
    if returns.status == "refuted":
        ending = "Infection dies out, but the" if linear.holds else "The"
        return Check(
            "refuted", f"{ending} population need not return to this disease-free state.", returns.point
        )
    if returns.holds and linear.holds and system.free.r0 < 1:
        statement = (
            "The disease-free state is globally stable: infection dies out from any start in the region."
        )
        return passed(returns.status == linear.status == "shown", statement)
    if not (restricted and restricted.holds):
        return Check(
            "undecided", "The usual conditions for global stability do not hold, which does not rule it out."
        )
    capped = susceptible(system)
    rising = system.rates(np.where(capped, system.free.state, states)).derivatives[:, capped]
    needs = joined(
        f"{name} at or below its disease-free value ({value:.6g})" for name, value in limits.items()
    )
    caveat = ", and the model can carry a start above that" if np.any(rising > 0) else ""
    return Check(
        "undecided", f"Global stability of the disease-free state needs {needs}{caveat}.", linear.point
    )


def _at_most_linear(system: System, states: np.ndarray, is_shown: bool, where: str) -> Check:
    free, slots = system.free, system.structure.infected_slots
    excess = system.rates(states).derivatives[:, slots] - states[:, slots] @ (free.F - free.V).T
    gross = states[:, slots] @ (np.abs(free.F) + np.abs(free.V)).T
    worst = _worst(np.where(excess > ROUNDING * gross, excess, 0).max(axis=1))
    if worst is None:
        return passed(is_shown, f"H2: infection never grows faster than its linearisation{where}.")
    return Check(
        "refuted", f"H2: infection can outgrow its linearisation{where}.", system.named(states[worst])
    )


def _lyapunov(system: System, weights: np.ndarray, states: np.ndarray, linear: Check) -> Check:
    free, slots = system.free, system.structure.infected_slots
    slope = system.rates(states).derivatives[:, slots] @ weights
    gross = states[:, slots] @ (np.abs(free.F) + np.abs(free.V)).T @ weights
    worst = _worst(np.where(slope > ROUNDING * gross, slope / np.maximum(gross, 1e-300), 0))
    if worst is None:
        return passed(linear.status == "shown" and free.r0 <= 1, "The linear Lyapunov function never rises.")
    return Check("refuted", "The linear Lyapunov function can rise.", system.named(states[worst]))


def _returns(
    system: System,
    region: Region,
    equilibrium: Equilibrium,
    shown: Mapping[Any, Any],
    run: Runner,
    random: np.random.Generator,
) -> Check:
    state, constraints = system.free.state, system.constraints
    healthy = ~system.infected & constraints.acting
    claim = "H1: without infection, every start returns to the disease-free state."
    starts = _with_totals(system, region.sample(random, _STARTS, empty=system.infected))
    for group in region.groups:
        # Tallies, such as deaths so far, make up the rest of a closed population.
        if group.conserved and (tallies := group.members & ~constraints.acting).any():
            rest = group.bound - starts[:, group.members & constraints.acting].sum(axis=1, keepdims=True)
            starts[:, tallies] = np.maximum(rest, 0) / tallies.sum()
    denial = "H1: without infection, a start need not return to the disease-free state."
    rates = np.linalg.eigvals(system.jacobians(state).derivatives[np.ix_(healthy, healthy)]).real
    rates = rates[np.argsort(np.abs(rates))[round(np.trace(constraints.conserved)) :]]
    if np.any(rates >= -1e-11 * np.abs(rates).max(initial=0)):
        farthest = np.argmax(np.abs(starts - state)[:, healthy].sum(axis=1))
        return Check("refuted", denial, system.named(starts[farthest]))
    if "linear without infection" in shown or not rates.size:
        return Check("shown", claim)
    for start in starts:
        end = run(start, _RELAXATIONS / -rates.max(), healthy & (state > 0) & (start > 0))
        if end is None:
            return Check("undecided", "H1 was not decided, because a trial run failed.")
        if not np.allclose(end[healthy], state[healthy], rtol=1e-3, atol=1e-6 * state.sum()):
            return Check("refuted", denial, system.named(start))
    return Check("supported", claim)


def endemic_stability(
    system: System,
    region: Region,
    equilibria: Sequence[Equilibrium],
    run: Runner,
    random: np.random.Generator,
) -> EndemicStability:
    endemic = [one for one in equilibria if one.kind == "endemic"]
    target = next((one for one in endemic if one.stable), endemic[0])
    state = np.nan_to_num(np.array(list(target.state.values())))
    nearby = _with_totals(system, state * 10 ** random.uniform(-1, 1, (512, state.size)))
    states = np.vstack([nearby, region.sample(random)])
    volterra, weights = _volterra(system, state, states)
    rivals = [other for other in equilibria if other is not target and other.stable]
    if target.stable is False:
        convergence = Check(
            "refuted", "This endemic state is unstable, so starts beside it move away.", target.state
        )
    elif rivals:
        convergence = Check(
            "refuted", "Another equilibrium is stable too, so the start decides.", rivals[0].state
        )
    elif target.stable is None:
        convergence = Check("undecided", "No trial runs: the state is marginal.")
    else:
        starts = np.vstack([nearby[: _STARTS // 2], (states[-_STARTS // 2 :] + 1e-3 * state) / (1 + 1e-3)])
        slowest = -target.eigenvalues.real[target.eigenvalues != 0].max()
        convergence = _convergence(system, state, starts * (state > 0), _RELAXATIONS / slowest, run)
    return EndemicStability(volterra, weights, convergence)


def _volterra(system: System, centre: np.ndarray, states: np.ndarray) -> tuple[Check, dict[str, float]]:
    """Try the classical weights, which cancel the linear terms of the infected equations, then equal ones."""
    structure, present = system.structure, centre > 0
    classical = np.zeros(centre.size)
    block = np.ix_(system.infected, system.infected)
    classical[system.infected] = leading_vectors(system.jacobians(centre).derivatives[block])[0]
    for _, source, target, is_infection in structure.arrows:
        if is_infection and source and target and source not in structure.infected:
            classical[structure.compartments.index(source)] = classical[structure.compartments.index(target)]
    classical /= classical.max()
    rates = system.rates(states)
    with np.errstate(all="ignore"):
        terms = np.where(present, 1 - centre / states, 1.0) * rates.derivatives
    candidates = [classical, np.where(system.infected, classical, 1.0), np.ones(centre.size)]
    failures = []
    for weights in (candidate * system.constraints.acting for candidate in candidates):
        gross = np.abs(terms) @ weights
        failures.append(
            _worst(np.where(terms @ weights > ROUNDING * gross, terms @ weights / (gross + 1e-300), 0))
        )
        if failures[-1] is None:
            return Check("supported", "The Volterra function fell at every sampled state."), system.named(
                weights
            )
    statement = (
        "The Volterra function can rise, with each of the usual weights. Another function may still serve."
    )
    return Check("refuted", statement, system.named(states[failures[0]])), system.named(classical)


def _convergence(system: System, state: np.ndarray, starts: np.ndarray, length: float, run: Runner) -> Check:
    present, arrivals = state > 0, []
    for start in _with_totals(system, starts):
        # A start far away may spend much longer in a trough than the local time scale suggests.
        for factor in (1, 10):
            end = run(start, factor * length, present)
            if end is None or np.allclose(end[present], state[present], rtol=1e-3, atol=0):
                break
        if end is not None:
            arrivals.append(np.allclose(end[present], state[present], rtol=1e-3, atol=0))
    lost = len(starts) - len(arrivals)
    statement = (
        f"{sum(arrivals)} of {len(starts)} trial runs from scattered starts ended at this endemic state."
    )
    statement += f" The solver gave up on {lost}." if lost else ""
    return Check("supported" if all(arrivals) and lost <= len(starts) // 4 else "undecided", statement)


def _with_totals(system: System, states: np.ndarray) -> np.ndarray:
    """The states, rescaled to the conserved totals."""
    _, conserved, anchor = system.constraints
    held = states @ conserved
    return states * np.where(held > 0, conserved @ anchor / np.where(held > 0, held, 1.0), 1.0)


def _worst(violations: np.ndarray) -> int | None:
    return int(np.nanargmax(violations)) if np.any(violations > 0) else None
