"""Integrating a chunk of runs side by side.

The runs share the loop and nothing else. Each has its own step length and error test, so its result is the
same whatever its neighbours are, and one that falls behind or fails just drops out.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.core import literals
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.evaluator import Values
from covjax.model.expression import Expression
from covjax.simulation.equations import coupled_start, equations_of, with_settings
from covjax.simulation.margins import Scales
from covjax.simulation.precision import (
    error_floor,
    follows_trough,
    inside,
    larger,
    negative_below,
    output_lag,
    smaller,
    strain_after,
    trough_floor,
)
from covjax.simulation.rosenbrock import MAX_ELIMINATED, MAX_INVERTED, rosenbrock_step
from covjax.simulation.runge_kutta import (
    Rows,
    dop853,
    explicit_step,
    step_by_increments,
    total,
    unrolled_step,
)
from covjax.simulation.sliding import Regime
from covjax.simulation.solve import MAX_STEPS
from covjax.simulation.switching import Switching
from covjax.sweeps.fusion import fused
from covjax.sweeps.like_terms import increments

Runs = Float[Array, " runs"]

# The share of its steps that a run may use before it has to keep pace with the horizon.
_HEAD_START = 0.2
# Up to this many compartments the stages are unrolled. Past it, or with many literals, they would take
# too long to compile.
MAX_UNROLLED = 16


class Wanted(NamedTuple):
    """The expressions whose last value, integral and maximum are asked for."""

    finals: tuple[Expression, ...] = ()
    totals: tuple[Expression, ...] = ()
    peaks: tuple[Expression, ...] = ()


class Outcome(NamedTuple):
    finals: list[Runs]
    totals: list[Runs]
    peaks: list[Runs]
    peak_times: list[Runs]
    finished: Array
    valid: Array  # false if a start value is negative or not finite
    negative: Array  # true if people became negative


class _LoopState(NamedTuple):
    steps: Array
    t: Runs
    y: Any  # one array, or a list of rows
    proposal: Runs  # the step length that the error allows; 0 once a run has ended
    longest: Runs  # a shorter one that ends on a peak or a switch
    peaks: list[Runs]
    peak_times: list[Runs]
    negative: Array
    regime: Regime | None
    strain: Runs | None  # of following a trough. An explicit run that struggles is left unfinished


class _Chunk:
    """A model and each run's changes to it. Arrays have the runs along their last axis.

    Where every switch is linear in time, the runs just stop at those times, which is several times faster.
    Otherwise they have a regime, and the expressions whose peaks are wanted ride along as further totals.
    """

    def __init__(self, model: Model, changes: dict[str, Runs], wanted: Wanted) -> None:
        self.model, self.changes, self.wanted = model, changes, wanted
        self.start = self.each(coupled_start)
        switching = self.switching(model)
        switches = switching.switches
        self.is_watched = bool(switching.events or switches.has_pulses or not switches.is_scheduled.all())

        def jump_times(model: Model) -> Array:
            switches = self.switching(model).switches
            known = switches.table_times() if self.is_watched else switches.scheduled_times()
            return jnp.concatenate([known, dynamics.knot_times(model)])

        self.jumps = self.each(jump_times)

    def each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        def one(changes: dict[str, Array], *arguments: Any) -> Any:
            return function(self.model.replace(changes), *arguments)

        return jax.vmap(one, in_axes=-1, out_axes=-1)(self.changes, *arguments)

    def switching(self, model: Model) -> Switching:
        expressions = (*self.wanted.totals, *self.wanted.peaks)
        equations = equations_of(model, lambda values: [expression(values) for expression in expressions])
        return Switching(equations, jnp.zeros(()), jnp.zeros(len(self.start)))

    def pick(self, choose: Callable[[dynamics.Evaluation], list[Any]], t: Runs, x: Rows) -> list[Any]:
        """What `choose` takes from the model's values, with its switches free."""
        names = dynamics.formulation(self.model)

        def one(model: Model, t: Array, x: Any) -> list[Any]:
            model, state = with_settings(model, x)
            return [jnp.asarray(part, dtype=float) for part in choose(dynamics.evaluate(model, t, state))]

        # Separate rows, since with one array `vmap` would transpose the state at every stage.
        size = len(self.start)
        return self.each(one, t, jnp.asarray(x[:size]) if names.strata else list(x)[:size])

    def values(self, expressions: tuple[Expression, ...], t: Runs, x: Rows) -> list[Runs]:
        return self.pick(lambda now: _evaluated(expressions, now.values), t, x)

    def field(self, t: Runs, y: Any, regime: Regime | None) -> Any:
        """A list of rows if `y` is one."""
        if regime is not None:
            x = y[: len(self.start)]
            return self.each(lambda model, *now: self.switching(model).rates(*now), t, x, regime)
        rows = self.pick(lambda now: [*now.derivatives, *_evaluated(self.wanted.totals, now.values)], t, y)
        if isinstance(y, list):
            return [
                row
                for groups in rows
                for row in ([groups] if groups.ndim == 1 else groups.reshape(-1, t.size))
            ]
        if all(row.ndim == 1 for row in rows):
            return jnp.stack(rows)
        return jnp.concatenate([row.reshape(-1, t.size) for row in rows])

    def climb(self, t: Runs, y: Rows, regime: Regime | None) -> list[tuple[Runs, Runs]]:
        """The value and rate of change of each expression whose peak is wanted."""
        peaks = self.wanted.peaks

        def heights(t: Runs, y: Rows) -> list[Runs]:
            return (
                self.values(peaks, t, y) if regime is None else list(self.field(t, y, regime)[-len(peaks) :])
            )

        motion = (jnp.ones_like(t), self.field(t, y, regime))
        return list(zip(*jax.jvp(heights, (t, y), motion), strict=True))


