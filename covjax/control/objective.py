"""The optimal objective as a JAX function of the problem."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.control.constraints import PerConstraint, weighted_total
from covjax.control.mesh import Mesh
from covjax.control.problem import Problem
from covjax.control.refinement import Accuracy
from covjax.control.replay import replay
from covjax.control.search import best_outcome, default_accuracy, has_converged
from covjax.control.task import Task, make_task
from covjax.core.compilation import kernel, without_runtime_checks


def optimal_objective(
    problem: Problem, *, controls: Sequence[str] | None = None, tolerance: float | None = None
) -> Float[Array, ""]:
    """The lowest objective that the sweep finds, or NaN if it did not converge or meet the constraints.

    Works under `jit` and `vmap`, and has first derivatives by every parameter, weight and bound. It is
    not checked by the direct method; `optimal_control` is. `tolerance` is relative: 1e-5 by default, or
    1e-4 with constraints.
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
    shares = (mesh.edges - task.problem.start_time) / task.problem.horizon

    def lagrangian(problem: Problem) -> Array:
        moved = Mesh(problem.start_time + jnp.minimum(shares, 1.0) * problem.horizon, mesh.count)
        run = replay(task._replace(problem=problem), moved, levels)
        priced = jax.tree.map(lambda price, excess: price[0] * excess, multipliers, run.excess)
        return run.objective + weighted_total(mesh, priced)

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
        task, accuracy = eqx.combine(arrays, static)
        outcome = best_outcome(task, accuracy)
        value = jnp.where(has_converged(outcome, accuracy), outcome.point.objective, jnp.nan)
        return value, outcome.stage.mesh, outcome.point.levels, outcome.stage.multipliers

    # On a CPU, problems in turn beat problems in lockstep, where all wait for the slowest.
    return (jax.custom_batching.sequential_vmap(solve) if jax.default_backend() == "cpu" else solve)(arrays)
