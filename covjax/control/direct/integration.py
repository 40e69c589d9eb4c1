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
# The next state, its error, and under limits the state in the middle of the interval, if the step passes it.
_Taken = tuple[Array, Array, Array | None]


class Path(NamedTuple):
    last: Float[Array, " rows"]  # the state and the totals at the end
    states: Float[Array, "knots compartments"]
    middles: Float[Array, "intervals compartments"] | None  # only under limits
    finished: Array  # whether the steps reached the end


class Integrator(NamedTuple):
    stiff: bool
    max_steps: int
    tolerance: Any


class _Step(NamedTuple):
    times: Float[Array, " 2"]
    interval: Array
    event: Array  # numbered from 1; an ordinary step has 0
    y: Float[Array, " rows"]  # at its start

    def record(self) -> Array:
        return jnp.concatenate([self.times, jnp.stack([self.interval, self.event]), self.y])

    @classmethod
    def read(cls, record: Array) -> "_Step":
        return cls(record[:2], record[2].astype(int), record[3].astype(int), record[4:])

    def passes_middle(self, knots: Array) -> Array:
        middle = _middle(knots, self.interval)
        return (self.times[0] < middle) & (middle <= self.times[1])


def _middle(knots: Array, interval: Array) -> Array:
    return (row(knots, interval) + row(knots, interval + 1)) / 2


