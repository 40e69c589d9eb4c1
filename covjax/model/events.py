"""`Event`: a change that takes no time."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from covjax.core.errors import InputError


@dataclasses.dataclass(frozen=True, kw_only=True)
class Event:
    """A pulse, a seeding or a trigger. Return these from a model's `events(self, t, x)`.

    Attributes:
        at: A time, or a list of times.
        every: The event repeats this long after each of them.
        until: The last time at which it may repeat.
        when: In place of `at`, a condition. The event fires each time that it turns true.
        once: Whether it fires only the first time.
        at_start: Whether a condition that already holds at time 0 counts as turning true.
        source: The compartment that `amount` leaves, if any.
        target: The compartment that it enters, if any.
        amount: How many move. They are totalled under the event's name.
        set: New values of compartments or parameters, from the values just before the event.

    Raises:
        InputError: If the keys do not say when it happens, or what it does.

    Examples:
        >>> campaign = covjax.Event(at=50, every=365, source="S", target="V", amount=1000)
        >>> lockdown = covjax.Event(when=True, once=True, set={"cut": 0.8})
    """

    at: Any = None
    every: Any = None
    until: Any = None
    when: Any = None
    once: bool = False
    at_start: bool = False
    source: str | None = None
    target: str | None = None
    amount: Any = None
    set: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if (self.at is None) == (self.when is None):
            raise InputError('say when it happens, with either `at` (a time) or `when` (such as "I > 5000").')
        if self.at is None and self.every is not None:
            raise InputError(
                "`every` repeats the times in `at`. Give the first time there, in place of `when`."
            )
        if self.every is None and self.until is not None:
            raise InputError("`until` ends a repetition. Add `every`, or remove it.")
        if self.at_start and self.when is None:
            raise InputError("`at_start` goes with `when`. For an event at the start, write at = 0.")
        if (self.amount is None) != (self.source is None and self.target is None):
            raise InputError("to move people, give `amount`, and `from`, `to` or both.")
        if self.amount is None and not self.set:
            raise InputError("the event does nothing. Give `set`, or `amount` with `from` and `to`.")
        if both := [
            name for name in (self.source, self.target) if name and name.partition("[")[0] in self.set
        ]:
            raise InputError(f"{both[0]} is both set and moved from or to. Make an event of each.")


def map_event(function: Callable[[Any, str | None], Any], event: Event, name: str) -> Event:
    """With `function(value, owner)` for each value. The owner is the name whose strata it has, if any."""
    changes = {key: getattr(event, key) for key in ("every", "until", "when", "amount")}
    changes = {
        key: function(value, name if key == "amount" else None)
        for key, value in changes.items()
        if value is not None
    }
    if event.at is not None:
        times = event.at if isinstance(event.at, list | tuple) else [event.at]
        changes["at"] = tuple(function(time, None) for time in times)
    return dataclasses.replace(event, **changes, set={key: function(x, key) for key, x in event.set.items()})


def lateness(event: Event, t: Array) -> Array:
    """How long after its nearest time in `at` this is. Its derivatives are those of that time."""
    if event.at is None:
        return jnp.zeros(())
    gaps = t - jnp.ravel(jnp.asarray(event.at, dtype=float))
    if event.every is not None:
        gaps -= event.every * jnp.maximum(jnp.round(gaps / event.every), 0.0)
    return gaps[0] if gaps.size == 1 else gaps[jnp.argmin(jnp.abs(gaps))]


def occurrences(event: Event, t: Array) -> Array:
    """A count that rises by one whenever the event is due, so that events are located like any switch."""
    if event.when is not None:
        return jnp.where(event.when != 0, 1.0, 0.0)
    times = jnp.ravel(jnp.asarray(event.at, dtype=float))
    count = 1.0 if event.every is None else jnp.ceil((t - times) / event.every)
    if event.until is not None:
        count = jnp.clip(
            count, 0.0, jnp.maximum(jnp.floor((event.until - times) / event.every + 1e-9) + 1, 0)
        )
    return jnp.sum(jnp.where(t > times, count, 0.0))
