"""The state forwards in time, and the adjoints backwards, under a piecewise-constant control.

The forward pass picks its own steps within each interval of the mesh. So the objective is accurate for
any control, and an optimiser cannot gain by exploiting a coarse step. The backward pass retraces them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from covjax.control.mesh import Mesh
from covjax.control.steps import Step, explicit_step, implicit_step
from covjax.control.task import Levels, Task
from covjax.model import dynamics
from covjax.simulation.precision import error_floor


class Stepping(NamedTuple):
    """How the passes integrate."""

    tolerance: Any
    implicit: bool = False
    spare_steps: int = 1024  # beyond two for each interval


class Forward(NamedTuple):
    states: Float[Array, "edges compartments"]
    totals: Float[Array, " totals"]  # the running objective, then each budget
    tape: Float[Array, "steps row"]  # the time, length, interval and starting state of each step
    steps: Array
    finished: Bool[Array, ""]


class Backward(NamedTuple):
    """Integrals over each interval of the Hamiltonian's derivatives by the control levels."""

    adjoints: Float[Array, "intervals compartments"]  # at the start of each interval
    gradient: Float[Array, "intervals controls"]
    curvature: Float[Array, "intervals controls"]


def forward_pass(
    task: Task, mesh: Mesh, levels: Float[Array, "intervals controls"], stepping: Stepping
) -> Forward:
    y0 = dynamics.initial_state(task.problem.model)
    size, capacity = y0.size, 2 * len(levels) + stepping.spare_steps
    jumps = task.jump_times()
    totals = jnp.zeros(1 + len(task.problem.budgets))
    floors = jnp.concatenate(
        [jnp.full(size, error_floor(y0)), jnp.full(totals.size, 1e-6 * task.rough_size())]
    )

    def unfinished(carry: tuple[Any, ...]) -> Array:
        attempts, count, interval = carry[:3]
        return (interval < mesh.count) & (count < capacity - 1) & (attempts < 2 * capacity)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        attempts, count, interval, t, wanted, current, tape, states = carry
        index = jnp.minimum(interval, mesh.count - 1)
        edge = _row(mesh.edges, index + 1)
        stop = jnp.min(jnp.where(jumps > t, jumps, edge), initial=edge) if jumps.size else edge
        # Equal pieces stay the same under a small change of control, which keeps the objective smooth.
        pieces = jnp.maximum(jnp.ceil((stop - t) / wanted), 1.0)
        length = (stop - t) / pieces
        change, error = _step(task, stepping, t, length, current[:size], _row(levels, index))
        reached = current + change
        scaled = jnp.abs(error) / (jnp.maximum(jnp.abs(current), jnp.abs(reached)) + floors)
        excess = jnp.max(jnp.where(scaled < jnp.inf, scaled, jnp.inf)) / stepping.tolerance
        accept = (excess <= 1) & unfinished(carry)
        factor = jnp.clip(0.85 / jnp.sqrt(jnp.sqrt(excess)), 0.1, 6.0)
        tape = _set_row(tape, count, jnp.concatenate([jnp.stack([t, length, index * 1.0]), current[:size]]))
        current = jnp.where(accept, reached, current)
        arrived = accept & (pieces == 1)
        return (
            attempts + 1,
            count + accept,
            interval + (arrived & (stop == edge)),
            jnp.where(arrived, stop, jnp.where(accept, t + length, t)),
            jnp.where(factor == 6.0, jnp.maximum(wanted, factor * length), factor * length),
            current,
            tape,
            _set_row(states, index + 1, current[:size]),
        )

    zero = jnp.zeros((), dtype=int)
    start = (
        *(zero, zero, zero, mesh.edges[0], task.problem.horizon / 64),
        jnp.concatenate([y0, totals]),
        jnp.zeros((capacity, 3 + size)),
        jnp.broadcast_to(y0, (len(levels) + 1, size)),
    )
    _, count, interval, _, _, current, tape, states = _loop(unfinished, advance, start)
    return Forward(states, current[size:], tape, count, interval == mesh.count)


def backward_pass(
    task: Task,
    levels: Float[Array, "intervals controls"],
    stepping: Stepping,
    forward: Forward,
    state_prices: Float[Array, "edges compartments"],
    total_prices: Float[Array, " totals"],
) -> Backward:
    """Solve the adjoint equations by pulling the adjoints back through each step.

    The prices are what the objective pays directly for the state at each edge (the terminal cost and
    the limits) and for each total.
    """
    size, controls = state_prices.shape[1], levels.shape[1]

    def retreat(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, previous, row, rows = carry
        record = _row(forward.tape, jnp.maximum(count - 1, 0))
        t, length, index, y = record[0], record[1], record[2].astype(int), record[3:]
        level, entering = _row(levels, index), index != previous
        adjoint = row.adjoints + jnp.where(entering, _row(state_prices, index + 1), 0.0)
        prices = jnp.concatenate([adjoint, total_prices])

        def hamiltonian(level: Levels) -> Array:
            return jnp.sum(prices * dynamics.stack(task.rates(t + 0.5 * length, y, level)))

        _, pull_back = jax.vjp(lambda y, level: _step(task, stepping, t, length, y, level)[0], y, level)
        by_state, by_level = pull_back(prices)
        curvature = length * _second_derivatives(hamiltonian, level)
        gradient = jnp.where(entering, 0.0, row.gradient) + by_level
        reached = Backward(adjoint + by_state, gradient, jnp.where(entering, 0.0, row.curvature) + curvature)
        row = jax.tree.map(lambda new, old: jnp.where(count > 0, new, old), reached, row)
        return count - 1, index, row, jax.tree.map(lambda table, new: _set_row(table, index, new), rows, row)

    row = Backward(jnp.zeros(size), jnp.zeros(controls), jnp.zeros(controls))
    rows = jax.tree.map(lambda zeros: jnp.zeros((len(levels), zeros.size)), row)
    start = (jnp.where(forward.finished, forward.steps, 0), jnp.asarray(-1), row, rows)
    return _loop(lambda carry: carry[0] > 0, retreat, start)[3]


def _step(task: Task, stepping: Stepping, t: Array, length: Array, y: Array, level: Levels) -> Step:
    method = implicit_step if stepping.implicit else explicit_step
    return method(jax.jit(lambda t, y: task.rates(t, y, level)), t, length, y)


def _second_derivatives(function: Callable[[Array], Array], x: Array) -> Array:
    def along(direction: Array) -> Array:
        return jax.jvp(lambda x: jax.jvp(function, (x,), (direction,))[1], (x,), (direction,))[1]

    return jax.vmap(along)(jnp.eye(x.size))


def _loop(unfinished: Callable[[Any], Array], body: Callable[[Any], Any], start: Any) -> Any:
    # Under vmap a batched condition would copy the whole tape at each step, so each body idles instead.
    return jax.lax.while_loop(lambda carry: eqxi.unvmap_any(unfinished(carry)), body, start)


def _row(table: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def _set_row(table: Array, index: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)
