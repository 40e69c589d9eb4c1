"""Where R0 is 1, and which way the endemic branch leaves there (Castillo-Chavez and Song 2004)."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from covjax.analysis.system import System
from covjax.analysis.threshold.routes import leading_vectors

Bounds = Mapping[str, tuple[float, float]]
_FACTORS = [1.25, 2.0, 4.0, *(10.0**power for power in (1, 2, 3, 4, 6, 8, 10, 12, 15))]


@dataclass(frozen=True)
class Bifurcation:
    """The bifurcation as `parameter` passes `critical_value`, where R0 is 1.

    It is forward if `a` is negative: small endemic states then exist only for R0 above 1. `b` is positive
    if R0 rises with the parameter. Where there is no direction, `reason` says why.
    """

    direction: Literal["forward", "backward"] | None = None
    parameter: str | None = None
    critical_value: float | None = None
    a: float | None = None
    b: float | None = None
    reason: str | None = None


def root_between(
    function: Callable[[float], float],
    lower: float,
    upper: float,
    within: float = 1e-300,
    relative: float = 1e-14,
) -> float:
    """A root to full precision, or NaN if the function is undefined on the way or keeps its sign."""
    from scipy.optimize import brentq

    try:
        return brentq(function, lower, upper, xtol=within, rtol=relative, maxiter=300, disp=False)
    except ValueError:
        return math.nan


def critical_value(system: System, name: str, bounds: Bounds, states: np.ndarray) -> float | None:
    """The nearest value of one parameter that brings R0 to 1 and turns no flow negative at `states`."""
    value, (lower, upper) = system[name], bounds.get(name, (-math.inf, math.inf))

    def excess(trial: float) -> float:
        return float(system.replace({name: trial}).free.r0) - 1

    here = float(system.free.r0) - 1
    if abs(here) < 1e-14:
        return value
    if value:
        ladders = [[value * factor for factor in _FACTORS], [*(value / factor for factor in _FACTORS), 0.0]]
    else:
        ladders = [[10.0**power for power in range(-12, 7, 2)]]
    roots: list[float] = []
    for ladder in ladders:
        steps = dict.fromkeys(min(max(step, lower), upper) for step in ladder)
        if bracket := _bracket(excess, value, here, list(steps)):
            roots += filter(math.isfinite, [root_between(excess, *sorted(bracket))])
    # R0 must pass through 1: a jump over it will not do, nor a limit that it only approaches.
    passes = [x for x in roots if abs(excess(x)) < 1e-6 and abs(excess(x * (1 - 1e-3)) - excess(x)) > 1e-11]
    valid = [root for root in passes if _keeps_signs(system, name, root, states)]
    return min(valid, key=lambda root: abs(root - value), default=None)


def _bracket(
    excess: Callable[[float], float], last: float, here: float, steps: list[float]
) -> tuple[float, float] | None:
    for step in steps:
        there = excess(step)
        if not math.isfinite(there):
            # R0 ends somewhere before this step, as when a share passes 1: the crossing may lie before that.
            for _ in range(40):
                middle = (last + step) / 2
                there = excess(middle)
                if there * here <= 0:
                    return last, middle
                last, step = (middle, step) if math.isfinite(there) else (last, middle)
            return None
        if there * here <= 0:
            return last, step
        last = step
    return None


def _keeps_signs(system: System, name: str, value: float, states: np.ndarray) -> bool:
    def forwards(flows: np.ndarray) -> np.ndarray:
        return np.all(~(flows < -1e-12 * np.abs(flows).max(axis=1, keepdims=True)), axis=0)

    moved = system.replace({name: value})
    # Where a population shrinks, as with a carrying capacity, so do the states that it can be in.
    now, then = system.free.state, moved.free.state
    occupied = (now > 1e-9 * now.max()) & (then > 0)
    shrinking = np.min(then[occupied] / now[occupied], initial=1.0)
    after = forwards(moved.rates(shrinking * states).flows)
    return bool(np.all(after | ~forwards(system.rates(states).flows)))


def by_preference(system: System, indices: Mapping[str, float]) -> list[str]:
    """Transmission rates first: they raise F and leave V and the disease-free state alone."""
    free = system.free

    def rank(name: str) -> tuple[bool, bool, float]:
        other = system.replace({name: system[name] * 1.001 or 1e-3}).free
        unmoved = np.allclose(other.V, free.V, rtol=1e-10, atol=0) and np.allclose(
            other.state, free.state, 1e-10
        )
        rises = bool(other.r0 > free.r0)
        return not (unmoved and rises), not rises, round(abs(abs(np.nan_to_num(indices[name])) - 1), 9)

    return sorted(indices, key=rank)


def null_vectors(system: System) -> tuple[np.ndarray, np.ndarray] | None:
    """At R0 = 1, the left and right null vectors of the Jacobian, with `|right| = left @ right = 1`.

    None if no branch can leave the disease-free state, because what infection uses up is never replaced.
    """
    free, constraints = system.free, system.constraints
    jacobian = system.jacobians(free.state).derivatives
    left, right = np.zeros((2, len(jacobian)))
    slots, others = system.structure.infected_slots, ~system.infected & constraints.acting
    durations = np.linalg.inv(free.V)
    left[slots], generation = leading_vectors(free.F @ durations)
    right[slots] = durations @ generation
    rows = np.vstack([jacobian[others], constraints.conserved])
    # A row that only the infected act on is a condition to be checked, and must not swamp the others.
    sizes = np.abs(rows[:, others]).max(axis=1, keepdims=True, initial=0)
    largest = np.abs(rows).max(axis=1, keepdims=True)
    rows = rows / np.where(sizes > 1e-14 * largest, sizes, np.maximum(largest, 1e-300))
    right[others] = np.linalg.lstsq(rows[:, others], -rows @ right, rcond=1e-14)[0]
    if np.any(np.abs(rows @ right) > 1e-6 * (np.abs(rows) @ np.abs(right)) + 1e-12 * np.abs(right).max()):
        return None
    right /= np.linalg.norm(right)
    return (left / (left @ right), right) if left @ right > 0 else None


def bifurcation_at(system: System, parameter: str, value: float) -> Bifurcation:
    critical = system.replace({parameter: value})
    free, vectors = critical.threshold(parameter), null_vectors(critical)
    if vectors is None or not free.steady:
        reason = (
            "No endemic branch begins at R0 = 1, because those whom infection takes are never replaced."
            if free.steady
            else "Infections are imported, so there is no disease-free state for a branch to leave."
            if system.imports
            else "The state used for R0 is not an equilibrium, so no branch begins there."
        )
        return Bifurcation(None, parameter, value, reason=reason)
    left, right = vectors
    a = float(left @ critical.curvature(free.state, right, right, None))
    b = float(left @ critical.curvature(free.state, right, free.state_slope, parameter))
    # Judge `a` against the terms that add up to it.
    gross = sum(abs(left @ critical.curvature(free.state, right, part, None)) for part in np.diag(right))
    if not abs(a) > 1e-9 * gross:
        reason = "The coefficient a is zero, so higher terms decide the direction."
        return Bifurcation(None, parameter, value, a, b, reason)
    return Bifurcation("forward" if a < 0 else "backward", parameter, value, a, b)
