"""The direct method's integration: diffrax's steps, which JAX differentiates in reverse mode.

Only the steps that were accepted are differentiated, since a rejected one that overflowed would spoil the
gradient. JAX cannot reverse a loop of unknown length, so the steps are recorded and visited backwards.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.control.constraints import inner_times
from covjax.control.mesh import SAME_TIME
from covjax.control.task import Task
from covjax.core.compilation import Buffer
from covjax.core.tables import row, set_row
from covjax.model.jaxprs import pruned
from covjax.simulation.precision import error_floor
from covjax.simulation.rosenbrock import rosenbrock_step

Lines = Buffer  # each level at both ends of each interval: intervals, 2, columns
# The state and the totals at the end, the state at each stop, and whether the steps reached the end.
Path = tuple[Float[Array, " rows"], Float[Array, "stops compartments"], Array]


class Integrator(NamedTuple):
    stiff: bool
    max_steps: int
    tolerance: Any


class _Step(NamedTuple):
    times: Float[Array, " 2"]
    cell: Array  # between two stops
    event: Array  # numbered from 1; an ordinary step has 0
    y: Float[Array, " rows"]  # at its start

    def record(self) -> Array:
        return jnp.concatenate([self.times, jnp.stack([self.cell, self.event]), self.y])

    @classmethod
    def read(cls, record: Array) -> "_Step":
        return cls(record[:2], record[2].astype(int), record[3].astype(int), record[4:])


def integrate(task: Task, knots: Array, parts: int, integrator: Integrator) -> Callable[[Lines], Path]:
    """The path as a function of the lines, with a stop at each knot and, for 2 `parts`, between them."""
    stops = jnp.append(jnp.stack([knots[:-1], (knots[:-1] + knots[1:]) / 2][:parts], axis=1), knots[-1])
    take = _stepper(task, integrator.stiff)

    def advance(step: _Step, line: Array) -> tuple[Array, Array]:
        left, right = (row(knots, jax.lax.div(step.cell, parts) + side) for side in (0, 1))
        slope = (line[1] - line[0]) / jnp.where(right > left, right - left, 1.0)
        return take(step.times, line[0] + (step.times[0] - left) * slope, slope, step.event, step.y)

    def forwards(lines: Lines) -> tuple[Path, tuple[Lines, Array, Array]]:
        path, tape, count = _choose_steps(
            task, lambda step: advance(step, row(lines, jax.lax.div(step.cell, parts))), stops, integrator
        )
        return path, (lines, tape, count)

    def backwards(saved: tuple[Lines, Array, Array], cotangents: Path) -> tuple[Lines]:
        (lines, tape, count), (by_last, by_stops, _) = saved, cotangents

        def retrace(done: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            (later_cell, by_y, by_lines), step = carry, _Step.read(row(tape, count - 1 - done))
            if task.problem.limits:  # nothing else looks at the stops
                by_stop = jnp.where(step.cell == later_cell, 0.0, row(by_stops, step.cell + 1))
                by_y += jnp.pad(by_stop, (0, by_y.size - by_stop.size))
            interval = jax.lax.div(step.cell, parts)
            _, pull_back = jax.vjp(
                lambda y, line: advance(step._replace(y=y), line)[0], step.y, row(lines, interval)
            )
            by_y, by_line = pull_back(by_y)
            return step.cell, by_y, set_row(by_lines, interval, row(by_lines, interval) + by_line)

        count *= jnp.any(by_last != 0) | jnp.any(by_stops != 0)
        start = (jnp.asarray(stops.size), by_last, jnp.zeros_like(lines))
        return (jax.lax.fori_loop(0, count, retrace, start)[2],)

    path = jax.custom_vjp(lambda lines: forwards(lines)[0])
    path.defvjp(forwards, backwards)
    return path


def _stepper(task: Task, stiff: bool) -> Callable[..., tuple[Array, Array]]:
    """The next state and its error, from a step's two times, its first levels, their slope and its event."""
    from covjax.simulation.diffrax_loop import tsit5_step  # slow to import, and needed only to compile

    size = task.size

    @pruned
    def field(t: Array, y: Array, given: tuple[Array, ...]) -> Array:
        start, earliest, latest, level, slope = given
        inside = t + jax.lax.stop_gradient(jnp.clip(t, earliest, latest) - t)
        return task.rates(inside, y[:size], level + (t - start) * slope)

    def flow(times: Array, level: Array, slope: Array, y: Array) -> tuple[Array, Array]:
        start, end = times
        given = (start, *inner_times(start, end), level, slope)
        if stiff:
            return rosenbrock_step(lambda t, y: field(t, y, given), start, end - start, y, size)[:2]
        return tsit5_step(field, start, end, y, given)

    @jax.jit
    def step(times: Array, level: Array, slope: Array, event: Array, y: Array) -> tuple[Array, Array]:
        def jump() -> tuple[Array, Array]:
            return y + task.jump(times[0], y[:size], level, event - 1), jnp.zeros_like(y)

        ordinary = functools.partial(flow, times, level, slope, y)
        return jax.lax.cond(event > 0, jump, ordinary) if task.has_events else ordinary()

    return step


