"""Motion along a threshold that the rates on both sides push the state back to (Filippov, 1988).

The state then follows the mixture of the two sides' rates that keeps the gap at zero. Where a switch acts
on the gap through another compartment, as on I through E, the state swings about the threshold ever faster.
Once the swings are negligible, the mixture holds the gap's rate of change at zero too.
"""

import functools
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from covjax.model.jaxprs import pruned
from covjax.model.switches import Switches
from covjax.simulation.small_matrices import invert, matvec


class Regime(NamedTuple):
    """All that is discrete in a run."""

    modes: Float[Array, " switches"]
    across: Float[Array, " switches"]  # the change of mode that undoes the last crossing
    crossed: Float[Array, "2 switches"]  # the times of the last crossing, and of the one before
    leader: Int[Array, " switches"]  # while sliding, the first of the switches on this threshold; else -1
    damping: Float[Array, " switches"]  # in sliding of second order, the rate at which the last swing dies
    counted: Float[Array, " events"]  # the occurrences dealt with
    fired: Float[Array, " events"]


def mixed_rates(switches: Switches, t: Array, x: Array, regime: Regime) -> tuple[Array, Array]:
    """The rates, and for each switch that leads a slide the weight of the other side."""

    @pruned
    def held(t: Array, x: Array, regime: Regime) -> tuple[Array, Array]:
        return _rates(switches, t, x, regime.modes), jnp.zeros(switches.size)

    if not switches.can_slide.any():
        return held(t, x, regime)
    sliding = eqxi.unvmap_any(jnp.any(regime.leader >= 0))
    return jax.lax.cond(sliding, pruned(functools.partial(_filippov, switches)), held, t, x, regime)


def threshold_of(switches: Switches, regime: Regime) -> Array:
    """The value of each gap at its last crossing."""
    return jnp.where(switches.is_floor, regime.modes + (regime.across > 0), 0.0)


def _rates(switches: Switches, t: Array, x: Array, modes: Array) -> Array:
    if not (switches.is_partial and switches.size):
        return switches(t, x, modes).outputs[0]
    # A step that overshoots `max(I, 0)` must not end in the root of a negative number.
    held, free = jax.vmap(lambda modes: switches(t, x, modes).outputs[0])(jnp.stack([modes, modes * np.nan]))
    return jnp.where(jnp.all(jnp.isfinite(held)), held, free)


def _filippov(switches: Switches, t: Array, x: Array, regime: Regime) -> tuple[Array, Array]:
    slots = np.flatnonzero(switches.can_slide)
    leads, damping = regime.leader[slots] == slots, regime.damping[slots]
    others = regime.modes + jnp.where(regime.leader == slots[:, None], regime.across, 0.0)
    # A switch that depends on a sliding one may fall another way on the other side.
    others = jnp.where(switches.after_sliding & (regime.leader < 0), np.nan, others)
    sides = jax.vmap(lambda modes: _rates(switches, t, x, modes))(jnp.vstack([regime.modes, others]))
    level = threshold_of(switches, regime)

    @pruned
    def surfaces(t: Array, x: Array) -> Array:
        def gaps(t: Array, x: Array) -> Array:
            return (switches(t, x, regime.modes).gaps - level)[slots]

        motion = switches(t, x, regime.modes).outputs[0][: x.size]
        gap, slope = jax.jvp(gaps, (t, x), (jnp.ones_like(t), motion))
        return jnp.where(damping > 0, slope + damping * gap, gap)

    def change(side: Array) -> tuple[Array, Array]:
        return jax.jvp(surfaces, (t, x), (jnp.ones_like(t), side[: x.size]))

    height, speeds = jax.vmap(change, out_axes=(None, 0))(sides)
    effects = (speeds[1:] - speeds[0]).T
    acts = leads & (jnp.diagonal(effects) != 0)
    effects = jnp.where(acts[:, None] & acts, effects, jnp.eye(slots.size))
    wanted = jnp.where(acts, -speeds[0] - damping * height, 0.0)
    weights = wanted / effects[0] if slots.size == 1 else matvec(invert(effects), wanted)
    rates = sides[0] + matvec(jnp.where(acts, (sides[1:] - sides[0]).T, 0.0), weights)
    # A switch that has lost its effect gets a weight that ends the slide.
    return rates, jnp.zeros(switches.size).at[slots].set(jnp.where(leads & ~acts, -1.0, weights))
