"""The optimal objective as a JAX function of the problem."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.control.constraints import PerConstraint, weighted_sums
from covjax.control.indirect.candidate import Accuracy, Start, default_accuracy
from covjax.control.mesh import Mesh
from covjax.control.problem import Problem
from covjax.control.replay import ControlPath, replay
from covjax.control.starts import LEVELS
from covjax.control.survey import survey, with_switches
from covjax.control.sweep.refinement import Progress, sweep_traced
from covjax.control.task import Task, make_task, map_batch
from covjax.control.verification.discontinuities import steps_on
from covjax.control.verification.feasibility import counts_people
from covjax.core.compilation import kernel, without_runtime_checks
from covjax.core.devices import current_device
from covjax.core.user_code import follows_edits
from covjax.model import dynamics
from covjax.simulation.precision import error_floor


@follows_edits
def optimal_objective(
    problem: Problem, *, controls: Sequence[str] | None = None, tolerance: float | None = None
) -> Float[Array, ""]:
    """The lowest objective that the sweep finds, under `jit`, `vmap` and `grad` too.

    It is not checked by the direct method or by finite changes; `optimal_control` is.

    Args:
        problem: What to minimise. The result has first derivatives by every parameter, weight and bound.
        controls: Those to use, by default all.
        tolerance: Relative: 1e-5 by default, or 1e-4 with constraints.

    Returns:
        The objective. It is NaN if the sweep did not converge or meet the constraints, if its policy makes
        people negative, or if the problem has a step or a trigger that the sweep's gradients cannot see.

    Raises:
        InputError: For an unknown control.

    Examples:
        >>> problem = covjax.load("seir").problem
        >>> round(float(covjax.optimal_objective(problem)), 1)
        337.1
    """
    return _objective(make_task(problem, controls), default_accuracy(problem, tolerance))


@kernel
def _objective(task: Task, accuracy: Accuracy) -> Array:
    return _differentiable(task, accuracy)


@eqx.filter_custom_jvp
def _differentiable(task: Task, accuracy: Accuracy) -> Array:
    return _solve(task, accuracy)[0]


@_differentiable.def_jvp
def _envelope(primals: tuple[Task, Accuracy], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """At an optimum the control's own change counts for nothing: differentiate the Lagrangian alone."""
    task, accuracy = _refusing_derivatives(primals)
    value, mesh, levels, multipliers = _solve(task, accuracy)
    shares, chosen = (mesh.edges - task.problem.start_time) / task.problem.span, levels[:, : task.active.size]

    def lagrangian(problem: Problem) -> Array:
        moved = task._replace(problem=problem)
        edges = moved.clock(problem.start_time + jnp.minimum(shares, 1.0) * problem.span, levels[0])[0]
        edges = with_switches(moved, edges)  # since a control may jump where a cost or a bound does
        run = replay(moved, ControlPath(task.active, Mesh(edges, mesh.count), chosen, 0 * chosen))
        priced = jax.tree.map(lambda price, excess: price[0] * excess, multipliers, run.excess)
        return run.objective + jnp.sum(weighted_sums(mesh, priced))

    with without_runtime_checks():
        gradient = eqx.filter_grad(lagrangian)(task.problem)
    slopes = dict(jax.tree.leaves_with_path(gradient))
    changes = jax.tree.leaves_with_path(tangents[0].problem)
    change = sum((jnp.sum(slopes[path] * leaf) for path, leaf in changes if path in slopes), jnp.zeros(()))
    return value, change * jnp.where(jnp.isnan(value), jnp.nan, 1.0)


def _refusing_derivatives(tree: Any) -> Any:
    # The envelope theorem gives first derivatives only; differentiating it again would be silently wrong.
    return eqxi.nondifferentiable(tree, msg="optimal_objective has first derivatives only.")


def _solve(task: Task, accuracy: Accuracy) -> tuple[Array, Mesh, Array, PerConstraint]:
    arrays, static = eqx.partition((task, accuracy), eqx.is_array)

    def solve(arrays: Any) -> tuple[Array, Mesh, Array, PerConstraint]:
        return _best(*eqx.combine(arrays, static))

    # On a CPU, problems in turn beat problems in lockstep, where all wait for the slowest.
    return (jax.custom_batching.sequential_vmap(solve) if current_device().platform == "cpu" else solve)(
        arrays
    )


def _best(task: Task, accuracy: Accuracy) -> tuple[Array, Mesh, Array, PerConstraint]:
    """Over the usual starts, with the implicit step for those that the explicit one held back."""
    surveyed = survey(task)
    task, timetable, tolerance = surveyed.task, surveyed.timetable, accuracy.tolerance
    start = Start.constant(timetable, 0.0, accuracy)

    def from_each_level(stepping: Any, wanted: Any) -> Progress:
        def one(given: tuple[Array, Array]) -> Progress:
            return sweep_traced(
                task, timetable, start._replace(levels=start.levels + given[0]), accuracy, stepping, given[1]
            )

        return map_batch(one, (np.array(list(LEVELS.values())), wanted))

    explicit, implicit, _ = accuracy.steppings()
    first = from_each_level(explicit, np.ones(len(LEVELS), dtype=bool))
    each = jax.tree.map(
        lambda *leaves: jnp.concatenate(leaves), first, from_each_level(implicit, first.held_back)
    )
    converged, violation = each.stationary & each.settled, jnp.max(each.violations, axis=1, initial=0.0)
    # Within the tolerance, one that converged beats one that did not.
    scores = each.objective + jnp.where(converged, 0.0, 2 * tolerance * jnp.abs(each.objective))
    index = jnp.argmin(jnp.where(jnp.isfinite(scores) & (violation <= 10 * tolerance), scores, jnp.inf))
    best = jax.tree.map(lambda leaf: leaf[index], each)
    mesh, controls = best.stage.mesh, task.active.size

    trusted = converged[index] & ~surveyed.too_many_stops & (not surveyed.has_triggers)
    people = best.states[:, : len(task.compartments)] * dynamics.structure(task.problem.model).is_people
    trusted &= jnp.all(
        people >= -10 * tolerance * jnp.max(people, axis=0) - error_floor(people[0])
    ) | ~counts_people(task.problem)
    if (
        task.problem.end_time is not None
    ):  # whose mesh stretches from the start, so no time in it may be fixed
        trusted &= ~jnp.any(timetable.pins < jnp.inf) & ~jnp.any(task.stops.event_times < jnp.inf)  # type: ignore[union-attr]
    if surveyed.has_steps:
        path = (task.clock(mesh.edges, best.levels[0])[0], best.states, best.levels[:, :controls], mesh.count)
        trusted &= ~jnp.any(steps_on(task, *path))
    return jnp.where(trusted, best.objective, jnp.nan), mesh, best.levels, best.stage.multipliers
