"""A value for each compartment or reaction, in each of many runs.

A few rows are a tuple of arrays, since XLA does not vectorise a loop that joins arrays. Many are one array,
with the runs on its last axis, since the tuple would take too long to compile. `each` serves for both.
"""

import functools
import itertools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.model.reactions import Matrix

Rows = Any
each = jax.tree.map


def joined(rows: Rows, runs: int) -> Array:
    if isinstance(rows, tuple):
        return jnp.stack(rows) if rows else jnp.zeros((0, runs))
    return rows


def take(rows: Rows, places: np.ndarray) -> Rows:
    return tuple(rows[place] for place in places.tolist()) if isinstance(rows, tuple) else rows[places]


def total(rows: Rows) -> Any:
    return functools.reduce(operator.add, rows or [0.0]) if isinstance(rows, tuple) else jnp.sum(rows, axis=0)


def greatest(rows: Rows) -> Any:
    """At least 0."""
    return (
        functools.reduce(jnp.maximum, [0.0, *rows])
        if isinstance(rows, tuple)
        else jnp.max(rows, axis=0, initial=0.0)
    )


def plus(rows: Rows, matrix: Matrix, factors: Rows) -> Rows:
    """`rows + matrix @ factors`."""
    if not isinstance(factors, tuple):
        return rows.at[matrix.rows].add(
            matrix.values[:, None] * factors[matrix.columns], indices_are_sorted=True
        )
    sums = list(rows)
    for row, column, value in zip(matrix.rows.tolist(), matrix.columns.tolist(), matrix.values, strict=True):
        sums[row] = sums[row] + value * factors[column]
    return tuple(sums)


def least_by_column(matrix: Matrix, values: Rows) -> Rows:
    """For each column, the least of the `values` that go with its entries."""
    if not isinstance(values, tuple):
        return jnp.full((matrix.shape[1], values.shape[1]), jnp.inf).at[matrix.columns].min(values)
    groups = (take(values, np.flatnonzero(matrix.columns == j)) for j in range(matrix.shape[1]))
    return tuple(functools.reduce(jnp.minimum, group or [np.inf]) for group in groups)


def first_past(rows: Rows, level: Array) -> Rows:
    """1 in the row at which the running sum passes `level`, if it does, and otherwise 0."""
    if isinstance(rows, tuple):
        passed: list[Any] = [0.0, *(jnp.where(one > level, 1.0, 0.0) for one in itertools.accumulate(rows))]
        return tuple(after - before for before, after in itertools.pairwise(passed))
    # A sum that is made in parallel can rise by rounding where a row is zero.
    past = (jnp.cumsum(rows, axis=0) > level) & (rows > 0)
    return jnp.where(past & (np.arange(len(rows))[:, None] == jnp.argmax(past, axis=0)), 1.0, 0.0)