def _evaluated(expressions: tuple[Expression, ...], values: Values) -> list[Any]:
    return [expression(values) for expression in expressions]


def integrate_chunk(
    model: Model,
    changes: dict[str, Runs],
    wanted: Wanted,
    *,
    horizon: Array,
    tolerance: Array,
    max_steps: Array,
    stiff: bool,
    fuse: bool = False,
) -> Outcome:
    """Solve from time 0 to `horizon`, with `tolerance` on the relative error of each step."""
    chunk, is_people = _Chunk(model, changes, wanted), dynamics.structure(model).is_people
    start, jumps, coupled = chunk.start, chunk.jumps, len(chunk.start)
    zero, people = jnp.zeros_like(start[0]), np.flatnonzero(is_people)
    valid = jnp.all(start[people] >= 0, axis=0) & jnp.all(jnp.isfinite(start), axis=0)
    floor = error_floor(start[: is_people.size])
    lowest = negative_below(start[people] + 1e-6 * jnp.sum(start[people], axis=0), floor, tolerance)
    finish = horizon + output_lag(horizon, horizon) if chunk.is_watched else horizon
    # Hidden from LLVM, which would keep an old value by a masked store. Without AVX-512 that is slow.
    one = jnp.sign(horizon)
    unroll = coupled <= MAX_UNROLLED and not chunk.is_watched and not literals.are_many(model)
    # GMRES cannot resolve rows that are far below the others.
    infected = [] if stiff and coupled > MAX_INVERTED else dynamics.structure(model).infected_slots

    def within(time: Runs, t: Runs, end: Runs) -> Runs:
        return inside(time, t, end, horizon) if jumps.size else time

    def attempt(now: _LoopState, h: Runs, end: Runs, whole: bool = False) -> tuple[Any, Runs, Any]:
        """The next state, the square of its relative error, and for an implicit step the error's floors."""
        t, y = now.t, now.y

        def field(time: Runs, state: Any) -> Any:
            return chunk.field(within(time, t, end), state, now.regime)

        def moves(time: Runs, state: Any) -> Any:
            return increments(functools.partial(chunk.field, regime=None), within(time, t, end), state, h)

        def scaled(error: Rows, before: Rows, after: Rows, floor: Rows) -> Rows:
            return error / (floor + larger(jnp.abs(before), jnp.abs(after)))

        after: Any
        errors: Any
        if stiff:
            after, errors, _ = rosenbrock_step(field, t, h, y, coupled, unroll)
        elif whole:
            after, errors = step_by_increments(dop853(), moves, t, h, y, coupled)
        elif unroll:
            after, errors = unrolled_step(dop853(), field, t, h, y, coupled)
        else:
            after, errors, _ = explicit_step(dop853(), field, t, h, y, coupled)[0]
        floors = _floors(y, floor, start, infected)
        if now.strain is not None:
            floors = jnp.where(follows_trough(now.strain, h, horizon), floors, floor)
        return after, _squares(jax.tree.map(scaled, errors, y, after, floors)), floors if stiff else None

    def advance(attempt: Callable[..., Any], now: _LoopState) -> _LoopState:
        t, y, strain, active = now.t, now.y, now.strain, now.proposal > 0
        stop = jnp.min(jnp.where(jumps > t, jumps, finish), axis=0, initial=jnp.inf) if jumps.size else finish
        stop = jnp.minimum(stop, finish)
        h = smaller(stop - t, smaller(now.proposal, now.longest))
        end = jnp.where(h == stop - t, stop, t + h)
        clock = functools.partial(within, t=t, end=end)
        after, error, floors = attempt(now, h, end)
        error /= tolerance**2
        if chunk.is_watched:
            after, error = jnp.where(h == 0, y, after), jnp.where(h == 0, 0.0, error)
        accurate = active & (error <= 1)
        proposal = jnp.where(accurate & (h < now.proposal), now.proposal, h * _growth(error))
        accept, longest, regime, steps, tops = accurate, zero + jnp.inf, now.regime, now.steps + 1, []
        if wanted.peaks:
            ends = [chunk.climb(clock(at), state, regime) for at, state in ((t, y), (end, after))]
            tops = [_top(first, last, h) for first, last in zip(*ends, strict=True)]
            retries = [top.retry(best, tolerance, floor) for top, best in zip(tops, now.peaks, strict=True)]
            share = functools.reduce(jnp.minimum, retries)
            accept = accurate & (share == 1)
            longest = jnp.where(accurate & ~accept, share * h, jnp.inf)
        if chunk.is_watched:

            def review(model: Model, floor: Array, *step: Any) -> Any:
                return chunk.switching(model).review(*step, scales=Scales(tolerance, floor, horizon))

            taken = jnp.stack([clock(t), clock(end)]), h, jnp.stack([y, after])
            verdict = chunk.each(review, floor, *taken, regime, accept)
            accept, after, regime = verdict.accept, verdict.after, verdict.regime
            longest = jnp.minimum(longest, verdict.longest)
            # Steps that switches cut short are no sign that another method would do better.
            steps = now.steps + jnp.where(accurate & (h < now.proposal), max_steps / MAX_STEPS, 1.0)
        if strain is not None:  # nor are those that follow a trough
            in_trough = jnp.any(floors < floor, axis=0)
            steps = jnp.where(in_trough, now.steps + max_steps / MAX_STEPS, steps)
            strain = strain_after(strain, in_trough & (h == now.proposal), h, jnp.sqrt(error), horizon)
        higher = [
            accept & ~(top.value <= best) & (best == best) for top, best in zip(tops, now.peaks, strict=True)
        ]
        peaks = jax.tree.map(jnp.where, higher, [top.value for top in tops], now.peaks)
        peak_times = jax.tree.map(jnp.where, higher, [t + top.share * h for top in tops], now.peak_times)
        t, y = jax.tree.map(lambda new, old: jnp.where(accept, new, one * old), (end, after), (t, y))
        keeps_pace = steps <= max_steps * (_HEAD_START + t * ((1 - _HEAD_START) / horizon))
        goes_on = active & (t < finish) & keeps_pace & (proposal > 1e-15 * t + 1e-40 * horizon)
        proposal = jnp.where(goes_on, smaller(horizon / 16, proposal), 0.0)
        negative = now.negative | _any_below(y, people, lowest)
        return _LoopState(steps, t, y, proposal, longest, peaks, peak_times, negative, regime, strain)

    count, watched = len(wanted.peaks), chunk.is_watched
    rows = jnp.concatenate([start, jnp.zeros((len(wanted.totals) + count * watched, zero.size))])
    begin = _LoopState(
        zero if watched or stiff else jnp.zeros(()),
        zero,
        list(rows) if unroll and not stiff else rows,
        jnp.where(valid, horizon / 256, 0.0),
        zero + jnp.inf,
        [zero - jnp.inf] * count,
        [zero] * count,
        zero > 0,
        chunk.each(lambda model, *now: chunk.switching(model).start(*now), zero, start) if watched else None,
        zero if stiff else None,
    )
    in_one_loop = None
    if fuse and unroll and not stiff:
        in_one_loop = fused(functools.partial(attempt, whole=True), zero.size, begin, zero, zero)
    body = functools.partial(advance, in_one_loop or attempt)
    last = jax.lax.while_loop(lambda now: jnp.any(now.proposal > 0), body, begin)
    finals = chunk.values(wanted.finals, jnp.minimum(last.t, horizon), last.y)
    finished = (last.t >= finish) & jnp.all(jnp.isfinite(jnp.asarray(last.y)), axis=0)
    totals = list(last.y[coupled : coupled + len(wanted.totals)])
    peak_times = [jnp.minimum(time, horizon) for time in last.peak_times]
    return Outcome(finals, totals, last.peaks, peak_times, finished, valid, last.negative)


