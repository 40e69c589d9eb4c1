"""The forecast hubs' quantiles, scores and flat baseline."""

import numpy as np

LEVELS = np.array([0.01, 0.025, *(np.arange(1, 20) / 20), 0.975, 0.99])
MEDIAN = LEVELS.size // 2
_BASELINE_PATHS = 20_000


def weighted_interval_score(quantiles: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Twice the mean pinball loss over `LEVELS`, the last axis. For a point forecast, its absolute error."""
    miss = observed[..., None] - quantiles
    return 2 * np.mean(np.maximum(LEVELS * miss, (LEVELS - 1) * miss), axis=-1)


def log_score(quantiles: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The weighted interval score of log(1 + count). A negative total counts as 0."""
    return weighted_interval_score(np.log1p(quantiles), np.log1p(np.maximum(observed, 0)))


def band(quantiles: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the central interval that holds this share."""
    index = int(np.argmin(np.abs(LEVELS - (1 - share) / 2)))
    return quantiles[..., index], quantiles[..., -1 - index]


def covered(quantiles: np.ndarray, observed: np.ndarray, share: float) -> np.ndarray:
    lower, upper = band(quantiles, share)
    return (lower <= observed) & (observed <= upper)


def bias(quantiles: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """From -1, where the outcome is above every quantile, through 0 at the median, to 1 below them all."""
    below = np.max(np.where(quantiles <= observed[..., None], LEVELS, 0.0), axis=-1)
    above = np.min(np.where(quantiles >= observed[..., None], LEVELS, 1.0), axis=-1)
    median = quantiles[..., MEDIAN]
    return 1 - 2 * np.select([observed < median, observed > median], [below, above], 0.5)


def flat_baseline(past: np.ndarray, horizons: int) -> np.ndarray:
    """Quantiles of a random walk from the last period, whose steps are past changes with either sign.

    `past` has a value for each period, or NaN. The result has a row for each horizon.
    """
    changes = np.diff(past)
    changes, known = changes[~np.isnan(changes)], past[~np.isnan(past)]
    if not known.size:
        return np.full((horizons, LEVELS.size), np.nan)
    steps = np.append(changes, -changes) if changes.size else np.zeros(1)
    steps = _evenly(steps, np.linspace(0, 1, _BASELINE_PATHS))
    random = np.random.default_rng(0)  # a quadrature, the same for every seed
    walks = np.cumsum([random.permutation(steps) for _ in range(horizons)], axis=0)
    return np.maximum(max(known[-1], 0) + np.array([_evenly(np.append(w, -w), LEVELS) for w in walks]), 0)


def _evenly(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """As `np.quantile`, which is slow at many levels."""
    return np.interp(levels * (values.size - 1), np.arange(values.size), np.sort(values))
