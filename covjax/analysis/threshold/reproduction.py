"""R0 from the next-generation matrix (van den Driessche and Watmough 2002), and its indices."""

import functools
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.analysis.threshold import matrix_free
from covjax.analysis.threshold.disease_free import DiseaseFree, find_disease_free, without_gradients
from covjax.analysis.threshold.first_guess import prior_immunity_notes
from covjax.analysis.threshold.one_sided import from_above
from covjax.analysis.threshold.perron import spectral_radius
from covjax.core import limits
from covjax.core.compilation import kernel
from covjax.core.errors import InputError
from covjax.core.user_code import follows_edits
from covjax.core.wording import listed
from covjax.model import dynamics, vectorised
from covjax.model.base import Model
from covjax.model.dynamics import State
from covjax.model.file_model import FileModel
from covjax.model.jaxprs import opaque
from covjax.simulation.small_matrices import invert, matmul, matvec


class NextGeneration(NamedTuple):
    """New infections `F`, transitions `V` and `K = F @ inv(V)`, in the order of `model.infected`.

    Examples:
        >>> model = covjax.load("seir").model
        >>> covjax.next_generation_matrix(model).V.shape
        (2, 2)
    """

    F: Float[Array, "infected infected"]
    V: Float[Array, "infected infected"]
    K: Float[Array, "infected infected"]


@follows_edits
def r0(model: Model) -> Float[Array, ""]:
    """Find the basic reproduction number at time 0. Works under `jit`, `grad` and `vmap`.

    Args:
        model: Such as `study.model`. Imported infections are left out.

    Returns:
        The spectral radius of the next-generation matrix. It is NaN if the model has no disease-free state,
        or if infection does not end without the flows that are marked as new infections.

    Raises:
        InputError: If the model has no infected compartments, or no new infections.

    Examples:
        >>> import jax
        >>> model = covjax.load("seir").model
        >>> round(float(covjax.r0(model)), 2)
        2.81
        >>> round(float(jax.grad(covjax.r0)(model).beta), 1)
        196.5
    """
    _check(model)
    return _r0(model)


@follows_edits
def next_generation_matrix(model: Model) -> NextGeneration:
    """Linearise the infected compartments at the disease-free state (van den Driessche and Watmough, 2002).

    Args:
        model: Such as `study.model`.

    Returns:
        The matrices F, V and K.

    Raises:
        InputError: If the model has no infected compartments, or no new infections.

    Examples:
        >>> model = covjax.load("seir").model
        >>> F, V, K = covjax.next_generation_matrix(model)
        >>> round(float(K[0, 0]), 2)
        2.81
    """
    _check(model)
    if (count := len(dynamics.structure(model).infected)) > limits.DENSE_INFECTED:
        raise InputError(
            f"F and V would have {count:,} rows, and the limit is {limits.DENSE_INFECTED:,}. "
            "Use covjax.r0 or covjax.analyze, which do not form them."
        )
    return _matrices(model)


@follows_edits
def sensitivity_indices(model: Model) -> dict[str, Array]:
    """Find the normalised forward sensitivity index of R0, `p / R0 * dR0/dp`, for each parameter p.

    Args:
        model: Such as `study.model`.

    Returns:
        The indices by name, with the movement of the disease-free state included. A parameter with strata has
        an array, with the index of each entry.

    Raises:
        InputError: If the model has no infected compartments, or no new infections.

    Examples:
        >>> model = covjax.load("seir").model
        >>> round(float(covjax.sensitivity_indices(model)["mu"]), 3)
        -1.186
    """
    _check(model)
    indices = r0_with_indices(model)[1]
    return {name: indices[name] for name in model.parameters if name in indices}


def _check(model: Model) -> None:
    """A bare number has no room for a caveat, so it is one of Python's warnings."""
    require_new_infections(model)
    for note in prior_immunity_notes(model):
        warnings.warn(note, stacklevel=4)


def has_new_infections(model: Model) -> bool:
    stated = isinstance(model, FileModel) and bool(model.formulation.new_infections)
    return stated or any(arrow.infection for arrow in dynamics.structure(model).arrows)


