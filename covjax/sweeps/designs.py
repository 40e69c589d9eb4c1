"""Which runs a sweep makes. A design gives any stretch of its runs on demand, so its size costs no memory."""

import hashlib
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from covjax.sweeps.distributions import Distribution


class Design:
    """`values(start, stop)` has a row for each of `names`, and a column for each run."""

    kind: str
    names: tuple[str, ...]
    runs: int
    lowest: Sequence[float]

    def values(self, start: int, stop: int) -> np.ndarray:
        raise NotImplementedError

    def identity(self) -> str:
        """Text that is equal for two designs only if their runs are."""
        raise NotImplementedError


class Grid(Design):
    """Every combination, with the last name changing fastest."""

    kind = "grid"

    def __init__(self, axes: Mapping[str, np.ndarray]) -> None:
        self.names, self.axes = tuple(axes), tuple(axes.values())
        self.shape = tuple(axis.size for axis in self.axes)
        self.runs, self.lowest = math.prod(self.shape), [axis.min() for axis in self.axes]

    def values(self, start: int, stop: int) -> np.ndarray:
        return self.values_of(np.arange(start, stop))

    def values_of(self, runs: np.ndarray) -> np.ndarray:
        places = np.unravel_index(runs, self.shape)
        return np.stack([axis[place] for axis, place in zip(self.axes, places, strict=True)])

    def identity(self) -> str:
        return repr([self.kind, self.names, [_digest(axis) for axis in self.axes]])


class Draws(Design):
    """The rows of a table."""

    kind = "draws"

    def __init__(self, columns: Mapping[str, np.ndarray]) -> None:
        self.names, self._table = tuple(columns), np.stack(list(columns.values()))
        self.runs, self.lowest = self._table.shape[1], list(np.fmin.reduce(self._table, axis=1))

    def values(self, start: int, stop: int) -> np.ndarray:
        return self._table[:, start:stop]

    def identity(self) -> str:
        return repr([self.kind, self.names, _digest(self._table)])


class Sample(Design):
    """Points of the unit cube, taken through each name's distribution."""

    def __init__(self, distributions: Mapping[str, Distribution], runs: int, seed: int) -> None:
        self.names, self.distributions = tuple(distributions), tuple(distributions.values())
        self.runs, self.seed = runs, seed
        self.lowest = [distribution.min for distribution in self.distributions]

    def values(self, start: int, stop: int) -> np.ndarray:
        shares = self._shares(start, stop)
        return np.stack([one.quantile(row) for one, row in zip(self.distributions, shares, strict=True)])

    def identity(self) -> str:
        # The first runs are in it, since another NumPy or SciPy may draw others from the same seed.
        first = _digest(self._shares(0, min(self.runs, 4)))
        return repr([self.kind, self.names, self.distributions, self.runs, self.seed, first])

    def _shares(self, start: int, stop: int) -> np.ndarray:
        raise NotImplementedError


class LatinHypercube(Sample):
    """Each name has one run in each of `runs` equally likely intervals.

    SciPy's keeps a permutation of all the runs for each name. Here a keyed cipher stands in for it.
    """

    kind = "lhs"

    def _shares(self, start: int, stop: int) -> np.ndarray:
        runs = np.arange(start, stop, dtype=np.uint64)
        keys = np.random.SeedSequence(self.seed).generate_state(7 * len(self.names), np.uint64).reshape(-1, 7)
        rows = [_shuffle(runs, self.runs, key[1:]) + mix(runs + key[0]) / 2.0**64 for key in keys]
        return np.stack(rows) / self.runs


class Sobol(Sample):
    """A scrambled Sobol sequence. It is most even where the number of runs is a power of 2."""

    kind = "sobol"
    _engine: Any = None

    def _shares(self, start: int, stop: int) -> np.ndarray:
        return self._points(start, stop, len(self.names))

    def _points(self, start: int, stop: int, dimensions: int) -> np.ndarray:
        from scipy.stats import qmc

        if self._engine is None or self._engine.num_generated > start:
            self._engine = qmc.Sobol(dimensions, rng=self.seed)
        if start > self._engine.num_generated:
            self._engine.fast_forward(start - self._engine.num_generated)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            return self._engine.random(stop - start).T


class Saltelli(Sobol):
    """Groups of runs for Sobol indices: a point A, a point B, then A with each name in turn taken from B."""

    kind = "saltelli"
    _last: tuple[int, np.ndarray] = (-1, np.zeros(0))

    def _shares(self, start: int, stop: int) -> np.ndarray:
        size = len(self.names)
        group, member = np.divmod(np.arange(start, stop), size + 2)
        first, last = int(group[0]), int(group[-1])
        # A stretch may begin in the group that the last ended in, and the sequence cannot step back.
        kept = [self._last[1]] if self._last[0] == first else []
        points = np.hstack([*kept, self._points(first + len(kept), last + 1, 2 * size)])
        self._last = (last, points[:, -1:])
        from_b = (member == 1) | (member == np.arange(size)[:, None] + 2)
        return np.where(from_b, points[size:, group - first], points[:size, group - first])


def _shuffle(places: np.ndarray, size: int, keys: np.ndarray) -> np.ndarray:
    """A permutation of 0 to `size`: a Feistel network, applied again to what lands past the end."""
    half = np.uint64(max(2, ((size - 1).bit_length() + 1) // 2))
    mask = np.uint64(2 ** int(half) - 1)
    result, outside = places.copy(), np.arange(places.size)
    while outside.size:
        left, right = result[outside] >> half, result[outside] & mask
        for key in keys:
            left, right = right, left ^ (mix(right + key) & mask)
        result[outside] = left << half | right
        outside = outside[result[outside] >= size]
    return result


def mix(x: Any) -> Any:
    """The SplitMix64 hash (Steele, Lea and Flood 2014)."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()
