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

from covjax.control.indirect.steps import Stepping, take_step
from covjax.control.mesh import SAME_TIME, Mesh
from covjax.control.task import Levels, Schedule, Task
from covjax.core.tables import row, set_row
from covjax.simulation.precision import error_floor

# The levels for an interval: from its number, the state and the totals at its start, and the levels before.
Feedback = Callable[[Array, Array, Array, Levels], Levels]


class Forward(NamedTuple):
    states: Float[Array, "edges compartments"]
    totals: Float[Array, "edges totals"]  # the running objective, then each budget
    levels: Schedule
    tape: Float[Array, "steps row"]  # the time, length, interval and starting state of each step
    steps: Array
    finished: Bool[Array, ""]

    @classmethod
    def untried(cls, task: Task, levels: Schedule, stepping: Stepping) -> "Forward":
        """One to start a loop with: at the start throughout."""
        edges, zero = len(levels) + 1, jnp.zeros((), dtype=int)
        states = jnp.broadcast_to(task.initial_state(), (edges, task.size))
        totals = jnp.zeros((edges, 1 + len(task.problem.budgets)))
        tape = jnp.zeros((stepping.max_steps(len(levels)), 3 + task.size))
        return cls(states, totals, levels, tape, zero, zero > 0)

    def step(self, number: Array) -> tuple[Array, Array, Array, Array]:
        record = row(self.tape, jnp.maximum(number, 0))
        return record[0], record[1], record[2].astype(int), record[3:]


class Backward(NamedTuple):
    """Integrals of the Hamiltonian's derivatives by each level, over the time that the level lasts.

    Where a level is kept from the interval before, they are those of the time that is left.
    """

    adjoints: Float[Array, "edges compartments"]  # 0 at the last
    gradient: Schedule
    curvature: Schedule


class Prices(NamedTuple):
    """What the objective pays directly, through the terminal cost and the constraints."""

    states: Float[Array, "edges compartments"]
    totals: Float[Array, " totals"]
    levels: Schedule


def forward_pass(
    task: Task,
    mesh: Mesh,
    levels: Schedule,
    changes: Array,
    stepping: Stepping,
    feedback: Feedback | None = None,
    stale: Forward | None = None,
) -> Forward:
    """Each level is read from `levels`, or given by `feedback`, where `changes` is true. Else it is kept.

    The tables of `stale` are written over, which spares clearing new ones.
    """
    assert task.stops is not None
    y0, (jumps, event_times, event_numbers) = task.initial_state(), task.stops
    size, capacity = y0.size, stepping.max_steps(len(levels))
    margin = SAME_TIME * task.problem.span
    totals = jnp.zeros(1 + len(task.problem.budgets))
    floors = jnp.concatenate(
        [jnp.full(size, error_floor(y0)), jnp.full(totals.size, 1e-6 * task.rough_size())]
    )

    def unfinished(carry: tuple[Any, ...]) -> Array:
        attempts, count, interval = carry[:3]
        return (interval < mesh.count) & (count < capacity - 1) & (attempts < 2 * capacity)

    def with_row(tables: tuple[Array, Array], edge: Array, reached: Array) -> tuple[Array, Array]:
        return set_row(tables[0], edge, reached[:size]), set_row(tables[1], edge, reached[size:])

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (
            attempts,
            count,
            interval,
            fired,
            entering,
            t,
            wanted,
            current,
            level,
            tape,
            reached_rows,
            level_rows,
        ) = carry
        index = jnp.minimum(interval, mesh.count - 1)
        chosen = feedback(index, current[:size], current[size:], level) if feedback else row(levels, index)
        level = jnp.where(entering & row(changes, index), chosen, level)
        edge = row(mesh.edges, index + 1)
        stop = jnp.min(jnp.where(jumps > t, jumps, edge), initial=edge) if jumps.size else edge
        # Equal pieces stay the same under a small change of control, which keeps the objective smooth.
        pieces = jnp.maximum(jnp.ceil((stop - t) / wanted), 1.0)
        length, fire, waiting = (stop - t) / pieces, jnp.asarray(False), jnp.asarray(False)
        if task.has_events:
            # An event on an edge belongs to the interval that starts there, if there is one.
            is_last = index + 1 == mesh.count
            fire = (row(event_times, fired) <= t + margin) & ((edge - t > margin) | is_last)
            waiting = is_last & (row(event_times, fired + fire) <= edge + margin)
            length = jnp.where(fire, -1.0 - row(event_numbers, fired), length)
        change, error = take_step(task, stepping, t, length, current[:size], level)
        reached = current + change
        scaled = jnp.abs(error) / (jnp.maximum(jnp.abs(current), jnp.abs(reached)) + floors)
        excess = jnp.max(jnp.where(scaled < jnp.inf, scaled, jnp.inf)) / stepping.tolerance
        accept = (excess <= 1) & unfinished(carry)
        factor = jnp.clip(0.85 / jnp.sqrt(jnp.sqrt(excess)), 0.1, 6.0)
        tape = set_row(tape, count, jnp.concatenate([jnp.stack([t, length, index * 1.0]), current[:size]]))
        current = jnp.where(accept, reached, current)
        arrived = accept & jnp.where(fire, t == stop, pieces == 1)
        leaving = arrived & (stop == edge) & ~waiting
        return (
            attempts + 1,
            count + accept,
            interval + leaving,
            fired + (accept & fire),
            leaving & (interval + 1 < mesh.count),
            jnp.where(arrived, stop, jnp.where(accept & ~fire, t + length, t)),
            jnp.where(factor == 6.0, jnp.maximum(wanted, factor * length), factor * length),
            current,
            level,
            tape,
            with_row(reached_rows, index + 1, current),
            set_row(level_rows, index, level),
        )

    zero, first = jnp.zeros((), dtype=int), jnp.concatenate([y0, totals])
    stale = stale or Forward.untried(task, levels, stepping)
    start = (
        *(zero, zero, zero, zero, jnp.asarray(True), mesh.edges[0], task.problem.span / 64, first, levels[0]),
        stale.tape,
        (stale.states, stale.totals),
        stale.levels,
    )
    _, count, interval, *_, tape, rows, applied = _loop(unfinished, advance, start)
    return Forward(rows[0], rows[1], applied, tape, count, interval == mesh.count)


