"""Events in stochastic runs: when they are due, and how they move whole people."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.stochastic import sampling, steps
from covjax.stochastic.chain import Chain

_MAX_AT_ONCE = 1000


class Memory(NamedTuple):
    """By event and run."""

    seen: Array  # its count of occurrences, when last looked at
    spent: Array  # whether it fires once, and has


class Fired(NamedTuple):
    memory: Memory
    x: Array
    gains: Array  # of each total
    failure: Array


def at_start(chain: Chain, x: Array, instant: Array) -> Memory:
    events: Any = chain.subject.equations().events
    seen = jnp.where(events.at_start[:, None], 0.0, _occurrences(chain, jnp.full(x.shape[1], -instant), x))
    return Memory(seen, jnp.zeros(seen.shape, dtype=bool))


def next_change(chain: Chain, memory: Memory, t: Array, x: Array, stop: Array, instant: Array) -> Array:
    """`stop`, or the earlier time of an event that depends on the run, as one that a trigger has delayed."""

    def changes_by(t: Array) -> Array:
        return jnp.any(_occurrences(chain, t, x) != memory.seen, axis=0)

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        (low, high), middle = ends, (ends[0] + ends[1]) / 2
        changed = changes_by(middle)
        return jnp.where(changed, low, middle), jnp.where(changed & (high - low > instant / 2), middle, high)

    early = (stop > t + 2 * instant) & changes_by(stop - instant)
    ends = jnp.where(early, t, stop), stop
    return jax.lax.while_loop(lambda ends: jnp.any(ends[1] - ends[0] > instant / 2), halve, ends)[1]


def fire_due(chain: Chain, before: Fired, t: Array, position: Array, instant: Array) -> Fired:
    """One event at a time, in their order. People are rounded up or down at random, without bias."""
    events: Any = chain.subject.equations().events
    people = {*chain.names.compartments} - {*chain.names.not_people}
    ends = {
        name: {str(end).partition("[")[0] for end in (one.source, one.target)}
        for name, one in chain.names.events.items()
    }

    def jump(t: Array, x: Array, fires: Array, u: Array) -> Array:
        def whole(value: Array) -> Array:
            # A gain and a loss of one size round alike, and a whole number with rounding error stays itself.
            return jnp.sign(value) * jnp.floor(jnp.abs(value) + jnp.clip(u, 1e-6, 1 - 1e-6))

        rounding: Any = chain.subject.equations(
            amounts=lambda name, n: whole(n) if ends[name] & people else n
        )
        change = rounding.events.jump(t, x, fires)
        return jnp.where(np.pad(chain.is_people, (0, change.size - chain.size)), whole(change), change)

    def look(now: Fired) -> tuple[Fired, Array, Array]:
        counts, (seen, spent) = _occurrences(chain, t + instant, now.x), now.memory
        due = (counts > seen) & ~spent & (now.failure == 0)
        return now._replace(memory=Memory(jnp.where(due, seen, counts), spent)), due, counts

    def fire(carried: tuple[Fired, Array, Array, Array]) -> tuple[Fired, Array, Array, Array]:
        now, due, counts, rounds = carried
        fires = due & (jnp.cumsum(due, axis=0) == 1)
        u = sampling.uniform(sampling.stream(position, rounds))
        change = jax.vmap(jump, in_axes=-1, out_axes=-1)(t, now.x, fires, u)
        x = now.x + change[: chain.size]
        failure = jnp.where(jnp.any(chain.is_people[:, None] & (x < 0), axis=0), steps.NEGATIVE, now.failure)
        failure = jnp.where(jnp.any(due, axis=0) & (rounds >= _MAX_AT_ONCE), steps.ENDLESS_EVENTS, failure)
        seen = jnp.where(fires, events.counted(now.memory.seen, counts), now.memory.seen)
        memory = Memory(seen, now.memory.spent | (fires & events.once[:, None]))
        return *look(Fired(memory, x, now.gains + change[chain.size :], failure)), rounds + 1

    return jax.lax.while_loop(lambda carried: jnp.any(carried[1]), fire, (*look(before), jnp.zeros((), int)))[
        0
    ]


def _occurrences(chain: Chain, t: Array, x: Array) -> Array:
    events: Any = chain.subject.equations().events
    return jax.vmap(events.occurrences, in_axes=-1, out_axes=-1)(t, x)
