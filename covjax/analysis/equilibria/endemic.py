"""The level at which infection settles, as one pure JAX function for batches of models."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from covjax.analysis.equilibria.balance import FOLLOW, NEWTON, Constraints, find_constraints, imbalance, seek
from covjax.analysis.threshold.disease_free import without_gradients
from covjax.analysis.threshold.matrix_free import require_dense
from covjax.analysis.threshold.reproduction import r0_and_state
from covjax.model import vectorised
from covjax.model.base import Model
from covjax.model.dynamics import State
from covjax.simulation.small_matrices import invert, matmul, matvec

# Each attempt's share of the population in a compartment that starts empty, and its first step length.
_ATTEMPTS = np.array([(0.3, NEWTON), (0.3, FOLLOW), (1e-3, FOLLOW), (1e-3, NEWTON)])
_SQUARINGS = 40


class EndemicLevel(NamedTuple):
    state: State  # NaN unless converged, and for a tally at an endemic state
    converged: Bool[Array, ""]
    endemic: Bool[Array, ""]


def endemic_level(model: Model) -> EndemicLevel:
    """A stable endemic equilibrium at time 0. Works under `jit`, `grad` and `vmap`.

    Where none is found and R0 is at most 1, it is the disease-free state. Otherwise, as when the model
    cycles or an outbreak burns out in a closed population, `converged` is false.
    """
    require_dense(model, "an endemic level")
    model = model.at(0.0)
    r0, free = r0_and_state(model)
    frozen, anchor = without_gradients(model), jax.lax.stop_gradient(free.state)
    constraints = find_constraints(frozen, 0.0, anchor)
    everywhere = jnp.ones(anchor.size, dtype=bool)

    def attempt(carry: Any) -> Any:
        share, length = jnp.asarray(_ATTEMPTS)[carry[0]]
        guess = anchor / 2 + share * jnp.sum(anchor) / anchor.size
        state, found = seek(frozen, 0.0, guess, everywhere, constraints, length)
        jacobian = jax.jacfwd(lambda y: vectorised.derivative(frozen, 0.0, y))(state)
        return carry[0] + 1, state, found & _is_stable(jacobian * constraints.acting[:, None])

    start = (jnp.asarray(0), anchor, jnp.asarray(False))
    _, state, endemic = jax.lax.while_loop(lambda c: (c[0] < len(_ATTEMPTS)) & ~c[2], attempt, start)
    endemic = endemic & free.converged
    state = _differentiable(model, state, endemic & (state > 0), constraints._replace(anchor=free.state))
    converged = endemic | (free.steady & (r0 <= 1))
    state = jnp.where(endemic, jnp.where(constraints.acting, state, jnp.nan), free.state)
    return EndemicLevel(jnp.where(converged, state, jnp.nan), converged, endemic)


def _differentiable(model: Model, root: State, present: Array, constraints: Constraints) -> State:
    """The root, with the derivatives that the implicit function theorem gives it."""

    def residual(x: State) -> State:
        inside = jnp.where(present, x, jnp.where(jnp.any(present), 0.0, 1.0))
        return jnp.where(present, imbalance(model, 0.0, inside, constraints), x)

    def solve_linear(linear: Any, right: Array) -> Array:
        return matvec(invert(jax.jacfwd(linear)(jnp.zeros_like(root))), right)

    return jax.lax.custom_root(residual, jnp.where(present, root, 0.0), lambda _, x: x, solve_linear)


def _is_stable(jacobian: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether no eigenvalue has a positive real part, judged by the growth of a Cayley transform's powers.

    `eig` would need a call to the host from a GPU.
    """
    rates = jnp.abs(jnp.diag(jacobian))
    typical = jnp.exp(jnp.sum(jnp.log(jnp.where(rates > 0, rates, 1.0))) / jnp.maximum(jnp.sum(rates > 0), 1))
    shift = typical * jnp.eye(len(jacobian))

    def square(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power = matmul(carry[0], carry[0])
        size = jnp.maximum(jnp.max(jnp.abs(power)), 1e-100)
        return power / size, carry[1] + jnp.log(size) / 2.0 ** (count + 1)

    start = (matmul(invert(shift - jacobian), shift + jacobian), jnp.zeros(()))
    return jax.lax.fori_loop(0, _SQUARINGS, square, start)[1] < 1e-10
