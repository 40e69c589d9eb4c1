"""A model as the solvers take it: one array of compartments, the parameters that events set, and totals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from covjax.core.errors import InputError
from covjax.model import dynamics, vectorised
from covjax.model.base import Model
from covjax.model.evaluator import Values, values_over
from covjax.model.events import Event, lateness, occurrences
from covjax.model.knots import Knots

Integrands = Callable[[Values], list[Any]]


class Events(NamedTuple):
    """Functions of the time and the coupled rows, and a flag for each event."""

    occurrences: Callable[[Array, Array], Float[Array, " events"]]
    jump: Callable[[Array, Array, Bool[Array, " events"]], Float[Array, " rows"]]  # of the one that is marked
    lateness: Callable[[Array, Array], Float[Array, " events"]]
    once: np.ndarray
    at_start: np.ndarray
    times: np.ndarray  # how many each has in `at`, and so how often it may fire in one instant
    settings: int  # how many of the coupled rows are parameters that events set

    def counted(self, before: Array, now: Array) -> Array:
        """The count after one firing. Repeats that a new schedule puts in the past are not made up."""
        return jnp.maximum(before + 1, now - self.times.reshape(-1, *[1] * (now.ndim - 1)) + 1)


class Equations(NamedTuple):
    """`rates(t, x)` has every row's derivative, from the coupled rows `x`. The rest are running totals."""

    rates: Callable[[Array, Array], Float[Array, " rows"]]
    events: Events | None = None


def coupled_start(model: Model, state: Array | None = None) -> Array:
    """The compartments, then the parameters that events set."""
    state = dynamics.initial_state(model) if state is None else state
    settings = {name: dynamics.inputs(model)[name] for name in dynamics.formulation(model).settings}
    for name, value in settings.items():
        if isinstance(value, Knots):
            raise InputError(f"an event sets {name}, so it cannot also vary over time. Use two parameters.")
    return jnp.concatenate([state, dynamics.stack(settings.values())]) if settings else state


def coupled_size(model: Model) -> int:
    names = dynamics.formulation(model)
    return len(names.structure.compartments) + len(names.entries(names.settings))


def with_settings(model: Model, x: Any) -> tuple[Model, Any]:
    """The model with its parameters as events have left them in `x`, and the compartments."""
    names, size = dynamics.formulation(model).settings, len(dynamics.structure(model).compartments)
    return (model.replace(dynamics.unstack(model, names, x[size:])), x[:size]) if names else (model, x)


def total_names(model: Model) -> tuple[str, ...]:
    """The totals of `all_flows`, group by group."""
    names = dynamics.formulation(model)
    return names.entries([*names.flows, "infections", *names.transfers])


def equations_of(
    model: Model,
    integrands: Integrands | None = None,
    *,
    all_flows: bool = False,
    model_at: Callable[[Array], Model] | None = None,
    feedback: Callable[[Model, Array, Array], Model] | None = None,
    amounts: Callable[[str, Any], Any] = lambda _, amount: amount,
    blocks: bool = True,
) -> Equations:
    """`amounts(name, amount)` may change what an event moves. See `solve` for the other arguments.

    Without `blocks`, even a model that writes out many compartments is traced number by number.
    """
    names, size = dynamics.formulation(model), len(dynamics.structure(model).compartments)
    transfers = names.transfers if all_flows else {}

    def current(t: Array, x: Array) -> tuple[Model, Array]:
        now, state = with_settings(model_at(t) if model_at else model, x)
        return feedback(now, t, state) if feedback else now, state

    def totalled(values: Values) -> list[Any]:
        return [*(values[name] for name in transfers), *(integrands(values) if integrands else [])]

    def rates(t: Array, x: Array) -> Array:
        now, state = current(t, x)
        rows = vectorised.with_totals(now, t, state, totalled, all_flows, blocks)
        return (
            jnp.concatenate([rows[:size], jnp.zeros(x.size - size), rows[size:]]) if names.settings else rows
        )

    def events_at(t: Array, x: Array) -> tuple[dynamics.Evaluation, list[tuple[str, Event]]]:
        now, state = current(t, x)
        evaluation = dynamics.evaluate(now, t, state)
        return evaluation, list(dynamics.events(now, evaluation).items())

    def counts(t: Array, x: Array) -> Array:
        return dynamics.stack(occurrences(event, t) for _, event in events_at(t, x)[1])

    def late(t: Array, x: Array) -> Array:
        return dynamics.stack(lateness(event, t) for _, event in events_at(t, x)[1])

    def jump(t: Array, x: Array, fires: Array) -> Array:
        before, events = events_at(t, x)
        unruled, setters = before, dict(events)
        if feedback and names.settings:  # an event sets the value that a policy then acts on
            now, state = current(t, x)
            now = with_settings(now, x)[0]
            unruled = dynamics.evaluate(now, t, state)
            setters = dict(dynamics.events(now, unruled))
        flows = [jnp.zeros(len(names.entries(names.flows)) + 1)] if all_flows else []
        idle = dynamics.stack(totalled(before.values))
        strata, gained = names.strata, jnp.zeros_like(idle)
        # Each event touches only what it changes, so that many events trace quickly in a large model.
        moved: dict[str, Any] = {
            key: np.zeros(strata.shape(strata.of(key))) for key in (*names.compartments, *names.settings)
        }
        for (name, event), fired in zip(events, jnp.unstack(fires), strict=True):
            changes = {key: value - unruled.values[key] for key, value in setters[name].set.items()}
            if event.amount is not None:
                during = values_over(strata, before.values, {name: amounts(name, event.amount)})
                ends = {key: formula for key, formula in names.transfers[name].items() if formula.names}
                changes |= {key: formula.shaped_like(key, during) for key, formula in ends.items()}
                # A total gains what the amount adds to its integrand.
                gained += jnp.where(fired, dynamics.stack(totalled(during)) - idle, 0.0)
            for key, change in changes.items():
                moved[key] = moved[key] + jnp.where(fired, change, 0.0)
        return dynamics.stack([*moved.values(), *flows, gained])

    if not names.events:
        return Equations(rates)
    flags = ([getattr(event, key) for event in names.events.values()] for key in ("once", "at_start"))
    once, at_start = (np.array(flag, dtype=bool) for flag in flags)
    times = np.array([len(event.at or [0]) for event in names.events.values()])
    return Equations(
        rates, Events(counts, jump, late, once, at_start, times, len(names.entries(names.settings)))
    )
