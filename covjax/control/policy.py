"""`evaluate_policy`: what a given policy leads to, in one model or in many."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from covjax.control import groups
from covjax.control.indirect.candidate import default_accuracy
from covjax.control.mesh import Mesh, padded
from covjax.control.problem import Problem
from covjax.control.replay import ControlPath, Replay, effect_expression, replay_each
from covjax.control.results import PolicyRun
from covjax.control.sampling import check_function, with_jumps
from covjax.control.task import Rule, Task, make_task, pick_draws
from covjax.control.verification.feasibility import breaches, counts_people, outside_bounds
from covjax.core.compilation import to_numpy
from covjax.core.devices import on_all_cores
from covjax.core.errors import InputError, located, unknown_whole
from covjax.core.user_code import follows_edits
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.expression import Expression
from covjax.model.strata import describe

_INSTANT = 1e-6  # of an interval
CONSTRAINT_TOLERANCE = 1e-3


@follows_edits
def evaluate_policy(
    problem: Problem,
    policy: PolicyRun | Mapping[str, Any],
    *,
    draws: Model | None = None,
    effect: str = "infections",
) -> PolicyRun:
    """Integrate a given policy.

    Args:
        problem: The model, the objective and the constraints. A free end is chosen for the policy.
        policy: An earlier result; or by name, what each control is: a number, a function of time, or an
            expression of the time, the parameters and the state. Other parameters may be set too. A
            function is held level on about 1,000 intervals, with edges where it jumps. A pulse briefer than
            1/8,192 of the horizon may be missed; one in an expression is not.
        draws: A model whose varied values are arrays. The totals then have an entry for each draw.
        effect: What the result's `outcome` totals: "infections", "burden", or any flow or expression.

    Returns:
        The totals, the trajectory, and whether the policy is `feasible`.

    Raises:
        InputError: For an unknown name, or an earlier result that covers another span of time.

    Examples:
        >>> problem = covjax.load("seir").problem
        >>> round(covjax.evaluate_policy(problem, {"u1": "0.5 * (t < 10)"}).cost)
        50
    """
    if isinstance(policy, PolicyRun):
        task = _task_of(problem, policy, draws)
        return _run(task, plan_from(task, policy), effect)
    task = make_task(problem, None, draws)
    plain, rest = dict[str, Any](), dict[str, Any]()
    for name, value in policy.items():
        if levels := _by_entry(problem, name, value):
            plain |= levels
        else:
            rest[name] = value
    rule = parse_rule(problem.model, rest)
    task = task._replace(active=np.isin(problem.names, list(plain)))
    return _run_mapping(_following(task, [rule], 0) if rule or problem.end_time else task, plain, effect)


def _task_of(problem: Problem, policy: PolicyRun, draws: Model | None) -> Task:
    task = make_task(problem, _active_names(policy), draws)
    return _following(task, [policy._rule], 0) if policy._rule else task


def totals_by_draw(
    problem: Problem, policy: PolicyRun, draws: Model, width: int, effect: str
) -> dict[str, np.ndarray]:
    """Of an earlier result, in batches of `width` draws, which share the compiled code of a search as wide.

    People below zero, or a control out of its bounds, count as a constraint missed in full.
    """
    task = _task_of(problem, policy, draws)
    plan, expression, count = plan_from(task, policy), effect_expression(task, effect), task.draw_count
    every = to_numpy(task.draws)

    def batch(start: int) -> list[np.ndarray]:
        chosen = np.minimum(np.arange(start, start + width), count - 1)
        some = every._replace(models=pick_draws(every.models, chosen))
        run = replay_each(task._replace(draws=some), plan, expression)
        outside, negative = _faults(task, plan, run)
        is_plain = ~negative & np.isfinite(run.objective) & (not outside)
        violation = np.where(is_plain | (run.violation > CONSTRAINT_TOLERANCE), run.violation, 1.0)
        return [run.cost, run.outcome, run.objective, violation]

    totals = np.hstack(on_all_cores(batch, range(0, count, width)))
    return dict(zip(("cost", "outcome", "objective", "violation"), totals[:, :count], strict=True))


def _by_entry(problem: Problem, name: str, value: Any) -> dict[str, Any]:
    """The number or the function for each control that `name` stands for. Nothing if it is a rule."""
    if isinstance(value, str | Expression) or groups.whole(name) not in groups.wholes(problem.names):
        return {}
    entries = list(groups.by_group(problem.model, {name: None}))
    if not set(entries) <= set(problem.names):
        return {}
    with located(name):
        if callable(value):
            check_function(value, float(problem.start_time))
        elif np.ndim(value):
            if np.size(value) != len(entries):
                raise InputError(
                    f"there are {np.size(value)} numbers. Give one{' for each group' * (len(entries) > 1)}, "
                    "a function of time, or an expression."
                )
            return dict(zip(entries, np.ravel(value), strict=True))
    return dict.fromkeys(entries, value)


def score_policies(
    problem: Problem, policies: Mapping[str, Mapping[str, Any]], effect: str
) -> dict[str, PolicyRun]:
    """As `evaluate_policy` for each, but rules share one compilation."""
    rules = {}
    for name, policy in policies.items():
        if isinstance(policy, Mapping) and not any(
            callable(x) and not isinstance(x, Expression) for x in policy.values()
        ):
            with located(f"policy {name!r}"):
                rules[name] = parse_rule(problem.model, policy)
    task, order = make_task(problem, ()), list(rules)
    return {
        name: _run_mapping(_following(task, list(rules.values()), order.index(name)), {}, effect)
        if name in rules
        else evaluate_policy(problem, policy, effect=effect)
        for name, policy in policies.items()
    }


def parse_rule(model: Model, policy: Mapping[str, Any]) -> Rule:
    known, inputs, rule = dynamics.known_names(model), dynamics.inputs(model), []
    strata = dynamics.structure(model).strata
    for name, value in policy.items():
        if name in dynamics.formulation(model).compartments:
            raise InputError(
                f"{name} is a compartment. Set a control or a parameter; to move people, use [events]."
            )
        if name not in inputs:
            raise unknown_whole("control or parameter", name, inputs)
        with located(name):
            if callable(value) and not isinstance(value, Expression):
                raise InputError("only a control can be a function. Give a number or an expression.")
            formula = (value if isinstance(value, Expression) else Expression(value)).check_names(known)
            if extra := set(formula.strata(strata)) - set(strata.of(name)):
                raise InputError(f"the rule differs by {describe(extra)}, but {name} does not. Use sum(...).")
            rule.append((name, formula))
    return tuple(rule)


def _following(task: Task, rules: Sequence[Rule], number: int) -> Task:
    return task._replace(rules=tuple(rules), followed=np.arange(len(rules)) == number)


def _run_mapping(task: Task, policy: Mapping[str, Any], effect: str) -> PolicyRun:
    problem, capacity = task.problem, default_accuracy(task.problem).capacity
    count = capacity if task.rules or any(map(callable, policy.values())) else min(256, capacity)

    def plan_on(edges: np.ndarray) -> ControlPath:
        middles = (edges[1:] + edges[:-1]) / 2
        values = {
            name: [float(rule(t)) for t in middles] if callable(rule) else rule
            for name, rule in policy.items()
        }
        room = max(capacity, 1 << (middles.size - 1).bit_length())
        return _plan(task, Mesh(padded(edges, room + 1), np.asarray(middles.size)), values)

    begin = float(problem.start_time)
    end = begin + float(problem.span)
    if problem.end_time is not None:
        # The best end on a grid, then twice more on a finer one around it.
        earliest = low = begin + max(float(problem.end_time[0]), 1e-9 * (end - begin))
        high = end
        for _ in range(3):
            edges = np.append(
                np.linspace(begin, low, count // 2, endpoint=False), np.linspace(low, high, count // 2)
            )
            each = replay_each(task, plan_on(edges), effect_expression(task, effect)).if_ended[
                :, : edges.size
            ]
            objective, violation = (
                each[..., 0].mean(axis=0),
                np.nan_to_num(each[..., 1].max(axis=0), nan=np.inf),
            )
            violation = np.where(edges < max(low, earliest), np.inf, violation)
            best = np.lexsort((objective, np.maximum(violation, 1e-9)))[0]
            end, low, high = edges[best], max(edges[best - 1], low), edges[min(best + 1, edges.size - 1)]
    edges = with_jumps(np.linspace(begin, end, count + 1), filter(callable, policy.values()))
    return _run(task, plan_on(edges), effect)


def _run(task: Task, plan: ControlPath, effect: str) -> PolicyRun:
    replayed = replay_each(task, plan, effect_expression(task, effect))
    if task.draws is None:
        replayed = jax.tree.map(lambda leaf: leaf[0], replayed)
    return PolicyRun(**run_fields(task, plan, replayed))


def run_fields(
    task: Task, plan: ControlPath, replayed: Replay, tolerance: float = CONSTRAINT_TOLERANCE
) -> dict[str, Any]:
    """The fields of a `PolicyRun`."""
    problem, count = task.problem, int(plan.mesh.count)
    edges = np.asarray(plan.mesh.edges)[: count + 1]
    time = at_both_ends(edges, count)
    time[1:-1:2] -= _INSTANT * np.diff(edges)[:-1]
    controls, (outside, negative) = _controls(plan, replayed), _faults(task, plan, replayed)
    names = ("objective", "burden", "cost", "terminal", "infections", "outcome", "violation")
    totals = {name: getattr(replayed, name) for name in names}
    feasible = (replayed.violation <= tolerance) & np.isfinite(replayed.objective) & ~negative & (not outside)
    if not np.all(np.isfinite(replayed.objective)):
        warnings = [
            "The model could not be integrated under this policy. Run `covjax simulate` to see where."
        ]
    elif np.ndim(feasible):
        warnings = [f"It is not feasible in {np.sum(~feasible)} of the {feasible.size} draws."] * (
            not feasible.all()
        )
    else:
        warnings = breaches(task, replayed, tolerance, "It does not meet")
    return {
        **{name: total if np.ndim(total) else float(total) for name, total in totals.items()},
        "feasible": feasible if np.ndim(feasible) else bool(feasible),
        "end_time": float(edges[-1]),
        "warnings": (*warnings, *outside),
        "time": time,
        "controls": {name: np.repeat(controls[:, j], 2) for j, name in enumerate(problem.names)},
        "states": {
            name: at_both_ends(replayed.states[..., i], count) for i, name in enumerate(task.compartments)
        },
        "_plan": plan,
        "_caps": _caps(problem, task.compartments),
        "_rule": _rule_of(task),
        "_stepwise": tuple(
            name
            for (name, bounds), active in zip(problem.controls.items(), plan.active, strict=True)
            if active and bounds.every is not None
        ),
        "_is_sound": bool(np.all(np.isfinite(replayed.objective)) and not np.any(negative)),
    }


def _rule_of(task: Task) -> Rule:
    return task.rules[int(np.argmax(task.followed))] if task.rules else ()


def _controls(plan: ControlPath, replayed: Replay) -> np.ndarray:
    """In each interval; with draws, those of the first."""
    return (replayed.controls if replayed.controls.ndim == 2 else replayed.controls[0])[: plan.mesh.count]


def _faults(task: Task, plan: ControlPath, replayed: Replay) -> tuple[list[str], Any]:
    """A sentence for each control that leaves its bounds, and whether people go negative."""
    problem, reached = task.problem, np.vstack([_controls(plan, replayed), *np.asarray(replayed.extremes)])
    is_set = plan.active | groups.chosen(problem.names, [name for name, _ in _rule_of(task)])
    return outside_bounds(problem, reached, is_set), (replayed.emptied >= 0) & counts_people(problem)


def at_both_ends(at_edges: Any, count: int) -> np.ndarray:
    """Values at the edges, as a pair for each of the `count` intervals."""
    return np.repeat(np.asarray(at_edges)[..., : count + 1], 2, axis=-1)[..., 1:-1]


def _active_names(policy: PolicyRun) -> list[str]:
    return [name for name, active in zip(policy.controls, policy._plan.active, strict=True) if active]


def plan_from(task: Task, policy: PolicyRun) -> ControlPath:
    """The policy in the levels of this problem, whose bounds may differ from those it was found under."""
    if not _fits(task.problem, policy):
        begin = float(task.problem.start_time)
        raise InputError(
            f"the policy runs from t = {policy.time[0]:g} to {policy.end_time:g}, and the problem from "
            f"{begin:g} to {begin + float(task.problem.span):g}. Give them the same horizon."
        )
    return _plan(task, policy._plan.mesh, {name: values[::2] for name, values in policy.controls.items()})


def policy_levels(task: Task, policy: PolicyRun) -> tuple[np.ndarray, np.ndarray] | None:
    """The edges and levels of a policy in the solver's time, or None if it ends where the task cannot."""
    if not _fits(task.problem, policy):
        return None
    _, mesh, levels, _ = plan_from(task, policy)
    edges, levels = mesh.edges[: mesh.count + 1], np.clip(levels[: mesh.count], 0.0, 1.0)
    if task.problem.end_time is None:
        return edges, levels
    (shortest, longest), length, anchor = (
        map(float, task.problem.end_time),
        np.ptp(edges),
        edges[0] + task.anchor,
    )
    if length <= task.anchor:
        return None
    edges = np.where(
        edges > anchor, anchor + (edges - anchor) * (longest - task.anchor) / (length - task.anchor), edges
    )
    return edges, np.column_stack([levels, np.full(len(levels), (length - shortest) / (longest - shortest))])


