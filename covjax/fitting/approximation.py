"""The Gaussian approximation about an optimum, and the bands that it gives for new observations."""

import statistics
from typing import NamedTuple

import numpy as np
import scipy

from covjax.fitting.search import FitProblem, LossPoint

LEVEL = 0.95
TAILS = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)
NORMAL_QUANTILE = statistics.NormalDist().inv_cdf(TAILS[1])
_FLAT = 1e-13  # of the scaled information's eigenvalues: no more than rounding error


class Noise(NamedTuple):
    """A column's observations have variance `constant + linear * mean + quadratic * mean^2`."""

    constant: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray

    def variance(self, column: np.ndarray | int, mean: np.ndarray) -> np.ndarray:
        mean = np.maximum(mean, 0.0) + 1e-12
        return self.constant[column] + self.linear[column] * mean + self.quadratic[column] * mean**2


class Approximation(NamedTuple):
    """The covariance of the coordinates is `factor @ factor.T`, and infinite along the columns of `flat`."""

    factor: np.ndarray
    flat: np.ndarray
    noise: Noise
    effective_parameters: float
    freedom: float  # the residual degrees of freedom; infinite where no noise is estimated

    @property
    def quantile(self) -> float:
        """The half-width of an interval, in standard errors."""
        return float(scipy.special.stdtrit(min(max(self.freedom, 1.0), 1e9), TAILS[1]))

    @property
    def spread(self) -> np.ndarray:
        """A factor with the flat directions included, scaled so that normal intervals equal Student's."""
        return np.hstack([self.factor * self.quantile / NORMAL_QUANTILE, 1e4 * self.flat])


def approximate(task: FitProblem, point: LossPoint) -> Approximation:
    """From the Fisher information, with the noise corrected for the degrees of freedom that the fit used."""
    seen = task.observations
    factor, flat = _inverse_root(point.information + task.penalty)
    members = seen.membership()
    counts = np.maximum(members.sum(axis=1), 1)
    zeros, ones = np.zeros_like(counts), np.ones_like(counts)
    squares = members @ (seen.values - point.mean) ** 2
    floor = 1e-12 * np.sum(seen.used * seen.values**2) + 1e-200
    assumed = {
        "least-squares": Noise(ones * (squares.sum() + floor) / seen.used.sum(), zeros, zeros),
        "poisson": Noise(zeros, ones, zeros),
        "negative-binomial": Noise(zeros, ones, np.exp(-point.log_dispersion)),
    }[seen.likelihood]
    weight = seen.used / assumed.variance(seen.column, point.mean)
    slopes = point.jacobian @ factor
    spent = members @ (weight * np.sum(slopes**2, axis=1))
    left = np.maximum(counts - spent, 0.5)
    noise, freedom = assumed, float(seen.used.sum() - spent.sum())
    if seen.likelihood == "poisson":
        freedom = np.inf
    elif seen.likelihood == "least-squares":
        noise = Noise((squares + floor / counts.size) / left, zeros, zeros)
    else:
        pools = np.array(seen.pools)
        factors = (np.bincount(pools, counts) / np.bincount(pools, left))[pools]
        noise = Noise(zeros, factors, assumed.quadratic * factors)
    # A sandwich, since least squares weighs all columns alike although their noise differs.
    scatter = weight**2 * noise.variance(seen.column, point.mean)
    values, vectors = np.linalg.eigh((slopes.T * scatter) @ slopes + factor.T @ task.penalty @ factor)
    factor = factor @ vectors * np.sqrt(np.maximum(values, 0.0))
    if freedom < 0.99:  # nothing is left to measure the noise with
        flat = np.eye(point.x.size)
    return Approximation(factor, flat, noise, float(spent.sum()), freedom)


def _inverse_root(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scale = np.maximum(np.sqrt(np.diag(information)), 1e-2)
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    vectors = vectors / scale[:, None]
    curved = values > _FLAT
    return vectors[:, curved] / np.sqrt(values[curved]), np.linalg.qr(vectors[:, ~curved])[0]


def band(
    approximation: Approximation, mean: np.ndarray, jacobian: np.ndarray, noise: np.ndarray, *, counts: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on new observations, whose variance is `noise` plus that of the estimated `mean`."""
    variance = noise + np.sum((jacobian @ approximation.factor) ** 2, axis=-1)
    if not counts:
        half = approximation.quantile * np.sqrt(variance)
        return mean - half, mean + half
    mean = np.maximum(mean, 1e-12)
    excess = np.maximum(variance / mean - 1, 1e-9)
    lower, upper = (_count_quantile(tail, mean, excess) for tail in TAILS)
    return lower, upper


def _count_quantile(level: float, mean: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Of the negative binomial with variance `mean * (1 + excess)`, by bisection."""
    below, above = np.full_like(mean, -1.0), np.ceil(mean + 8 * np.sqrt(mean * (1 + excess)))
    for _ in range(64):
        middle = np.ceil((below + above) / 2)
        enough = scipy.special.betaincc(middle + 1, mean / excess, excess / (1 + excess)) >= level
        below, above = np.where(enough, below, middle), np.where(enough, middle, above)
        if not np.any(above - below > 1):
            break
    return np.abs(above)  # never -0