def integrate(task: Task, knots: Array, integrator: Integrator) -> Callable[[Lines], Path]:
    """The path as a function of the lines, with a stop at each knot."""
    take = _stepper(task, integrator.stiff)

    def advance(step: _Step, line: Array) -> _Taken:
        left, right = (row(knots, step.interval + side) for side in (0, 1))
        slope = (line[1] - line[0]) / jnp.where(right > left, right - left, 1.0)
        level = line[0] + (step.times[0] - left) * slope
        return take(step.times, _middle(knots, step.interval), level, slope, step.event, step.y)

    def forwards(lines: Lines) -> tuple[Path, tuple[Lines, Array, Array]]:
        path, tape, count = _choose_steps(
            task, lambda step: advance(step, row(lines, step.interval)), knots, integrator
        )
        return path, (lines, tape, count)

    def backwards(saved: tuple[Lines, Array, Array], by: Path) -> tuple[Lines]:
        lines, tape, count = saved

        def retrace(done: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            (later, by_y, by_lines), step = carry, _Step.read(row(tape, count - 1 - done))
            interval, by_middle = step.interval, None
            if by.middles is not None:  # nothing but a limit looks at the states on the way
                by_knot = jnp.where(interval == later, 0.0, row(by.states, interval + 1))
                by_y += jnp.pad(by_knot, (0, by_y.size - by_knot.size))
                by_middle = jnp.where(step.passes_middle(knots), row(by.middles, interval), 0.0)
            _, pull_back = jax.vjp(
                lambda y, line: advance(step._replace(y=y), line)[::2], step.y, row(lines, interval)
            )
            by_y, by_line = pull_back((by_y, by_middle))
            return interval, by_y, set_row(by_lines, interval, row(by_lines, interval) + by_line)

        count *= jnp.any(jnp.array([jnp.any(each != 0) for each in by[:3] if each is not None]))
        start = (jnp.asarray(knots.size), by.last, jnp.zeros_like(lines))
        return (jax.lax.fori_loop(0, count, retrace, start)[2],)

    path = jax.custom_vjp(lambda lines: forwards(lines)[0])
    path.defvjp(forwards, backwards)
    return path


def _stepper(task: Task, stiff: bool) -> Callable[..., _Taken]:
    """From a step's two times, its interval's middle, its first levels, their slope and its event."""
    from covjax.simulation.diffrax_loop import tsit5_step  # slow to import, and needed only to compile

    size = task.size

    @pruned
    def field(t: Array, y: Array, given: tuple[Array, ...]) -> Array:
        start, earliest, latest, level, slope = given
        inside = t + jax.lax.stop_gradient(jnp.clip(t, earliest, latest) - t)
        return task.rates(inside, y[:size], level + (t - start) * slope)

    def flow(times: Array, middle: Array, level: Array, slope: Array, y: Array) -> _Taken:
        start, end = times
        given = (start, *inner_times(start, end), level, slope)
        if stiff:  # these stop in the middle
            following, error, _ = rosenbrock_step(
                lambda t, y: field(t, y, given), start, end - start, y, size
            )
            return following, error, following[:size] if task.problem.limits else None
        following, error, dense = tsit5_step(field, start, end, y, given)
        if dense is None or not task.problem.limits:
            return following, error, None
        share = jnp.where((start < middle) & (middle < end), (middle - start) / (end - start), 1.0)
        return following, error, y[:size] + dense.change(share, size)

    @jax.jit
    def step(times: Array, middle: Array, level: Array, slope: Array, event: Array, y: Array) -> _Taken:
        def jump() -> _Taken:
            following = y + task.jump(times[0], y[:size], level, event - 1)
            return following, jnp.zeros_like(y), y[:size] if task.problem.limits else None

        ordinary = functools.partial(flow, times, middle, level, slope, y)
        return jax.lax.cond(event > 0, jump, ordinary) if task.has_events else ordinary()

    return step


def _choose_steps(
    task: Task, advance: Callable[[_Step], _Taken], knots: Array, integrator: Integrator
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
        tries, count, fired, t, interval, wanted, y, tape, states, middles = carry
        edge = row(knots, interval + 1)
        stop = jnp.min(jnp.where(jumps > t, jumps, jnp.inf), initial=edge)
        if integrator.stiff and task.problem.limits:
            # An implicit step may pass over a fast change. Its end is then right, but not its dense output.
            stop = jnp.where(t < (halfway := _middle(knots, interval)), jnp.minimum(stop, halfway), stop)
        pieces = jnp.ceil((stop - t) / wanted)
        span = jnp.stack([t, jnp.where(pieces > 1, t + (stop - t) / pieces, stop)])
        # An event on a knot is met by the control that starts there.
        fire = is_due(fired, t) & ((edge - t > margin) | (edge == knots[-1]))
        event = jnp.where(fire, event_numbers[fired] + 1, 0) if task.has_events else 0 * interval
        span = jnp.where(fire, t, span)
        step = _Step(span, interval, event, y)
        following, error, middle = advance(step)
        ratios = jnp.abs(error) / (jnp.maximum(jnp.abs(y), jnp.abs(following)) + floor) / integrator.tolerance
        ratio = jnp.max(jnp.where(ratios < jnp.inf, ratios, jnp.inf))
        accept, length = ratio <= 1, span[1] - t
        grown, y = length * jnp.clip(0.8 * ratio**-0.2, 0.1, 5.0), jnp.where(accept, following, y)
        if middle is not None:  # if this step is rejected, a later one passes there too
            middles = set_row(
                middles, interval, jnp.where(step.passes_middle(knots), middle, row(middles, interval))
            )
        return (
            tries + 1,
            count + accept,
            fired + (accept & fire),
            jnp.where(accept, span[1], t),
            interval + (accept & (span[1] == edge) & (span[1] < knots[-1])),
            jnp.where(ratio < 1e-3, jnp.maximum(wanted, grown), grown),
            y,
            set_row(tape, count, step.record()),
            set_row(states, interval + 1, y[:size]),
            middles,
        )

    def unfinished(carry: tuple[Any, ...]) -> Array:
        tries, count, fired, t = carry[:4]
        return ((t < knots[-1]) | is_due(fired, t)) & (count < capacity) & (tries < 2 * capacity)

    zero = jnp.zeros((), dtype=int)
    states = jnp.broadcast_to(start[:size], (knots.size, size))
    tables = jnp.zeros((capacity, 4 + start.size)), states, states[1:] if task.problem.limits else None
    first = (zero, zero, zero, knots[0], zero, (knots[-1] - knots[0]) / 50, start, *tables)
    _, count, fired, t, _, _, last, tape, states, middles = jax.lax.while_loop(unfinished, attempt, first)
    finished = (t >= knots[-1]) & ~is_due(fired, t)
    return (
        Path(jnp.where(finished, last, start), states, middles, finished),
        tape,
        jnp.where(finished, count, 0),
    )