def _fits(problem: Problem, policy: PolicyRun) -> bool:
    shortest, longest = map(float, problem.end_time or (problem.horizon, problem.horizon))
    length = policy.end_time - policy.time[0]
    return bool(
        np.allclose([policy.time[0], length], [float(problem.start_time), np.clip(length, shortest, longest)])
    )


def _plan(task: Task, mesh: Mesh, values: Mapping[str, Any]) -> ControlPath:
    levels = np.zeros((mesh.edges.size - 1, task.active.size))
    for column, (name, bounds) in enumerate(task.problem.controls.items()):
        if task.active[column]:
            low, high = float(bounds.min), float(bounds.max)
            levels[: int(mesh.count), column] = (np.asarray(values[name]) - low) / (high - low or 1.0)
    return ControlPath(np.asarray(task.active), mesh, levels)


def _caps(problem: Problem, compartments: Sequence[str]) -> dict[str, float]:
    if not problem.limits:
        return {}
    changing = {*problem.names, *dynamics.formulation(problem.model).settings}
    inputs = dynamics.inputs(problem.model)
    fixed = {name for name, value in inputs.items() if getattr(value, "ndim", 1) == 0} - changing
    return {
        limit.quantity.text: float(limit.bound(to_numpy({x: inputs[x] for x in limit.bound.names}), np))
        for limit in problem.limits
        if limit.kind == "limit"
        and limit.quantity.text in compartments
        and fixed.issuperset(limit.bound.names)
    }
