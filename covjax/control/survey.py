"""What can be learned of a problem before it is solved: when things happen, and what gradients cannot see."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.control.constraints import end_gaps, limit_gaps
from covjax.control.mesh import SAME_TIME, Timetable
from covjax.control.task import Stops, Task
from covjax.core import limits
from covjax.core.compilation import Buffer, kernel, to_numpy
from covjax.model import dynamics, jaxprs
from covjax.model.switches import Switches
from covjax.model.vectorised import is_small

_PINNED_JUMPS = 32  # later ones fall inside intervals, where the passes still stop at them
_GRID = 4096  # times at which switches that are not linear in time are looked at
_AFTER_EVENT = 1e-5  # of the span


class Survey(NamedTuple):
    task: Task  # with its stops
    timetable: Timetable
    size: Buffer  # a guess at that of the objective
    is_seasonal: Buffer  # whether a rate rises and falls again with time alone
    too_many_stops: Buffer
    has_steps: bool  # whether a comparison or a rounding depends on the state or on a control
    has_triggers: bool  # whether an event does
    acting: tuple[bool, ...]  # for each entry of the state, whether anything depends on it

    @property
    def is_brief(self) -> bool:
        """Whether a start on a first mesh takes only a millisecond or so, unless it is stiff."""
        task = self.task
        return is_small(task.problem.model) and task.draws is None and not self.is_seasonal


def survey(task: Task) -> Survey:
    """Traceable. Outside a trace, all but the task are NumPy values."""
    stops, *rest = _survey(task._replace(stops=None))
    return Survey(
        task._replace(stops=stops),
        *(rest if isinstance(stops.jumps, jax.core.Tracer) else to_numpy(rest)),
    )


def statement(task: Task, t: Array, point: Array) -> Array:
    """All that the problem says at the model's time `t`, and a state followed by its levels."""
    y, levels = point[: task.size], point[task.size :]
    limits_now = limit_gaps(task, t, y, levels)
    ends = end_gaps(task, t, y, jnp.zeros(len(task.problem.budgets)))
    return dynamics.stack([task.equations(levels).rates(t, y), limits_now, ends, task.terminal(t, y)])


@kernel
def _survey(task: Task) -> tuple[Stops, Timetable, Array, Array, Array, bool, bool, tuple[bool, ...]]:
    begin, point = task.problem.start_time, _typical_point(task)
    switches, events = _switches(task)
    stops, too_many = task.for_each_draw(_stops)
    first, is_read = jax.tree.map(lambda leaf: leaf[0], stops), switches.reads(point.size)[: task.size]

    def rates(t: Array, point: Array) -> Array:
        return task.equations(point[task.size :]).rates(t, point[: task.size])

    is_seasonal = jnp.asarray(False)
    if any(0 in operation.inputs for operation in jaxprs.flatten(rates, begin, point).operations):
        # Uneven, so that no period can hide between the times.
        times = begin + task.problem.span * np.linspace(0, 1, 500) ** 1.1
        is_seasonal = _turns(jax.vmap(rates, in_axes=(0, None))(times, point)) >= 2
    return (
        first if task.draws is None else stops,
        _timetable(task, first),
        task.rough_size(),
        is_seasonal,
        jnp.any(too_many),
        bool(np.any(switches.on_state & ~switches.is_kink)),
        events is not None and bool(events.on_state.any()),
        tuple((is_read | (task.has_events or not is_read.any())).tolist()),
    )


