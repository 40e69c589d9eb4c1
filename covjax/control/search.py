"""Solving from several starts, with the implicit step only for those that need it."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.control.forward_backward import sweep
from covjax.control.mesh import Mesh
from covjax.control.passes import Stepping
from covjax.control.problem import Problem
from covjax.control.refinement import FIRST_INTERVALS, Accuracy, Method, Outcome, Start, solve_from
from covjax.control.task import Task, map_batch
from covjax.core.compilation import is_traced, kernel

STARTS = {"lower bounds": 0.0, "middle": 0.5, "upper bounds": 1.0}
_LONG_TAPE = 30_000


def default_accuracy(problem: Problem, tolerance: float | None = None) -> Accuracy:
    """Ten times finer than the agreement that verification asks for."""
    constrained = bool(problem.limits or problem.budgets)
    tolerance = tolerance or (1e-4 if constrained else 1e-5)
    if tolerance >= 1e-4 and not constrained:
        return Accuracy(tolerance, np.asarray(64), 256)
    return Accuracy(tolerance, np.asarray(256 if constrained else 128), 1024)


def stepping_for(accuracy: Accuracy, implicit: bool = False, spare_steps: int = 1024) -> Stepping:
    # The explicit estimate is an order below its step, so it overstates the error.
    return Stepping(accuracy.tolerance * (0.01 if implicit else 0.1), implicit, spare_steps)


def constant_start(task: Task, levels: Any, accuracy: Accuracy, *, stay_constant: bool = False) -> Start:
    """A start with each control at one level throughout. Traceable, yet free of JAX for plain values."""
    share = np.minimum(np.arange(accuracy.capacity + 1) / FIRST_INTERVALS, 1.0)
    times = task.problem.start_time, task.problem.horizon
    begin, horizon = times if is_traced(times) else jax.device_get(times)
    mesh = Mesh(begin + share * horizon, np.asarray(FIRST_INTERVALS))
    schedule = np.broadcast_to(np.asarray(levels, dtype=float), (accuracy.capacity, task.active.size))
    return Start(mesh, schedule, np.asarray(stay_constant), np.asarray(True))


def solve_starts(
    method: Method, task: Task, starts: Sequence[Start], accuracy: Accuracy, *, stiff: bool = False
) -> list[Outcome]:
    """One outcome for each start, as NumPy arrays. What the explicit step cannot do is solved again."""
    # A short batch is padded, so that every call of a method shares one compilation.
    width = len(STARTS) if method is sweep else 1
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *starts, *[starts[0]] * (width - len(starts)))
    wanted = batch.wanted & (np.arange(width) < len(starts))
    outcomes: list[Any] = [None] * len(starts)
    for implicit, spare_steps in ((False, 1024), (True, 1024), (True, _LONG_TAPE))[stiff:]:
        stepping = stepping_for(accuracy, implicit, spare_steps)
        solved = jax.device_get(_solve_batch(method, task, batch._replace(wanted=wanted), accuracy, stepping))
        for index in np.flatnonzero(wanted):
            outcome, earlier = jax.tree.map(lambda leaf, index=index: leaf[index], solved), outcomes[index]
            if earlier is None or outcome.score(accuracy.tolerance) <= earlier.score(accuracy.tolerance):
                outcomes[index] = outcome
        wanted = wanted & _was_held_back(solved, accuracy)
        # A start that blows up should not cost the long tape while another has succeeded.
        if not wanted.any() or (implicit and wanted.sum() < len(starts)):
            break
    return outcomes


def best_outcome(task: Task, accuracy: Accuracy) -> Outcome:
    """The sweep's best outcome over the usual starts. Pure JAX, for use under `vmap` or `lax.map`."""
    starts = [constant_start(task, level, accuracy) for level in STARTS.values()]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *starts)
    outcomes = _solve_batch(sweep, task, batch, accuracy, stepping_for(accuracy))
    batch = batch._replace(wanted=_was_held_back(outcomes, accuracy))
    again = _solve_batch(sweep, task, batch, accuracy, stepping_for(accuracy, implicit=True))
    outcomes = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), outcomes, again)
    # Within the tolerance, one that converged beats one that did not.
    handicap = jnp.where(has_converged(outcomes, accuracy), 0.0, 2 * accuracy.tolerance * outcomes.point.size)
    best = jnp.argmin(outcomes.score(accuracy.tolerance) + jnp.nan_to_num(handicap))
    return jax.tree.map(lambda leaf: leaf[best], outcomes)


def has_converged(outcome: Outcome, accuracy: Accuracy) -> Array:
    """Whether Pontryagin's condition and the constraints hold, and the mesh is fine enough."""
    # The penalty's steep walls inflate the residual along a limit, however near the objective is.
    allowed = (100 if outcome.point.excess.limits.size else 10) * accuracy.tolerance
    feasible = outcome.violation <= 10 * accuracy.tolerance
    return (outcome.point.merit < np.inf) & outcome.settled & (outcome.residual <= allowed) & feasible


def _was_held_back(outcomes: Outcome, accuracy: Accuracy) -> Array:
    finished = (outcomes.point.merit < np.inf) & (outcomes.residual <= 10 * accuracy.tolerance)
    return outcomes.hit_step_limit & ~finished


@kernel
def _solve_batch(
    method: Method, task: Task, starts: Start, accuracy: Accuracy, stepping: Stepping
) -> Outcome:
    return map_batch(lambda start: solve_from(method, task, start, accuracy, stepping), starts)
