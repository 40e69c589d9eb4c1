"""The objective and the constraints as the direct method sees them, for `jax.grad` to differentiate.

Controls are straight lines between knots here. Nothing is shared with the sweep's mesh, steps or adjoints.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.control.constraints import end_excess, inner_times, limit_excess
from covjax.control.direct.integration import Integrator, Lines, integrate
from covjax.control.task import Task

# A limit is computed at the ends and the middle of an interval, and read off their parabola at these shares.
SAMPLES = np.linspace(0, 1, 7)
_PARABOLA = np.vander(SAMPLES, 3) @ np.linalg.inv(np.vander([0, 0.5, 1], 3))


class Rollout(NamedTuple):
    objective: Array  # infinite if the steps ran out
    size: Array
    limits: Float[Array, "intervals samples limits"]
    ends: Float[Array, " constraints"]
    states: Float[Array, "knots compartments"]


def consequences(task: Task, knots: Array, lines: Lines, integrator: Integrator) -> Rollout:
    """`knots` is padded with the end time."""
    size, (last, states, middles, finished) = task.size, integrate(task, knots, integrator)(lines)
    level = lines[jnp.sum(knots[1:] < knots[-1]), 1]
    end_time = task.clock(knots[-1], level)[0]
    terminal = task.terminal(end_time, last[:size])
    return Rollout(
        jnp.where(finished, last[size] + terminal, jnp.inf),
        task.size_of(last[size] + terminal, terminal),
        _limits(task, knots, lines, states, middles),
        end_excess(task, end_time, last[:size], level, last[size + 1 :]),
        jax.lax.stop_gradient(states),
    )


def _limits(task: Task, knots: Array, lines: Lines, states: Array, middles: Array | None) -> Array:
    if middles is None:
        return jnp.zeros((len(lines), SAMPLES.size, 0))
    inner = inner_times(knots[:-1], knots[1:])
    times = jnp.stack([inner[:, 0], jnp.mean(inner, axis=1), inner[:, 1]], axis=1)
    levels = jnp.stack([lines[:, 0], jnp.mean(lines, axis=1), lines[:, 1]], axis=1)
    states = jnp.stack([states[:-1], middles, states[1:]], axis=1)
    at = jax.vmap(jax.vmap(lambda t, y, level: limit_excess(task, task.clock(t, level)[0], y, level)))
    sampled = jnp.sum(_PARABOLA[:, :, None] * at(times, states, levels)[:, None], axis=2)
    return jnp.where((knots[1:] > knots[:-1])[:, None, None], sampled, -1.0)
