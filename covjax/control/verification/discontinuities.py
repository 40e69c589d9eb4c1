"""Jumps in a rate, a cost or a constraint at some level of a control or of the state.

Gradients cannot see them. A comparison alone is no proof of one: `where(u > 1, u - 1, 0)` is continuous,
and a threshold that a path never meets does no harm. So each is located, and read on both sides.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from covjax.control.replay import ControlPath
from covjax.control.survey import statement
from covjax.control.task import Task
from covjax.core.compilation import Buffer, kernel
from covjax.model.switches import Switches

_PARTS = 16  # of a control's range, in each of which one switch can be found


class Discontinuity(NamedTuple):
    control: str | None  # at some level of which it lies; None if it is at a value of the state
    time: float


def find_step(task: Task, plan: ControlPath, states: np.ndarray) -> Discontinuity | None:
    """One within an active control's range, or else the first that the path meets."""
    one, edges = task._replace(draws=None, stops=None), plan.mesh.edges
    *of_controls, crossed, touched = np.asarray(steps_on(one, edges, states, plan.levels, plan.mesh.count))
    for name, found in zip(task.problem.names, of_controls, strict=True):
        if found.any():
            return Discontinuity(name, float(edges[0]))
    met = crossed | touched
    return Discontinuity(None, float(edges[met.argmax() + 1])) if met.any() else None


@kernel
def steps_on(
    task: Task, edges: Buffer, states: Buffer, levels: Buffer, count: Buffer
) -> Bool[Array, "kinds intervals"]:
    """Which straight lines have a jump: those in each control's range, along the path, and across it."""
    points, onward = jnp.hstack([states[:-1], levels]), jnp.hstack([states[1:], levels])
    index = np.arange(len(levels))
    rows, own = (
        index // _PARTS * _PARTS * count // index.size,
        np.eye(points.shape[1], dtype=bool)[task.size :, None],
    )
    ranges = [jnp.where(own, (index % _PARTS + side)[:, None] / _PARTS, points[rows]) for side in (0, 1)]
    # A state that slides along a threshold does not cross it.
    nudge = jnp.append(1e-8 * jnp.nanmax(jnp.abs(states), axis=0), jnp.zeros(levels.shape[1]))
    firsts = jnp.concatenate([ranges[0], jnp.stack([points, onward - nudge])])
    lasts = jnp.concatenate([ranges[1], jnp.stack([onward, onward + nudge])])
    times = [
        jnp.stack([*[edges[rows]] * levels.shape[1], start, edges[1:]]) for start in (edges[:-1], edges[1:])
    ]

    switches = Switches(lambda t, point: statement(task, t, point), edges[0], points[0])
    watched = switches.on_state & ~switches.is_kink

    def both_sides(line: tuple[Array, ...]) -> Array:
        t0, t1, first, last = line

        def read(share: Array) -> tuple[Array, Array]:
            reading = switches(
                t0 + share * (t1 - t0), jnp.where(share == 1, last, first + share * (last - first))
            )
            return reading.natural[watched], reading.outputs

        def halve(_: int, bracket: Array) -> Array:
            is_before = jnp.all(read(jnp.mean(bracket))[0] == modes[0])
            return jnp.where(is_before == np.array([True, False]), jnp.mean(bracket), bracket)

        whole = jnp.array([0.0, 1.0])
        modes = jax.vmap(read)(whole)[0]
        changes = jnp.any(modes[0] != modes[1])
        bracket = jax.lax.fori_loop(0, 45 * changes, halve, whole * changes)
        return jnp.nan_to_num(jax.vmap(read)(bracket)[1])

    lines = tuple(part.reshape(-1, *part.shape[2:]) for part in (*times, firsts, lasts))
    sides = jax.lax.map(both_sides, lines)
    jumps = jnp.abs(sides[:, 1] - sides[:, 0]) > 1e-7 * jnp.max(jnp.abs(sides), axis=(0, 1))
    wanted = jnp.concatenate([task.active[:, None] & (index >= 0), jnp.stack([index < count] * 2)])
    return jnp.any(jumps, axis=1).reshape(wanted.shape) & wanted
