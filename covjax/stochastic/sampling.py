"""Random numbers with no loop, branch or library call, so that they fill a processor's vectors.

A run's numbers are a function of the seed, the run's number and their place in its stream.
"""

import functools
import itertools
import math
import operator
import statistics
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.sweeps.designs import mix

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ONE, _ROOT_HALF = (np.float64(x).view(np.uint64) for x in (1.0, math.sqrt(0.5)))
_SHIFT, _FURTHEST = 2.0, 16.0  # of -log(4 p (1 - p)), so normal draws end at 5.4 standard deviations
# Below this mean, Poisson probabilities are added up. The terms left out have a chance under 1e-7.
_SUMMED_BELOW, _TERMS = 6.0, 22


def stream(seed: Any, run: Any) -> Array:
    """Where a run starts in the SplitMix64 sequence."""
    return mix(mix(seed + _GOLDEN) + run.astype(np.uint64) * _GOLDEN)


def skipped(position: Array, count: Any) -> Array:
    return position + np.multiply(np.asarray(count, np.uint64), _GOLDEN)


def uniform(position: Array, ahead: Any = 0) -> Array:
    """Strictly between 0 and 1, with 52 random bits."""
    bits = (mix(skipped(position, ahead)) >> np.uint64(12)) | _ONE
    return jax.lax.bitcast_convert_type(bits, np.float64) - (1 - 2.0**-53)


def once(value: Array, position: Array) -> Array:
    """`value`, divided by a 1 that the compiler cannot foresee.

    XLA computes a value again in each loop that uses it, however long that takes, unless it is a quotient.
    """
    return value / jnp.where(position == 0, 1 + 2.0**-23, 1.0).astype(value.dtype)


def log(x: Array) -> Array:
    """Of a positive number, to 14 digits. XLA's own takes doubles one at a time on a CPU."""
    bits = jax.lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.int64(_ROOT_HALF)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + s * _polynomial([2 / k for k in range(17, 0, -2)], s * s)


def poisson(mean: Array, u: Array, position: Array) -> Array:
    """The Poisson count that is exceeded with chance `u`. Its distribution function is right to 2e-4.

    For large means it is the normal expansion that Giles (2016) gives. All but the mean itself is in single
    precision, which doubles the speed.
    """
    rate, tail = (once(x.astype(np.float32), position) for x in (mean, u))
    small = jnp.minimum(rate, _SUMMED_BELOW)
    terms = itertools.accumulate((small * (1 / k) for k in range(1, _TERMS + 1)), operator.mul)
    # From the top, so that a rare event keeps its digits.
    tails = list(itertools.accumulate(reversed(list(terms))))
    level, count = tail * (1 + tails[-1]), jnp.zeros_like(rate)
    for k, above in enumerate(reversed(tails), 1):
        count = jnp.where(above > level, k, count)
    w, sd = _normal_quantile(tail), jnp.sqrt(jnp.maximum(rate, _SUMMED_BELOW))
    square, inverse = w * w, 1 / sd
    third = _polynomial((1 / 270, 7 / 810, -8 / 405), square) * inverse - w * (1 / 36 + square * (1 / 72))
    found = jnp.where(rate < _SUMMED_BELOW, count, sd * w + (1 / 3 + square * (1 / 6)) + third * inverse)
    return jnp.maximum(jnp.floor(jnp.where(rate < _SUMMED_BELOW, 0.0, mean) + once(found, position)), 0.0)


def _normal_quantile(tail: Array) -> Array:
    """One polynomial, in the variable of Giles's inverse error function. XLA's own is slower."""
    root = jnp.sqrt(_SHIFT - jnp.log(jnp.maximum(4 * tail * (1 - tail), math.exp(-_FURTHEST))))
    coefficients, offset, scale = _normal_fit()
    return (1 - 2 * tail) * _polynomial(coefficients, offset + scale * root)


@functools.cache
def _normal_fit() -> tuple[list[float], float, float]:
    def ratio(roots: np.ndarray) -> np.ndarray:
        spans = np.sqrt(-np.expm1(_SHIFT - roots**2))
        return np.array([statistics.NormalDist().inv_cdf((1 + span) / 2) / span for span in spans])

    fit = np.polynomial.Chebyshev.interpolate(ratio, 12, np.sqrt([_SHIFT, _SHIFT + _FURTHEST]))
    offset, scale = map(float, fit.mapparms())
    return np.polynomial.chebyshev.cheb2poly(fit.coef)[::-1].tolist(), offset, scale


def _polynomial(coefficients: Sequence[float], x: Array) -> Any:
    value: Any = coefficients[0]
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value
