"""The uncertainty of the coordinates, as something to draw from."""

from typing import NamedTuple

import numpy as np
import scipy

from covjax.fitting.approximation import Approximation
from covjax.fitting.coordinates import Box

_SWEEPS = 30


class Distribution(NamedTuple):
    """Posterior `samples`, or else `centre + factor @ z` for normal z, cut off at the bounds."""

    centre: np.ndarray
    factor: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    samples: np.ndarray | None = None

    def draw(self, count: int, seed: int) -> np.ndarray:
        random = np.random.default_rng(seed)
        if self.samples is not None:
            return random.choice(self.samples, count, replace=count > len(self.samples))
        z = random.standard_normal((count, self.factor.shape[1]))
        x = self.centre + z @ self.factor.T
        outside = np.any((x < self.lower) | (x > self.upper), axis=1)
        if outside.any():
            x[outside] = self._draw_inside(int(outside.sum()), random)
        return x

    def _draw_inside(self, count: int, random: np.random.Generator) -> np.ndarray:
        """By Gibbs sampling. Clipping would throw draws off the ridge along which values trade off."""
        # From a corner of the box, no single direction might lead inside.
        margin = 1e-3 * np.minimum(self.upper - self.lower, 1 / np.abs(np.linalg.pinv(self.factor)).max())
        x = np.tile(np.clip(self.centre, self.lower + margin, self.upper - margin), (count, 1))
        z = np.zeros((self.factor.shape[1], count))
        for _ in range(_SWEEPS):
            for index, direction in enumerate(self.factor.T):
                direction = np.where(direction == 0, 1e-100, direction)
                ends = (np.stack([self.lower, self.upper])[:, None] - x) / direction
                low = scipy.special.ndtr(z[index] + ends.min(axis=0).max(axis=1))
                high = scipy.special.ndtr(z[index] + ends.max(axis=0).min(axis=1))
                moved = np.clip(scipy.special.ndtri(low + random.random(count) * (high - low)), -8, 8)
                x = np.clip(x + np.outer(moved - z[index], direction), self.lower, self.upper)
                z[index] = moved
        return x


def gaussian(centre: np.ndarray, approximation: Approximation, box: Box) -> Distribution:
    """The approximation, with a weak prior as wide as the bounds to close its flat directions."""
    width = np.minimum(box.upper - box.lower, 20 * np.maximum(np.abs(centre), 1.0))
    spread = approximation.spread
    _, sizes, directions = np.linalg.svd(spread / width[:, None], full_matrices=False)
    return Distribution(centre, spread @ directions.T / np.sqrt(1 + sizes**2), box.lower, box.upper)
