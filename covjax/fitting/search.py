"""A bounded Levenberg-Marquardt search in one kernel, with Jacobians by forward mode through the solver.

Its curvature is the Fisher information, so it is Gauss-Newton for least squares and Fisher scoring for
counts. Starts, bounds, penalties and masks are all arrays: one compilation serves the fit, the choice of
smoothness, profiles and backtests.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.core.compilation import Workload, kernel_for
from covjax.core.devices import current_device, on_all_cores
from covjax.core.processes import core_count
from covjax.fitting.coordinates import Axes, Box, apply, on_log_scale
from covjax.fitting.likelihoods import score
from covjax.fitting.observations import Observations, expect
from covjax.model.base import Model
from covjax.model.vectorised import is_small
from covjax.simulation.small_matrices import invert, matmul, matvec
from covjax.simulation.solve import Status

MAX_ITERATIONS = 300
# In log-likelihood still to gain: the search stops at the first, and has converged below the second.
_SETTLED, _CONVERGED = 1e-8, 1e-3
_RIDGE = 1e-2  # a direction that flat cannot keep the search going
_LONGEST_STEP = 2.0
_IN_TURN = 4  # searches to a call on a CPU, where the call costs about as much as a small search


class FitProblem(eqx.Module):
    """Minimise the negative log-likelihood plus `x @ penalty @ x / 2`."""

    model: Model
    axes: Axes
    observations: Observations
    penalty: np.ndarray


class LossPoint(NamedTuple):
    """All that is known at `x`. The objective and gradient include the penalty; `information` does not."""

    x: Any
    objective: Any
    loss: Any
    gradient: Any
    information: Any
    mean: Any
    jacobian: Any
    log_dispersion: Any


class Minimum(NamedTuple):
    point: LossPoint
    converged: Any
    iterations: Any
    met_stiffness: Any = False  # whether explicit steps gave up at any point that was tried


class _State(NamedTuple):
    point: LossPoint
    trial: Array
    damping: Array
    remaining: Array  # the gain that a full step promises
    iterations: Array
    done: Array
    met_stiffness: Array


def search_all(
    task: FitProblem, boxes: Sequence[Box], *, max_iterations: int = MAX_ITERATIONS
) -> list[Minimum]:
    """Search from each start: in lockstep on an accelerator, and a few starts to a core on a CPU."""
    lockstep = len(boxes) > 1 and not _on_cpu()
    size = len(boxes) if lockstep else min(-(-len(boxes) // core_count()), _IN_TURN)

    def attempt(chunk: Sequence[Box], implicit: bool) -> list[Minimum]:
        padding = (size if lockstep else _IN_TURN) - len(chunk)
        stacked = Box(*map(np.array, zip(*chunk, *[chunk[0]] * padding, strict=True)))
        allowed = np.array([max_iterations] * len(chunk) + [0] * padding)
        leaves, treedef = jax.tree.flatten(search(task, stacked, allowed, lockstep, implicit))
        rows = zip(*(np.asarray(leaf)[: len(chunk)] for leaf in leaves), strict=True)
        return [jax.tree.unflatten(treedef, row) for row in rows]

    def run(chunk: Sequence[Box]) -> list[Minimum]:
        """Rodas5P, which is a third of the compiling, is added only for the searches that need it."""
        ends = attempt(chunk, False)
        if stiff := [number for number, end in enumerate(ends) if end.met_stiffness]:
            for number, end in zip(stiff, attempt([chunk[number] for number in stiff], True), strict=True):
                ends[number] = end
        return ends

    chunks = [boxes[first : first + size] for first in range(0, len(boxes), size)]
    return [optimum for found in on_all_cores(run, chunks) for optimum in found]


def _on_cpu() -> bool:
    return current_device().platform == "cpu"


def workload(model: Model) -> Workload:
    """Of a kernel that solves the model inside loops of its own."""
    return Workload.NESTED_LOOPS if is_small(model) else Workload.USUAL


@kernel_for(lambda task, *_: workload(task.model))
def search(task: FitProblem, boxes: Box, max_iterations: Any, lockstep: bool, implicit: bool) -> Minimum:
    """A batch of searches. In lockstep each waits for the slowest, which only a wide device repays."""
    if lockstep:
        return jax.vmap(lambda box, most: levenberg_marquardt(task, box, most, implicit))(
            boxes, max_iterations
        )
    return jax.lax.map(
        lambda job: levenberg_marquardt(task, job[0], job[1], implicit), (boxes, max_iterations)
    )


def levenberg_marquardt(task: FitProblem, box: Box, max_iterations: Array, implicit: bool) -> Minimum:
    is_log = on_log_scale(task.axes)

    def advance(state: _State) -> _State:
        old = state.point
        new, is_stiff = _evaluate(task, state.trial, old.log_dispersion, implicit)
        step = new.x - old.x
        promised = -jnp.sum(step * (old.gradient + matvec(old.information + task.penalty, step) / 2))
        gained = old.objective - new.objective
        # So near the optimum the solver's error hides a gain, but the gradient is still good.
        better = (gained > 0) | ((state.remaining < 1e-5) & (gained > -1e-6))
        point = jax.tree.map(lambda a, b: jnp.where(better, a, b), new, old)
        size = jnp.where(is_log, 1.0, jnp.maximum(jnp.abs(point.x), 1.0))
        free = ~(
            (point.x <= box.lower) & (point.gradient >= 0) | (point.x >= box.upper) & (point.gradient <= 0)
        )
        gradient = free * size * point.gradient
        hessian = jnp.outer(free * size, free * size) * (point.information + task.penalty)
        factor = jnp.where(gained > 0.75 * promised, 0.1, jnp.where(gained > 0.25 * promised, 0.7, 3.0))
        # Damping far below the curvature along the step would take many failures to have any effect.
        along = 0.3 * jnp.abs(promised) / (jnp.sum((step / size) ** 2) + 1e-300)
        damping = jnp.where(better, factor * state.damping, jnp.maximum(4 * state.damping, along))
        damping = jnp.where(state.iterations == 0, 0.5 * jnp.max(jnp.abs(gradient)), damping)
        damping = jnp.maximum(damping, 1e-4)
        full, damped = jax.vmap(lambda shift: _descent(hessian, gradient, shift))(
            jnp.stack([_RIDGE, damping])
        )
        remaining = -jnp.sum(gradient * full) / 2
        damped = damped * jnp.minimum(1.0, _LONGEST_STEP / jnp.max(jnp.abs(damped)))
        tiny = jnp.max(jnp.abs(full)) < 1e-7
        remaining = jnp.where(tiny, 0.0, remaining)
        stalled = ~better & ((jnp.max(jnp.abs(damped)) < 1e-9) | (remaining < 1e-6))
        done = (remaining < _SETTLED) | stalled | ~jnp.isfinite(point.objective)
        trial = jnp.clip(point.x + size * damped, box.lower, box.upper)
        return _State(point, trial, damping, remaining, state.iterations + 1, done | is_stiff, is_stiff)

    count, rows, columns = is_log.size, task.observations.values.size, len(task.observations.quantities)
    infinity, zeros = jnp.asarray(np.inf), jnp.zeros
    nowhere = LossPoint(
        box.start,
        infinity,
        infinity,
        zeros(count),
        zeros((count, count)),
        zeros(rows),
        zeros((rows, count)),
        jnp.full(columns, 2.0),
    )
    no = jnp.asarray(False)
    start = _State(nowhere, jnp.asarray(box.start), zeros(()), infinity, zeros((), int), no, no)
    end = jax.lax.while_loop(lambda state: ~state.done & (state.iterations < max_iterations), advance, start)
    return Minimum(
        end.point,
        (end.remaining < _CONVERGED) & jnp.isfinite(end.point.objective),
        end.iterations,
        end.met_stiffness,
    )


def _descent(hessian: Array, gradient: Array, shift: Array) -> Array:
    return -matvec(invert(hessian + jnp.diag(shift + 1e-14 * jnp.diag(hessian))), gradient)


def _evaluate(task: FitProblem, x: Array, log_dispersion: Array, implicit: bool) -> tuple[LossPoint, Array]:
    """The loss at `x`, and whether explicit steps gave up there."""

    def means(x: Array) -> tuple[Array, tuple[Array, Array]]:
        model = apply(task.model, task.axes, x)
        mean, solution = expect(model, task.observations, differentiation="forward", implicit=implicit)
        return mean, (mean, solution.status)

    jacobian, (mean, status) = jax.jacfwd(means, has_aux=True)(x)
    fit = score(task.observations, mean, log_dispersion)
    pull = matvec(jnp.asarray(task.penalty), x)
    information = matmul(jacobian.T * fit.curvature, jacobian)
    objective = fit.objective + jnp.sum(x * pull) / 2
    objective = jnp.where(jnp.isfinite(objective + jnp.sum(information)), objective, jnp.inf)
    gradient = matvec(jacobian.T, fit.slope) + pull
    point = LossPoint(x, objective, fit.loss, gradient, information, mean, jacobian, fit.log_dispersion)
    return point, status == Status.STIFF
