"""Draws that follow a curved ridge of the likelihood, which those of the Gaussian approximation fall off.

The loosest values are drawn and held, and the rest are fitted again. Each such anchor is weighed by its
Laplace approximation, and the rest are drawn about it. As the ridge bends, other values become the loosest.
So each round starts from the anchor that weighs most, and all are weighed by the mixture of the rounds.
"""

import numpy as np
import scipy

from covjax.fitting.approximation import approximate
from covjax.fitting.coordinates import Box, on_log_scale
from covjax.fitting.distribution import Distribution, gaussian
from covjax.fitting.optimisation import Best
from covjax.fitting.search import FitProblem, LossPoint, search_all

_LOOSE = 0.25  # a standard deviation, relative, over which a ridge has room to bend
_TIGHT = 0.1  # the most that is left to a value once the others are held
_TRIALS, _ROUNDS, _ANCHORS, _SAMPLES, _ITERATIONS = 16, 3, 48, 1000, 30
_FEWEST_ANCHORS = 8  # that count, by their weights
_MOST_VALUES = 30


class _Round:
    """Anchors whose loosest values are drawn from one Gaussian approximation."""

    def __init__(self, task: FitProblem, about: Distribution, sizes: np.ndarray, seed: int) -> None:
        (centre, factor, lower, upper, _), self.sizes = about, sizes
        covariance = factor @ factor.T
        self.held = held = _loosest(covariance / np.outer(sizes, sizes))
        self.centre, self.root = centre[held], np.linalg.cholesky(covariance[np.ix_(held, held)])
        unbounded = (
            self.centre + np.random.default_rng(seed).standard_normal((4096, held.sum())) @ self.root.T
        )
        self.share_inside = np.maximum(
            np.mean(np.all((lower[held] <= unbounded) & (unbounded <= upper[held]), axis=1)), 1e-4
        )
        many = Distribution(self.centre, self.root, lower[held], upper[held]).draw(16 * _ANCHORS, seed)
        values = many[np.argsort(many[:, 0])[8::16]]  # evenly spread in one value
        slopes = np.linalg.solve(covariance[np.ix_(held, held)], covariance[held])
        starts = np.clip(centre + (values - self.centre) @ slopes, lower, upper)
        boxes = [Box(x, np.where(held, x, lower), np.where(held, x, upper)) for x in starts]
        ends = (end.point for end in search_all(task, boxes, max_iterations=_ITERATIONS))
        self.anchors = [point for point in ends if np.isfinite(point.objective)]

    def curvature(self, anchor: LossPoint) -> np.ndarray:
        """In the values that are not held. One that has lost its effect stays near the anchor."""
        return (anchor.information + np.diag(4 / self.sizes**2))[np.ix_(~self.held, ~self.held)]

    def log_density(self, anchor: LossPoint) -> float:
        """Of this round's draws, up to a constant that all rounds share."""
        z = np.linalg.solve(self.root, anchor.x[self.held] - self.centre)
        volume = np.sum(np.log(np.diag(self.root))) + np.log(self.share_inside)
        return float(np.linalg.slogdet(self.curvature(anchor))[1] / 2 - z @ z / 2 - volume)

    def draw(self, anchor: LossPoint, box: Box, count: int, seed: int) -> np.ndarray:
        points, free = np.tile(anchor.x, (count, 1)), ~self.held
        if count and free.any():
            root = np.linalg.inv(np.linalg.cholesky(self.curvature(anchor))).T
            points[:, free] = Distribution(anchor.x[free], root, box.lower[free], box.upper[free]).draw(
                count, seed
            )
        return points


def along_ridges(best: Best, box: Box, distribution: Distribution, seed: int) -> tuple[Distribution, bool]:
    """The same, or with samples where its own draws miss the data; and whether the draws can be trusted."""
    task, centre = best.task, distribution.centre
    is_log = on_log_scale(task.axes)
    sizes = np.where(is_log, 1.0, np.maximum(np.abs(centre), 1.0))
    is_loose = np.any(np.linalg.norm(distribution.factor, axis=1) > _LOOSE * sizes)
    if best.roughness or not is_loose or _draws_fit(best, box, distribution, seed):
        return distribution, True
    if centre.size > _MOST_VALUES:
        return distribution, False
    try:
        return _resampled(task, box, distribution, sizes, seed)
    except np.linalg.LinAlgError:  # a curvature that rounding has made singular
        return distribution, False


def _resampled(
    task: FitProblem, box: Box, distribution: Distribution, sizes: np.ndarray, seed: int
) -> tuple[Distribution, bool]:
    rounds, about = list[_Round](), distribution
    for number in range(_ROUNDS):
        rounds.append(_Round(task, about, sizes, seed + number))
        anchors = [(one, anchor) for one in rounds for anchor in one.anchors]
        if not anchors:
            return distribution, False
        weights = scipy.special.softmax(
            [
                -x.objective - scipy.special.logsumexp([one.log_density(x) for one in rounds])
                for _, x in anchors
            ]
        )
        heaviest = anchors[np.argmax(weights)][1]
        about = gaussian(heaviest.x, approximate(task, heaviest), box)
    counts = np.random.default_rng(seed).multinomial(_SAMPLES, weights)
    samples = [one.draw(anchor, box, counts[k], seed + k) for k, (one, anchor) in enumerate(anchors)]
    return distribution._replace(samples=np.concatenate(samples)), 1 / np.sum(weights**2) >= _FEWEST_ANCHORS


def _draws_fit(best: Best, box: Box, distribution: Distribution, seed: int) -> bool:
    """If the approximation holds, twice the rise of the objective is chi-squared, and seldom far out."""
    boxes, size = [box._replace(start=x) for x in distribution.draw(_TRIALS, seed)], box.start.size
    objectives = np.array([trial.point.objective for trial in search_all(best.task, boxes, max_iterations=1)])
    return bool(
        np.mean(objectives - best.optimum.point.objective <= size / 2 + 3 * np.sqrt(size) + 2) >= 0.75
    )


def _loosest(covariance: np.ndarray) -> np.ndarray:
    """Flags for the fewest values that, once held, leave the others tight. They are chosen one at a time."""
    held = np.zeros(len(covariance), dtype=bool)
    while not held.any() or np.diag(covariance).max() > _TIGHT**2:
        held[k := np.argmax(np.diag(covariance))] = True
        covariance = covariance - np.outer(covariance[k], covariance[k]) / covariance[k, k]
    return held