def _floors(y: Any, floor: Runs, start: Rows, infected: list[int]) -> Any:
    """For each row of `y`. In a trough, an infected one follows its own level if seeded, else the highest."""
    if isinstance(y, list):
        highest = functools.reduce(larger, [jnp.abs(y[row]) for row in infected] or [floor])
        levels = {row: jnp.where(start[row] > 0, jnp.abs(y[row]), highest) for row in infected}
        return [trough_floor(floor, levels[row]) if row in levels else floor for row in range(len(y))]
    is_infected = np.isin(np.arange(len(y)), infected)[:, None]
    sizes, seeded = jnp.abs(y) * is_infected, jnp.pad(start > 0, ((0, len(y) - len(start)), (0, 0)))
    return trough_floor(floor, jnp.where(seeded, sizes, is_infected * jnp.max(sizes, axis=0)))


def _growth(squared_error: Runs) -> Runs:
    """The next step's factor, from the eighth root of the error: square roots vectorise, and powers do not.

    A bolder rule is slower, as it is rejected again and again where stability limits the step.
    """
    # The division comes first: XLA's reciprocal root keeps a loop scalar, unless the CPU has AVX-512.
    power = 0.8**16 / (squared_error.astype(np.float32) + 1e-30)
    factor = jnp.sqrt(jnp.sqrt(jnp.sqrt(jnp.sqrt(power)))).astype(float)
    return smaller(6.0, larger(factor, 0.2))


