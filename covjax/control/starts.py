"""Where searches start."""

from collections.abc import Callable, Iterator

import numpy as np

LEVELS = {"lower bounds": 0.0, "middle": 0.5, "upper bounds": 1.0}
DISAGREEMENT = 3e-3  # the relative gap past which two starts have found different optima
# A policy that cuts the objective to this share often ends the stiffness too, so explicit steps get a try.
RELIEF = 1e-3


def distinct_levels(violation: Callable[[float], float]) -> dict[str, float]:
    """The middle and the upper bounds are one start, where `bring_within_reach` would scale both down."""
    is_one = (middle := violation(0.5)) > 1 and violation(0.0) <= 0 and middle < violation(1.0)
    return {name: level for name, level in LEVELS.items() if level < 1 or not is_one}


def random_policies(edges: np.ndarray, columns: int, count: int, seed: int) -> Iterator[np.ndarray]:
    """Levels for each interval, in 2 to 24 steps of random height, from mostly low to mostly high."""
    random = np.random.default_rng(seed)
    shares = ((edges[:-1] + edges[1:]) / 2 - edges[0]) / (edges[-1] - edges[0])
    for _ in range(count):
        steps, skew = random.integers(2, 25), np.exp(random.uniform(-1, 1.5))
        heights = random.uniform(size=(steps, columns)) ** skew
        yield heights[np.searchsorted(np.sort(random.uniform(size=steps - 1)), shares)]


def bring_within_reach(
    levels: np.ndarray, start_at: Callable[[np.ndarray, float], float], ratio: float
) -> None:
    """Start at `levels`, scaled down until they are feasible if they overspend a supply more than twofold.

    Their objective would be far below any feasible one, and the penalties are scaled by that.
    `start_at(levels, allowed)` returns the violation. If that is allowed the call is the last, and may go on.
    Where a start lands can decide its optimum, so each method scales by a `ratio` of its own.
    """
    scaled, worst = levels, start_at(levels, 1.0)
    if not worst > 1:
        return
    for _ in range(20):
        scaled, before = ratio * scaled, worst
        if (worst := start_at(scaled, 0.0)) <= 0:
            return
        if not worst < before:
            break
    start_at(levels, np.inf)
