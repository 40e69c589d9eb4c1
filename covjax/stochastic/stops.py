"""The times at which every run stops, so that between two of them the rates are smooth and vary little."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.core.compilation import quick_kernel
from covjax.core.errors import InputError
from covjax.model import dynamics
from covjax.model.switches import Switches
from covjax.simulation.equations import coupled_start
from covjax.stochastic.chain import Chain, Subject

# As a share of the horizon. Rates and events are read this far to one side of a stop.
INSTANT = 1e-10
_BATCH, _MAX_STOPS = 256, 200_000
# The steps here are of lower order than the solver's, so a pulse's argument may move less in each.
_SHARE_OF_REACH = 1 / 8


def find_stops(subject: Subject, outputs: np.ndarray) -> np.ndarray:
    """The output times after 0, knots, the switches in time, and enough others to resolve any pulse."""
    horizon, instant = outputs[-1], INSTANT * outputs[-1]

    def read(times: np.ndarray) -> list[np.ndarray]:
        batches = np.resize(times, (-(-times.size // _BATCH), _BATCH))
        parts = [_read(subject, batch)[1:] for batch in batches]
        return [np.concatenate(part)[: times.size] for part in zip(*parts, strict=True)]

    known = np.concatenate([np.asarray(_read(subject, np.zeros(_BATCH))[0]), subject.policy.edges])
    found = [known[(known > 0) & (known < horizon)]]
    edges = np.union1d(outputs, found[0])
    low, high = edges[:-1], edges[1:]
    while low.size:
        (modes, paces), (later_modes, later_paces) = read(low), read(high)
        switched = np.any(np.nan_to_num(modes) != np.nan_to_num(later_modes), axis=1)
        steep = np.any(np.fmax(paces, later_paces) * (high - low)[:, None] > _SHARE_OF_REACH, axis=1)
        steep &= high - low > 100 * instant
        located, middle = high - low < instant / 16, (low + high) / 2
        found += [middle[steep], high[switched & located]]
        split = steep | (switched & ~located)
        low, high = np.append(low[split], middle[split]), np.append(middle[split], high[split])
        if low.size + sum(map(len, found)) > _MAX_STOPS:
            raise InputError(
                f"the rates switch or swing over {_MAX_STOPS:,} times before the horizon. Shorten it, or "
                "replace the fastest cycle by its mean."
            )
    others = np.unique(np.concatenate(found))
    nearest = outputs[np.round(others / outputs[1]).astype(int)]
    apart = (np.abs(others - nearest) > instant / 2) & (np.diff(others, prepend=0) > instant / 2)
    stops = np.union1d(outputs[1:], others[apart])
    # Padded, so that another number of stops seldom means another compilation.
    return np.pad(stops, (0, max(4096, 2 ** stops.size.bit_length()) - stops.size), mode="edge")


@quick_kernel
def _read(subject: Subject, times: Any) -> tuple[Array, ...]:
    """Times that are known to matter; and at each of `times`, the modes, and pulses' speeds in reaches."""
    equations, x, chain = subject.equations(), coupled_start(subject.model), Chain(subject)

    def traced(t: Array, x: Array) -> tuple[Any, ...]:
        due = equations.events.occurrences(t, x) if equations.events else jnp.zeros(0)
        return equations.rates(t, x), due, *chain.readings(t[None], chain.rows(x[:, None]))

    switches = Switches(traced, jnp.zeros(()), x)

    def one(t: Array) -> tuple[Array, ...]:
        reading, slopes = jax.jvp(lambda t: switches(t, x), (t,), (jnp.ones(()),))
        # A gap can cross zero and return only where its slope changes sign.
        return jnp.concatenate([reading.natural, jnp.sign(slopes.gaps)]), jnp.abs(
            slopes.arguments
        ) / reading.reaches

    return jnp.concatenate([dynamics.knot_times(subject.model), switches.table_times()]), *jax.vmap(one)(
        times
    )
