"""optax's L-BFGS on the direct method's objective, over unbounded angles: `level = sin(angle)^2`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from covjax.control.constraints import equalities
from covjax.control.direct.integration import Integrator, Lines
from covjax.control.direct.rollout import Rollout, consequences, limit_slopes
from covjax.control.task import Task, workload
from covjax.core.compilation import Buffer, kernel_for

_NUDGE = 1e-4
_MAX_TRIALS = 25  # of one line search


class KnotLayout(NamedTuple):
    times: Buffer  # padded with the end time
    sources: Buffer  # for each end of each interval and each control: the slot whose value it takes
    origins: Buffer  # for each slot and each control: the first end that takes its value
    shares: Buffer  # of the horizon that each slot stands for


class Penalty(NamedTuple):
    """An augmented Lagrangian. The multipliers have a leading axis for the draws."""

    limits: Buffer
    ends: Buffer
    parameters: Buffer  # for each constraint


class Reached(NamedTuple):
    lines: Lines
    merit: Array
    consequences: Rollout  # for each draw


class Descended(NamedTuple):
    lowest: Reached
    evaluations: Array
    failures: Array  # evaluations that ran out of steps
    first_size: Array  # of the objective, which set the scales


class _LineSearch(NamedTuple):
    """A line search along `direction`, from `angles`, whose step is known to lie within `bracket`."""

    angles: Array
    merit: Array
    slope: Array
    direction: Array
    length: Array
    bracket: Array
    trials: Array
    memory: Any
    slow: Array  # how many steps in a row have gained next to nothing


@kernel_for(workload)
def descend(
    task: Task,
    knots: KnotLayout,
    lines: Lines,
    penalty: Penalty,
    integrator: Integrator,
    gain: Any,
    budget: Buffer,
) -> Descended:
    """Go on until steps gain less than `gain`, relative, or `budget` evaluations are spent."""
    import optax  # slow to import, and needed only to compile

    optimiser = optax.scale_by_lbfgs(memory_size=24 if task.problem.limits else 10)
    shape, count = lines.shape, len(task.problem.limits)
    table = (-1, shape[-1])
    first = jnp.take_along_axis(lines.reshape(table), knots.origins, axis=0)

    def linked(free: Array) -> Lines:
        return jnp.take_along_axis(free, knots.sources.reshape(table), axis=0).reshape(shape)

    def merit(free: Array, task: Task, multipliers: tuple[Array, Array]) -> tuple[Array, Rollout]:
        """Of one draw."""
        run = consequences(task, knots.times, linked(free), integrator)
        shares = jnp.diff(knots.times)[:, None, None] / jnp.ptp(knots.times) / run.limits.shape[1]
        limits = shares * _augmented(run.limits, multipliers[0], penalty.parameters[:count], False)
        ends = _augmented(run.ends, multipliers[1], penalty.parameters, equalities(task.problem))
        return run.objective + jnp.sum(limits) + jnp.sum(ends), run

    def penalty_curvature(free: Array, task: Task, states: Array) -> Array:
        """By each slot, were each limit on a control to bind. It is steep while a moving bound is near 0."""
        slopes = jnp.nan_to_num(limit_slopes(task, knots.times, linked(free), states), posinf=0.0, neginf=0.0)
        shares = jnp.diff(knots.times)[:, None, None] / jnp.ptp(knots.times) / 2
        by_end = shares * jnp.sum(penalty.parameters[:count, None] * slopes**2, axis=2)
        return jax.linear_transpose(linked, free)(by_end)[0]

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        evaluations, failures, best, scale, unit, search = carry
        angles = search.angles + search.length * search.direction
        free = jnp.sin(angles / scale) ** 2
        (values, each), gradients = task.for_each_draw(
            functools.partial(jax.value_and_grad(merit, has_aux=True), free), penalty[:2]
        )
        value, gradient = jnp.mean(values), jnp.mean(gradients, axis=0)
        value = jnp.where(jnp.isfinite(value), value, jnp.inf)
        gradient = jnp.clip(jnp.where(jnp.isnan(gradient), 0.0, gradient), -1e100, 1e100)
        here = Reached(free, value, each)
        keep = (evaluations == 0) | (value < best.merit)
        best = jax.tree.map(lambda new, old: jnp.where(keep, new, old), here, best)

        size = jnp.mean(each.size)

        def begin() -> tuple[Array, Array, _LineSearch]:
            """The first evaluation only sets the scales, since curvatures span many orders of magnitude."""
            # At a bound the angle has no gradient, so a level that wants to leave one is nudged off it.
            nudged = jnp.clip(free, _NUDGE * (gradient < 0), 1 - _NUDGE * (gradient > 0))
            # Near a bound, the gradient by a level is the curvature by its angle.
            curvature = jnp.abs(gradient)
            if any(task.problem._reads_time(limit.bound) for limit in task.problem.limits):
                added = task.for_each_draw(functools.partial(penalty_curvature, free), each.states)
                curvature += 2 * nudged * (1 - nudged) * jnp.mean(added, axis=0)
            scale = jnp.sqrt(jnp.minimum(curvature / size, 1e12) + 1e-2 * knots.shares)
            return scale, size, search._replace(angles=jnp.arcsin(jnp.sqrt(nudged)) * scale)

        def go_on() -> tuple[Array, Array, _LineSearch]:
            by_angle, least = gradient * jnp.sin(2 * angles / scale) / scale / unit, gain * size / unit
            return (
                scale,
                unit,
                _next(optimiser, search, angles, value / unit, by_angle, least, evaluations == 1),
            )

        scale, unit, search = jax.lax.cond(evaluations == 0, begin, go_on)
        return evaluations + 1, failures + (value == jnp.inf), best, scale, unit, search

    def unfinished(carry: tuple[Any, ...]) -> Array:
        evaluations, _, best, _, _, search = carry
        hopeless = (evaluations > 0) & (best.merit == jnp.inf)
        return (evaluations < budget) & ~hopeless & (search.slow < 3) & (search.trials < _MAX_TRIALS)

    zero, one, angles = jnp.zeros((), dtype=int), jnp.ones(()), jnp.arcsin(jnp.sqrt(first))
    draws, size = task.draw_count, task.size
    blank = Rollout(
        jnp.zeros(draws),
        jnp.ones(draws),
        penalty.limits,
        penalty.ends,
        jnp.zeros((draws, shape[0] + 1, size)),
    )
    search = _LineSearch(
        angles, one, one, 0 * angles, one, jnp.zeros(2), zero, optimiser.init(angles.ravel()), zero
    )
    start = (zero, zero, Reached(first, one, blank), jnp.ones(first.shape), one, search)
    evaluations, failures, best, _, unit, _ = jax.lax.while_loop(unfinished, iterate, start)
    return Descended(best._replace(lines=linked(best.lines)), evaluations, failures, unit)


def _next(
    optimiser: Any,
    search: _LineSearch,
    angles: Array,
    merit: Array,
    gradient: Array,
    gain: Array,
    is_first: Array,
) -> _LineSearch:
    """One move of a weak Wolfe line search, written so that the objective is compiled once."""
    length, (shortest, longest) = search.length, search.bracket
    falls = merit <= search.merit + 1e-4 * length * search.slope
    flattens = jnp.sum(gradient * search.direction) >= 0.9 * search.slope

    def accept() -> _LineSearch:
        change, memory = optimiser.update(gradient.ravel(), search.memory, angles.ravel())
        direction = -change.reshape(gradient.shape)
        slope = jnp.sum(direction * gradient)
        direction, slope = jnp.where(slope > 0, -direction, direction), -jnp.abs(slope)
        slow = jnp.where(~is_first & (search.merit - merit < gain), search.slow + 1, 0)
        bracket = jnp.array([0.0, jnp.inf])
        slow = jnp.where(slope < -1e-6 * gain, slow, 3)
        return _LineSearch(
            angles, merit, slope, direction, jnp.ones(()), bracket, 0 * search.trials, memory, slow
        )

    def retry() -> _LineSearch:
        low, high = jnp.where(falls, length, shortest), jnp.where(falls, longest, length)
        vertex = -0.5 * search.slope * length / (merit - search.merit - search.slope * length)
        shorter = length * jnp.clip(jnp.where(vertex > 0, vertex, 0.0), 0.1, 0.5)
        following = jnp.where(high == jnp.inf, 4 * length, jnp.where(low > 0, (low + high) / 2, shorter))
        return search._replace(length=following, bracket=jnp.stack([low, high]), trials=search.trials + 1)

    return jax.lax.cond(is_first | (falls & (flattens | (search.trials > 8))), accept, retry)


def _augmented(excess: Array, multipliers: Array, parameters: Array, equal: Any) -> Array:
    excess = jnp.where(equal, excess, jnp.maximum(excess, -multipliers / parameters))
    return excess * (multipliers + parameters * excess / 2)