def with_switches(task: Task, edges: Array) -> Array:
    """The same edges. Under differentiation, those on a switch in time move with it, unless on a review."""
    problem, point = task.problem, _typical_point(task)
    margin = 10 * SAME_TIME * problem.span
    known = dynamics.knot_times(problem.model)

    def crossings(switches: Switches, edge: Array) -> Array:
        before = jax.lax.stop_gradient(edge - 2 * margin)
        gaps, slopes = jax.jvp(lambda t: switches(t, point).gaps, (before,), (jnp.ones(()),))
        gaps -= jnp.where(switches.is_floor, jnp.round(jax.lax.stop_gradient(gaps)), 0.0)
        crosses = ~switches.on_state & jnp.isfinite(gaps + slopes) & (slopes != 0)
        slopes = jnp.where(crosses, slopes, 1.0)
        times = jnp.where(crosses, before - jnp.where(crosses, gaps, 0.0) / slopes, -np.inf)
        return jnp.concatenate([times, switches.table_times()])

    def pull(edge: Array) -> tuple[Array, Array]:
        """Whether this edge is pinned, and a zero whose derivative takes it along with its pin."""
        times = jnp.concatenate([known, *(crossings(switches, edge) for switches in kinds)])
        is_inner = (edges[0] + margin < edge) & (edge < edges[-1] - margin)
        is_free = is_inner & jnp.all(jnp.abs(problem.reviews - edge) > margin)
        is_here = is_free & (jnp.abs(times - edge) < margin)
        gap = jnp.sum(jnp.where(is_here, times - edge, 0.0)) / jnp.maximum(jnp.sum(is_here), 1)
        return ~is_free | jnp.any(is_here), gap - jax.lax.stop_gradient(gap)

    kinds = [switches for switches in _switches(task) if switches is not None]
    (is_pinned, pulls), places, still = (
        jax.vmap(pull)(edges),
        np.arange(edges.size),
        jax.lax.stop_gradient(edges),
    )
    # The edges between are stretched, since the level in any one narrow interval is not well determined.
    left = jax.lax.cummax(jnp.where(is_pinned, places, 0))
    right = jax.lax.cummin(jnp.where(is_pinned, places, places[-1]), reverse=True)
    shares = (still - still[left]) / jnp.where(is_pinned, 1.0, still[right] - still[left])
    return edges + pulls[left] + shares * (pulls[right] - pulls[left])


def _typical_point(task: Task) -> Array:
    """Near the start, but with no compartment so empty that it hides a rate."""
    y = task.initial_state()
    return jnp.append(
        y + 1e-3 * jnp.mean(y) * (np.arange(y.size) < len(task.compartments)), np.full(task.active.size, 0.5)
    )


def _switches(task: Task) -> tuple[Switches, Switches | None]:
    """Those of the statement, and those that say when events are due."""

    def occurrences(t: Array, point: Array) -> Array:
        events = task.equations(point[task.size :]).events
        assert events is not None
        return events.occurrences(t, point[: task.size])

    begin, point = task.problem.start_time, _typical_point(task)
    switches = Switches(lambda t, point: statement(task, t, point), begin, point)
    return switches, Switches(occurrences, begin, point) if task.has_events else None


def _stops(task: Task) -> tuple[Stops, Array]:
    problem, point = task.problem, _typical_point(task)
    begin, margin = problem.start_time, SAME_TIME * problem.span
    switches, events = _switches(task)
    jumps, too_many = _switch_times(switches, task, point)
    jumps = jnp.concatenate([jumps, dynamics.knot_times(problem.model)])
    if events is None:
        return Stops(_distinct(jumps, begin, problem.span), jnp.zeros(0), jnp.zeros(0, dtype=int)), too_many

    times, more = _switch_times(events, task, point)
    times = _distinct(times, begin - 2 * margin, problem.span + 4 * margin)
    # With a free end, the only event past the anchor is at the latest end, which is never quite reached.
    times = jnp.where(
        times <= begin + (problem.span if problem.end_time is None else task.anchor) + margin, times, jnp.inf
    )
    counts = jax.vmap(lambda t: events(t, point).outputs)
    fires = (counts(times + margin / 2) > counts(times - margin / 2)) & (times < jnp.inf)[:, None]
    flags = task.equations(point[task.size :]).events
    assert flags is not None
    times = jnp.append(begin, times)
    fires = jnp.vstack([flags.at_start & (begin == 0) & (events(begin - margin, point).outputs > 0), fires])
    fires &= ~flags.once | (jnp.cumsum(fires, axis=0) == 1)
    room = min(fires.size, limits.STOPS) + 1
    rows, numbers = jnp.nonzero(fires, size=room, fill_value=-1)
    event_times = jnp.where((rows >= 0) & (np.arange(room) < room - 1), times[rows], jnp.inf)
    jumps = _distinct(jnp.concatenate([jumps, event_times]), begin, problem.span)
    return Stops(jumps, event_times, numbers), too_many | more | (rows[-1] >= 0)