def backward_pass(task: Task, changes: Array, stepping: Stepping, forward: Forward, paid: Prices) -> Backward:
    """Solve the adjoint equations by pulling the adjoints back through each step."""
    (intervals, columns), size = forward.levels.shape, paid.states.shape[1]

    def retreat(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, previous, before, rows = carry
        t, length, index, y = forward.step(count - 1)
        level, entering = row(forward.levels, index), index != previous
        adjoint = before.adjoints + jnp.where(entering, row(paid.states, index + 1), 0.0)
        prices = jnp.concatenate([adjoint, paid.totals])

        _, pull_back = jax.vjp(lambda y, level: take_step(task, stepping, t, length, y, level)[0], y, level)
        by_state, by_level = pull_back(prices)
        by_level += jnp.where(entering, row(paid.levels, index), 0.0)
        afresh = entering & row(changes, previous)
        reached = Backward(
            adjoint + by_state,
            jnp.where(afresh, 0.0, before.gradient) + by_level,
            jnp.where(afresh, 0.0, before.curvature)
            + jnp.maximum(length, 0.0) * task.curvatures(t + 0.5 * length, y, level, prices),
        )
        reached = jax.tree.map(lambda new, old: jnp.where(count > 0, new, old), reached, before)
        return (
            count - 1,
            index,
            reached,
            jax.tree.map(lambda old, new: set_row(old, index, new), rows, reached),
        )

    zeros = Backward(jnp.zeros(size), jnp.zeros(columns), jnp.zeros(columns))
    rows = Backward(jnp.zeros_like(paid.states), jnp.zeros_like(paid.levels), jnp.zeros_like(paid.levels))
    start = (jnp.where(forward.finished, forward.steps, 0), jnp.asarray(intervals), zeros, rows)
    return _loop(lambda carry: carry[0] > 0, retreat, start)[3]


def _loop(unfinished: Callable[[Any], Array], body: Callable[[Any], Any], start: Any) -> Any:
    # Under vmap a batched condition would copy the whole tape at each step, so each body idles instead.
    return jax.lax.while_loop(lambda carry: eqxi.unvmap_any(unfinished(carry)), body, start)
