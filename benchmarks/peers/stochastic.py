"""An SIR model's exact runs and leaps, written by hand in numba for every core.

They record what covjax does: each run's final size, peak, and times of peak and extinction; the sums for the
mean and its error at each output time; and the first runs' paths.
"""

import math

import numba
import numpy as np

BETA, GAMMA, KEPT, CHUNK = 0.5, 0.25, 4096, 256
_inline = numba.njit(inline="always", fastmath=True, error_model="numpy")
_parallel = numba.njit(parallel=True, fastmath=True, error_model="numpy")


@_inline
def _uniform(position: np.uint64) -> float:
    """SplitMix64, which is faster here than numba's own generator."""
    x = (position ^ (position >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((x ^ (x >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@_inline
def _note(sums: np.ndarray, paths: np.ndarray, run: int, k: int, s: float, i: float, r: float) -> None:
    for place, value in enumerate((s, i, r)):
        sums[k, place] += value
        sums[k, 3 + place] += value * value
        if run < KEPT:
            paths[run, k, place] = value


@_parallel
def gillespie(runs: int, size: float, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    measures, paths = np.empty((runs, 4)), np.empty((KEPT, times.size, 3))
    sums, golden = np.zeros((runs // CHUNK, times.size, 6)), np.uint64(0x9E3779B97F4A7C15)
    contact = BETA / size
    for chunk in numba.prange(runs // CHUNK):
        position, own = np.uint64(chunk) << np.uint64(40), sums[chunk]
        for run in range(chunk * CHUNK, (chunk + 1) * CHUNK):
            s, i, t, k, peak, peak_time = size - 1, 1.0, 0.0, 0, 1.0, 0.0
            while i > 0:
                infection = contact * s * i
                rate = infection + GAMMA * i
                position += golden + golden
                t -= math.log(_uniform(position)) / rate
                while k < times.size and times[k] < t:
                    _note(own, paths, run, k, s, i, size - s - i)
                    k += 1
                if k == times.size:
                    break
                # Arithmetic, since no processor could predict this branch.
                infected = np.float64(_uniform(position + golden) * rate < infection)
                s, i = s - infected, i + 2 * infected - 1
                peak, peak_time = max(peak, i), t if i > peak else peak_time
            for later in range(k, times.size):
                _note(own, paths, run, later, s, i, size - s - i)
            measures[run, 0], measures[run, 1], measures[run, 2], measures[run, 3] = (
                size - 1 - s,
                peak,
                peak_time,
                t,
            )
    return measures, sums.sum(axis=0), paths


@_parallel
def leaps(runs: int, size: float, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weak trapezoidal leap, with covjax's rule for its length and NumPy's Poisson sampler."""
    measures, paths = np.empty((runs, 4)), np.empty((KEPT, times.size, 3))
    sums, contact = np.zeros((runs // CHUNK, times.size, 6)), BETA / size
    for chunk in numba.prange(runs // CHUNK):
        np.random.seed(chunk)
        own = sums[chunk]
        for run in range(chunk * CHUNK, (chunk + 1) * CHUNK):
            s, i, t, peak, peak_time = size - 1, 1.0, 0.0, 1.0, 0.0
            for k in range(times.size):
                while t < times[k] and i > 0:
                    a, b = contact * s * i, GAMMA * i
                    speed = max(contact * i, GAMMA, contact * s - GAMMA) * max(8 / i, 1.0)
                    count = math.ceil((times[k] - t) * speed / 0.1)
                    h = (times[k] - t) / count
                    new, gone = min(np.random.poisson(h / 2 * a), s), min(np.random.poisson(h / 2 * b), i)
                    s, i = s - new, i + new - gone
                    new = min(np.random.poisson(max(h * (contact * s * i - a / 2), 0.0)), s)
                    gone = min(np.random.poisson(max(h * (GAMMA * i - b / 2), 0.0)), i)
                    s, i, t = s - new, i + new - gone, t + h if count > 1 else times[k]
                    peak, peak_time = max(peak, i), t if i > peak else peak_time
                _note(own, paths, run, k, s, i, size - s - i)
            measures[run, 0], measures[run, 1], measures[run, 2], measures[run, 3] = (
                size - 1 - s,
                peak,
                peak_time,
                t,
            )
    return measures, sums.sum(axis=0), paths
