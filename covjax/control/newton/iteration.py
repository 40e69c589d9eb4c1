"""Newton's iterations on one mesh, in one compiled loop: a line search, new weights, and the next step.

The loop starts at the line search, with a step of length 0, so that each pass is compiled once.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.control.constraints import PerConstraint
from covjax.control.newton.direction import Direction, find_direction
from covjax.control.newton.expansion import Expansion, Trial, expand, try_step
from covjax.control.newton.riccati import NewtonStep
from covjax.control.newton.subproblem import Multipliers, Subproblem, Weights
from covjax.control.task import Schedule, workload
from covjax.core.compilation import Buffer, kernel_for
from covjax.core.tables import Block, set_row

MAX_ITERATIONS = 200
_MAX_RHO = 1e9  # relative to the objective
_MAX_STUMBLES = 15  # very short steps in a row


class Stop(enum.IntEnum):
    RUNNING = 0  # or out of iterations
    CONVERGED = 1
    BLOCKED = 2  # converged, with a constraint that stays broken at any price
    FAILED = 3
    STIFF = 4  # explicit steps gave up even on a very short move


class Estimate(NamedTuple):
    """Of the solution. `minimise` sets a multiplier that is NaN to what the barrier implies."""

    levels: Schedule
    adjoints: Buffer  # of the point at the end of each interval
    first_adjoint: Buffer
    multipliers: Multipliers
    weights: Weights
    damping: Any


class Opening(NamedTuple):
    """What the first integration decides. The weights are raised to these, relative to the objective."""

    mu: Any = 0.0
    rho: Any = 0.0
    least_size: Any = 0.0  # of the objective
    # New edges break the limits a little, and a narrow barrier would make the way back slow.
    most_mu: Any = 0.0  # that the violations may call for
    allowed: Any = np.inf  # with a worse violation, no step is taken


class Minimised(NamedTuple):
    estimate: Estimate
    stop: Buffer
    objective: Buffer  # infinite if the forward pass gave up
    size: Buffer
    states: Buffer
    excess: PerConstraint
    violation: Buffer
    prices: Buffer  # of each constraint
    history: Float[Buffer, "iterations 2"]  # the objective, and the fall still predicted, relative
    iterations: Buffer
    limits_depend_on_state: Buffer


class _Standing(NamedTuple):
    """Of each constraint, after a step."""

    violations: Array
    prices: Array
    earlier_prices: Array
    highest: Array  # multiplier
    is_broken: Array  # whether the penalty is too low to hold it


class _Control(NamedTuple):
    stop: Array
    weights: Weights
    stumbles: Array
    raised_at: Array  # the violation when a penalty was last raised


@kernel_for(lambda problem, *_: workload(problem.task))
def minimise(
    problem: Subproblem, start: Estimate, opening: Opening, gap: Any, max_iterations: Buffer
) -> Minimised:
    """Lower `mu` until the barrier costs at most `gap`, relative. With no iterations, only integrate."""
    task, acting, mesh, stepping = problem[:4]

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, iteration, control, trial, expansion, direction, adjoints, first_adjoint, _, history = carry
        step, is_first = direction.step, iteration == 0
        trial, length, is_stiff = _line_search(problem, trial, step, control.weights, is_first)
        control = control._replace(weights=_opened(problem, trial, control.weights, opening, is_first))
        multipliers, adjoints, standing = _take(problem, trial, direction, adjoints, control.weights, length)
        first_adjoint = jnp.where(length > 0, step.first_adjoint, first_adjoint)

        following, raises = _judge(problem, control, trial.size, direction, standing, length, gap)
        raises &= ~is_first & ~is_stiff
        multipliers = _raised(problem, trial, multipliers, control.weights, raises)
        control = jax.tree.map(lambda old, new: jnp.where(is_first | is_stiff, old, new), control, following)
        stop = jnp.where(
            is_stiff, Stop.STIFF, jnp.where(trial.objective < jnp.inf, control.stop, Stop.FAILED)
        )
        goes_on = (stop == Stop.RUNNING) & (iteration < max_iterations)
        goes_on &= ~(is_first & (jnp.max(standing.violations, initial=0.0) > opening.allowed))

        priced = problem.parts(problem.weights * multipliers.constraints)
        unless_done = mesh._replace(count=mesh.count * goes_on)
        expansion = expand(task, acting, unless_done, stepping, trial.forward, adjoints, priced, expansion)
        direction = direction._replace(multipliers=multipliers)
        direction = find_direction(problem, trial, expansion, control.weights, direction, goes_on)
        stop = jnp.where(goes_on & ~direction.step.is_convex, Stop.FAILED, stop)
        goes_on &= direction.step.is_convex
        residual = (direction.step.decrement / 2 + problem.terms * control.weights.mu) / trial.size
        return (
            *(goes_on, iteration + goes_on, control._replace(stop=stop), trial, expansion, direction),
            *(adjoints, first_adjoint, standing),
            set_row(history, iteration, jnp.stack([trial.objective, residual])),
        )

    zero, none = jnp.zeros((), dtype=int), jnp.zeros_like(start.weights.rho)
    expansion = Expansion.empty(task, acting, len(start.levels))
    first = (
        *(jnp.asarray(True), zero, _Control(zero, start.weights, zero, jnp.full((), jnp.inf, dtype=float))),
        *(Trial.untried(task, start.levels, stepping), expansion),
        Direction(
            NewtonStep.empty(expansion, sum(acting)), start.multipliers, start.multipliers, start.damping
        ),
        *(start.adjoints, start.first_adjoint, _Standing(none, none, none, none, none > 0)),
        jnp.zeros((MAX_ITERATIONS + 1, 2)),
    )
    _, iterations, control, trial, expansion, direction, adjoints, first_adjoint, standing, history = (
        jax.lax.while_loop(lambda carry: carry[0], iterate, first)
    )
    return Minimised(
        Estimate(
            trial.forward.levels,
            adjoints,
            first_adjoint,
            direction.multipliers,
            control.weights,
            direction.damping,
        ),
        control.stop,
        trial.objective,
        trial.size,
        trial.forward.states,
        trial.excess,
        jnp.max(standing.violations, initial=0.0),
        standing.prices,
        history,
        iterations,
        jnp.any(expansion.limits[:, 0, :, : sum(acting)] != 0),
    )


def _opened(
    problem: Subproblem, trial: Trial, weights: Weights, opening: Opening, is_first: Array
) -> Weights:
    rho = problem.elastic(weights).rho

    def add(block: Block, total: Array) -> Array:
        excess = problem.read(block, trial)[0]
        broken = jnp.where(problem.equal, jnp.abs(excess), jnp.maximum(excess, 0.0))
        return total + jnp.sum(block.of(problem.weights) * rho * broken)

    charged, size = problem.fold(add, jnp.zeros(()), is_first), jnp.maximum(trial.size, opening.least_size)
    mu = jnp.fmax(opening.mu * size, jnp.minimum(0.1 * charged, opening.most_mu * size)) / problem.terms
    raised = Weights(jnp.fmax(weights.mu, mu), jnp.fmax(weights.rho, opening.rho * size))
    return jax.tree.map(lambda new, old: jnp.where(is_first, new, old), raised, weights)


def _line_search(
    problem: Subproblem, here: Trial, step: NewtonStep, weights: Weights, is_first: Array
) -> tuple[Trial, Array, Array]:
    """As much of the step as lowers the merit, that share, and whether explicit steps gave up on it."""
    task, acting, mesh, stepping = problem[:4]
    allowed = problem.merit(here, weights) + 1e-5 * problem.tolerance * here.size

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        last, length, is_stiff, _ = carry
        trial = try_step(
            task,
            acting,
            mesh,
            problem.level_weights > 0,
            stepping,
            here.forward,
            step.gains,
            length,
            last.forward,
        )
        is_done = (length == 0) | (problem.merit(trial, weights) <= allowed - 1e-4 * length * step.decrement)
        is_stiff |= ~is_done & ~(trial.objective < jnp.inf) & (length < 1e-2) & (not stepping.implicit)
        shorter = length * jnp.where(length > 0.1, 0.4, 0.2)
        shorter = jnp.where((shorter > 1e-7) & ~is_stiff, shorter, 0.0)
        return trial, jnp.where(is_done, length, shorter), is_stiff, is_done

    no = jnp.asarray(False)
    return jax.lax.while_loop(lambda carry: ~carry[3], attempt, (here, 1.0 - is_first, no, no))[:3]


def _is_broken(problem: Subproblem, excess: Array, multipliers: Array, rho: Array) -> Array:
    return (jnp.abs(multipliers) > 0.5 * rho) & (jnp.where(problem.equal, jnp.abs(excess), excess) > 1e-8)


def _take(
    problem: Subproblem, trial: Trial, direction: Direction, adjoints: Array, weights: Weights, length: Array
) -> tuple[Multipliers, Array, _Standing]:
    """The multipliers and the adjoints after `length` of the step."""
    elastic = problem.elastic(weights)

    def visit(block: Block, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        tables, so_far = carry
        excess, room = problem.read(block, trial)
        # Not from the table that is being written, or XLA would copy all of it for each block.
        before, old, share = block.of((direction.multipliers, tables[1], problem.weights))
        after = jax.tree.map(
            lambda moved, kept, implied: jnp.where(
                length > 0, moved, jnp.where(jnp.isnan(kept), implied, kept)
            ),
            block.of(direction.moved),
            before,
            Multipliers(elastic.slope(elastic.split(excess)[0]), weights.mu / room),
        )
        own, new = after.constraints, block.of(direction.step.adjoints)

        def most(values: Array) -> Array:
            return jnp.max(jnp.where(share > 0, values, 0.0), axis=0)

        standing = _Standing(
            jnp.maximum(so_far.violations, most(jnp.where(problem.equal, jnp.abs(excess), excess))),
            so_far.prices + jnp.sum(share * own, axis=0),
            so_far.earlier_prices + jnp.sum(share * before.constraints, axis=0),
            jnp.maximum(so_far.highest, most(jnp.abs(own))),
            so_far.is_broken | (most(_is_broken(problem, excess, own, elastic.rho)) > 0),
        )
        return block.into(
            tables, (after, jnp.where(length > 0, new[:, 0] + length * new[:, 1], old))
        ), standing

    none = jnp.zeros(problem.weights.shape[1])
    (multipliers, adjoints), columns = problem.fold(
        visit, ((direction.multipliers, adjoints), _Standing(none, none, none, none, none > 0))
    )
    combinations = (jnp.maximum, jnp.add, jnp.add, jnp.maximum, jnp.logical_or)
    return multipliers, adjoints, _Standing(*map(problem.by_owner, combinations, columns))


def _judge(
    problem: Subproblem,
    control: _Control,
    size: Array,
    direction: Direction,
    standing: _Standing,
    length: Array,
    gap: Any,
) -> tuple[_Control, Array]:
    """Whether to stop, and else the next weights. Also says if any penalty is raised."""
    (mu, rho), decrement, moves = control.weights, direction.step.decrement, length > 0
    is_last = is_within(problem, mu, gap, size)
    # Below this, a change in the merit is the integration's noise.
    is_quiet = decrement <= 0.1 * problem.tolerance * size
    stumbles = jnp.where(length < 0.01, control.stumbles + 1, 0)
    fails = (~moves & ~is_quiet) | (stumbles > _MAX_STUMBLES)
    is_far = (decrement > jnp.where(is_last, 1, 3) * problem.terms * mu) | (direction.damping > size)
    is_centred = ~fails & ~(moves & is_far)

    violation, steepest = jnp.max(standing.violations, initial=0.0), jnp.max(rho, initial=0.0) / size
    is_broken = is_centred & jnp.any(standing.is_broken)
    is_blocked = is_broken & (
        ((violation > 0.98 * control.raised_at) & (steepest > 1e4)) | (steepest > _MAX_RHO)
    )
    raises, holds = is_broken & ~is_blocked, is_centred & ~is_broken
    shifts = jnp.abs(standing.prices - standing.earlier_prices)
    drifts = moves & jnp.any(shifts > 0.01 * jnp.abs(standing.earlier_prices) + 1e-3 * size)

    # A penalty far above the multipliers would reject steps for the least curvature of a limit.
    lower = Weights(
        jnp.maximum(0.1 * mu, gap * size / problem.terms),
        jnp.minimum(rho, 10 * jnp.maximum(standing.highest, size)),
    )
    kept = Weights(mu, jnp.where(raises & standing.is_broken, 10 * rho, rho))
    weights = jax.tree.map(lambda new, old: jnp.where(holds & ~is_last, new, old), lower, kept)
    stop = Stop.FAILED * fails + Stop.BLOCKED * is_blocked + Stop.CONVERGED * (holds & is_last & ~drifts)
    return _Control(stop, weights, stumbles, jnp.where(raises, violation, control.raised_at)), raises


def is_within(problem: Subproblem, mu: Any, gap: Any, size: Any) -> Any:
    """Whether the barrier costs at most `gap`. With a margin, since the size that set `mu` has moved."""
    return problem.terms * mu <= 1.5 * gap * size


def _raised(
    problem: Subproblem, trial: Trial, multipliers: Multipliers, weights: Weights, wanted: Array
) -> Multipliers:
    rho = problem.elastic(weights).rho

    def visit(block: Block, table: Array) -> Array:
        own = block.of(table)
        return block.into(
            table, jnp.where(_is_broken(problem, problem.read(block, trial)[0], own, rho), 5 * own, own)
        )

    return multipliers._replace(constraints=problem.fold(visit, multipliers.constraints, wanted))
