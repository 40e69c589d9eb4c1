"""The function that the sweep minimises: the objective plus the constraints' penalty."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.control.constraints import PerConstraint, excesses
from covjax.control.indirect.passes import Prices, backward_pass, forward_pass
from covjax.control.indirect.steps import Stepping
from covjax.control.mesh import Mesh
from covjax.control.sweep.multipliers import penalty, penalty_curvature
from covjax.control.task import Schedule, Task
from covjax.core.compilation import Buffer
from covjax.core.tables import Block, over_blocks, row, set_row


class Stage(NamedTuple):
    """What stays fixed while the control is improved."""

    mesh: Mesh
    durations: Schedule  # of each level, and 0 where the one before is kept
    multipliers: PerConstraint
    penalties: Buffer  # the penalty parameter of each constraint


class Iterate(NamedTuple):
    """A control, and what one forward and one backward pass tell of it. Means, if there are draws."""

    levels: Schedule
    merit: Array  # infinite if the forward pass gave up
    objective: Array
    size: Array  # what tolerances on the objective are relative to
    gradient: Schedule
    curvature: Schedule  # of the Hamiltonian
    penalty_curvature: Schedule
    states: Float[Array, "edges compartments"]
    adjoints: Float[Array, "edges compartments"]
    excess: PerConstraint


class Scales(NamedTuple):
    curvature: Schedule  # the Hamiltonian's, with a positive stand-in for a control in which it is linear
    compliance: Schedule  # the inverse of that and the penalty's together
    # The integral of `H(u) - min H` over time, relative to the objective: zero where Pontryagin's condition
    # holds. The minimum is that of H's second-order expansion in each control, within its bounds.
    residual: Array


def blank_iterate(task: Task, stage: Stage, levels: Schedule) -> Iterate:
    """One not yet evaluated, to start a loop with: the passes are then compiled only once."""
    states = jnp.zeros((len(levels) + 1, task.size))
    infinite, flat = jnp.full((), jnp.inf, dtype=float), jnp.zeros_like(levels)
    return Iterate(
        levels, infinite, infinite, jnp.ones(()), flat, flat, flat, states, states, stage.multipliers
    )


def value_and_gradient(
    task: Task, stage: Stage, stepping: Stepping, levels: Schedule, ceiling: Array
) -> Iterate:
    """Above the `ceiling`, the merit may be all that is found."""
    mesh, changes, has_draws = stage.mesh, stage.durations > 0, task.draws is not None

    def one(task: Task, multipliers: PerConstraint) -> Iterate:
        forward, problem = forward_pass(task, mesh, levels, changes, stepping), task.problem

        def merit(states: Array, totals: Array, levels: Array) -> tuple[Array, tuple[Array, PerConstraint]]:
            terminal = task.terminal(task.clock(mesh.edges[-1], levels[0])[0], row(states, mesh.count))
            excess = excesses(task, mesh, levels, states, totals[1:])
            value = totals[0] + terminal + penalty(problem, mesh, multipliers, excess, stage.penalties)
            return value, (terminal, excess)

        totals = row(forward.totals, mesh.count)
        (value, (terminal, excess)), paid = jax.value_and_grad(merit, argnums=(0, 1, 2), has_aux=True)(
            forward.states, totals, forward.levels
        )
        steps = forward.steps * (has_draws | (value <= ceiling))
        backward = backward_pass(task, changes, stepping, forward._replace(steps=steps), Prices(*paid))
        room = -excess.limits - multipliers.limits / stage.penalties[: len(problem.limits)]
        return Iterate(
            forward.levels,
            jnp.where(forward.finished & jnp.isfinite(value), value, jnp.inf),
            totals[0] + terminal,
            task.size_of(totals[0] + terminal, terminal),
            backward.gradient,
            backward.curvature,
            penalty_curvature(
                task, mesh, stage.durations, levels, forward.states, backward.gradient, room, stage.penalties
            ),
            forward.states,
            set_row(backward.adjoints, mesh.count, row(paid[0], mesh.count)),
            excess,
        )

    each = task.for_each_draw(one, stage.multipliers)
    mean = jax.tree.map(lambda leaf: jnp.mean(leaf, axis=0), each)

    def finite(block: Block, tables: tuple[Schedule, ...]) -> tuple[Schedule, ...]:
        # A cost such as sqrt(u) has no finite derivative at 0.
        most, is_chosen = 1e30 * mean.size, block.of(changes)
        kept = (jnp.where(is_chosen & ~jnp.isnan(rows), rows, 0.0) for rows in block.of(tables))
        return block.into(tables, tuple(jnp.clip(rows, -most, most) for rows in kept))

    slopes = mean.gradient, mean.curvature, mean.penalty_curvature
    gradient, curvature, added = over_blocks(mesh.count, len(levels), finite, slopes)
    return mean._replace(
        levels=each.levels[0],
        gradient=gradient,
        curvature=curvature,
        penalty_curvature=added,
        excess=each.excess,
    )


def scales_at(task: Task, stage: Stage, point: Iterate) -> Scales:
    capacity, columns = point.levels.shape

    def gather(block: Block, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        levels, gradient, own, added = block.of(
            (point.levels, point.gradient, point.curvature, point.penalty_curvature)
        )
        curvature = jnp.maximum(own + added, 1e-300)
        move = jnp.clip(-gradient / curvature, -levels, 1 - levels)
        gain = -jnp.sum(move * (gradient + 0.5 * curvature * move))
        return carry[0] + gain, jnp.maximum(carry[1], jnp.max(own, axis=0))

    gain, highest = over_blocks(stage.mesh.count, capacity, gather, (jnp.zeros(()), jnp.zeros(columns)))

    def floored(block: Block, tables: tuple[Array, Array]) -> tuple[Array, Array]:
        durations, gradient, own = block.of((stage.durations, point.gradient, point.curvature))
        typical = point.size * durations / task.problem.span
        # Linear per control, not per interval: where a weight falls to zero, as with an empty compartment,
        # so must the floor.
        floor = jnp.where(highest <= 0, typical, 1e-3 * jnp.abs(gradient) + 1e-12 * typical)
        curvature = jnp.where(durations > 0, jnp.maximum(jnp.abs(own), floor), 1.0)
        return block.into(tables, (curvature, 1 / (curvature + block.of(point.penalty_curvature))))

    ones = jnp.ones_like(point.levels)
    return Scales(*over_blocks(stage.mesh.count, capacity, floored, (ones, ones)), gain / point.size)