def _choose_steps(
    task: Task, advance: Callable[[_Step], tuple[Array, Array]], stops: Array, integrator: Integrator
) -> tuple[Path, Array, Array]:
    """The path, a record of each step, and their number, which is 0 unless they reached the end."""
    assert task.stops is not None
    capacity, size, (jumps, event_times, event_numbers) = integrator.max_steps, task.size, task.stops
    margin = SAME_TIME * task.problem.span
    start = jnp.concatenate([task.initial_state(), jnp.zeros(1 + len(task.problem.budgets))])

    def is_due(fired: Array, t: Array) -> Array:
        return event_times[fired] <= t + margin if task.has_events else jnp.asarray(False)

    floor = jnp.where(jnp.arange(start.size) < size, error_floor(start[:size]), 1e-6 * task.rough_size())

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        tries, count, fired, t, cell, wanted, y, tape, states = carry
        edge = row(stops, cell + 1)
        stop = jnp.min(jnp.where(jumps > t, jumps, jnp.inf), initial=edge)
        pieces = jnp.ceil((stop - t) / wanted)
        span = jnp.stack([t, jnp.where(pieces > 1, t + (stop - t) / pieces, stop)])
        # An event on a knot is met by the control that starts there.
        fire = is_due(fired, t) & ((edge - t > margin) | (edge == stops[-1]))
        event = jnp.where(fire, event_numbers[fired] + 1, 0) if task.has_events else 0 * cell
        span = jnp.where(fire, t, span)
        step = _Step(span, cell, event, y)
        following, error = advance(step)
        ratios = jnp.abs(error) / (jnp.maximum(jnp.abs(y), jnp.abs(following)) + floor) / integrator.tolerance
        ratio = jnp.max(jnp.where(ratios < jnp.inf, ratios, jnp.inf))
        accept, length = ratio <= 1, span[1] - t
        grown, y = length * jnp.clip(0.8 * ratio**-0.2, 0.1, 5.0), jnp.where(accept, following, y)
        return (
            tries + 1,
            count + accept,
            fired + (accept & fire),
            jnp.where(accept, span[1], t),
            cell + (accept & (span[1] == edge) & (span[1] < stops[-1])),
            jnp.where(ratio < 1e-3, jnp.maximum(wanted, grown), grown),
            y,
            set_row(tape, count, step.record()),
            set_row(states, cell + 1, y[:size]),
        )

    def unfinished(carry: tuple[Any, ...]) -> Array:
        tries, count, fired, t = carry[:4]
        return ((t < stops[-1]) | is_due(fired, t)) & (count < capacity) & (tries < 2 * capacity)

    zero = jnp.zeros((), dtype=int)
    tables = jnp.zeros((capacity, 4 + start.size)), jnp.broadcast_to(start[:size], (stops.size, size))
    first = (zero, zero, zero, stops[0], zero, (stops[-1] - stops[0]) / 50, start, *tables)
    _, count, fired, t, _, _, last, tape, states = jax.lax.while_loop(unfinished, attempt, first)
    finished = (t >= stops[-1]) & ~is_due(fired, t)
    return (jnp.where(finished, last, start), states, finished), tape, jnp.where(finished, count, 0)
