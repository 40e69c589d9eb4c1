"""The disease-free state and R0 of a model with many groups, from products with Jacobians never formed."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from covjax.analysis.pseudo_transient import Field, Relaxation, pseudo_transient_continuation, with_the_flow
from covjax.core import limits
from covjax.core.errors import InputError
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.dynamics import State
from covjax.model.stoichiometry import losses
from covjax.simulation.krylov import Operator, Vector, gmres, norm, rightmost_eigenvector

_MAX_STEPS = 60
_LONGEST_STEP = 1e8  # in units of the fastest time scale
_RESTART = 120  # a cohort ages by one group in each product
_TRACE = 1e-250  # of infection, so that a guard such as max(I, 0) is on its infected side


def is_large(model: Model) -> bool:
    """Whether the model has strata, and too many groups for dense matrices."""
    structure = dynamics.structure(model)
    states, flows = len(structure.compartments), len(structure.arrows)
    return bool(structure.strata) and (states > limits.DENSE_STATES or flows > limits.DENSE_FLOWS)


def require_dense(model: Model, work: str) -> None:
    if is_large(model):
        structure = dynamics.structure(model)
        raise InputError(
            f"{work} needs dense matrices, so it takes up to {limits.DENSE_STATES} compartments and "
            f"{limits.DENSE_FLOWS:,} flows. With its groups this model has {len(structure.compartments):,} "
            f"and {len(structure.arrows):,}. Use fewer groups, or sweep R0 or a final value instead."
        )


class Linearisation(NamedTuple):
    """The products with F and V, and an estimate of V's diagonal."""

    new: Operator
    transitions: Operator
    diagonal: Vector


class Perron(NamedTuple):
    """`F @ right = r0 * V @ right`, and likewise `left` from the left."""

    right: Vector
    left: Vector
    secondary: Vector  # the column sums of F @ inv(V)
    converged: Bool[Array, ""]
    ends: Bool[Array, ""]  # whether infection ends without new infections


def infected_part(model: Model, state: State) -> Vector:
    names = dynamics.formulation(model)
    arrays = dynamics.unstack(model, names.compartments, state)
    return dynamics.stack(arrays[name] for name in names.infected)


def with_cases(model: Model, state: State, cases: Vector) -> State:
    """The state with these numbers in the infected compartments."""
    names = dynamics.formulation(model)
    arrays = dynamics.unstack(model, names.compartments, state)
    return dynamics.stack({**arrays, **dynamics.unstack(model, names.infected, cases)}.values())


def infected_rates(model: Model, t: Array | float, state: State, cases: Vector) -> tuple[Vector, ...]:
    """The new infections, the transitions, and all that leaves, in each infected compartment."""
    names = dynamics.formulation(model)
    now = dynamics.evaluate(model, t, with_cases(model, state, cases))
    parts = now.new_infections, now.transitions, now.by_compartment(losses(names.routes, names.strata))
    return tuple(dynamics.stack(part[names.compartments.index(x)] for x in names.infected) for part in parts)


def linearisation(model: Model, t: Array | float, state: State) -> Linearisation:
    """About a state with no one infected."""
    none = jnp.full(len(dynamics.structure(model).infected), _TRACE)
    (imported, _, _), linear = jax.linearize(functools.partial(infected_rates, model, t, state), none)
    leaving = linear(jnp.ones_like(none))[2]
    diagonal = jnp.where(leaving > 0, leaving, 1.0)
    if any(route.infection and not route.source for route in dynamics.formulation(model).routes):
        # With the susceptibles eliminated, the slope of imports cannot be told from transmission.
        diagonal = jnp.where(jnp.any(imported > 1e-100), jnp.nan, diagonal)
    return Linearisation(lambda x: linear(x)[0], lambda x: -linear(x)[1], diagonal)


