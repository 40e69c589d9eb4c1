"""R0 where the rates repeat (Bacaër and Guernaoui 2006; Wang and Zhao 2008).

Without infection the population settles on a periodic orbit. Along it, a few cases follow
`w' = (F(t)/k - V(t)) w`, and jump with the events. R0 is the `k` at which they neither grow nor shrink over
one period.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.analysis.equilibria.bifurcation import root_between
from covjax.analysis.system import System
from covjax.analysis.threshold import schedule
from covjax.analysis.threshold.disease_free import NEGLIGIBLE, without_infection
from covjax.analysis.threshold.first_guess import first_guess
from covjax.analysis.threshold.reproduction import linear_rates
from covjax.analysis.threshold.variation import why_not_periodic
from covjax.core.compilation import kernel, quick_kernel
from covjax.model import dynamics, vectorised
from covjax.model.base import Model
from covjax.model.jaxprs import opaque
from covjax.model.switches import Switches
from covjax.simulation.equations import Equations, coupled_start, equations_of, with_settings
from covjax.simulation.solve import integrate

MAX_COMPARTMENTS = 200
_TOLERANCE = 1e-10
_MAX_STEPS = 80
_LONGEST_STEP = 1e7  # in periods


@dataclass(frozen=True)
class Periodic:
    """A few cases grow at `growth_rate` on average: the log of the Floquet multiplier, over the period.

    `disease_free` is the orbit's state at the start of each period, after any event at that time. `imports`
    is the number of infections that come from outside in one period, all of which the rest leaves out.
    """

    period: float
    r0: float
    growth_rate: float
    disease_free: dict[str, float]
    imports: float

    @property
    def stable(self) -> bool | None:
        return self.r0 < 1 if abs(self.r0 - 1) > 1e-7 else None


class NoPeriodicR0(Exception):
    """The message says why."""


def periodic_threshold(model: Model, system: System, period: float, horizon: float) -> Periodic:
    for why in (why_not_periodic, schedule.why_events_do_not_repeat):
        if cause := why(model, system, period, horizon):
            raise NoPeriodicR0(f"{cause}, so there is no periodic R0. Correct `period`, or remove it.")
    size, begin = system.start.size, schedule.first_whole_period(model, period)
    if size > MAX_COMPARTMENTS:
        raise NoPeriodicR0(f"The periodic R0 is computed for at most {MAX_COMPARTMENTS} compartments.")

    one_period = _quick_period if vectorised.is_small(model) else _optimised_period

    def advance(start: np.ndarray, weight: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        end, totals, converged = one_period(model, start, begin, period, weight)
        if not converged:
            raise NoPeriodicR0("The solver could not cross one period, so there is no periodic R0.")
        return np.asarray(end), np.asarray(totals)

    orbit = _orbit(lambda start: advance(start)[0], np.asarray(_guess(model)), system)
    slots = np.flatnonzero(system.infected)

    @functools.cache
    def log_multiplier(weight: float) -> float:
        runs = (advance(orbit + seed, weight) for seed in np.eye(orbit.size)[slots])
        ends, totals = map(np.array, zip(*runs, strict=True))
        largest = totals[:, 0].max()
        monodromy = ends[:, slots] * np.exp(totals[:, :1] - largest)
        return float(largest + np.log(max(np.abs(np.linalg.eigvals(monodromy)).max(), 1e-300)))

    if log_multiplier(0.0) > -1e-9:
        raise NoPeriodicR0(
            "There is no periodic R0, because infection does not end even with no new infections. Give each "
            "infected compartment a way out, and mark every flow that transmits (see [new_infections])."
        )
    imports = float(advance(orbit)[1][1])
    imports = imports if imports > NEGLIGIBLE * period * (orbit.max() or 1.0) else 0.0
    growth_rate = log_multiplier(1.0) / period
    return Periodic(period, _root(log_multiplier), growth_rate, system.named(orbit[:size]), imports)


def _root(log_multiplier: Callable[[float], float]) -> float:
    """One over the weight of F at which the multiplier is 1."""
    lower, upper = 0.0, 1.0
    while log_multiplier(upper) < 0:
        if upper > 1e9:
            return 0.0
        lower, upper = upper, 4 * upper
    return 1 / root_between(log_multiplier, lower, upper, relative=1e-10)


def _orbit(advance: Callable[[np.ndarray], np.ndarray], guess: np.ndarray, system: System) -> np.ndarray:
    """A fixed point of one period's map, by pseudo-transient continuation, which keeps conserved totals.

    After the compartments come the parameters that events set. Those are simply carried over.
    """
    count, healthy = system.start.size, np.flatnonzero(~system.infected)
    state, settings, length = guess[:count], guess[count:], 1.0

    def change_from(start: np.ndarray) -> np.ndarray:
        return advance(np.append(start, settings))[:count] - start

    for _ in range(_MAX_STEPS):
        before, settings = (
            settings,
            advance(np.append(state, settings))[count:] if settings.size else settings,
        )
        size = np.abs(state) + np.abs(guess[:count])
        size = size + 1e-6 * (size.max() or 1.0)
        change = change_from(state)
        slopes = np.array([change_from(state + nudge) - change for nudge in 1e-4 * np.diag(size)[healthy]]).T
        slopes = slopes.reshape(count, -1)[healthy] / size[healthy, None] / 1e-4
        # A tally, such as doses so far, need not repeat.
        kept = system.constraints.acting[healthy] | np.any(np.abs(slopes) > 1e-5, axis=0)
        free, step = healthy[kept], np.zeros_like(state)
        residual, matrix = change[free] / size[free], np.eye(free.size) / length - slopes[np.ix_(kept, kept)]
        step[free] = size[free] * np.linalg.lstsq(matrix, residual)[0]
        # Too long a step runs against the flow, towards an unstable orbit such as extinction.
        collapses = (state + step < 0.1 * state - 1e-9 * size) & (change > 0)
        if np.any(collapses | (state + step < -1e-3 * size)):
            length /= 4
            continue
        state = np.maximum(state + step, 0.0)
        is_last = length >= _LONGEST_STEP and np.all(np.abs(step) <= 1e-6 * size)
        if (is_last or np.all(np.abs(residual) < 1e-14)) and np.allclose(settings, before, rtol=1e-9, atol=0):
            return np.append(state, settings)
        length = min(10 * length, _LONGEST_STEP)
    raise NoPeriodicR0(
        "There is no periodic R0: without infection the population does not settle into a cycle of this "
        "period. Give the state to use in [disease_free]."
    )


@quick_kernel
def _guess(model: Model) -> Array:
    return coupled_start(model, first_guess(model.at(0.0)))


def _one_period(model: Model, start: Any, begin: Any, period: Any, weight: Any) -> tuple[Array, Array, Array]:
    """The orbit, with `w` in the infected slots. The totals are the log that `w` shrank by, and imports."""
    structure, events = dynamics.structure(model), equations_of(model).events
    slots, count = np.array(structure.infected_slots), len(structure.compartments)
    entries = dynamics.formulation(model).entries(model.at(0.0).disease_free())
    given = [structure.slots[name] for name in entries]
    infected, held = (np.isin(np.arange(start.size), chosen) for chosen in (slots, given))

    def orbit(x: Array) -> Array:
        return jnp.where(infected, 0.0, x)

    def rates(t: Array, x: Array) -> Array:
        now, state = with_settings(model, orbit(x))
        new, moving = linear_rates(now, t, state, jnp.where(infected, x, 0.0)[:count])
        change = weight * new + moving
        # Growth goes into the log, so that `w` keeps its length.
        growth = jnp.sum(change * x[slots]) / (jnp.sum(x[slots] ** 2) + 1e-100)
        rows = jnp.where(held, 0.0, jnp.pad(without_infection(now, t, state), (0, x.size - count)))
        imports = jnp.sum(vectorised.derivative(now, t, state)[slots])
        return jnp.append(rows.at[slots].set(change - growth * x[slots]), jnp.stack([growth, imports]))

    def watching_time_alone(t: Array, x: Array) -> Array:
        watched = jnp.sum(vectorised.rates(model, t, start[:count] + 1.0, "flows")[0])
        return jnp.append(opaque(rates)(t, x), jnp.where(jnp.isfinite(watched), watched, 0.0))

    # Following a slide along a threshold is very slow to compile here, and with no one infected most
    # thresholds are never reached. So they are left to the error control, and only switches in time located.
    slides = Switches(rates, begin, start).can_slide.any()

    def jump(t: Array, x: Array, fires: Array) -> Array:
        assert events is not None
        moved, cases = jax.jvp(
            lambda x: events.jump(t, x, fires), (orbit(x),), (jnp.where(infected, x, 0.0),)
        )
        imports = jnp.sum(moved[slots])
        left_out = held | ((imports > 0) & (np.arange(x.size) < count))
        rows = jnp.where(infected, cases, jnp.where(left_out, 0.0, moved))
        return jnp.append(rows, jnp.stack([0.0, imports, *[0.0] * int(slides)]))

    def occurrences(t: Array, x: Array) -> Array:
        assert events is not None
        return events.occurrences(t, orbit(x))

    solution = integrate(
        Equations(
            watching_time_alone if slides else rates,
            events and events._replace(occurrences=occurrences, jump=jump),
        ),
        start,
        begin,
        jnp.reshape(begin + period, 1),
        people=np.zeros(count, dtype=bool),
        jumps=dynamics.knot_times(model),
        check_signs=False,
        tolerance=_TOLERANCE,
        differentiation="forward",
    )
    return solution.coupled[0], solution.totals[0], solution.converged


# In many compartments, the hundreds of periods repay optimising.
_quick_period, _optimised_period = quick_kernel(_one_period), kernel(_one_period)
