"""The fresh integration: a policy followed by `solve`, which shares no step with either method."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.control import groups
from covjax.control.constraints import (
    PerConstraint,
    end_excess,
    equalities,
    excesses,
    limit_excess,
    sizes_on,
)
from covjax.control.mesh import Mesh, padded, room_for
from covjax.control.task import Schedule, Task, workload
from covjax.core.compilation import Buffer, kernel_for, to_numpy
from covjax.core.errors import located
from covjax.model import dynamics
from covjax.model.base import Values
from covjax.model.expression import Expression
from covjax.model.jaxprs import opaque
from covjax.simulation.lookup import rank_in
from covjax.simulation.precision import TOLERANCE
from covjax.simulation.solve import explicit_first, solve

# Besides in each step, limits are checked at these shares of each interval. The last comes before any event.
_SHARES = np.array([0.0, 0.25, 0.5, 0.75, 1 - 1e-6])


class ControlPath(NamedTuple):
    """A control in the model's time, with no level for the end time."""

    active: np.ndarray
    mesh: Mesh
    levels: Schedule
    rises: Schedule = None  # over each interval, of a level that is a straight line through its mean

    @classmethod
    def of(cls, task: Task, edges: np.ndarray, levels: np.ndarray, capacity: int) -> "ControlPath":
        """From a policy in the solver's time: a level for each interval, or one for each of its ends."""
        rises, capacity = None, room_for(len(levels), capacity)
        if levels.ndim == 3:
            levels, rises = (
                levels.mean(axis=1),
                padded(np.diff(levels, axis=1)[:, 0, : task.active.size], capacity),
            )
        problem, count = task.problem, len(levels)
        if problem.end_time is not None:
            (shortest, longest), anchor = map(float, problem.end_time), edges[0] + task.anchor
            pace = (shortest + levels[0, -1] * (longest - shortest) - task.anchor) / (longest - task.anchor)
            edges = np.where(edges > anchor, anchor + max(pace, 1e-9) * (edges - anchor), edges)
        mesh = Mesh(padded(edges, capacity + 1), np.asarray(count))
        return cls(np.asarray(task.active), mesh, padded(levels[:, : task.active.size], capacity), rises)


class Replay(NamedTuple):
    """The totals are NaN if the solver gave up."""

    objective: Buffer
    burden: Buffer
    cost: Buffer
    terminal: Buffer
    infections: Buffer
    outcome: Buffer  # the total of what the effect is measured in
    spent: Float[Array, " budgets"]
    states: Buffer  # at each edge
    controls: Buffer  # from each edge on
    excess: PerConstraint
    worst_excess: Buffer  # of each constraint
    worst_time: Float[Array, " limits"]
    sizes: PerConstraint
    extremes: Buffer  # under a rule: the least and the most of each control
    emptied: Buffer  # the first compartment to go negative, or -1
    emptied_at: Buffer
    status: Buffer  # of the solve
    may_be_stiff: Buffer  # whether implicit steps were allowed
    if_ended: Buffer  # with a free end: the objective and the worst violation, were each edge the last

    @property
    def violation(self) -> Any:
        return np.max(self.worst_excess, axis=-1, initial=0.0)


@kernel_for(workload)
def _replay_draws(
    task: Task, plan: ControlPath, effect: Expression | None, tolerance: Any, implicit: bool
) -> Replay:
    options = {"tolerance": tolerance, "differentiation": "forward", "implicit": implicit}
    return task.for_each_draw(lambda task: replay(task, plan, effect, **options))


def replay_each(
    task: Task,
    plan: ControlPath,
    effect: Expression | None,
    tolerance: float = TOLERANCE,
    is_stiff: bool = False,
) -> Replay:
    """As NumPy values, with a leading axis for the draws. `is_stiff` only spares an explicit try."""
    task = task._replace(stops=None, anchor=0.0)
    plan = plan._replace(rises=np.zeros_like(plan.levels)) if plan.rises is None else plan
    attempt = functools.partial(_replay_draws, task, plan, effect, tolerance)
    return to_numpy(attempt(True) if is_stiff else explicit_first(attempt, lambda runs: runs.status))


def replay_mean(
    task: Task,
    plan: ControlPath,
    effect: Expression | None,
    tolerance: float = TOLERANCE,
    is_stiff: bool = False,
) -> Replay:
    """Over the draws, the mean of the totals and the worst of the constraints. `sizes` keeps them apart."""
    runs = replay_each(task, plan, effect, tolerance, is_stiff)
    if task.draws is None:
        return jax.tree.map(operator.itemgetter(0), runs)._replace(sizes=runs.sizes)
    mean = jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else np.mean(leaf, axis=0), runs)
    worst = np.argmax(np.nan_to_num(runs.worst_excess[:, : len(task.problem.limits)]), axis=0)
    return mean._replace(
        worst_excess=np.max(runs.worst_excess, axis=0),
        worst_time=runs.worst_time[worst, np.arange(worst.size)],
        sizes=runs.sizes,
        emptied=np.max(runs.emptied),
        emptied_at=runs.emptied_at[np.argmax(runs.emptied)],
    )


