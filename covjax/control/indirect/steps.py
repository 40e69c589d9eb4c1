"""One step of the state and the running totals under a constant control, with its error estimate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.control.task import Levels, Task
from covjax.model.jaxprs import pruned
from covjax.model.vectorised import in_blocks
from covjax.simulation.rosenbrock import rosenbrock_step
from covjax.simulation.runge_kutta import Tableau, explicit_step

Rates = Callable[[Array, Float[Array, " compartments"]], Array]
# The change in the state followed by that in each total, and the error of each.
Step = tuple[Float[Array, " all"], Float[Array, " all"]]


class Stepping(NamedTuple):
    """How the passes integrate."""

    tolerance: Any
    implicit: bool = False
    spare_steps: int = 1024  # beyond two for each interval

    def max_steps(self, intervals: int) -> int:
        return 2 * intervals + self.spare_steps

    def eased(self, factor: float) -> "Stepping":
        return self._replace(tolerance=factor * self.tolerance)


def take_step(task: Task, stepping: Stepping, t: Array, length: Array, y: Array, level: Levels) -> Step:
    """An event is a step too. It takes no time, and has `-1 - number` in place of a length."""
    explicit = _looped_step if in_blocks(task.problem.model) else _explicit_step
    method = _implicit_step if stepping.implicit else explicit

    def flow() -> Step:
        return method(pruned(lambda t, y: task.rates(t, y, level)), t, length, y)

    def jump() -> Step:
        change = task.jump(t, y, level, -1 - length)
        return change, jnp.zeros_like(change)

    return jax.lax.cond(length < 0, jump, flow) if task.has_events else flow()


def _explicit_step(rates: Rates, t: Array, length: Array, y: Array) -> Step:
    """Classical Runge-Kutta. The slope at the new state gives a third-order estimate to compare with."""

    def slope(share: float, state: Array) -> Array:
        return rates(t + _inside(share) * length, state)

    size = y.size
    first = slope(0.0, y)
    second = slope(0.5, y + 0.5 * length * first[:size])
    third = slope(0.5, y + 0.5 * length * second[:size])
    fourth = slope(1.0, y + length * third[:size])
    change = length / 6 * (first + 2 * (second + third) + fourth)
    return change, length / 6 * (fourth - slope(1.0, y + change[:size]))


def _looped_step(rates: Rates, t: Array, length: Array, y: Array) -> Step:
    """The same step as a loop over its stages, for rates that are slow to compile."""
    weights = np.array([1, 2, 2, 1, 0]) / 6
    stages = np.vstack([np.diag([0.5, 0.5, 1, 0], -1)[:4], weights])
    times = np.array([_inside(share) for share in stages.sum(axis=1)])
    tableau = Tableau(times, stages, weights, np.array([0, 0, 0, 1, -1]) / 6)
    start = _with_totals(rates, t, y)
    (end, error, _), _ = explicit_step(tableau, rates, t, length, start, y.size)
    return end - start, error


def _implicit_step(rates: Rates, t: Array, length: Array, y: Array) -> Step:
    """Rodas5P, for stiff trajectories."""
    size = y.size

    def field(time: Array, state: Array) -> Array:
        inside = time + jax.lax.stop_gradient(
            jnp.clip(time, t + _inside(0) * length, t + _inside(1) * length) - time
        )
        return rates(inside, state[:size])

    start = _with_totals(rates, t, y)
    end, error, _ = rosenbrock_step(field, t, jnp.maximum(length, 1e-100), start, size)
    return end - start, error


def _with_totals(rates: Rates, t: Array, y: Array) -> Array:
    return jnp.pad(y, (0, jax.eval_shape(rates, t, y).size - y.size))


def _inside(share: float) -> float:
    """A rate may jump at either end of a step, so it is read just inside."""
    return min(max(share, 1e-9), 1 - 1e-9)
