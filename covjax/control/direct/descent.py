"""optax's L-BFGS on the direct method's objective, with a line search that is written into its loop."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from covjax.control.constraints import equalities
from covjax.control.direct.angles import TRIALS, Scaling, fold, wave
from covjax.control.direct.integration import Integrator, Lines
from covjax.control.direct.knots import KnotLayout
from covjax.control.direct.rollout import Rollout, consequences
from covjax.control.starts import RELIEF
from covjax.control.task import Task
from covjax.core.compilation import Buffer
from covjax.core.tables import only_if

_SHRUNK = 0.1  # of the size that set the scales: below that, they are set again
_MAX_TRIALS = 25  # of one line search


class Penalty(NamedTuple):
    """An augmented Lagrangian. The multipliers have a leading axis for the draws."""

    limits: Buffer
    ends: Buffer
    parameters: Buffer  # for each constraint


class Reached(NamedTuple):
    angles: Array  # of each slot
    merit: Array
    consequences: Rollout  # for each draw

    @classmethod
    def untried(cls, task: Task, angles: Array, limits: Array, ends: Array) -> "Reached":
        """One to start a loop with. `limits` and `ends` give only their shapes."""
        draws, intervals = limits.shape[:2]
        states = jnp.zeros((draws, intervals + 1, task.size))
        return cls(angles, jnp.ones(()), Rollout(jnp.zeros(draws), jnp.ones(draws), limits, ends, states))


class Descended(NamedTuple):
    lowest: Reached
    evaluations: Array
    failures: Array  # evaluations that ran out of steps
    first_size: Array  # of the objective, which set the scales
    is_relieved: Array
    memory: Any  # of L-BFGS, in unscaled angles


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


def lbfgs(task: Task) -> Any:
    import optax  # slow to import, and needed only to compile

    return optax.scale_by_lbfgs(memory_size=24 if task.problem.limits else 10)


def descend(
    task: Task,
    knots: KnotLayout,
    first: Array,
    penalty: Penalty,
    integrator: Integrator,
    gain: Any,
    budget: Buffer,
    memory: Any = None,
) -> Descended:
    """From the `first` angles, until steps gain under `gain`, relative, or `budget` evaluations are spent.

    With implicit steps it also stops at a `RELIEF`, and says so. New multipliers leave the curvature much as
    it was, so the `memory` of the last descent saves steps.
    """
    optimiser, count = lbfgs(task), len(task.problem.limits)

    def merit(lines: Lines, task: Task, multipliers: tuple[Array, Array]) -> tuple[Array, Rollout]:
        """Of one draw."""
        run = consequences(task, knots.times, lines, integrator)
        shares = jnp.diff(knots.times)[:, None, None] / jnp.ptp(knots.times) / run.limits.shape[1]
        limits = shares * _augmented(run.limits, multipliers[0], penalty.parameters[:count], False)
        ends = _augmented(run.ends, multipliers[1], penalty.parameters, equalities(task.problem))
        return run.objective + jnp.sum(limits) + jnp.sum(ends), run

    def evaluate(lines: Lines, ceiling: Array, *draw: Any) -> tuple[Array, Rollout, Lines]:
        value, pull_back, run = jax.vjp(lambda lines: merit(lines, *draw), lines, has_aux=True)
        return value, run, pull_back(jnp.where(value > ceiling + 1e-12 * jnp.abs(ceiling), 0.0, 1.0))[0]

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        evaluations, failures, best, scaling, search, age, opening_size = carry
        angles = search.angles + search.length * search.direction
        folded = fold(angles / scaling.scales)
        levels, steepness = wave(folded)
        lines = knots.lines(levels)
        # A step that goes up is only shortened, which needs no gradient.
        ceiling = jnp.where((age > TRIALS) & (task.draws is None), search.merit * scaling.unit, jnp.inf)
        values, each, gradients = task.for_each_draw(functools.partial(evaluate, lines, ceiling), penalty[:2])
        value, gradient = jnp.mean(values), knots.by_slot(jnp.mean(gradients, axis=0))
        value = jnp.where(jnp.isfinite(value), value, jnp.inf)
        gradient = jnp.clip(jnp.where(jnp.isnan(gradient), 0.0, gradient), -1e100, 1e100)
        keep, size = (evaluations == 0) | (value < best.merit), jnp.mean(each.size)
        here = Reached(jnp.abs(folded), value, each)
        best = jax.tree.map(lambda new, old: jnp.where(keep, new, old), here, best)
        if not task.problem.constraints:
            age *= ~(keep & (age >= TRIALS) & (size < _SHRUNK * scaling.unit))

        by_angle, unit = gradient * steepness / scaling.scales / scaling.unit, scaling.unit

        def recall(_: Any) -> Any:
            """As if it had last been here, so that no difference is taken between two functions."""
            rescaled = _rescaled(memory, scaling.scales, unit)
            return rescaled._replace(params=angles.ravel(), updates=by_angle.ravel())

        if memory is not None:
            search = search._replace(memory=only_if(age == TRIALS, recall, search.memory))
        search = _next(optimiser, search, angles, value / unit, by_angle, gain * size / unit, age - TRIALS)
        scaling, angles = only_if(
            age < TRIALS,
            lambda old: old[0].after(age, here.angles, gradient, size, knots.shares),
            (scaling, search.angles),
        )
        failures += value == jnp.inf
        opening_size = jnp.where(evaluations == 0, size, opening_size)
        return evaluations + 1, failures, best, scaling, search._replace(angles=angles), age + 1, opening_size

    def is_relieved(best: Reached, opening_size: Array) -> Array:
        return integrator.stiff & (jnp.mean(best.consequences.size) < RELIEF * opening_size)

    def unfinished(carry: tuple[Any, ...]) -> Array:
        evaluations, _, best, _, search, _, opening_size = carry
        hopeless = (evaluations > 0) & ((best.merit == jnp.inf) | is_relieved(best, opening_size))
        return (evaluations < budget) & ~hopeless & (search.slow < 3) & (search.trials < _MAX_TRIALS)

    zero, one = jnp.zeros((), dtype=int), jnp.ones(())
    blank = Reached.untried(task, first, penalty.limits, penalty.ends)
    search = _LineSearch(
        first, one, one, jnp.zeros_like(first), one, jnp.zeros(2), zero, optimiser.init(first.ravel()), zero
    )
    start = (zero, zero, blank, Scaling(jnp.ones_like(first), one, first, first), search, zero, one)
    evaluations, failures, best, scaling, search, _, opening_size = jax.lax.while_loop(
        unfinished, iterate, start
    )
    # The next descent starts from folded angles, so a negative one changes its sign.
    sides = jnp.where(fold(search.angles / scaling.scales) < 0, -1.0, 1.0)
    learned = _rescaled(search.memory, sides / scaling.scales, 1 / scaling.unit)
    return Descended(best, evaluations, failures, scaling.unit, is_relieved(best, opening_size), learned)


def _rescaled(memory: Any, scales: Array, unit: Array) -> Any:
    """For angles that are multiplied by `scales`, and a merit that is divided by `unit`."""
    return memory._replace(
        diff_params_memory=memory.diff_params_memory * scales.ravel(),
        diff_updates_memory=memory.diff_updates_memory / (scales.ravel() * unit),
        weights_memory=memory.weights_memory * unit,
    )


def _next(
    optimiser: Any,
    search: _LineSearch,
    angles: Array,
    merit: Array,
    gradient: Array,
    gain: Array,
    age: Array,
) -> _LineSearch:
    """One move of a weak Wolfe line search, written so that the objective is compiled once.

    `age` counts the evaluations since the scales were set, and is negative until they are.
    """
    length, (shortest, longest), is_first = search.length, search.bracket, age == 0
    falls = merit <= search.merit + 1e-4 * length * search.slope
    flattens = jnp.sum(gradient * search.direction) >= 0.9 * search.slope

    def accept(old: _LineSearch) -> _LineSearch:
        change, memory = optimiser.update(gradient.ravel(), old.memory, angles.ravel())
        direction = -change.reshape(gradient.shape)
        slope = jnp.sum(direction * gradient)
        direction, slope = jnp.where(slope > 0, -direction, direction), -jnp.abs(slope)
        slow = jnp.where(~is_first & (search.merit - merit < gain), search.slow + 1, 0)
        bracket = jnp.array([0.0, jnp.inf])
        slow = jnp.where(slope < -1e-6 * gain, slow, 3)
        return _LineSearch(
            angles, merit, slope, direction, jnp.ones(()), bracket, 0 * search.trials, memory, slow
        )

    low, high = jnp.where(falls, length, shortest), jnp.where(falls, longest, length)
    vertex = -0.5 * search.slope * length / (merit - search.merit - search.slope * length)
    shorter = length * jnp.clip(jnp.where(vertex > 0, vertex, 0.0), 0.1, 0.5)
    following = jnp.where(high == jnp.inf, 4 * length, jnp.where(low > 0, (low + high) / 2, shorter))
    following = jnp.where(age < 0, 0.0, following)
    # With weights of 0, what is remembered of other scales has no effect.
    count, weights = (each * (age >= 0) for each in (search.memory.count, search.memory.weights_memory))
    retry = search._replace(
        length=following,
        bracket=jnp.stack([low, high]),
        trials=(search.trials + 1) * (age >= 0),
        slow=search.slow * (age >= 0),
        memory=search.memory._replace(count=count, weights_memory=weights),
    )
    is_good = (age > 0) & falls & (flattens | (search.trials > 8))
    return only_if(is_first | is_good, accept, retry)


def _augmented(excess: Array, multipliers: Array, parameters: Array, equal: Any) -> Array:
    excess = jnp.where(equal, excess, jnp.maximum(excess, -multipliers / parameters))
    return excess * (multipliers + parameters * excess / 2)
