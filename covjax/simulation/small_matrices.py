"""Linear algebra for the inside of a solver's loop.

On a CPU, XLA compiles a loop into one function only if it holds no library call. For small matrices
that is worth far more than LAPACK's speed, so these are written with plain array operations.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

_SMALL, _LARGE = 24, 200


def matvec(matrix: Float[Array, "m n"], vector: ArrayLike) -> Float[Array, " m"]:
    if jnp.ndim(vector) == 1 and matrix.shape[-1] > _LARGE:
        return jnp.matmul(matrix, vector)
    return jnp.sum(matrix * vector, axis=-1)


def matmul(left: Float[Array, "m k"], right: Float[Array, "k n"]) -> Float[Array, "m n"]:
    return left @ right if left.shape[1] > _SMALL else jnp.sum(left[:, :, None] * right, axis=1)


@jax.custom_jvp
def invert(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse, by Gauss-Jordan elimination with row pivoting."""
    size = matrix.shape[0]
    if size > _SMALL:
        return jnp.linalg.inv(matrix)
    rows = jnp.arange(size)

    def eliminate(k: Array, work: Array) -> Array:
        def row(index: Array) -> Array:
            return jax.lax.dynamic_index_in_dim(work, index, 0, keepdims=False)

        column = jax.lax.dynamic_index_in_dim(work, k, 1, keepdims=False)
        weight = jnp.where(rows >= k, jnp.abs(column), -1.0)
        pivot = jnp.min(jnp.where(weight == jnp.max(weight), rows, size - 1))
        pivot_row = row(pivot) / column[pivot]
        is_pivot = rows == pivot
        swapped = jnp.where(is_pivot[:, None], row(k), work)
        reduced = swapped - jnp.where(is_pivot, column[k], column)[:, None] * pivot_row
        return jnp.where((rows == k)[:, None], pivot_row, reduced)

    return jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, jnp.eye(size)], axis=1))[:, size:]


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(primals[0])
    return inverse, -matmul(matmul(inverse, tangents[0]), inverse)
