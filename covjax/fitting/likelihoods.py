"""How far expected values are from the observations. Pure JAX.

The noise is profiled out: each function takes the dispersion, or the variance of least squares, that suits
the expected values best. A search far from the optimum then sees a wide and forgiving likelihood.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from covjax.fitting.observations import Observations

Rows = Float[Array, " rows"]
Columns = Float[Array, " columns"]
LOG_DISPERSIONS = (np.log(1e-3), np.log(1e9))
_SMALLEST_MEAN = 1e-12  # the solver's error can make a count slightly negative


class LikelihoodTerms(NamedTuple):
    """`objective` is a negative log-likelihood, with `slope` and expected `curvature` in each row's mean."""

    loss: Array
    objective: Array
    slope: Rows
    curvature: Rows
    log_dispersion: Columns


def score(observations: Observations, mean: Rows, guess: Columns | None = None) -> LikelihoodTerms:
    """`guess` is where the search for the log of each column's dispersion starts."""
    y, used = observations.values, observations.used
    log_dispersion = jnp.full(len(observations.quantities), 2.0) if guess is None else guess
    mean = jnp.where(used, mean, y + 1.0)
    if observations.likelihood == "least-squares":
        loss = jnp.sum(used * (y - mean) ** 2)
        # The floor keeps an exact fit finite, and does not move the optimum.
        variance = (loss + 1e-12 * jnp.sum(used * y**2) + 1e-200) / jnp.sum(used)
        objective = jnp.sum(used) / 2 * (jnp.log(2 * np.pi * variance) + 1)
    else:
        mean = variance = positive(mean)
        if observations.likelihood == "poisson":
            terms = poisson(y, mean)
        else:
            log_dispersion = _best_dispersion(observations, jax.lax.stop_gradient(mean), log_dispersion)
            dispersion = jnp.exp(log_dispersion)[observations.column]
            terms, variance = negative_binomial(y, mean, dispersion), mean + mean**2 / dispersion
        loss = objective = jnp.sum(used * terms)
    return LikelihoodTerms(loss, objective, used * (mean - y) / variance, used / variance, log_dispersion)


def positive(mean: Rows) -> Rows:
    return jnp.maximum(mean, 0.0) + _SMALLEST_MEAN


def poisson(y: Rows | np.ndarray, mean: Rows) -> Rows:
    """The negative log-likelihood of each count."""
    return mean - y * jnp.log(mean) + gammaln(y + 1)


def negative_binomial(y: Rows | np.ndarray, mean: Rows, dispersion: Rows) -> Rows:
    """The negative log-likelihood of each count, whose variance is `mean + mean^2 / dispersion`."""
    return _dispersion_terms(y, mean, dispersion) - y * jnp.log(mean) + gammaln(y + 1)


def _dispersion_terms(y: Rows | np.ndarray, mean: Rows, k: Rows) -> Rows:
    return k * jnp.log1p(mean / k) + y * jnp.log(k + mean) - _log_rising_factorial(k, y)


def _log_rising_factorial(k: Rows, y: Rows | np.ndarray) -> Rows:
    """`gammaln(k + y) - gammaln(k)` by Stirling's series, which keeps its digits as k grows."""
    z = k + 8

    def series(x: Array) -> Array:
        w = 1 / x**2
        return (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w / 1680))) / x

    shifts = jnp.sum(jnp.log1p(y / (k + np.arange(8.0)[:, None])), axis=0)
    return (z - 0.5) * jnp.log1p(y / z) + y * (jnp.log(z + y) - 1) + series(z + y) - series(z) - shifts


def _best_dispersion(observations: Observations, mean: Rows, guess: Columns) -> Columns:
    """Newton's method on the log of each column's dispersion. Those of a pool take the same steps."""
    members, ones = observations.pooled_membership(), jnp.ones_like(guess)

    def totals(log_k: Columns) -> Columns:
        terms = _dispersion_terms(observations.values, mean, jnp.exp(log_k)[observations.column])
        pooled = jnp.sum(members * terms, axis=1)
        return pooled if pooled.size == guess.size else pooled[np.array(observations.pools)]

    def advance(carry: tuple[Array, Columns, Array]) -> tuple[Array, Columns, Array]:
        count, log_k, _ = carry
        slope, curvature = jax.jvp(lambda at: jax.jvp(totals, (at,), (ones,))[1], (log_k,), (ones,))
        longest = 2 * 0.93**count  # shrinking, so that the steps cannot cycle
        step = jnp.clip(-slope / jnp.maximum(curvature, 1e-100), -longest, longest)
        moved = jnp.clip(log_k + jnp.nan_to_num(step), *LOG_DISPERSIONS)
        return count + 1, moved, jnp.max(jnp.abs(moved - log_k))

    start = (jnp.zeros(()), jax.lax.stop_gradient(guess), jnp.ones(()))
    return jax.lax.while_loop(lambda carry: (carry[0] < 60) & (carry[2] > 1e-4), advance, start)[1]
