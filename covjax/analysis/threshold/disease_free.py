"""The state that the population settles in when nobody is infected."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from covjax.analysis.pseudo_transient import Field, Relaxation, pseudo_transient_continuation, with_the_flow
from covjax.analysis.threshold import matrix_free
from covjax.analysis.threshold.first_guess import first_guess
from covjax.core.compilation import kernel
from covjax.core.user_code import follows_edits
from covjax.model import dynamics, vectorised
from covjax.model.base import Model
from covjax.model.dynamics import State
from covjax.model.stoichiometry import balance
from covjax.model.structure import Structure
from covjax.simulation.small_matrices import by_lapack, invert, matmul, matvec

_MAX_STEPS = 400
_LONGEST_STEP = 1e11  # in units of the fastest time scale
# Rates this far below the fastest count as zero, which makes their total conserved.
_CONSERVED = 1e-11
# Of the population per unit of time: less is no import, but the far tail of a smooth pulse.
NEGLIGIBLE = 1e-25


class DiseaseFree(NamedTuple):
    state: State
    converged: Bool[Array, ""]
    steady: Bool[Array, ""]  # false if infections are imported, or a given or unbounded compartment changes


@follows_edits
def disease_free_state(model: Model) -> dict[str, Array]:
    """Find the disease-free state at time 0, with imported infections left out.

    Args:
        model: Such as `study.model`.

    Returns:
        The value of each compartment, or NaN if there is no such state. One with strata has an array.

    Raises:
        InputError: If the model has no infected compartments.

    Examples:
        >>> model = covjax.load("seir").model
        >>> round(float(covjax.disease_free_state(model)["S"]), 2)
        843.75
    """
    return dict(zip(dynamics.formulation(model).compartments, _values(model), strict=True))


@kernel
def _values(model: Model) -> tuple[Array, ...]:
    found = find_disease_free(model)
    state = jnp.where(found.converged, found.state, jnp.nan)
    return tuple(dynamics.unstack(model, dynamics.formulation(model).compartments, state).values())


def find_disease_free(model: Model, t: Array | float = 0.0) -> DiseaseFree:
    """Follow the uninfected equations to rest, keeping any conserved total. Differentiable."""
    structure = dynamics.structure(model)
    structure.require_infection()
    model = model.at(t)
    state = first_guess(model)
    given = set(dynamics.formulation(model).entries(model.disease_free()))
    free = [slot for slot in structure.uninfected_slots if structure.compartments[slot] not in given]
    converged = jnp.asarray(True)
    if free:
        rest = _rest_without_matrices if matrix_free.is_large(model) else _rest
        guess, (state, converged) = state, rest(model, t, state, np.array(free))
        if (sink := _only_sink(structure)) in free:
            # A tally is held still on the way, but this one has gained all that the others have lost.
            state += (np.arange(state.size) == sink) * jnp.sum(structure.is_people * (guess - state))
    held = without_gradients(model), t, jax.lax.stop_gradient(state)
    change, flows = vectorised.rates(*held, "derivatives", "flows")
    steady = jnp.all(jnp.abs(change) <= 1e-8 * jnp.sum(jnp.abs(flows)) + 1e-14 * jnp.max(state))
    size = jnp.where(jnp.max(state) > 0, jnp.max(state), 1.0)
    imported = jnp.any(np.isin(structure.compartments, structure.infected) & (change > NEGLIGIBLE * size))
    return DiseaseFree(state, converged, converged & steady & ~imported)


def _only_sink(structure: Structure) -> int | None:
    """The slot in which the uninfected of a closed population gather, as the vaccinated may in R."""
    others = {*structure.infected, *structure.not_people}
    healthy = [a for a in structure.arrows if others.isdisjoint((a.source, a.target))]
    sinks = {a.target for a in healthy} - {a.source for a in healthy}
    is_closed = all(a.source and a.target for a in healthy)
    return structure.slots[str(sinks.pop())] if is_closed and len(sinks) == 1 else None


def without_infection(model: Model, t: Array | float, state: State) -> State:
    """The derivatives at a state with no one infected, if no infection is imported either."""
    structure, names = dynamics.structure(model), dynamics.formulation(model)
    if names.strata:
        routes = [
            r for r in names.routes if {r.pooled().source, r.pooled().target}.isdisjoint(names.infected)
        ]
        formulas = balance(names.compartments, routes, names.strata).derivatives
        return dynamics.stack(dynamics.evaluate(model, t, state).by_compartment(formulas))
    (flows,) = vectorised.rates(model, t, state, "flows")
    slots, infected = {name: slot for slot, name in enumerate(structure.compartments)}, {*structure.infected}
    terms = [
        (slots[end], sign, column)
        for column, arrow in enumerate(structure.arrows)
        if infected.isdisjoint((arrow.source, arrow.target))
        for end, sign in ((arrow.source, -1.0), (arrow.target, 1.0))
        if end is not None
    ]
    if terms and state.size > vectorised.SMALL:
        rows, signs, columns = map(np.array, zip(*terms, strict=True))
        return jnp.zeros_like(state).at[rows].add(signs * flows[columns])
    change: list[Any] = [0.0] * state.size
    for slot, sign, column in terms:
        change[slot] = change[slot] + sign * flows[column]
    return dynamics.stack(change)


def without_gradients(model: Model) -> Model:
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, model)


def acts_on_others(model: Model, t: Array | float, state: State) -> Bool[Array, " compartments"]:
    """False for a mere tally, such as deaths so far, which need never come to rest."""
    mixed = state + (1.0 + jnp.max(state)) * np.linspace(0.1, 0.2, state.size)
    _, pull_back = jax.vjp(lambda y: vectorised.derivative(model, t, y), mixed)
    # Weights this uneven cannot cancel, as equal ones would on a flow between two compartments.
    return pull_back(np.sqrt(np.arange(2.0, state.size + 2)))[0] != 0


def _rest(model: Model, t: Array | float, guess: State, free: np.ndarray) -> tuple[State, Array]:
    """The root in the `free` slots that has the guess's conserved totals, differentiated implicitly."""
    frozen, frozen_guess = without_gradients(model), jax.lax.stop_gradient(guess)
    active = acts_on_others(frozen, t, frozen_guess)[free]

    def residual(model: Model, guess: State, x: Array) -> Array:
        return jnp.where(active, without_infection(model, t, _with(guess, free, x))[free], 0.0)

    field = functools.partial(residual, frozen, frozen_guess)
    near, jacobian = _near_root(field, frozen_guess[free])
    fastest = _fastest(jacobian)
    vectors, rates, _ = by_lapack(jnp.linalg.svd, jacobian / fastest)
    conserved = matmul(vectors * (rates < _CONSERVED), vectors.T)
    inverse = invert(jacobian / fastest - conserved)
    # A parameter may break a conservation, as births do that only equal deaths by value. The drift is then
    # taken along the line of equilibria, which leaves the population's make-up as steady growth would.
    moving = jnp.eye(free.size) + matmul(inverse, conserved)

    def system(x: Array) -> Array:
        return matvec(moving, residual(model, guess, x) / fastest) - matvec(conserved, x - guess[free])

    def polish(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        def newton(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            step = matvec(inverse, function(carry[0]))
            return carry[0] - step, jnp.max(jnp.abs(step))

        return jax.lax.fori_loop(0, 5, newton, (x, jnp.zeros(())))

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        return matvec(invert(jax.jacfwd(linear)(jnp.zeros_like(near))), right)

    root, last_step = jax.lax.custom_root(system, near, polish, solve_linear, has_aux=True)
    x = jax.lax.stop_gradient(root)
    small = 1e-9 * jnp.max(jnp.abs(x) + jnp.abs(frozen_guess[free]))
    # The projection would hide a total that grows for ever, as with births and no deaths.
    at_rest = jnp.max(jnp.abs(field(x))) <= fastest * small
    rounding = jnp.where((x < 0) & (x > -1e-14 * jnp.max(x)), x, 0.0)
    return _with(guess, free, root - rounding), (last_step <= small) & at_rest & jnp.all(x >= -small)


def _rest_without_matrices(
    model: Model, t: Array | float, guess: State, free: np.ndarray
) -> tuple[State, Array]:
    frozen = without_gradients(model)
    active = acts_on_others(frozen, t, jax.lax.stop_gradient(guess)) & np.isin(np.arange(guess.size), free)

    def field(model: Model, state: State) -> State:
        return jnp.where(active, without_infection(model, t, state), 0.0)

    def held(state: State) -> State:
        return field(frozen, jnp.where(active, state, jax.lax.stop_gradient(guess)))

    root, converged = matrix_free.settle(functools.partial(field, model), held, guess)
    return jnp.where(active, root, guess), converged


def _with(state: State, slots: np.ndarray, values: Array) -> State:
    if state.size > vectorised.SMALL:
        return state.at[slots].set(values, unique_indices=True)
    # A scatter would keep XLA from compiling a small loop as one function.
    parts = list(jnp.unstack(state))
    for slot, value in zip(slots, jnp.unstack(values), strict=True):
        parts[slot] = value
    return jnp.stack(parts)


def _fastest(jacobian: Array) -> Array:
    return jnp.maximum(jnp.max(jnp.abs(jacobian)), 1e-100)


def _near_root(field: Field, guess: Array) -> tuple[Array, Array]:
    """A point near the root, and the Jacobian one step before it."""
    identity = jnp.eye(guess.size)

    def advance(here: Relaxation, rate: Array, linear: Field) -> Relaxation:
        jacobian = jax.vmap(linear, out_axes=1)(identity)
        step = matvec(invert(identity * _fastest(jacobian) / here.length - jacobian), rate)
        size = jnp.max(jnp.abs(here.x) + jnp.abs(guess))
        good, length = with_the_flow(here, step, rate, size, _LONGEST_STEP)
        is_close = good & (here.length >= _LONGEST_STEP) & (jnp.max(jnp.abs(step)) <= 1e-3 * size)
        close = jnp.where(jnp.all(rate == 0), 3, jnp.where(is_close, here.memory[1] + 1, 0))
        return Relaxation(jnp.where(good, here.x + step, here.x), length, (jacobian, close), close >= 3)

    end = pseudo_transient_continuation(field, advance, Relaxation(guess, 0.1, (identity, 0)), _MAX_STEPS)
    return end.x, end.memory[0]
