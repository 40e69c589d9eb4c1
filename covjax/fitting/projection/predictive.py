"""From a few point forecasts and their past errors to quantiles. Errors are of log(value + offset)."""

from typing import NamedTuple

import numpy as np
import scipy

MAX_GROWTH = 0.5  # in the log, over a period
CALIBRATED_HORIZONS = 4
PAST_ORIGINS = 12

# What a forecast blends, each with its weight before any error is known.
COMPONENTS = {"model": 0.5, "model_rescaled": 0.5, "model_held": 0.0, "recent_mean": 0.0}
_RIDGE = 2.0  # how firmly weights keep to those above, in squared errors
_PRIOR_ERROR, _PRIOR_ORIGINS = 0.2, 4  # the mean absolute error at one period, and how much that counts
_LARGEST_ERROR = 1.0  # so that one dump does not set the weights and bands for months
_WIDENING = 0.85  # errors grow as this power of the horizon
_DEGREES_OF_FREEDOM, _SCALE_PER_ERROR = 5, 1.15
_SMALLEST_RATE = 0.1  # after weeks with no case, one is still possible


class Blend(NamedTuple):
    """The weights of `COMPONENTS`, the scale of errors one period ahead, and how many errors set them."""

    weights: np.ndarray
    scale: float
    errors: int


def limit_growth(path: np.ndarray, periods: np.ndarray, offset: float, fade: float = 1.0) -> np.ndarray:
    """A path, some `periods` after the latest report, that rises by at most `MAX_GROWTH` in each.

    Over the calibrated horizons, the limit shrinks by the factor `fade` from one period to the next.
    """
    limits = np.cumsum([0.0, *fade ** np.arange(CALIBRATED_HORIZONS)])
    room = np.interp(periods, np.arange(limits.size), limits) + np.maximum(periods - CALIBRATED_HORIZONS, 0)
    steps = np.minimum(np.diff(np.log(path + offset)), MAX_GROWTH * np.diff(room))
    return np.maximum((path[0] + offset) * np.exp(np.append(0.0, np.cumsum(steps))) - offset, 0.0)


def calibrate(
    points: np.ndarray, observed: np.ndarray, horizons: np.ndarray, offset: float, *, counts: bool
) -> Blend:
    """From past forecasts: a row of `points` for each outcome, and a column for each component."""
    prior, widening = np.array(list(COMPONENTS.values())), _widening(horizons)
    errors = np.log(points + offset) - np.log(np.maximum(observed, 0) + offset)[:, None]
    scaled = errors / widening[:, None]
    scaled /= np.maximum(np.abs(scaled).max(axis=1, keepdims=True) / _LARGEST_ERROR, 1.0)
    weights = _least_squares_on_simplex(scaled, prior)
    chance = 1 / (points @ weights + 1) if counts else 0.0  # `quantiles` adds it back
    sizes = np.minimum(np.sqrt(np.maximum((errors @ weights) ** 2 - chance, 0)) / widening, _LARGEST_ERROR)
    pseudo = _PRIOR_ORIGINS * CALIBRATED_HORIZONS
    error = (sizes.sum() + pseudo * _PRIOR_ERROR) / (sizes.size + pseudo)
    return Blend(weights, float(_SCALE_PER_ERROR * error), sizes.size)


def without_held(blend: Blend) -> Blend:
    """Where nothing reverts, the held model is the rescaled one."""
    model, rescaled, held, recent = blend.weights
    return blend._replace(weights=np.array([model, rescaled + held, 0.0, recent]))


def blended(points: np.ndarray, blend: Blend, offset: float) -> np.ndarray:
    """The weighted geometric mean of each row's components."""
    return np.maximum(np.exp(np.log(points + offset) @ blend.weights) - offset, 0.0)


def log_scale(blend: Blend, horizons: np.ndarray) -> np.ndarray:
    """The scale of Student's t at each horizon."""
    return blend.scale * _widening(horizons)


def quantiles(
    median: np.ndarray,
    scale: np.ndarray,
    noise: np.ndarray,
    levels: np.ndarray,
    offset: np.ndarray,
    *,
    counts: bool,
) -> np.ndarray:
    """A row for each median: Student's t in the log, widened by noise whose variance is `noise`."""
    median, z = median[:, None], scipy.special.ndtri(levels)
    spread = (median + offset) * np.expm1(np.outer(scale, scipy.special.stdtrit(_DEGREES_OF_FREEDOM, levels)))
    noise = np.maximum(noise, _SMALLEST_RATE * counts)[:, None]
    chance = z * np.sqrt(noise)
    if counts:  # the skew of a negative binomial count, by the Cornish-Fisher expansion
        skew = np.minimum(2 * noise / np.maximum(median, _SMALLEST_RATE) - 1, 1 + 2 * np.sqrt(noise))
        chance += np.maximum(skew, 0) * np.maximum(z**2 - 1, 0) / 6
    found = np.sort(np.maximum(median + np.sign(z) * np.hypot(spread, np.maximum(np.sign(z) * chance, 0)), 0))
    return np.round(found) if counts else found


def _widening(horizons: np.ndarray) -> np.ndarray:
    """Past the horizons that were calibrated, errors add up as in a random walk."""
    beyond = np.maximum(horizons / CALIBRATED_HORIZONS, 1.0)
    return (horizons / beyond) ** _WIDENING * np.sqrt(beyond)


def _least_squares_on_simplex(errors: np.ndarray, prior: np.ndarray) -> np.ndarray:
    from scipy.optimize import nnls

    ridge, heavy = np.sqrt(_RIDGE), 1e4  # the heavy row makes the weights sum to 1
    matrix = np.vstack([errors, ridge * np.eye(prior.size), np.full(prior.size, heavy)])
    weights = nnls(matrix, np.concatenate([np.zeros(len(errors)), ridge * prior, [heavy]]))[0]
    return weights / weights.sum()
