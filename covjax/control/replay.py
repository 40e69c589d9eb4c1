"""A control integrated afresh with diffrax, which shares no step with either solver."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.control.constraints import PerConstraint, budget_excess, constraint_sizes, excesses, limit_excess
from covjax.control.merit import Schedule
from covjax.control.mesh import Mesh
from covjax.control.task import Task
from covjax.core.compilation import kernel
from covjax.core.errors import located
from covjax.model import dynamics
from covjax.model.base import Values
from covjax.model.expression import Expression
from covjax.simulation.solve import solve

# Limits are checked at this many points of each interval, and at its end.
_SAMPLES = 4


class Replay(NamedTuple):
    """The totals are NaN if the solver gave up."""

    objective: Array
    burden: Array
    cost: Array
    terminal: Array
    infections: Array
    outcome: Array  # the total of what the effect is measured in
    spent: Float[Array, " budgets"]
    states: Float[Array, "edges compartments"]
    controls: Float[Array, "edges controls"]  # from each edge on
    excess: PerConstraint  # at the ends of the intervals
    worst_excess: Float[Array, " constraints"]  # of the limits, then the budgets
    worst_time: Float[Array, " limits"]
    sizes: Float[Array, " constraints"]


@kernel
def replay_draws(task: Task, mesh: Mesh, levels: Schedule, effect: Expression | None) -> Replay:
    """`replay` for each draw, or for the one model, along a leading axis."""
    return task.for_each_draw(lambda task: replay(task, mesh, levels, effect))


def replay(task: Task, mesh: Mesh, levels: Schedule, effect: Expression | None = None) -> Replay:
    """Differentiable. With no `effect`, the outcome is the burden."""
    problem, last = task.problem, mesh.count - 1
    inner = jnp.where(mesh.used[1:], mesh.edges[1:-1], 2 * problem.horizon + problem.start_time)

    def integrands(values: Values) -> list[Any]:
        burden, spending = problem.burden(values), (budget.quantity(values) for budget in problem.budgets)
        return [
            burden,
            problem.cost(values),
            values["infections"],
            effect(values) if effect else burden,
            *spending,
        ]

    samples = _SAMPLES if problem.limits else 1
    grid = mesh.edges[:-1, None] + mesh.widths[:, None] * jnp.arange(samples) / samples
    solution = solve(
        problem.model,
        jnp.append(grid.ravel(), mesh.edges[-1]),
        integrands,
        start_time=problem.start_time,
        model_at=lambda t: task.model_under(t, levels[jnp.sum(inner <= t)]),
    )
    totals = solution.totals[-1] * jnp.where(solution.converged, 1.0, jnp.nan)
    states, spent = solution.states[::samples], totals[4:]
    terminal = task.terminal(states[-1])
    excess = excesses(task, mesh, levels, states, spent)

    inside = jax.vmap(jax.vmap(lambda t, y, level: limit_excess(task, t, y, level), in_axes=(0, 0, None)))
    sampled = inside(grid[:, 1:], solution.states[:-1].reshape(*grid.shape, -1)[:, 1:], levels)
    sampled = jnp.where(mesh.used[:, None, None], jnp.concatenate([excess.limits, sampled], axis=1), -jnp.inf)
    times = jnp.concatenate([grid[:, :1], mesh.edges[1:, None], grid[:, 1:]], axis=1)
    sampled = sampled.reshape(times.size, len(problem.limits))

    def controls_at(t: Array, level: Array) -> Array:
        values = dynamics.inputs(task.model_under(t, level))
        return dynamics.stack(values[name] for name in problem.names)

    return Replay(
        totals[0] + totals[1] + terminal,
        totals[0],
        totals[1],
        terminal,
        totals[2],
        totals[3],
        spent,
        states,
        jax.vmap(controls_at)(mesh.edges, levels[jnp.minimum(jnp.arange(mesh.edges.size), last)]),
        excess,
        jnp.concatenate([jnp.max(sampled, axis=0), budget_excess(task, spent)]),
        times.ravel()[jnp.argmax(sampled, axis=0)],
        jnp.concatenate(constraint_sizes(task)),
    )


def effect_expression(task: Task, effect: str) -> Expression | None:
    """What `replay` totals for an effect: "burden", or an expression such as the name of a flow."""
    known = dynamics.known_names(task.problem.model)
    if effect == "burden" and effect not in known:
        return None
    with located("effect"):
        return Expression(effect).check_names([*known, "burden"] if effect.isidentifier() else known)
