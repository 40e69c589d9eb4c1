"""The function that both solvers minimise: the objective plus the constraints' penalty."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.control.constraints import PerConstraint, Stiffness, excesses, penalty, penalty_curvature
from covjax.control.mesh import Mesh
from covjax.control.passes import Stepping, backward_pass, forward_pass
from covjax.control.task import Task
from covjax.core.compilation import Buffer
from covjax.model import dynamics

Schedule = Buffer  # a row for each interval, and a column for each control


class Stage(NamedTuple):
    """What stays fixed while the control is improved."""

    mesh: Mesh
    multipliers: PerConstraint
    stiffness: Stiffness
    constant: Array  # whether the controls must keep one value throughout


class Point(NamedTuple):
    """A control, and what one forward and one backward pass tell of it. Means, if there are draws."""

    levels: Schedule
    merit: Array  # infinite if the forward pass gave up
    objective: Array
    size: Array  # what tolerances on the objective are relative to
    gradient: Schedule
    curvature: Schedule  # of the Hamiltonian
    walls: Schedule  # the curvature that the penalty adds
    states: Float[Array, "edges compartments"]
    adjoints: Float[Array, "edges compartments"]
    excess: PerConstraint


def blank_point(task: Task, stage: Stage, levels: Schedule) -> Point:
    """A point not yet assessed, to start a loop with: the passes are then compiled only once."""
    states = jnp.zeros((len(levels) + 1, len(dynamics.structure(task.problem.model).compartments)))
    infinite, flat = jnp.full((), jnp.inf, dtype=float), jnp.zeros_like(levels)
    return Point(
        levels, infinite, infinite, jnp.ones(()), flat, flat, flat, states, states, stage.multipliers
    )


def assess(task: Task, stage: Stage, stepping: Stepping, levels: Schedule) -> Point:
    mesh = stage.mesh

    def one(task: Task, multipliers: PerConstraint) -> Point:
        forward = forward_pass(task, mesh, levels, stepping)

        def merit(states: Array, totals: Array, levels: Array) -> tuple[Array, tuple[Array, PerConstraint]]:
            terminal = task.terminal(jnp.sum(jnp.where(is_last, states, 0.0), axis=0))
            excess = excesses(task, mesh, levels, states, totals[1:])
            return totals[0] + terminal + penalty(mesh, multipliers, excess, stage.stiffness), (
                terminal,
                excess,
            )

        is_last = (jnp.arange(mesh.edges.size) == mesh.count)[:, None]
        (value, (terminal, excess)), (by_state, by_total, by_level) = jax.value_and_grad(
            merit, argnums=(0, 1, 2), has_aux=True
        )(forward.states, forward.totals, levels)
        backward = backward_pass(task, levels, stepping, forward, by_state, by_total)
        objective = forward.totals[0] + terminal
        # An objective near zero is judged by the parts that cancel in it.
        size = jnp.maximum(jnp.abs(objective), 1e-2 * jnp.abs(terminal) + 1e-6 * task.rough_size())
        value = jnp.where(forward.finished & jnp.isfinite(value), value, jnp.inf)
        adjoints = jnp.where(is_last, by_state, jnp.pad(backward.adjoints, ((0, 1), (0, 0))))
        gradient = backward.gradient + by_level
        room = -excess.limits - multipliers.limits / stage.stiffness[: len(task.problem.limits)]
        walls = penalty_curvature(task, mesh, levels, forward.states, gradient, room, stage.stiffness)
        return Point(
            levels,
            value,
            objective,
            size,
            gradient,
            backward.curvature,
            walls,
            forward.states,
            adjoints,
            excess,
        )

    points = task.for_each_draw(one, stage.multipliers)
    point = jax.tree.map(lambda leaf: jnp.mean(leaf, axis=0), points)

    def tidy(values: Schedule) -> Schedule:
        # A cost such as sqrt(u) has no finite derivative at 0.
        values = jnp.clip(jnp.where(jnp.isnan(values), 0.0, values), -1e30 * point.size, 1e30 * point.size)
        spread = mesh.widths[:, None] * jnp.sum(values, axis=0) / task.problem.horizon
        return jnp.where(stage.constant, spread, values)

    return point._replace(
        levels=levels,
        gradient=tidy(point.gradient),
        curvature=tidy(point.curvature),
        walls=tidy(point.walls),
        excess=points.excess,
    )


def optimality_residual(point: Point) -> Array:
    """The integral of `H(u) - min H` over time, relative to the objective: zero where Pontryagin's
    condition holds. The minimum is that of H's second-order expansion in each control, within its bounds.
    """
    curvature = jnp.maximum(point.curvature + point.walls, 1e-300)
    move = jnp.clip(-point.gradient / curvature, -point.levels, 1 - point.levels)
    return -jnp.sum(move * (point.gradient + 0.5 * curvature * move)) / point.size


def natural_curvature(task: Task, mesh: Mesh, point: Point) -> Schedule:
    """The Hamiltonian's curvature, with a positive stand-in for a control in which it is linear."""
    typical = point.size * mesh.widths[:, None] / task.problem.horizon
    linear = jnp.max(point.curvature, axis=0) <= 0
    # Per control, not per interval: where a weight falls to zero, as with an empty compartment, so must this.
    floor = jnp.where(linear, typical, 1e-3 * jnp.abs(point.gradient) + 1e-12 * typical)
    return jnp.where(mesh.used[:, None], jnp.maximum(jnp.abs(point.curvature), floor), 1.0)