def require_new_infections(model: Model) -> None:
    structure = dynamics.structure(model)
    structure.require_infection()
    if not has_new_infections(model):
        raise InputError(
            f"R0 needs the new infections, and no term that enters {listed(structure.infected, 8)} looks "
            "like one. With [equations], give them in [new_infections]; with flows, mark each with "
            "`infection = true`."
        )


def linear_rates(model: Model, t: Array | float, state: State, cases: State) -> tuple[Array, Array]:
    """`F @ cases` and `-V @ cases`, about a state with no one infected."""
    structure = dynamics.structure(model)
    rates = functools.partial(_of_infected, model, t)
    new, transitions = from_above(lambda y: jax.jvp(rates, (y,), (cases,))[1], model, state)
    inflows = {
        k: a for k, a in enumerate(structure.arrows) if not a.source and a.target in structure.infected
    }
    if not any(arrow.infection for arrow in inflows.values()):
        return new, transitions

    def flows(y: State) -> tuple[Array, Array]:
        return jax.jvp(
            lambda y: vectorised.rates(model, t, y, "flows")[0][np.array([*inflows])], (y,), (cases,)
        )

    (level, slope), (_, bend) = jax.jvp(flows, (state,), (cases,))
    taken = _imports_displaced(level, slope, bend)
    rows = np.array([[arrow.target == name for arrow in inflows.values()] for name in structure.infected])
    marked = np.array([arrow.infection for arrow in inflows.values()])
    return new + jnp.sum(taken * (rows & marked), 1), transitions + jnp.sum(taken * (rows & ~marked), 1)


@opaque
def _imports_displaced(level: Array, slope: Array, bend: Array) -> Array:
    """With the susceptibles eliminated, a flow is `(e + a x)(s - x)`, whose slope is `a s - e`.

    That each case leaves one fewer to be infected from outside is no part of transmission. This is `e`, from
    the quadratic's value and derivatives.
    """
    square = slope**2 - 2 * level * bend
    imported = (level > 0) & (square > 0) & ((bend < 0) | (slope < 0))
    return jnp.where(imported, (jnp.sqrt(jnp.where(imported, square, 1.0)) - slope) / 2, 0.0)


def linearise(model: Model, t: Array | float, state: State) -> NextGeneration:
    """The matrices about any state with no one infected. K is NaN if cases multiply through V alone."""
    slots = np.array(dynamics.structure(model).infected_slots)
    column = functools.partial(linear_rates, model, t, state)
    new, transitions = jax.vmap(column, out_axes=1)(np.eye(state.size)[slots])
    durations = invert(-transitions)
    valid = has_new_infections(model) & (jnp.min(durations) >= -1e-9 * jnp.max(jnp.abs(durations)))
    return NextGeneration(new, -transitions, matmul(new, durations) * jnp.where(valid, 1.0, jnp.nan))


def r0_and_state(model: Model, t: Array | float = 0.0) -> tuple[Float[Array, ""], DiseaseFree]:
    """R0 with the rates of time `t`, and the disease-free state that it was taken at."""
    found = find_disease_free(model, t)
    if matrix_free.is_large(model):
        return r0_without_matrices(model, t, found)[0], found
    return radius_if_valid(linearise(model, t, found.state).K, found.converged), found


def r0_without_matrices(
    model: Model, t: Array | float, free: DiseaseFree
) -> tuple[Array, matrix_free.Perron]:
    still: Any = jax.lax.stop_gradient((t, free.state))
    vectors = matrix_free.perron(matrix_free.linearisation(without_gradients(model), *still))
    linear = matrix_free.linearisation(model, t, free.state)
    return matrix_free.radius(linear, vectors, free.converged & has_new_infections(model)), vectors


def radius_if_valid(matrix: Float[Array, "n n"], valid: Array | bool = True) -> Float[Array, ""]:
    """The spectral radius, or NaN if a negative entry shows that `matrix` does not count infections."""
    valid = valid & (jnp.min(matrix) >= -1e-9 * jnp.max(jnp.abs(matrix)))
    # A product, so that the derivatives of a failed result are NaN as well.
    return spectral_radius(matrix) * jnp.where(valid, 1.0, jnp.nan)


