"""What a model's events mean for its threshold."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.analysis.system import System
from covjax.core.compilation import quick_kernel
from covjax.model import dynamics
from covjax.model.base import Model

_TRIALS = 1024


class Timing(NamedTuple):
    """Of one event. Both numbers are NaN where they do not apply."""

    latest: float  # of the times in `at`
    every: float


def lasting_events(model: Model) -> list[str]:
    """All but those that change the number infected once, as a seeding does, which moves no threshold."""
    names = dynamics.formulation(model)

    def is_seeding(event: Any) -> bool:
        changed = {name.partition("[")[0] for name in (event.target, *event.set) if name}
        once = event.at is not None and event.every is None
        return once and changed.isdisjoint(names.settings) and not changed.isdisjoint(names.infected)

    return [name for name, event in names.events.items() if not is_seeding(event)]


def timings(model: Model) -> dict[str, Timing]:
    found = _timings(model) if dynamics.formulation(model).events else {}
    return {name: Timing(*map(float, pair)) for name, pair in found.items()}


def why_events_do_not_repeat(model: Model, system: System, period: float, horizon: float) -> str | None:
    events, times = dynamics.formulation(model).events, timings(model)
    for name in lasting_events(model):
        if events[name].when is not None:
            if _fires_without_infection(model, system, name, max(horizon, 10 * period)):
                return (
                    f"The event {name} can be triggered with no one infected, at times that need not repeat"
                )
            continue
        count = period / times[name].every
        if events[name].until is not None or not (count > 0.5 and math.isclose(count, round(count))):
            return f"The event {name} does not happen alike in every period of {period:g}"
    return None


def first_whole_period(model: Model, period: float) -> float:
    """The start of a period by which every event has begun to repeat."""
    latest = [timing.latest for timing in timings(model).values() if timing.latest >= 0]
    return period * (math.floor(max(latest) / period) + 1) if latest else 0.0


def _fires_without_infection(model: Model, system: System, name: str, end: float) -> bool:
    random = np.random.default_rng(0)
    states = (system.start.sum() or 1.0) * 10 ** random.uniform(-6, 2, (_TRIALS, system.start.size))
    holds = np.asarray(_conditions(model, random.uniform(0, end, _TRIALS), states * ~system.infected)[name])
    return bool(holds.any() != holds.all())


@quick_kernel
def _timings(model: Model) -> dict[str, tuple[Array, Array]]:
    def largest(value: Any) -> Array:
        return jnp.max(jnp.asarray(np.nan if value is None else value, dtype=float))

    events = dynamics.events(model, dynamics.evaluate(model, 0.0, dynamics.initial_state(model)))
    return {name: (largest(event.at), largest(event.every)) for name, event in events.items()}


@quick_kernel
def _conditions(model: Model, times: Any, states: Any) -> dict[str, Array]:
    def at(t: Array, state: Array) -> dict[str, Array]:
        events = dynamics.events(model, dynamics.evaluate(model, t, state))
        return {
            name: jnp.asarray(event.when) != 0 for name, event in events.items() if event.when is not None
        }

    return jax.vmap(at)(times, states)
