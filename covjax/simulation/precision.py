"""How small is negligible, in people and in time. Every solver uses these."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

TOLERANCE = 1e-9
_MAX_STRAIN = 300


def larger(first: Any, second: Any) -> Array:
    """One instruction where `jnp.maximum` takes five, since only a NaN in `second` is passed on."""
    return jnp.where(first > second, first, second)


def smaller(first: Any, second: Any) -> Array:
    """See `larger`."""
    return jnp.where(first < second, first, second)


def error_floor(y0: Array) -> Array:
    """Errors are relative down to well below one person, or below the seed of a model in fractions."""
    sizes = jax.lax.stop_gradient(jnp.abs(y0))
    return 1e-3 * jnp.min(jnp.where(sizes > 1e-30, sizes, 1.0), axis=0, initial=1.0)


def trough_floor(floor: Array, level: Array) -> Array:
    """The floor for infection that has fallen to `level`. It may grow again, and its error with it."""
    return jnp.where(level > 0, smaller(larger(1e3 * level, 1e-280), floor), floor)


def follows_trough(strain: Array, length: Array, span: Any) -> Array:
    """The very shortest steps never do, so that they pass the point where infection ends in finite time."""
    return (strain < _MAX_STRAIN) & (length > 1e-9 * span)


def strain_after(strain: Array, in_trough: Array, length: Array, excess: Array, span: Any) -> Array:
    """Count tiny steps, and short ones with error to spare, as those have that follow a failure.

    Many of them mean that rounding, as in `1 - exp(-I/N)`, hides the trough. `excess` is the error over the
    tolerance. Other steps wear the count down, until it is at its most.
    """
    struggles = in_trough & (length < jnp.where(excess < 0.05, 1e-4, 1e-5) * span)
    return jnp.where(strain < _MAX_STRAIN, jnp.maximum(strain + jnp.where(struggles, 1.0, -0.2), 0.0), strain)


def instant(t: Any, span: Any) -> Array:
    """Times this close count as one. A switch's time can be computed tens of ulps off."""
    return jax.lax.stop_gradient(2e-13 * (jnp.abs(t) + 1e-3 * span))


def output_lag(end: Any, span: Any) -> Array:
    """Where there are switches, output is read this much late, so that it follows an event at its time."""
    return 50 * instant(end, span)


def inside(time: Any, start: Any, end: Any, span: Any) -> Array:
    """A step that starts or ends on a jump must see the rates of its own side."""
    inset = instant(end, span) / 6
    clipped = jnp.maximum(jnp.minimum(time, end - inset), start + inset)
    return time + jax.lax.stop_gradient(clipped - time)


def negative_below(largest: Array, floor: Array, tolerance: Any) -> Array:
    """The value under which a compartment is negative by more than the solver's error."""
    return -tolerance * (largest + 1e3 * floor)