def perron(linear: Linearisation) -> Perron:
    """Not differentiable: give it a `linearisation` without gradients."""
    ones = jnp.ones_like(linear.diagonal)

    def product(operator: Operator, transposed: Array, x: Vector) -> Vector:
        return jax.lax.cond(transposed, lambda x: jax.linear_transpose(operator, ones)(x)[0], operator, x)

    def durations(transposed: Any, right: Vector) -> Vector:
        x, converged = gmres(lambda x: product(linear.transitions, transposed, x / linear.diagonal), right)
        return jnp.where(converged, x / linear.diagonal, jnp.nan)

    def side(transposed: Array) -> tuple[Vector, Array]:
        return rightmost_eigenvector(
            lambda x: durations(transposed, product(linear.new, transposed, x)), ones
        )

    # Loops, so that each solver is compiled once.
    vectors, converged = jax.lax.map(side, np.array([False, True]))
    caused = jax.linear_transpose(linear.new, ones)(ones)[0]
    lasting, secondary = jax.lax.map(functools.partial(durations, np.True_), jnp.stack([ones, caused]))
    signs = jnp.all(vectors >= -1e-6) & jnp.all(caused >= -1e-9 * jnp.max(jnp.abs(caused)))
    right, left = jnp.maximum(vectors, 0.0)
    return Perron(right, left, secondary, jnp.all(converged) & signs, jnp.all(lasting > 0))


def radius(linear: Linearisation, vectors: Perron, valid: Array | bool = True) -> Float[Array, ""]:
    """R0 as a Rayleigh quotient, whose first derivatives need none of the eigenvectors'."""
    top, bottom = (jnp.vdot(vectors.left, side(vectors.right)) for side in (linear.new, linear.transitions))
    valid = valid & vectors.converged & vectors.ends
    return first_order(top / jnp.where(top == 0, 1.0, bottom)) * jnp.where(valid, 1.0, jnp.nan)


def settle(field: Callable[[State], State], frozen: Operator, guess: State) -> tuple[State, Array]:
    """The root of `field` that has the guess's conserved totals, and whether it was found.

    `frozen` is the field without gradients. A Krylov solver keeps the conserved totals without knowing them.
    """
    start = jax.lax.stop_gradient(guess)
    probe = jnp.sin(jnp.arange(1.0, start.size + 1) ** 2)

    def advance(here: Relaxation, rate: Array, linear: Field) -> Relaxation:
        x, length = here.x, here.length
        fastest, size = jnp.max(jnp.abs(linear(probe))) + 1e-100, norm(jnp.abs(x) + jnp.abs(start))
        step, _ = gmres(
            lambda v: v / length - linear(v) / fastest,
            rate / fastest,
            atol=jnp.maximum(1e-15 * size, 1e-6 * norm(rate) / fastest),
            restart=_RESTART,
            max_restarts=3,
        )
        good, length = with_the_flow(here, step, rate, size, _LONGEST_STEP)
        done = norm(rate) <= 1e-14 * fastest * size
        return Relaxation(jnp.where(good & ~done, x + step, x), length, fastest, done)

    first = Relaxation(start, 0.1, jnp.ones(()))
    root, _, fastest, done = pseudo_transient_continuation(frozen, advance, first, _MAX_STEPS)

    def group_inverse(operator: Operator, right: Vector) -> Vector:
        """Conserved totals make the Jacobian singular. Of J J x = J right, each solve has a solution."""

        def once(x: Vector, accuracy: Any) -> tuple[Vector, None]:
            x, converged = gmres(operator, x, atol=accuracy * norm(right), restart=_RESTART)
            return jnp.where(converged, x, jnp.nan), None

        return jax.lax.scan(once, operator(right), np.array([1e-14, 1e-9]))[0]

    # A Newton step of length zero, which has the derivatives of the implicit function theorem.
    moved, linear = root + (guess - start), jax.linearize(frozen, root)[1]
    push = field(moved) / fastest
    push -= jax.lax.stop_gradient(push)
    step = jax.lax.custom_linear_solve(lambda v: linear(v) / fastest, push, group_inverse, group_inverse)
    return first_order(moved - step), done & jnp.all(root >= -1e-9 * jnp.max(jnp.abs(root) + jnp.abs(start)))


@jax.custom_jvp
def first_order(value: Array) -> Array:
    """The value with its first derivatives. Its second, which would be wrong, are NaN."""
    return value


@jax.custom_jvp
def _one(value: Array) -> Array:
    return jnp.ones_like(value)


first_order.defjvp(lambda primals, tangents: (first_order(*primals), tangents[0] * _one(*primals)))
_one.defjvp(lambda primals, tangents: (_one(*primals), tangents[0] * jnp.nan))