def _squares(errors: Rows) -> Runs:
    # A sum, not a mean: it bounds the error of every row.
    return jnp.sum(errors**2, axis=0) if len(errors) > MAX_ELIMINATED else total(row**2 for row in errors)


def _any_below(y: Rows, rows: np.ndarray, bounds: Rows) -> Array:
    if rows.size > MAX_ELIMINATED or not rows.size:
        return jnp.any(jnp.asarray(y)[rows] < bounds, axis=0)
    return functools.reduce(smaller, [y[row] - bound for row, bound in zip(rows, bounds, strict=True)]) < 0


class _Top(NamedTuple):
    """The highest point of a step, how far through the step it lies, and its height above both ends."""

    value: Runs
    share: Runs
    rise: Runs

    def retry(self, best: Runs, tolerance: Array, floor: Runs) -> Runs:
        """The share of the step to take again, so that a record is integrated to, not interpolated."""
        matters = self.rise > 0.01 * tolerance * (floor + jnp.abs(self.value))
        return jnp.where(matters & (self.value + self.rise > best), self.share, 1.0)


def _top(first: tuple[Runs, Runs], last: tuple[Runs, Runs], h: Runs) -> _Top:
    """From the cubic through the values and slopes at both ends."""
    change, a, end_slope = last[0] - first[0], h * first[1], h * last[1]
    b, c = 3 * change - 2 * a - end_slope, a + end_slope - 2 * change
    root = jnp.sqrt(b * b - 3 * a * c)
    share = jnp.where(b < 0, a, -b - root) / jnp.where(b < 0, root - b, 3 * c)
    value = first[0] + share * (a + share * (b + share * c))
    edge = jnp.maximum(first[0], last[0])
    within = (share > 0) & (share < 1) & (value > edge)
    value = jnp.where(within, value, edge)
    return _Top(value, jnp.where(within, share, jnp.where(change > 0, 1.0, 0.0)), value - edge)