def _switch_times(switches: Switches, task: Task, point: Array) -> tuple[Array, Array]:
    """When those that depend on time alone change, unsorted, and whether there was no room for all."""
    scheduled, searched = switches.scheduled_times(), ~switches.on_state & ~switches.is_kink
    if not np.any(searched & ~switches.is_scheduled):
        return scheduled, jnp.asarray(False)
    span = task.problem.span
    first, last = task.problem.start_time - SAME_TIME * span, task.problem.start_time + (1 + SAME_TIME) * span

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """March on. Once a mode differs at `beyond`, halve the gap to it until no number lies between."""
        t, beyond, modes, count, found = carry
        ahead = jnp.min(
            jnp.where(scheduled > t, scheduled, jnp.inf), initial=jnp.minimum(t + span / _GRID, last)
        )
        is_tight = beyond - t <= 4e-16 * (jnp.abs(t) + 1e-3 * span)
        probe = jnp.where(beyond == jnp.inf, ahead, jnp.where(is_tight, beyond, (t + beyond) / 2))
        now = jnp.nan_to_num(switches(probe, point).natural[searched])
        passes = is_tight | jnp.all(now == modes) | jnp.all(jnp.isnan(modes))
        return (
            jnp.where(passes, probe, t),
            jnp.where(is_tight, jnp.inf, jnp.where(passes, beyond, probe)),
            jnp.where(passes, now, modes),
            count + is_tight,
            jax.lax.dynamic_update_index_in_dim(found, jnp.where(is_tight, probe, jnp.inf), count, 0),
        )

    modes = jnp.nan_to_num(switches(first, point).natural[searched])
    start: tuple[Array, ...] = (
        first,
        jnp.full((), jnp.inf, dtype=float),
        modes,
        jnp.zeros((), dtype=int),
        jnp.full(limits.STOPS, jnp.inf, dtype=float),
    )
    t, *_, found = jax.lax.while_loop(
        lambda carry: (carry[0] < last) & (carry[3] < limits.STOPS), advance, start
    )
    return jnp.concatenate([scheduled, found]), t < last


def _distinct(times: Array, begin: Array, span: Array) -> Array:
    """Those well inside the span, sorted, with no two that count as one, and padded with infinity."""
    if not times.size:
        return times
    margin = SAME_TIME * span
    times = jnp.sort(jnp.where((times > begin + margin) & (times < begin + span - margin), times, jnp.inf))
    return jnp.sort(jnp.where(jnp.diff(times, prepend=begin) > margin, times, jnp.inf))


def _timetable(task: Task, stops: Stops) -> Timetable:
    problem = task.problem
    pins = [problem.reviews, stops.jumps[:_PINNED_JUMPS]]
    if problem.limits:  # which must hold just after an event too
        pins.append(stops.event_times[:_PINNED_JUMPS] + _AFTER_EVENT * problem.span)
    every = [0.0 if bounds.every is None else bounds.every for bounds in problem.bounds]
    free_end = task.columns - len(every)
    return Timetable(
        problem.start_time,
        problem.start_time + problem.span,
        _distinct(jnp.concatenate(pins), problem.start_time, problem.span),
        jnp.array(every + [np.inf] * free_end, dtype=float),
        jnp.append(task.active, np.ones(free_end, dtype=bool)),
    )


def _turns(series: Array) -> Array:
    """The most times that any column changes direction."""
    changes = jnp.diff(series, axis=0)
    signs = jnp.where(jnp.abs(changes) > 1e-9 * jnp.max(jnp.abs(series), axis=0), jnp.sign(changes), 0.0)

    def count(last: Array, sign: Array) -> tuple[Array, Array]:
        return jnp.where(sign != 0, sign, last), sign * last < 0

    return jnp.max(jnp.sum(jax.lax.scan(count, signs[0], signs)[1], axis=0))
