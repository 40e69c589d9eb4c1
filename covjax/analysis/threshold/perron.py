"""The spectral radius of a non-negative matrix, with derivatives of every order, on any device.

`jnp.linalg.eig` has no second derivatives and runs on the host. Power iteration fails on hosts and
vectors, whose eigenvalues are R0 and -R0; adding a multiple of the identity cures that, and repeated
squaring makes it fast.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.simulation.small_matrices import invert, matmul, matvec

Matrix = Float[Array, "n n"]
_MAX_SQUARINGS = 64


@jax.custom_jvp
def spectral_radius(matrix: Matrix) -> Float[Array, ""]:
    return _radius(matrix, perron_vectors(matrix)[1])


@spectral_radius.defjvp
def _spectral_radius_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Array, Array]:
    left, right = perron_vectors(primals[0])
    return _radius(primals[0], right), jnp.sum(left * matvec(tangents[0], right)) / jnp.sum(left * right)


@jax.custom_jvp
def perron_vectors(matrix: Matrix) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The left and right eigenvectors of the spectral radius, each summing to 1."""
    # The eighth root of the size of the eighth power is near the radius, however the rows are scaled.
    power = matrix / _size(matrix)
    shift = _size(matrix)
    for exponent in (2, 4, 8):
        power = matmul(power, power)
        shift = shift * _size(power) ** (1 / exponent)
        power = power / _size(power)

    def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, current, _ = carry
        squared = matmul(current, current)
        squared = squared / _size(squared)
        return count + 1, squared, jnp.all(jnp.abs(squared - current) <= 1e-13 * jnp.abs(squared) + 1e-40)

    shifted = matrix / shift + jnp.eye(len(matrix))
    start = (jnp.asarray(0), shifted / _size(shifted), jnp.asarray(False))
    _, limit, _ = jax.lax.while_loop(lambda carry: (carry[0] < _MAX_SQUARINGS) & ~carry[2], square, start)
    return jnp.sum(limit, axis=0) / jnp.sum(limit), jnp.sum(limit, axis=1) / jnp.sum(limit)


@perron_vectors.defjvp
def _perron_vectors_jvp(
    primals: tuple[Matrix], tangents: tuple[Matrix]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (matrix,), (change,) = primals, tangents
    left, right = perron_vectors(matrix)
    return (left, right), (_vector_change(matrix.T, change.T, left), _vector_change(matrix, change, right))


def _vector_change(matrix: Matrix, change: Matrix, vector: Array) -> Array:
    """Differentiate `matrix @ vector = radius * vector` with the vector's sum held at 1."""
    pushed = matvec(change, vector)
    system = (
        _radius(matrix, vector) * jnp.eye(len(matrix)) - matrix + jnp.outer(vector, jnp.sum(matrix, axis=0))
    )
    return matvec(invert(system), pushed - jnp.sum(pushed) * vector)


def _radius(matrix: Matrix, right: Array) -> Array:
    return jnp.sum(matrix * right)


def _size(matrix: Matrix) -> Array:
    return jnp.maximum(jnp.max(jnp.abs(matrix)), 1e-100)