def replay(task: Task, plan: ControlPath, effect: Expression | None = None, **options: Any) -> Replay:
    """Differentiable, and in the model's time. With no `effect`, the outcome is the burden.

    The options are those of `solve`.
    """
    _, mesh, levels, rises = plan
    problem, last, count = task.problem, mesh.count - 1, len(task.problem.limits)
    inner = jnp.where(mesh.used[1:], mesh.edges[1:-1], 2 * problem.span + problem.start_time)
    timed = [
        side for each in problem.limits for side in (each.quantity, each.bound) if problem._reads_time(side)
    ]
    spent = slice(4, 4 + len(problem.budgets))

    def integrands(values: Values) -> list[Any]:
        burden, spending = problem.burden(values), (budget.quantity(values) for budget in problem.budgets)
        return [
            burden,
            problem.cost(values),
            values["infections"],
            effect(values) if effect else burden,
            *spending,
            *(jnp.arctan(side(values)) for side in timed),  # only so that the steps follow these too
        ]

    # One table, so that a stage of the solver looks up one row.
    lines = jnp.column_stack([mesh.middles, levels, rises / jnp.where(mesh.used, mesh.widths, 1.0)[:, None]])

    interval_at = rank_in(inner)

    @opaque
    def levels_at(t: Array) -> Array:
        line = jax.lax.dynamic_index_in_dim(lines, interval_at(t), keepdims=False)
        middle, means, slopes = jnp.split(line, [1, 1 + levels.shape[1]])
        return means + (t - middle) * slopes

    def controls_at(t: Array, y: Array, level: Array) -> Array:
        return groups.values_of(problem.model, problem.names, task.values(t, y, level))

    def watched(t: Array, y: Array) -> Array:
        level = levels_at(t)
        controls = controls_at(t, y, level) if task.rules else jnp.zeros(0)
        return jnp.concatenate([limit_excess(task, t, y, level), -controls, controls])

    shares = _SHARES if problem.limits else _SHARES[:1]
    grid = mesh.edges[:-1, None] + mesh.widths[:, None] * shares
    solution = solve(
        problem.model,
        jnp.append(grid.ravel(), mesh.edges[-1]),
        integrands,
        start_time=problem.start_time,
        model_at=lambda t: task.model_under(t, levels_at(t)),
        feedback=task.following,
        edges=inner,
        count=mesh.count * shares.size + 1,
        watch=watched if problem.limits or task.rules else None,
        **options,
    )
    totals = solution.totals[:: shares.size] * jnp.where(solution.converged, 1.0, jnp.nan)
    states, total = solution.coupled[:: shares.size], totals[-1]
    terminal = task.terminal(mesh.edges[-1], states[-1])
    fixed = task._replace(problem=problem.with_fixed_end())
    excess = excesses(fixed, mesh, levels + rises / 2, states, total[spent])

    # The start of an interval is read just inside it, since a bound may jump there.
    times = grid + 1e-9 * mesh.widths[:, None]
    inside = jax.vmap(jax.vmap(lambda t, y, level: limit_excess(task, t, y, level)))
    sampled = inside(
        times,
        solution.coupled[:-1].reshape(*grid.shape, -1),
        levels[:, None] + (shares[:, None] - 0.5) * rises[:, None],
    )
    sampled = jnp.where(mesh.used[:, None, None], sampled, -jnp.inf)
    flat = jnp.concatenate([sampled.reshape(grid.size, count), excess.ends[None, :count]])
    worst, when = jnp.max(flat, axis=0), jnp.append(grid.ravel(), mesh.edges[-1])[jnp.argmax(flat, axis=0)]
    highest, highest_at = solution.highest or (jnp.zeros(0), jnp.zeros(0))
    worst, when = (
        jnp.maximum(worst, highest[:count]),
        jnp.where(highest[:count] > worst, highest_at[:count], when),
    )
    ends = jnp.where(equalities(problem), jnp.abs(excess.ends), excess.ends)

    def if_ended(t: Array, y: Array, level: Array, total: Array, so_far: Array) -> Array:
        ends = end_excess(task, t, y, level, total[spent])
        worst = jnp.max(jnp.where(equalities(problem), jnp.abs(ends), ends), initial=so_far)
        return jnp.stack([total[0] + total[1] + task.terminal(t, y), worst])

    edge_levels, ended = levels[jnp.minimum(jnp.arange(mesh.edges.size), last)], jnp.zeros((0, 2))
    if problem.end_time is not None and task.followed is not None:
        so_far = jax.lax.cummax(jnp.append(0.0, jnp.max(sampled, axis=(1, 2), initial=0.0)))
        so_far = jnp.maximum(
            so_far, jnp.max(jnp.where(when <= mesh.edges[:, None], worst, 0.0), axis=1, initial=0.0)
        )
        ended = jax.vmap(if_ended)(mesh.edges, states, edge_levels, totals, so_far)
    return Replay(
        total[0] + total[1] + terminal,
        total[0],
        total[1],
        terminal,
        total[2],
        total[3],
        total[spent],
        states,
        jax.vmap(controls_at)(mesh.edges + 1e-9 * jnp.append(mesh.widths, 0.0), states, edge_levels),
        excess,
        jnp.concatenate([worst, ends[count:]]),
        when,
        sizes_on(task, mesh, states),
        highest[count:].reshape(2, -1) * np.array([[-1], [1]])
        if highest.size > count
        else jnp.zeros((0, len(problem.names))),
        jnp.where(solution.negative.found, solution.negative.slot, -1),
        solution.negative.time,
        solution.status,
        jnp.asarray(options.get("implicit", True)),
        ended,
    )


def effect_expression(task: Task, effect: str) -> Expression | None:
    """What `replay` totals for an effect: "burden", or an expression such as the name of a flow."""
    known = dynamics.known_names(task.problem.model)
    if effect == "burden" and effect not in known:
        return None
    with located("effect"):
        return Expression(effect).check_names([*known, "burden"] if effect.isidentifier() else known)
