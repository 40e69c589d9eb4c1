"""`evaluate_policy`: what a given policy leads to, in one model or in many."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from covjax.control.mesh import Mesh
from covjax.control.problem import Problem
from covjax.control.replay import Replay, effect_expression, replay_draws
from covjax.control.results import Plan, PolicyRun
from covjax.control.search import default_accuracy
from covjax.control.task import Task, make_task
from covjax.core.errors import InputError
from covjax.model import dynamics
from covjax.model.base import Model

_INSTANT = 1e-6  # of an interval


def evaluate_policy(
    problem: Problem,
    policy: PolicyRun | Mapping[str, Any],
    *,
    draws: Model | None = None,
    effect: str = "infections",
) -> PolicyRun:
    """Integrate a policy: an earlier optimum, or for each active control a number or a function of time.

    `draws` is a model whose varied values are arrays; the totals then have one entry for each draw.
    """
    if isinstance(policy, PolicyRun):
        task = make_task(problem, _active_names(policy), draws)
        plan = plan_from(task, policy)
    else:
        task = make_task(problem, list(policy), draws)
        plan = _sampled(task, policy)
    replayed = jax.device_get(replay_draws(task, plan.mesh, plan.levels, effect_expression(task, effect)))
    if draws is None:
        replayed = jax.tree.map(lambda leaf: leaf[0], replayed)
    return PolicyRun(**run_fields(task, plan, replayed))


def run_fields(task: Task, plan: Plan, replayed: Replay) -> dict[str, Any]:
    """The fields of a `PolicyRun`."""
    count = int(plan.mesh.count)
    edges = np.asarray(plan.mesh.edges)[: count + 1]
    time = at_both_ends(edges, count)
    time[1:-1:2] -= _INSTANT * np.diff(edges)[:-1]
    controls = np.asarray(replayed.controls).reshape(-1, *replayed.controls.shape[-2:])[0]
    compartments = dynamics.structure(task.problem.model).compartments
    totals = {
        name: getattr(replayed, name)
        for name in ("objective", "burden", "cost", "terminal", "infections", "outcome")
    }
    totals["violation"] = np.max(replayed.worst_excess, axis=-1, initial=0.0)
    return {
        **{name: total if np.ndim(total) else float(total) for name, total in totals.items()},
        "time": time,
        "controls": {name: np.repeat(controls[:count, j], 2) for j, name in enumerate(task.problem.names)},
        "states": {name: at_both_ends(replayed.states[..., i], count) for i, name in enumerate(compartments)},
        "_plan": plan,
    }


def at_both_ends(at_edges: Any, count: int) -> np.ndarray:
    """Values at the edges, as a pair for each of the `count` intervals."""
    return np.repeat(np.asarray(at_edges)[..., : count + 1], 2, axis=-1)[..., 1:-1]


def _active_names(policy: PolicyRun) -> list[str]:
    return [name for name, active in zip(policy.controls, policy._plan.active, strict=True) if active]


def plan_from(task: Task, policy: PolicyRun) -> Plan:
    """The policy in the levels of this problem, whose bounds may differ from those it was found under."""
    mesh = policy._plan.mesh
    begin, horizon = float(task.problem.start_time), float(task.problem.horizon)
    if not np.allclose([mesh.edges[0], mesh.edges[-1]], [begin, begin + horizon]):
        raise InputError(
            f"the policy runs from t = {mesh.edges[0]:g} to {mesh.edges[-1]:g}, and the problem from "
            f"{begin:g} to {begin + horizon:g}. Give them the same horizon."
        )
    return _plan(task, mesh, {name: values[::2] for name, values in policy.controls.items()})


def _sampled(task: Task, policy: Mapping[str, Any]) -> Plan:
    capacity = default_accuracy(task.problem).capacity
    count = capacity if any(map(callable, policy.values())) else 256
    share = np.minimum(np.arange(capacity + 1) / count, 1.0)
    mesh = Mesh(float(task.problem.start_time) + share * float(task.problem.horizon), np.asarray(count))
    middles = np.asarray(mesh.middles)[:count]
    values = {
        name: [float(rule(t)) for t in middles] if callable(rule) else rule for name, rule in policy.items()
    }
    return _plan(task, mesh, values)


def _plan(task: Task, mesh: Mesh, values: Mapping[str, Any]) -> Plan:
    levels = np.zeros((mesh.edges.size - 1, task.active.size))
    for column, (name, bounds) in enumerate(task.problem.controls.items()):
        if task.active[column]:
            low, high = float(bounds.min), float(bounds.max)
            levels[: int(mesh.count), column] = (np.asarray(values[name]) - low) / (high - low or 1.0)
    return Plan(np.asarray(task.active), mesh, levels)
