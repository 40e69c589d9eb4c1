"""Integrating a chunk of runs side by side.

The runs share the loop and nothing else. Each has its own step length and error test, so its result is the
same whatever its neighbours are, and one that falls behind or fails just drops out.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from covjax.model import dynamics
from covjax.model.base import Model, Values
from covjax.model.expression import Expression
from covjax.sweeps.steps import Rows, Runs, explicit_step, growth, implicit_step

# The share of its steps that a run may use before it has to keep pace with the horizon.
_HEAD_START = 0.2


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


class _Progress(NamedTuple):
    steps: Array
    t: Runs
    y: Rows
    proposal: Runs  # the step length that the error allows; 0 once a run has ended
    to_peak: Runs  # a shorter one that ends on a peak
    peaks: list[Runs]
    peak_times: list[Runs]


class _Chunk(NamedTuple):
    """A model and each run's changes to it."""

    model: Model
    changes: dict[str, Runs]

    def each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        def one(changes: dict[str, Array], *arguments: Any) -> Any:
            results = function(self.model.replace(changes), *arguments)
            return jax.tree.map(lambda result: jnp.asarray(result, dtype=float), results)

        return jax.vmap(one)(self.changes, *arguments)

    def pick(
        self, choose: Callable[[list[Any], Values], list[Any]], t: Runs, state: Rows | list[Runs]
    ) -> list[Runs]:
        """What `choose` takes from the derivatives and the named values."""

        def one(model: Model, t: Array, state: list[Array]) -> list[Any]:
            # Separate rows, as `dynamics.evaluate` would have `vmap` transpose the state at every stage.
            named = dict(zip(dynamics.structure(model).compartments, state, strict=True))
            now = model.at(t)._evaluate(t, named)
            return choose(now.derivatives, now.values)

        return self.each(one, t, list(state))

    def values(self, expressions: tuple[Expression, ...], t: Runs, state: Rows) -> list[Runs]:
        return self.pick(lambda _, values: [expression(values) for expression in expressions], t, state)

    def field(self, totals: tuple[Expression, ...], t: Runs, state: Rows | list[Runs]) -> Rows:
        return jnp.stack(self.pick(lambda rates, x: [*rates, *(total(x) for total in totals)], t, state))


def integrate_chunk(
    model: Model,
    changes: dict[str, Runs],
    wanted: Wanted,
    *,
    horizon: Array,
    tolerance: Array,
    most_steps: Array,
    stiff: bool,
) -> Outcome:
    """Solve from time 0 to `horizon`, with `tolerance` on the relative error of each step."""
    chunk, step = _Chunk(model, changes), implicit_step if stiff else explicit_step
    compartments = dynamics.structure(model).compartments
    coupled = len(compartments)
    start = jnp.stack(chunk.each(lambda one: [one.at(0.0)._starts()[name] for name in compartments]))
    jumps = chunk.each(dynamics.jump_times).T
    zero = jnp.zeros_like(start[0])
    valid = jnp.all((start >= 0) & (start < jnp.inf), axis=0)
    # As in a single solve, errors are relative down to well below one person, or below the smallest seed.
    floor = 1e-3 * jnp.min(jnp.where(start > 1e-30, start, 1.0), axis=0, initial=1.0)

    def advance(now: _Progress) -> _Progress:
        t, y, active = now.t, now.y, now.proposal > 0
        stop = (
            jnp.min(jnp.where(jumps > t, jumps, horizon), axis=0, initial=jnp.inf) if jumps.size else horizon
        )
        stop = jnp.minimum(stop, horizon)
        h = jnp.minimum(jnp.minimum(now.proposal, now.to_peak), stop - t)
        end = jnp.where(h == stop - t, stop, t + h)

        def inside(time: Runs) -> Runs:
            # A step that starts or ends on a jump must see the rates of its own side.
            inset = 1e-11 * end
            return (
                time + jax.lax.stop_gradient(jnp.clip(time, t + inset, end - inset) - time)
                if jumps.size
                else time
            )

        def field(time: Runs, state: Rows) -> Rows:
            return chunk.field(wanted.totals, inside(time), list(state)[:coupled])

        def allowed(after: Rows) -> Rows:
            return tolerance * (floor + jnp.maximum(jnp.abs(y), jnp.abs(after)))

        after, error = step(field, t, h, y, coupled, allowed)
        accurate = active & (error <= 1)
        proposal = jnp.where(accurate & (h < now.proposal), now.proposal, h * growth(error))
        accept, to_peak, peaks, peak_times = accurate, now.to_peak, now.peaks, now.peak_times
        if wanted.peaks:
            ends = [_watch(chunk, wanted.peaks, inside(at), x[:coupled]) for at, x in ((t, y), (end, after))]
            tops = [_top(first, last, h) for first, last in zip(*ends, strict=True)]
            share = functools.reduce(
                jnp.minimum,
                [top.retry(best, tolerance, floor) for top, best in zip(tops, peaks, strict=True)],
            )
            accept = accurate & (share == 1)
            to_peak = jnp.where(accurate & ~accept, share * h, jnp.inf)
            higher = [
                accept & ~(top.value <= best) & (best == best) for top, best in zip(tops, peaks, strict=True)
            ]
            peaks = jax.tree.map(jnp.where, higher, [top.value for top in tops], peaks)
            peak_times = jax.tree.map(jnp.where, higher, [t + top.share * h for top in tops], peak_times)
        t = jnp.where(accept, end, t)
        keeps_pace = now.steps < most_steps * (_HEAD_START + t * ((1 - _HEAD_START) / horizon))
        goes_on = active & (t < horizon) & keeps_pace & (proposal > 1e-15 * t + 1e-40 * horizon)
        # The cap keeps a late event in a quiet system from being stepped over.
        proposal = jnp.where(goes_on, jnp.minimum(proposal, horizon / 16), 0.0)
        return _Progress(now.steps + 1, t, jnp.where(accept, after, y), proposal, to_peak, peaks, peak_times)

    y = jnp.concatenate([start, jnp.zeros((len(wanted.totals), zero.size))])
    first = jnp.where(valid, horizon / 256, 0.0)
    count = len(wanted.peaks)
    begin = _Progress(jnp.zeros(()), zero, y, first, zero + jnp.inf, [zero - jnp.inf] * count, [zero] * count)
    last = jax.lax.while_loop(lambda now: jnp.any(now.proposal > 0), advance, begin)
    finals = chunk.values(wanted.finals, last.t, last.y[:coupled])
    finished = (last.t >= horizon) & jnp.all(jnp.isfinite(last.y), axis=0)
    return Outcome(finals, list(last.y[coupled:]), last.peaks, last.peak_times, finished, valid)


def _watch(
    chunk: _Chunk, expressions: tuple[Expression, ...], t: Runs, state: Rows
) -> list[tuple[Runs, Runs]]:
    """Each expression's value and rate of change."""
    motion = (jnp.ones_like(t), chunk.field((), t, state))
    values, slopes = jax.jvp(functools.partial(chunk.values, expressions), (t, state), motion)
    return list(zip(values, slopes, strict=True))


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
