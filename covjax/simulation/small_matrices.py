"""Linear algebra for the inside of a solver's loop.

On a CPU, XLA compiles a loop into one function only if it holds no library call. For small matrices
that is worth far more than LAPACK's speed, so these are written with plain array operations.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from covjax.core.devices import current_device

R = TypeVar("R")
_SMALL, _LARGE = 24, 200


def by_lapack(routine: Callable[[Array], R], matrix: Array) -> R:
    """`routine(matrix)`, which under `vmap` on a CPU takes one matrix at a time.

    jaxlib hands a batch to XLA's threads and waits in one of them, so a batch on each would wait for ever.
    """
    if current_device().platform != "cpu":
        return routine(matrix)
    # The wrapper would trace a routine's default arguments too.
    return jax.custom_batching.sequential_vmap(lambda matrix: routine(matrix))(matrix)


def matvec(matrix: Float[Array, "m n"], vector: ArrayLike) -> Float[Array, " m"]:
    if jnp.ndim(vector) == 1 and matrix.shape[-1] > _LARGE:
        return jnp.matmul(matrix, vector)
    return jnp.sum(matrix * vector, axis=-1)


def matmul(left: Float[Array, "m k"], right: Float[Array, "k n"]) -> Float[Array, "m n"]:
    return left @ right if left.shape[1] > _SMALL else jnp.sum(left[:, :, None] * right, axis=1)


def congruent(outer: Float[Array, "m k"], inner: Float[Array, "k k"]) -> Float[Array, "m m"]:
    """`outer @ inner @ outer.T`."""
    half = matmul(outer, inner)
    return jnp.inner(half, outer) if len(inner) > _SMALL else jnp.sum(half[:, None] * outer, axis=2)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def invert(matrix: Float[Array, "n n"], pivoting: bool = True) -> Float[Array, "n n"]:
    """The inverse. Without `pivoting`, an entry that the matrix's pattern makes zero is exactly zero."""
    if pivoting and len(matrix) > _SMALL:
        return by_lapack(jnp.linalg.inv, matrix)
    return gauss_jordan(matrix.T, pivoting).T


@invert.defjvp
def _invert_jvp(pivoting: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(primals[0], pivoting)
    return inverse, -matmul(matmul(inverse, tangents[0]), inverse)


def gauss_jordan(
    columns: Float[Array, "n rows *runs"], pivoting: bool = False
) -> Float[Array, "n rows *runs"]:
    """The columns of the inverse, in place. Further rows B below the square A become -B / A.

    Only one square matrix can be pivoted, since runs must all do the same.
    """
    size, rows, runs = len(columns), jnp.arange(columns.shape[1]), [1] * (columns.ndim - 2)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        work, order = carry
        column, pivot = jax.lax.dynamic_index_in_dim(work, k, 0, keepdims=False), k
        if pivoting:
            weight = jnp.where(order < 0, jnp.abs(column), -1.0)
            pivot = jnp.min(jnp.where(weight == jnp.max(weight), rows, size - 1))
            order = jnp.where(rows == pivot, k, order)
        is_row, is_column = (rows == pivot).reshape(-1, *runs), (rows[:size] == k).reshape(-1, 1, *runs)
        row = jax.lax.dynamic_index_in_dim(work, pivot, 1)
        row = jnp.where(is_column, 1.0, row) / jax.lax.dynamic_index_in_dim(column, pivot, 0)
        return jnp.where(is_row, row, jnp.where(is_column, 0.0, work) - column * row), order

    work, order = jax.lax.fori_loop(0, size, eliminate, (columns, jnp.full(size, -1, dtype=int)))
    if not pivoting:
        return work
    permutation = jnp.where(order[:, None] == rows, 1.0, 0.0)
    return matmul(matmul(permutation, work), permutation)
