"""The Newton step of the barrier problem: damped until it is convex, and corrected for the walls it meets."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from covjax.control.newton.barrier import bound_multipliers, near
from covjax.control.newton.expansion import Expansion, Trial
from covjax.control.newton.riccati import Barrier, NewtonStep, newton_step
from covjax.control.newton.subproblem import Multipliers, Subproblem, Weights
from covjax.core.tables import Block

_CORRECTIONS, _OVERSHOOT = 2, 1.2  # the most for one step, and the reach that calls for one


class Direction(NamedTuple):
    step: NewtonStep
    multipliers: Multipliers  # that it was found with
    moved: Multipliers  # by the whole step, so that the next one knows of a wall that cut this one short
    damping: Array


def find_direction(
    problem: Subproblem, trial: Trial, expansion: Expansion, weights: Weights, last: Direction, wanted: Array
) -> Direction:
    """A step that would run into walls is solved for again, with the multipliers that it calls for.

    That needs no new derivatives, and saves over a third of the iterations under many limits and bounds.
    Unless `wanted`, `last` stands.
    """
    elastic, mu, size, states = problem.elastic(weights), weights.mu, trial.size, sum(problem.acting)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (step, earlier, moved, damping), corrects, corrections, _ = carry

        def linearise(block: Block, tables: tuple[Any, ...]) -> tuple[Any, ...]:
            excess, room = problem.read(block, trial)
            own, bounds = jax.tree.map(
                lambda new, old: jnp.where(corrects, new, old), block.of(moved), block.of(earlier)
            )
            (under, over), bounds = elastic.split(excess), near(bounds, mu / room)
            share, pulls = block.of(problem.level_weights), bounds / room
            found = (
                Multipliers(own, bounds),
                under,
                elastic.slope(under),
                elastic.curvature(under, over, own),
                share * (mu / room[:, 1] - mu / room[:, 0]),
                share * (pulls[:, 0] + pulls[:, 1] + damping),
            )
            return block.into(tables, found)

        blank, flat = jnp.zeros_like(problem.weights), jnp.zeros_like(problem.level_weights)
        multipliers, unders, slopes, curvatures, *by_level = problem.fold(
            linearise, (earlier, blank, blank, blank, flat, flat)
        )
        barrier = Barrier(
            *(problem.parts(problem.weights * each) for each in (slopes, curvatures)), *by_level
        )
        step = newton_step(expansion, barrier, problem.level_weights > 0, problem.mesh.count, states, step)

        def move(block: Block, carry: tuple[Multipliers, Array]) -> tuple[Multipliers, Array]:
            """The reach is the most that the step takes of the room to any bound or inequality."""
            (excess, room), (own, bounds) = problem.read(block, trial), block.of(multipliers)
            is_used = block.first + jnp.arange(block.size)[:, None] < problem.mesh.count
            change = problem.table(step.excess._replace(limits=block.of(step.excess.limits)))
            change, shift = jnp.where(is_used, change, 0.0), block.of(step.moves)
            shift = jnp.where(block.of(problem.level_weights) > 0, shift, 0.0)
            shifts = jnp.stack([shift, -shift], axis=1)
            walls = jnp.where(problem.equal | (excess > 0) | ~is_used, 0.0, change / block.of(unders))
            found = Multipliers(
                elastic.towards(own, block.of(slopes) + block.of(curvatures) * change),
                bound_multipliers(mu, room, bounds, shifts),
            )
            reach = jnp.maximum(jnp.max(-shifts / room), jnp.max(walls, initial=0.0))
            return block.into(carry[0], found), jnp.maximum(carry[1], reach)

        moved, reach = problem.fold(move, (moved, jnp.zeros(())), step.is_convex)
        damping = jnp.where(step.is_convex, damping, jnp.maximum(4 * damping, 1e-3 * size))
        corrects = step.is_convex & ~(reach < _OVERSHOOT) & (corrections < _CORRECTIONS)
        again = corrects | (~step.is_convex & (damping < 1e20 * size))
        return Direction(step, multipliers, moved, damping), corrects, corrections + corrects, again

    eased = jnp.where(last.damping > 1e-7 * size, last.damping / 8, 0.0)
    start = last._replace(damping=jnp.where(wanted, eased, last.damping))
    return jax.lax.while_loop(
        lambda carry: carry[3], attempt, (start, jnp.asarray(False), jnp.zeros((), dtype=int), wanted)
    )[0]
