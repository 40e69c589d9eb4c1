"""Finite changes to a policy, which test its optimality where gradients cannot."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.control.indirect.candidate import Candidate
from covjax.control.mesh import Timetable, averaged, padded
from covjax.control.replay import Replay
from covjax.control.task import Task
from covjax.core.compilation import Buffer, Workload, kernel_for, to_numpy
from covjax.model.vectorised import is_small

_TIMES = 48
_LEVELS = np.linspace(0, 1, 33)


class Landscape(NamedTuple):
    """The Hamiltonian over each control's whole range, at times along a policy."""

    intervals: np.ndarray  # of the mesh, one for each time
    gains: np.ndarray  # how much lower it is at the best level, for each time and control
    best_levels: np.ndarray
    is_linear: np.ndarray  # for each control: whether it is nowhere convex, so that the optimum jumps


def landscape(task: Task, found: Candidate, fresh: Replay) -> Landscape:
    mesh, problem, controls = found.mesh, task.problem, task.active.size
    even = mesh.edges[0] + (np.arange(_TIMES) + 0.5) / _TIMES * (mesh.edges[-1] - mesh.edges[0])
    at = np.searchsorted(mesh.edges, even) - 1
    budgets = slice(len(problem.limits), len(problem.limits) + len(problem.budgets))
    charges = found.prices(fresh.sizes)[budgets] * [budget.sign for budget in problem.budgets]
    prices = np.hstack([found.adjoints[at], np.tile(np.append(1.0, charges), (_TIMES, 1))])
    one = task._replace(draws=None, stops=None)
    values, curvatures = to_numpy(
        _hamiltonians(one, mesh.middles[at], fresh.states[at], found.levels[at], prices)
    )
    values = np.where(np.isnan(values), np.inf, values)[:, :controls]
    with np.errstate(all="ignore"):
        gains = (
            np.nan_to_num(values[..., -1] - values[..., :-1].min(axis=-1), posinf=0.0).clip(0) * task.active
        )
    is_linear = task.active & ~np.any(curvatures[:, :controls] > 0, axis=0)
    return Landscape(at, gains, _LEVELS[values[..., :-1].argmin(axis=-1)], is_linear)


@kernel_for(lambda task, *_: Workload.BRIEF if is_small(task.problem.model) else Workload.LARGE)
def _hamiltonians(
    task: Task, times: Buffer, states: Buffer, levels: Buffer, prices: Buffer
) -> tuple[Array, Array]:
    """With one control at a time at each of `_LEVELS`, then at its own; and the curvature at its own."""

    def at_time(given: tuple[Array, ...]) -> tuple[Array, Array]:
        t, y, own, price = given

        def hamiltonian(level: Array) -> Array:
            return jnp.sum(price * task.rates(t, y, level))

        tried = jnp.column_stack([jnp.broadcast_to(_LEVELS, (own.size, _LEVELS.size)), own])
        changed = jnp.where(np.eye(own.size, dtype=bool)[:, None], tried[:, :, None], own)
        return jax.vmap(jax.vmap(hamiltonian))(changed), task.curvatures(t, y, own, price)

    return jax.lax.map(at_time, (times, states, levels, prices))


def changed_policies(
    timetable: Timetable, found: Candidate, seen: Landscape, gain: float
) -> Iterator[np.ndarray]:
    """Levels on the candidate's mesh. The landscape's advice is taken where it promises more than `gain`."""
    mesh, (edges, levels) = found.mesh, found.policy
    span, controls = edges[-1] - edges[0], seen.gains.shape[1]
    shares = (mesh.middles[: mesh.count] - edges[0]) / span

    def allowed(levels: np.ndarray, edges: np.ndarray = edges) -> np.ndarray:
        return averaged(edges, levels.clip(0, 1), mesh, timetable)

    def in_place(levels: np.ndarray) -> np.ndarray:
        return allowed(levels) if timetable.every.any() else padded(levels.clip(0, 1), len(found.levels))

    # Pontryagin's condition asks for the lowest Hamiltonian over the whole range, not only nearby.
    slots = np.minimum((shares * _TIMES).astype(int), _TIMES - 1)
    promised = seen.gains * span / _TIMES
    for column in np.argsort(-promised.sum(axis=0))[:2]:
        if promised[:, column].sum() > gain:
            order, worthwhile = np.argsort(-promised[:, column]), np.count_nonzero(promised[:, column])
            windows = [order[:count] for count in np.unique(np.geomspace(1, worthwhile, 4).astype(int))]
            windows += [order[0] + np.arange(-width, 2 * width) for width in (2, 4, 8)]
            for window in windows:
                moved, within = levels.copy(), np.isin(slots, window)
                best = np.where(
                    promised[:, column] > 0, seen.best_levels[:, column], seen.best_levels[order[0], column]
                )
                moved[within, column] = best[slots[within]]
                yield in_place(moved)

    # Changes that owe nothing to the adjoints: earlier and later, more and less, and a part turned round.
    for shift in (-0.04, 0.04):
        inner = np.clip(edges[1:-1] + shift * span, edges[0], edges[-1])
        yield allowed(levels, np.concatenate([edges[:1], inner, edges[-1:]]))
        yield in_place(levels + shift * (np.arange(levels.shape[1]) < controls))
        if levels.shape[1] > controls:
            yield in_place(levels + shift * (np.arange(levels.shape[1]) == controls))
    active = np.flatnonzero(timetable.active[:controls])
    for part in range(4 * bool(active.size)):
        moved, within, column = (
            levels.copy(),
            (4 * shares).astype(int) == part,
            active[part * active.size // 4],
        )
        moved[within, column] = levels[within, column].mean() < 0.5 if within.any() else 0.0
        yield in_place(moved)
