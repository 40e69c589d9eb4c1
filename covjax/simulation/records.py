"""What a solve notes between its output times: the first compartment to go negative, and peaks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from covjax.simulation.margins import Scales
from covjax.simulation.precision import negative_below
from covjax.simulation.runge_kutta import DenseOutput, interpolate, interpolate_slope
from covjax.simulation.switching import Verdict

# Never quite at an end of a step, where what is watched may be on either side of a jump.
_WATCHED_SHARES = np.array([0.001, 0.25, 0.5, 0.75, 0.999])
_BRIEFEST = 1e-8  # of the span


class Negative(NamedTuple):
    """The first time that people went below zero by more than the solver's error."""

    found: Bool[Array, ""]
    slot: Int[Array, ""]
    time: Float[Array, ""]
    event: Int[Array, ""]  # the event that did it, or -1
    rates: Float[Array, " rows"]  # of the coupled rows and the totals, then

    @classmethod
    def none(cls) -> "Negative":
        nothing = jnp.full((), -1, dtype=int)
        return cls(jnp.asarray(False), nothing, jnp.zeros(()), nothing, jnp.zeros(0))


class SignRecord(NamedTuple):
    largest: Array
    negative: Negative

    @classmethod
    def empty(cls, y: Array, size: int) -> "SignRecord":
        y = jax.lax.stop_gradient(y)
        return cls(jnp.abs(y[:size]), Negative.none()._replace(rates=jnp.zeros_like(y)))

    def after(
        self, ends: Array, y: Array, dense: DenseOutput, verdict: Verdict, people: np.ndarray, scales: Scales
    ) -> "SignRecord":
        size = people.size
        ends, y, dense, verdict = jax.lax.stop_gradient((ends, y[:size], dense, verdict))
        largest = jnp.maximum(self.largest, verdict.after[:size])
        bound = jnp.where(people, negative_below(largest, scales.floor, scales.tolerance), -np.inf)
        by_flow = jnp.minimum(verdict.before[:size], y + dense.change(0.5, size)) < bound
        by_event = verdict.after[:size] < bound if verdict.fired.size else by_flow
        is_first = ~self.negative.found & jnp.any(by_flow | by_event)

        def located() -> Negative:
            slot = jnp.max(jnp.where(jnp.where(jnp.any(by_flow), by_flow, by_event), np.arange(size), -1))
            fired = jnp.where(verdict.fired & ~jnp.any(by_flow), np.arange(verdict.fired.size), -1)
            event, length, powers = jnp.max(fired, initial=-1), ends[1] - ends[0], dense.powers()
            share = jnp.where(event >= 0, 1.0, _crossing(y[slot], powers[:, slot]))
            rates = interpolate_slope(powers, share) / jnp.where(length > 0, length, 1.0)
            found = Negative(is_first, slot, ends[0] + share * length, event, rates)
            return jax.tree.map(lambda new, old: jnp.where(is_first, new, old), found, self.negative)

        return SignRecord(largest, jax.lax.cond(eqxi.unvmap_any(is_first), located, lambda: self.negative))


def _crossing(start: Array, powers: Array) -> Array:
    """The share of a step at which one row falls to zero."""

    def halve(_: int, bracket: Array) -> Array:
        middle = jnp.mean(bracket)
        return jnp.where((interpolate(start, powers, middle) > 0) == np.array([True, False]), middle, bracket)

    return jax.lax.fori_loop(0, 45, halve, jnp.array([0.0, 1.0]))[0]


class Highest(NamedTuple):
    """The most that each of some functions of the time and the state was, at five points of every step."""

    values: Float[Array, " watched"]
    times: Float[Array, " watched"]

    def after(
        self, ends: Array, y: Array, dense: DenseOutput, watch: Callable[[Array, Array], Array], span: Array
    ) -> "Highest":
        (first, last), y, dense = jax.lax.stop_gradient((ends, y, dense))
        times = first + _WATCHED_SHARES * (last - first)
        states = jax.vmap(lambda share: y + dense.change(share, y.size))(_WATCHED_SHARES)
        values = jax.lax.stop_gradient(jax.vmap(watch)(times, states))
        top = jnp.max(values, axis=0)
        takes = (top > self.values) & (last - first > _BRIEFEST * span)
        when = jnp.max(jnp.where(values == top, times[:, None], first), axis=0)
        return Highest(jnp.where(takes, top, self.values), jnp.where(takes, when, self.times))


class Peaks(NamedTuple):
    """The highest value of each weighted sum of the rows. Its derivatives hold at a kink or a jump too."""

    values: Float[Array, " peaks"]
    times: Float[Array, " peaks"]

    def after(self, ends: Array, y: Array, powers: Array, verdict: Verdict, weights: Any) -> "Peaks":
        def weighed(rows: Array) -> Array:
            return jnp.sum(rows[..., None, : weights.shape[1]] * weights, axis=-1)

        start, polynomial = weighed(y), weighed(powers)
        still = jax.lax.stop_gradient(polynomial)

        def halve(_: int, bracket: Array) -> Array:
            middle = jnp.mean(bracket, axis=0)
            return jnp.where(
                (interpolate_slope(still, middle) > 0) == np.array([[True], [False]]), middle, bracket
            )

        turns = (still[0] > 0) & (interpolate_slope(still, 1.0) < 0)
        whole = jnp.stack([jnp.zeros_like(still[0]), jnp.ones_like(still[0])])
        share = jax.lax.cond(jnp.any(turns), lambda: jax.lax.fori_loop(0, 40, halve, whole), lambda: whole)[0]
        first, last = jax.lax.stop_gradient(ends)
        within = jnp.where(turns, interpolate(start, polynomial, share), -np.inf)
        peaks = self._raised(within, first + share * (last - first), False)
        # At a switch, the same height again has the derivatives of the switch's time.
        peaks = peaks._raised(weighed(verdict.before), last, verdict.switched)
        return peaks._raised(weighed(verdict.after), last, False)

    def _raised(self, values: Array, time: Array, on_ties: Any) -> "Peaks":
        gain, rounding = values - self.values, 1e-11 * jnp.abs(self.values)
        takes = (gain > rounding) | (on_ties & (gain >= -rounding))
        return Peaks(jnp.where(takes, values, self.values), jnp.where(gain > rounding, time, self.times))