def effective_reproduction_number(model: Model, t: Array | float, state: State) -> Float[Array, ""]:
    """Infections caused by one case if all stayed as it is at `t` and `state`. Pure JAX.

    It equals R0 at the disease-free state, `R0 * S / N` in an SIR model, and 1 at an endemic equilibrium.
    """
    structure = dynamics.structure(model)
    structure.require_infection()
    slots = np.array(structure.infected_slots)
    state = jnp.where(state < 0, 0.0, state)
    infected = state[slots]
    emptied = jnp.where(np.isin(np.arange(state.size), slots), 0.0, state)
    if matrix_free.is_large(model):
        vectors = matrix_free.perron(_per_case(without_gradients(model), *jax.lax.stop_gradient((t, state))))
        return matrix_free.radius(_per_case(model, t, state), vectors)
    new, transitions, _ = linearise(model, t, emptied)
    imported = _of_infected(model, t, emptied)
    # Derivatives at the state itself would count a case's effect on N, or on saturation, as transmission.
    # So take them without infection, and scale them to the rates per case that hold now.
    actual, moving = _of_infected(model, t, state)
    # Imports are no one's secondary cases.
    actual, moving = actual - imported[0], moving - imported[1]
    predicted = matvec(new, infected)
    new = new * _ratio(jnp.maximum(actual, 0.0), predicted, predicted > 1e-100, 1.0)[:, None]
    excess = -moving - matvec(transitions, infected)
    nonlinear = (infected > 1e-100) & (jnp.abs(excess) > 1e-12 * matvec(jnp.abs(transitions), infected))
    transitions = transitions + jnp.diag(_ratio(excess, infected, nonlinear, 0.0))
    return radius_if_valid(matmul(new, invert(transitions)))


def _per_case(model: Model, t: Array | float, state: State) -> matrix_free.Linearisation:
    """The matrices of `effective_reproduction_number`, as products."""
    infected = matrix_free.infected_part(model, state)
    new, transitions, diagonal = matrix_free.linearisation(model, t, state)
    now, imported = (matrix_free.infected_rates(model, t, state, x) for x in (infected, 0 * infected))
    predicted, excess = new(infected), imported[1] - now[1] - transitions(infected)
    scale = _ratio(jnp.maximum(now[0] - imported[0], 0.0), predicted, predicted > 1e-100, 1.0)
    gross = 2 * diagonal * infected + jnp.abs(now[1])
    extra = _ratio(excess, infected, (infected > 1e-100) & (jnp.abs(excess) > 1e-12 * gross), 0.0)
    return matrix_free.Linearisation(lambda x: scale * new(x), lambda x: transitions(x) + extra * x, diagonal)


def _of_infected(model: Model, t: Array | float, state: State) -> tuple[Array, Array]:
    """The new infections and the transitions of the infected compartments."""
    slots = dynamics.structure(model).infected_slots
    if state.size > vectorised.SMALL or dynamics.structure(model).strata:
        new, moving = vectorised.rates(model, t, state, "new_infections", "transitions")
        return new[np.array(slots)], moving[np.array(slots)]
    now = dynamics.evaluate(model, t, state)
    new = dynamics.stack(now.new_infections[slot] for slot in slots)
    return new, dynamics.stack(now.transitions[slot] for slot in slots)


def _ratio(top: Array, bottom: Array, defined: Array, otherwise: float) -> Array:
    return jnp.where(defined, top / jnp.where(defined, bottom, 1.0), otherwise)


@kernel
def r0_with_indices(model: Model, t: Array | float = 0.0) -> tuple[Float[Array, ""], dict[str, Array]]:
    model = model.at(t)
    values = {name: value for name, value in model.parameters.items() if eqx.is_inexact_array(value)}
    value, slopes = jax.value_and_grad(lambda values: r0_and_state(model.replace(values), t)[0])(values)
    return value, {name: values[name] * slopes[name] / value for name in values}


@kernel
def _r0(model: Model) -> Float[Array, ""]:
    return r0_and_state(model)[0]


@kernel
def _matrices(model: Model) -> NextGeneration:
    found = find_disease_free(model)
    return linearise(model, 0.0, jnp.where(found.converged, found.state, jnp.nan))
