"""Linear algebra for matrices that are known only by their products with a vector.

JAX's own GMRES does not say whether it converged, and its work at each step is that of a full basis.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from covjax.simulation.small_matrices import by_lapack

Vector = Float[Array, " n"]
Operator = Callable[[Vector], Vector]


def gmres(
    operator: Operator,
    right: Vector,
    *,
    atol: ArrayLike = 0.0,
    restart: int = 40,
    max_restarts: int = 25,
) -> tuple[Vector, Bool[Array, ""]]:
    """The solution of `operator(x) = right`, and whether its residual is within rounding, or `atol`.

    It is a polynomial in the operator times `right`, so it keeps every total that both leave alone.
    Saad and Schultz, SIAM Journal on Scientific and Statistical Computing 7, 856 (1986).
    """
    scale = norm(right)
    scale = jnp.where(scale > 0, scale, 1.0)
    goal = jnp.maximum(1e-13, atol / scale)

    def expand(carry: Any) -> Any:
        k, basis, triangle, rotations, size = carry
        basis, column = _arnoldi_step(operator, basis, k)
        # The Givens rotations so far are kept as one matrix, which needs no loop to apply.
        column = jnp.sum(rotations * column, axis=1)
        length = jnp.hypot(column[k], column[k + 1])
        cos, sin = (
            jnp.where(length > 0, column[k] / length, 0.0),
            jnp.where(length > 0, column[k + 1] / length, 1.0),
        )
        pair = jnp.stack(
            [cos * rotations[k] + sin * rotations[k + 1], cos * rotations[k + 1] - sin * rotations[k]]
        )
        rotations = jax.lax.dynamic_update_slice_in_dim(rotations, pair, k, 0)
        column = jnp.where(jnp.arange(restart + 1) == k, length, column * (jnp.arange(restart + 1) < k))
        return k + 1, basis, triangle.at[k].set(column), rotations, size

    def goes_on(carry: Any) -> Array:
        k, _, triangle, rotations, size = carry
        return (
            (k < restart)
            & (size * jnp.abs(rotations[k, 0]) > goal)
            & ((k == 0) | (triangle[k - 1, k - 1] > 0))
        )

    def cycle(carry: Any) -> Any:
        count, x, residual, size = carry
        basis = jnp.zeros((restart + 1, x.size)).at[0].set(residual / size)
        start = (jnp.asarray(0), basis, jnp.zeros((restart, restart + 1)), jnp.eye(restart + 1), size)
        used, basis, triangle, rotations, _ = jax.lax.while_loop(goes_on, expand, start)

        def substitute(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            k, (x, left) = used - 1 - step, carry
            weight = jnp.where(triangle[k, k] > 0, left[k] / triangle[k, k], 0.0)
            return x + weight * basis[k], left - weight * triangle[k]

        x, _ = jax.lax.fori_loop(0, used, substitute, (x, size * rotations[:, 0]))
        residual = right / scale - operator(x)
        # No solver leaves less than the rounding of the product. A huge x is no excuse, though.
        rounding = jnp.minimum(1e-14 * jnp.max(jnp.abs(triangle)) * norm(x), 1e-7)
        return count + 1, x, residual, jnp.where(norm(residual) <= goal + rounding, 0.0, norm(residual))

    start = (jnp.asarray(0), jnp.zeros_like(right), right / scale, norm(right / scale))
    _, x, _, size = jax.lax.while_loop(lambda c: (c[0] < max_restarts) & (c[3] > goal), cycle, start)
    return x * scale, size <= goal


def solve(operator: Operator, right: Vector, **options: Any) -> Vector:
    """`gmres` with derivatives in both modes. NaN where it does not converge."""

    def checked(operator: Operator, right: Vector) -> Vector:
        x, converged = gmres(operator, right, **options)
        return jnp.where(converged, x, jnp.nan)

    return jax.lax.custom_linear_solve(operator, right, checked, checked)


def rightmost_eigenvector(
    operator: Operator, start: Vector, *, restart: int = 30, max_restarts: int = 200
) -> tuple[Vector, Bool[Array, ""]]:
    """By restarted Arnoldi steps. Of a non-negative matrix it is the Perron vector, even beside -R0."""

    def expand(carry: Any) -> Any:
        k, basis, columns = carry
        basis, column = _arnoldi_step(operator, basis, k)
        return k + 1, basis, columns.at[k].set(column)

    def cycle(carry: Any) -> Any:
        count, vector, _ = carry
        # Most contact matrices need few steps, so the first cycles are short.
        steps = jnp.minimum(10 * (count + 1), restart)

        def goes_on(carry: Any) -> Array:
            k, _, columns = carry
            return (k < steps) & ((k == 0) | (columns[k - 1, k] > 1e-11 * jnp.max(jnp.abs(columns))))

        basis = jnp.zeros((restart + 1, vector.size)).at[0].set(vector / norm(vector))
        first = (jnp.asarray(0), basis, jnp.zeros((restart, restart + 1)))
        used, basis, columns = jax.lax.while_loop(goes_on, expand, first)
        inside = jnp.arange(restart) < used
        unused = jnp.diag(jnp.where(inside, 0.0, -1.0 - jnp.sum(jnp.abs(columns))))
        values, vectors = by_lapack(jnp.linalg.eig, columns.T[:-1] * inside[:, None] + unused)
        best = jnp.argmax(values.real)
        vector = vectors[:, best].real @ basis[:-1]
        error = jnp.abs(columns[used - 1, used] * vectors[used - 1, best]) + jnp.abs(values[best].imag)
        return (
            count + 1,
            vector * jnp.where(jnp.sum(vector) < 0, -1, 1),
            error - 1e-10 * jnp.abs(values[best]),
        )

    first = (jnp.asarray(0), start, jnp.ones(()))
    _, vector, excess = jax.lax.while_loop(lambda c: (c[0] < max_restarts) & (c[2] > 0), cycle, first)
    return vector, excess <= 0


def norm(vector: Vector) -> Float[Array, ""]:
    return jnp.sqrt(jnp.vdot(vector, vector))


def _arnoldi_step(operator: Operator, basis: Array, k: Array) -> tuple[Array, Array]:
    """The basis with row `k + 1` added by modified Gram-Schmidt, and column `k` of the Hessenberg matrix."""

    def remove(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vector, column = carry
        weight = jnp.vdot(basis[j], vector)
        return vector - weight * basis[j], column.at[j].set(weight)

    vector, column = jax.lax.fori_loop(0, k + 1, remove, (operator(basis[k]), jnp.zeros(len(basis))))
    size = norm(vector)
    vector = vector / jnp.where(size > 0, size, 1.0)
    return jax.lax.dynamic_update_index_in_dim(basis, vector, k + 1, 0), column.at[k + 1].set(size)
