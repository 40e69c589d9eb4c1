"""R0 where the rates repeat (Bacaër and Guernaoui 2006; Wang and Zhao 2008).

Without infection the population settles on a periodic orbit. Along it, a few cases follow
`w' = (F(t)/k - V(t)) w`. R0 is the `k` at which they neither grow nor shrink over one period.
"""

import functools
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.analysis.bifurcation import root_between
from covjax.analysis.disease_free import first_guess, without_infection
from covjax.analysis.reproduction import linear_rates
from covjax.analysis.system import System
from covjax.analysis.variation import why_not_periodic
from covjax.core.compilation import quick_kernel
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.simulation.equations import Equations
from covjax.simulation.solve import integrate

MOST_COMPARTMENTS = 200
_TOLERANCE = 1e-10
_MOST_STEPS = 80
_LONGEST_STEP = 1e7  # in periods


@dataclass(frozen=True)
class Periodic:
    """A few cases grow at `growth_rate` on average: the log of the Floquet multiplier, over the period.

    `disease_free` is the orbit's state at the start of each period.
    """

    period: float
    r0: float
    growth_rate: float
    disease_free: dict[str, float] = field(default_factory=dict)

    @property
    def stable(self) -> bool | None:
        return self.r0 < 1 if abs(self.r0 - 1) > 1e-7 else None


class NoPeriodicR0(Exception):
    """The message says why."""


def periodic_threshold(model: Model, system: System, period: float, horizon: float) -> Periodic:
    if cause := why_not_periodic(model, system, period, horizon):
        raise NoPeriodicR0(cause)
    if system.start.size > MOST_COMPARTMENTS:
        raise NoPeriodicR0(f"The periodic R0 is computed for at most {MOST_COMPARTMENTS} compartments.")

    def advance(start: np.ndarray, weight: float = 0.0) -> tuple[np.ndarray, float]:
        end, log_growth, converged = _one_period(model, start, period, weight)
        if not converged:
            raise NoPeriodicR0("The solver could not cross one period, so there is no periodic R0.")
        return np.asarray(end), float(log_growth)

    orbit = _orbit(lambda start: advance(start)[0], np.asarray(_guess(model)), system)

    @functools.cache
    def log_multiplier(weight: float) -> float:
        seeds = np.eye(orbit.size)[system.infected]
        ends, logs = map(np.array, zip(*(advance(orbit + seed, weight) for seed in seeds), strict=True))
        monodromy = ends[:, system.infected] * np.exp(logs - logs.max())[:, None]
        return float(logs.max() + np.log(max(np.abs(np.linalg.eigvals(monodromy)).max(), 1e-300)))

    if log_multiplier(0.0) > -1e-9:
        raise NoPeriodicR0(
            "There is no periodic R0, because infection does not end even with no new infections. Give each "
            "infected compartment a way out, and mark every flow that transmits (see [new_infections])."
        )
    return Periodic(period, _root(log_multiplier), log_multiplier(1.0) / period, system.named(orbit))


def _root(log_multiplier: Any) -> float:
    """One over the weight of F at which the multiplier is 1."""
    lower, upper = 0.0, 1.0
    while log_multiplier(upper) < 0:
        if upper > 1e9:
            return 0.0
        lower, upper = upper, 4 * upper
    return 1 / root_between(log_multiplier, lower, upper, relative=1e-10)


def _orbit(advance: Any, guess: np.ndarray, system: System) -> np.ndarray:
    """A fixed point of one period's map, by pseudo-transient continuation, which keeps conserved totals."""
    state, length, healthy = guess.copy(), 1.0, np.flatnonzero(~system.infected)
    for _ in range(_MOST_STEPS):
        size = np.abs(state) + np.abs(guess)
        size = size + 1e-6 * (size.max() or 1.0)
        change = advance(state) - state
        nudges = 1e-4 * np.diag(size)[healthy]
        slopes = np.array([advance(state + nudge) - state - nudge - change for nudge in nudges]).T
        slopes = slopes.reshape(state.size, -1)[healthy] / size[healthy, None] / 1e-4
        # A tally, such as doses so far, need not repeat.
        kept = system.constraints.acting[healthy] | np.any(np.abs(slopes) > 1e-5, axis=0)
        free, step = healthy[kept], np.zeros_like(state)
        residual = change[free] / size[free]
        step[free] = size[free] * np.linalg.solve(
            np.eye(free.size) / length - slopes[np.ix_(kept, kept)], residual
        )
        # Too long a step runs against the flow, towards an unstable orbit such as extinction.
        if np.any(
            ((state + step < 0.1 * state - 1e-9 * size) & (change > 0)) | (state + step < -1e-3 * size)
        ):
            length /= 4
            continue
        state = np.maximum(state + step, 0.0)
        is_last = length >= _LONGEST_STEP and np.all(np.abs(step) <= 1e-6 * size)
        if is_last or np.all(np.abs(residual) < 1e-14):
            return state
        length = min(10 * length, _LONGEST_STEP)
    raise NoPeriodicR0(
        "There is no periodic R0: without infection the population does not settle into a cycle of this "
        "period. Give the state to use in [disease_free]."
    )


@quick_kernel
def _guess(model: Model) -> Array:
    return first_guess(model.at(0.0))


@quick_kernel
def _one_period(model: Model, start: Any, period: Any, weight: Any) -> tuple[Array, Array, Array]:
    """The orbit in the uninfected slots, and in the others `w`, rescaled as it goes by the log returned."""
    structure = dynamics.structure(model)
    slots, infected = np.array(structure.infected_slots), np.isin(structure.compartments, structure.infected)
    held = np.isin(structure.compartments, list(dynamics.by_entry(model, model.at(0.0).disease_free())))

    def rates(t: Array, y: Array) -> Array:
        state, cases = jnp.where(infected, 0.0, y), jnp.where(infected, y, 0.0)
        new, moving = linear_rates(model, t, state, cases)
        change = weight * new + moving
        growth = jnp.sum(change * cases[slots]) / (jnp.sum(cases**2) + 1e-100)
        healthy = jnp.where(held, 0.0, without_infection(model, t, state))
        return jnp.append(healthy.at[slots].set(change - growth * cases[slots]), growth)

    solution = integrate(
        Equations(rates),
        start,
        jnp.zeros(()),
        jnp.reshape(period, 1),
        people=np.zeros(start.size, dtype=bool),
        jumps=dynamics.knot_times(model),
        tolerance=_TOLERANCE,
        differentiation="forward",
    )
    return solution.states[0], solution.totals[0, 0], solution.converged
