"""Draws that follow a curved ridge of the likelihood, which those of the Gaussian approximation fall off.

The loosest values are drawn and held, and the rest are fitted again. Each such anchor is weighed by its
Laplace approximation, and the rest are drawn about it.
"""

import numpy as np

from covjax.fitting.coordinates import Box
from covjax.fitting.distribution import Distribution
from covjax.fitting.optimisation import Best
from covjax.fitting.search import search_all

_LOOSE = 0.25  # a standard deviation, relative, over which a ridge has room to bend
_TIGHT = 0.1  # the most that is left to a value once the others are held
_TRIALS, _ANCHORS, _SAMPLES, _ITERATIONS = 16, 128, 1000, 30
_FEWEST_ANCHORS = 8  # that count, by their weights
_MOST_VALUES = 30


def along_ridges(best: Best, distribution: Distribution, seed: int) -> tuple[Distribution, bool]:
    """The same, or with samples where its own draws miss the data; and whether the draws can be trusted."""
    task, point, (centre, factor, lower, upper, _) = best.task, best.optimum.point, distribution
    is_log = np.concatenate([np.full(axis.size, axis.log) for axis in task.axes])
    sizes = np.where(is_log, 1.0, np.maximum(np.abs(centre), 1.0))
    covariance = factor @ factor.T
    if best.roughness or np.all(np.diag(covariance) < (_LOOSE * sizes) ** 2):
        return distribution, True
    trials = search_all(
        task, [Box(x, lower, upper) for x in distribution.draw(_TRIALS, seed)], max_iterations=1
    )
    rises = np.array([trial.point.objective for trial in trials]) - point.objective
    # Twice the rise is chi-squared, if the approximation holds. This is far in that tail.
    if np.mean(rises <= centre.size / 2 + 3 * np.sqrt(centre.size) + 2) >= 0.75:
        return distribution, True
    if centre.size > _MOST_VALUES:
        return distribution, False

    held, random = _loosest(covariance / np.outer(sizes, sizes)), np.random.default_rng(seed)
    many = distribution.draw(16 * _ANCHORS, seed)
    anchors = many[np.argsort(many[:, np.argmax(held)])[8::16]]  # evenly spread in one value
    boxes = [Box(x, np.where(held, x, lower), np.where(held, x, upper)) for x in anchors]
    ends = [end.point for end in search_all(task, boxes, max_iterations=_ITERATIONS)]
    offsets = (anchors - centre)[:, held]
    rarities = np.sum(offsets @ np.linalg.pinv(covariance[np.ix_(held, held)]) * offsets, axis=1) / 2
    # A value that has lost its effect at an anchor stays near it.
    curvatures = [
        (np.nan_to_num(end.information) + np.diag(4 / sizes**2))[np.ix_(~held, ~held)] for end in ends
    ]
    logs = rarities - [
        end.objective + np.linalg.slogdet(one)[1] / 2 for end, one in zip(ends, curvatures, strict=True)
    ]
    if not np.isfinite(logs).any():
        return distribution, False
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    samples = []
    for end, curvature, count in zip(ends, curvatures, random.multinomial(_SAMPLES, weights), strict=True):
        points = np.tile(end.x, (count, 1))
        if count and not held.all():
            root = np.linalg.inv(np.linalg.cholesky(curvature)).T
            about = Distribution(end.x[~held], root, lower[~held], upper[~held])
            points[:, ~held] = about.draw(count, int(random.integers(2**31)))
        samples.append(points)
    return distribution._replace(samples=np.concatenate(samples)), 1 / np.sum(weights**2) >= _FEWEST_ANCHORS


def _loosest(covariance: np.ndarray) -> np.ndarray:
    """Flags for the fewest values that, once held, leave the others tight. They are chosen one at a time."""
    held = np.zeros(len(covariance), dtype=bool)
    while not held.any() or np.diag(covariance).max() > _TIGHT**2:
        held[k := np.argmax(np.diag(covariance))] = True
        covariance = covariance - np.outer(covariance[k], covariance[k]) / covariance[k, k]
    return held
