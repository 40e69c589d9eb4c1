"""Global sensitivity: partial rank correlations and Sobol indices, each with a 95% interval."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

_Z = 1.959963984540054
_MAX_BLOCKS, _RESAMPLES = 1024, 999


class Index(NamedTuple):
    """NaN where it has no meaning, as for a name or a measure that never changes."""

    value: float
    lower: float
    upper: float


_MISSING = Index(np.nan, np.nan, np.nan)


def partial_rank_correlations(inputs: np.ndarray, output: np.ndarray) -> list[Index]:
    """The correlation of each row's ranks with the output's, once the other rows' are regressed out.

    Intervals are by Fisher's transformation, with the variance of Bonett and Wright for ranks.
    """
    usable = np.isfinite(output) & np.all(np.isfinite(inputs), axis=0)
    count = int(usable.sum())
    if count < len(inputs) + 4 or np.ptp(output[usable]) <= 1e-13 * np.abs(output[usable]).max():
        return [_MISSING] * len(inputs)
    ranks = np.stack([_ranks(row[usable]) for row in (*inputs, output)]) / count
    ranks -= ranks.mean(axis=1, keepdims=True)
    products = ranks @ ranks.T
    indices = []
    for row in range(len(inputs)):
        pair, others = [row, len(inputs)], [other for other in range(len(inputs)) if other != row]
        across = products[np.ix_(others, pair)]
        fitted = across.T @ np.linalg.pinv(products[np.ix_(others, others)], hermitian=True) @ across
        left = products[np.ix_(pair, pair)] - fitted
        if min(left[0, 0], left[1, 1]) <= 1e-12 * count:
            indices.append(_MISSING)
            continue
        value = float(np.clip(left[0, 1] / np.sqrt(left[0, 0] * left[1, 1]), -1, 1))
        shift = float(np.tanh(_Z * np.sqrt((1 + value**2 / 2) / (count - 3 - len(others)))))
        indices.append(
            Index(value, (value - shift) / (1 - value * shift), (value + shift) / (1 + value * shift))
        )
    return indices


def sobol_indices(
    parts: Iterable[np.ndarray], names: int, runs: int, mean: float
) -> tuple[list[Index], list[Index]]:
    """First-order and total indices from the outputs of a Saltelli design, which arrive in `parts`.

    The estimators are those of Saltelli and others (2010). Only sums over blocks of groups are kept, and the
    intervals come from resampling the blocks. A group with a failed run is left out.
    """
    groups = runs // (names + 2)
    blocks = min(groups, _MAX_BLOCKS)
    sums, rest, seen = np.zeros((blocks, 3 + 3 * names)), np.zeros(0), 0
    for part in parts:
        values = np.concatenate([rest, part - mean])
        whole = values.size // (names + 2)
        table, rest = values[: whole * (names + 2)].reshape(whole, names + 2), values[whole * (names + 2) :]
        a, b, change = table[:, :1], table[:, 1:2], table[:, 2:] - table[:, :1]
        terms = np.hstack(
            [np.ones_like(a), (a + b) / 2, (a**2 + b**2) / 2, change, b * change, change**2 / 2]
        )
        usable = np.all(np.isfinite(table), axis=1)
        np.add.at(sums, (seen + np.flatnonzero(usable)) * blocks // groups, terms[usable])
        seen += whole
    weights = np.random.default_rng(0).multinomial(blocks, np.full(blocks, 1 / blocks), _RESAMPLES)
    totals = np.vstack([np.ones(blocks), weights]) @ sums
    with np.errstate(all="ignore"):
        _, centre, square, change, product, total = np.split(
            totals / totals[:, :1], np.cumsum([1, 1, 1, names, names]), axis=1
        )
        variance = np.where(square - centre**2 > 1e-26 * mean**2, square - centre**2, np.nan)
        return _with_intervals((product - centre * change) / variance), _with_intervals(total / variance)


def _with_intervals(estimates: np.ndarray) -> list[Index]:
    """The first row is the estimate, and the others are its resamples."""
    resamples = estimates[1:][np.all(np.isfinite(estimates[1:]), axis=1)]
    if not resamples.size:
        return [_MISSING] * estimates.shape[1]
    return [
        Index(*row)
        for row in np.vstack([estimates[0], np.quantile(resamples, [0.025, 0.975], axis=0)]).T.tolist()
    ]


def _ranks(values: np.ndarray) -> np.ndarray:
    """Ties share their mean rank."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[places]
