"""Equilibria as roots of `log(inflow / outflow)` in the logarithms of the compartments.

In these terms mass action is nearly linear, every compartment has the same scale, no state is negative,
and the disease-free state is not a root that could attract the search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from covjax.analysis.pseudo_transient import Field, Relaxation, pseudo_transient_continuation
from covjax.analysis.threshold.disease_free import acts_on_others
from covjax.model import dynamics, vectorised
from covjax.model.base import Model
from covjax.model.dynamics import State
from covjax.model.structure import Structure
from covjax.simulation.small_matrices import by_lapack, invert, matmul, matvec

FOLLOW, NEWTON = 1.0, 1e14  # first step lengths: follow the flow, or jump to the nearest root
_MAX_STEPS = 200
_LARGEST_STEP = 2.0
_FLOOR = 1e-30  # of the population: a compartment that falls this far has died out
_TINY = 1e-150


class Constraints(NamedTuple):
    """What an equilibrium must respect besides the equations."""

    acting: Bool[Array, " n"]  # false for tallies, which need never come to rest
    conserved: Float[Array, "n n"]  # projects onto the totals that never change
    anchor: State  # a state that has the right totals


def stoichiometry(structure: Structure) -> np.ndarray:
    """What one unit of each flow adds to each compartment."""
    slots = {name: slot for slot, name in enumerate(structure.compartments)}
    matrix = np.zeros((len(slots), len(structure.arrows)))
    for column, arrow in enumerate(structure.arrows):
        for end, sign in ((arrow.source, -1), (arrow.target, 1)):
            if end is not None:
                matrix[slots[end], column] += sign
    return matrix


def traffic(model: Model, t: Array | float, state: State) -> tuple[State, State]:
    """All that enters and all that leaves each compartment. A negative flow runs backwards."""
    structure = dynamics.structure(model)
    (rates,) = vectorised.rates(model, t, state, "flows")
    both_ways = jnp.concatenate([jnp.where(rates >= 0, rates, 0.0), jnp.where(rates >= 0, 0.0, -rates)])
    if structure.strata:
        # The slot past the last is the outside.
        gives = [structure.slots[a.source] if a.source else state.size for a in structure.arrows]
        takes = [structure.slots[a.target] if a.target else state.size for a in structure.arrows]
        sides = np.array(takes + gives), np.array(gives + takes)
        inflow, outflow = (jnp.zeros(state.size + 1).at[side].add(both_ways)[:-1] for side in sides)
        return inflow, outflow
    signs = stoichiometry(structure)
    ends = np.maximum(np.block([[signs, -signs], [-signs, signs]]), 0)
    sums = matvec(ends, both_ways) if ends.size < 5000 else ends @ both_ways  # type: ignore[arg-type]
    return sums[: state.size], sums[state.size :]


def find_constraints(model: Model, t: Array | float, anchor: State) -> Constraints:
    """A total is conserved if its derivative vanishes at states spread over many decades."""
    size = anchor.size
    acting = acts_on_others(model, t, anchor)
    random = np.random.default_rng(0)
    count = 3 * size + 16
    spread = 10 ** (random.uniform(-8, 0, (count, size)) + random.uniform(-6, 1, (count, 1)))
    inflow, outflow = jax.vmap(lambda y: traffic(model, t, y))(_scale(anchor) * spread)
    rows = acting * (inflow - outflow) / jnp.max(inflow + outflow, axis=1, keepdims=True)
    rows = jnp.where(jnp.isfinite(rows), rows, 0.0)
    _, sizes, vectors = by_lapack(lambda rows: jnp.linalg.svd(rows, full_matrices=False), rows)
    projector = matmul(vectors.T * (sizes < 1e-12), vectors) * acting * acting[:, None]
    return Constraints(acting, jnp.where(jnp.abs(projector) > 1e-9, projector, 0.0), anchor)


def imbalance(model: Model, t: Array | float, state: State, constraints: Constraints) -> State:
    """Zero where each compartment is at rest and each conserved total has its value."""
    inflow, outflow = traffic(model, t, state)
    plus, minus = jnp.maximum(constraints.conserved, 0), jnp.maximum(-constraints.conserved, 0)
    held = matvec(plus, state) + matvec(minus, constraints.anchor)
    wanted = matvec(minus, state) + matvec(plus, constraints.anchor)
    # A conserved total makes one balance redundant, so its own equation can be added to them all.
    return _log_ratio(inflow, outflow) - _log_ratio(held, wanted)


def seek(
    model: Model, t: Array | float, guess: State, seeded: Array, constraints: Constraints, length: Array
) -> tuple[State, Bool[Array, ""]]:
    """An equilibrium from a positive `guess`, and whether it is one with infection.

    Only compartments that are `seeded`, or fed by those, are occupied. `length` is that of the first step.
    """
    infected = np.isin(np.arange(guess.size), dynamics.structure(model).infected_slots)
    present = _occupied(model, t, guess, seeded) & constraints.acting
    floor = jnp.log(_FLOOR * _scale(constraints.anchor))
    identity = jnp.eye(guess.size)

    def residual(logs: Array) -> Array:
        return jnp.where(present, imbalance(model, t, jnp.where(present, jnp.exp(logs), 0.0), constraints), 0)

    def advance(here: Relaxation, error: Array, linear: Field) -> Relaxation:
        logs, length, before, _ = here
        moving = present & ((logs > floor) | (error > 0))
        matrix = jnp.where(
            moving[:, None], identity / length - jax.vmap(linear, out_axes=1)(identity), identity
        )
        step = matvec(invert(matrix), jnp.where(moving, error, 0.0))
        size = jnp.max(jnp.abs(step))
        usable = jnp.isfinite(size) & (jnp.max(jnp.abs(error)) < 200)
        ahead = jnp.maximum(logs + step * jnp.minimum(1.0, _LARGEST_STEP / size), floor)
        extinct = jnp.all(~(infected & present) | (logs < floor + 15))
        done = (usable & (size < 1e-7) & (length > 1e10)) | extinct
        length = jnp.minimum(length * jnp.where(size < _LARGEST_STEP, 5.0, 0.5), NEWTON)
        logs, before = jnp.where(usable, ahead, (logs + before) / 2), jnp.where(usable, logs, before)
        return Relaxation(logs, length, before, done)

    start = Relaxation(jnp.log(guess), length, jnp.log(guess) - 1)
    logs, _, _, done = pseudo_transient_continuation(residual, advance, start, _MAX_STEPS)
    state = jnp.where(present & (logs > floor + 15), jnp.exp(logs), 0.0)
    inflow, outflow = traffic(model, t, state)
    at_rest = jnp.all(~constraints.acting | (jnp.abs(inflow - outflow) <= 1e-10 * (inflow + outflow)))
    return state, done & at_rest & jnp.any(infected & (state > 1e-15 * _scale(constraints.anchor)))


def _occupied(model: Model, t: Array | float, guess: State, seeded: Array) -> Array:
    """Spread from the seeds to all that they feed, then empty what nothing feeds."""

    def update(carry: Any) -> Any:
        present, spreading, _ = carry
        # Also a thinner population, since crowding can stop births.
        states = jnp.where(present, guess, 0.0) * np.array([[1.0], [1e-6]])
        fed, drained = (
            jnp.any(side > 0, axis=0) for side in jax.vmap(lambda y: traffic(model, t, y))(states)
        )
        updated = jnp.where(spreading, present | fed, present & (fed | ~drained))
        changed = jnp.any(updated != present)
        return updated, spreading & changed, spreading | changed

    return jax.lax.while_loop(lambda c: c[2], update, (seeded, jnp.asarray(True), jnp.asarray(True)))[0]


def _log_ratio(top: Array, bottom: Array) -> Array:
    return jnp.log((top + _TINY) / (bottom + _TINY))


def _scale(state: State) -> Array:
    total = jnp.sum(jnp.abs(state))
    return jnp.where(total > 0, total, 1.0)
