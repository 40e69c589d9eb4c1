"""How far a run is from its next switch, and how far through a step it gets there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from covjax.model.jaxprs import pruned
from covjax.model.switches import Switches
from covjax.simulation.precision import instant
from covjax.simulation.sliding import Regime, mixed_rates, threshold_of

Pair = Float[Array, "2 switches"]
# Gaps that are followed along a threshold may drift this many times their noise: at first and second order.
_DRIFT = (3e4, 1e7)


class Margins(NamedTuple):
    """A mode holds while both its margins are positive: one to the mode below, and one to that above.

    While a switch leads a slide, they are the weights of the two sides.
    """

    values: Pair
    slopes: Pair
    noise: Pair  # a margin this near zero could be of either sign
    tilt: Pair  # its change in one fixed direction, which tells one threshold from another
    natural: Float[Array, " switches"]
    stale: Bool[Array, " switches"]  # whether a jump elsewhere has left the mode wrong
    occurrences: Float[Array, " events"]
    rates: Float[Array, " rows"]
    longest: Array  # the longest step that cannot miss a pulse


class Scales(NamedTuple):
    tolerance: Any
    floor: Any
    span: Any


def measure(
    switches: Switches, t: Array, x: Array, regime: Regime, scales: Scales, secant: Array, exact: int
) -> Margins:
    """`secant` is the mean rate of change of `x` over the step. Its last `exact` rows are not integrated."""

    @pruned
    def watched(t: Array, x: Array) -> tuple[tuple[Array, ...], Any]:
        reading, (rates, weights) = switches(t, x, regime.modes), mixed_rates(switches, t, x, regime)
        return (reading.gaps, weights, reading.arguments), (reading, rates)

    (gaps, weights, _), linear, (reading, rates) = jax.linearize(watched, t, x, has_aux=True)
    uneven = 1 + np.arange(1, x.size + 1) * np.sqrt(2) % 1
    uneven[x.size - exact :] *= 1e-6
    error = scales.tolerance * (1e-3 * jnp.abs(x) + scales.floor) * uneven
    changes = jax.vmap(linear)(jnp.array([1.0, 0.0, 1.0]), jnp.stack([rates[: x.size], error, secant]))

    modes, sliding, is_floor = regime.modes, regime.leader >= 0, switches.is_floor
    leads = regime.leader == np.arange(switches.size)
    values = jnp.stack([gaps - is_floor * modes, is_floor * (modes + 1) - gaps])
    values = jnp.where(leads, jnp.stack([weights, 1 - weights]), values)
    slope, tilt = jnp.where(leads, changes[1], changes[0])[:2]
    exists = jnp.where(sliding, leads, is_floor | jnp.stack([modes > 0, modes == 0])) & jnp.isfinite(values)
    slopes, tilts = (
        jnp.where(exists & jnp.isfinite(part), part * np.array([[1], [-1]]), 0.0) for part in (slope, tilt)
    )
    rounding = jnp.where(leads, 1e-9, 2e-15 * reading.sizes)
    noise = jnp.abs(tilts) + jnp.where(exists, rounding, 0.0) + instant(t, scales.span) * jnp.abs(slopes)
    values = jnp.where(exists, values, 1.0)

    # On a threshold and at rest, as when an event has set a value to it, only the comparison can decide.
    resting = (
        ~sliding & jnp.all(slopes == 0, axis=0) & (reading.natural != modes) & ~jnp.isnan(reading.natural)
    )
    leeway = jnp.where(regime.damping > 0, _DRIFT[1], _DRIFT[0]) * (
        jnp.abs(changes[0][1]) + 2e-15 * reading.sizes
    )
    adrift = leads & (jnp.abs(gaps - threshold_of(switches, regime)) > leeway)
    stale = jnp.any(values < -4 * noise, axis=0) | resting | adrift

    # Along the secant, since the slopes of a stiff solution are too rough to say how fast an argument moves.
    speeds = jnp.abs(changes[2][2]) / reading.reaches
    speed = jnp.max(jnp.where(jnp.isnan(speeds), 0.0, speeds), initial=0.0)
    longest = jnp.maximum(1 / speed, 1e-9 * scales.span)
    counts = jnp.nan_to_num(reading.outputs[1])
    return Margins(values, slopes, noise, tilts, reading.natural, stale, counts, rates, longest)


def first_crossing(start: Margins, end: Margins, length: Array) -> Array:
    """The share of a step to take in its place: to just past a switch, or to where one comes nearest.

    Each margin is read as the cubic through its values and slopes at both ends. With 1, the step stands.
    """
    change, a, end_slope = end.values - start.values, length * start.slopes, length * end.slopes
    b, c = 3 * change - 2 * a - end_slope, a + end_slope - 2 * change
    above = start.values - jnp.minimum(start.values, 0.0)

    def height(share: Array) -> Array:
        return above + share * (a + share * (b + share * c))

    root = jnp.sqrt(b * b - 3 * a * c)
    trough = jnp.where(b > 0, -a, root - b) / jnp.where(b > 0, b + root, 3 * c)
    dip = jnp.minimum(above, above + change) - height(trough)
    dips = (trough > 0) & (trough < 1) & (dip > end.noise)
    crosses_within = dips & (height(trough) < -end.noise)
    crosses = crosses_within | (above + change < -end.noise)

    def newton(_: int, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, share = bracket
        miss, slope = height(share) + end.noise / 2, a + share * (2 * b + share * 3 * c)
        low, high = jnp.where(miss > 0, share, low), jnp.where(miss > 0, high, share)
        guess = jnp.maximum(share - miss / slope, low)
        return low, high, jnp.where((slope < 0) & (guess <= high), guess, (low + high) / 2)

    last = jnp.where(crosses_within, trough, 1.0)
    shares = jax.lax.fori_loop(0, 8, newton, (jnp.zeros_like(last), last, last))[2]
    # The cubic may be wrong by as much as its dip, so a near miss is looked at too.
    near_miss = jnp.where(dips & (height(trough) < dip), trough, 1.0)
    return jnp.min(jnp.where(crosses, jnp.minimum(shares, 1 - 1e-15), near_miss), initial=1.0)
