"""`control_from_formulas`: the sweep with hand-derived formulas, to show what a slip in them costs."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.control.hand_derived.backward_pass import Conditions, proposed_levels
from covjax.control.mesh import Mesh
from covjax.control.optimum import optimal_control
from covjax.control.policy import plan_from, run_fields
from covjax.control.problem import Problem, adjoint_names
from covjax.control.replay import ControlPath, effect_expression, replay_mean
from covjax.control.results import Optimum, PolicyRun
from covjax.control.task import Task, make_task
from covjax.core.errors import InputError, located, unknown
from covjax.core.result import Result
from covjax.core.user_code import follows_edits
from covjax.model import dynamics
from covjax.model.expression import Expression

if TYPE_CHECKING:
    import pandas as pd

_MAX_SWEEPS = 300
_SETTLED = 1e-5  # the mean change that a sweep proposes, as a share of each control's range
_MEMORY = 6
_HALVINGS = 14  # of the first interval, which can hide a stiff model's whole outbreak


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FormulaRun(Result):
    """The `policy` at which the formulas' sweep ended, and its true `objective`.

    `converged` says that the sweep settled. `excess` is how far its objective lies above that of the same
    sweep with the correct formulas, as a share of it. `verified` says that both sweeps settled, and that the
    correct one returned the objective of `optimum`, itself verified.

    Examples:
        >>> problem = covjax.load("seir").problem
        >>> abs(covjax.control_from_formulas(problem).excess) < 1e-4
        True
    """

    policy: PolicyRun
    optimum: Optimum
    converged: bool
    verified: bool
    excess: float

    @property
    def objective(self) -> float:
        return self.policy.objective

    def __repr__(self) -> str:
        status = "verified" if self.verified else "NOT verified" if self.converged else "NOT converged"
        return f"FormulaRun(objective={self.objective:.7g}, excess={self.excess:.3g}, {status})"

    def to_dict(self) -> dict[str, Any]:
        checks = {name: getattr(self, name) for name in ("converged", "verified", "excess")}
        return {**checks, "optimal_objective": self.optimum.objective, **self.policy.to_dict()}

    def to_pandas(self) -> "pd.DataFrame":
        """The policy and its states, with a row for each time."""
        return self.policy.to_pandas()


@follows_edits
def control_from_formulas(
    problem: Problem,
    optimum: Optimum | None = None,
    *,
    adjoint: Mapping[str, str] | None = None,
    update: Mapping[str, str] | None = None,
) -> FormulaRun:
    """Run a forward-backward sweep with your own formulas, starting from the true optimum.

    The formulas are expressions of the model's names and the adjoints, for a Hamiltonian that is minimised,
    as in `derive_formulas`. Those not given are the correct ones.

    Args:
        problem: What to minimise.
        optimum: That of the strategy to follow. By default it is found here, for all controls.
        adjoint: For a compartment `S`, the derivative of `lambda_S`.
        update: For a control, its value before it is cut off at its bounds.

    Returns:
        The policy at which the sweep ended, and how much worse it is than the optimum.

    Raises:
        InputError: For an unknown name.

    Examples:
        >>> problem = covjax.load("seir").problem
        >>> misprint = {"u1": "incidence * (lambda_E - lambda_S) / 4"}
        >>> run = covjax.control_from_formulas(problem, update=misprint)
        >>> run.objective > run.optimum.objective
        True
    """
    if not isinstance(optimum, Optimum | None):
        raise InputError("the second argument is a result of optimal_control. Give adjoint= by its name.")
    task = make_task(problem, None if optimum is None else optimum.active)
    if problem.constraints:
        raise InputError(
            "the formulas have no multipliers for limits or budgets, nor for `final`. Remove those."
        )
    if problem.end_time is not None or problem.reviews.size or task.has_events:
        raise InputError("the formulas know no `end_time`, `every` or events. Remove those.")
    conditions = _parsed(problem, adjoint or {}, update or {})
    optimum = optimum or optimal_control(problem)
    plan, parts = _subdivided(plan_from(task, optimum))
    correct, correct_settled = _sweep(task, plan, parts, conditions, follow=False)
    given, settled = _sweep(task, plan, parts, conditions, follow=True)
    best = correct.objective
    agrees = abs(best - optimum.objective) <= optimum.tolerance * abs(optimum.objective)
    return FormulaRun(
        policy=given,
        converged=settled,
        verified=bool(settled and correct_settled and agrees and optimum.verified),
        excess=(given.objective - best) / (abs(best) or 1.0),
        optimum=optimum,
    )


def _parsed(problem: Problem, adjoint: Mapping[str, str], update: Mapping[str, str]) -> Conditions:
    known = dynamics.known_names(problem.model)
    names = adjoint_names(dynamics.structure(problem.model).compartments, set(known))

    def in_order(key: str, texts: Mapping[str, str], kind: str, order: Sequence[str]) -> tuple[Any, ...]:
        parsed = {}
        for name, text in texts.items():
            with located(f"{key}[{name!r}]"):
                if name not in order:
                    raise unknown(kind, name, order)
                parsed[name] = Expression(str(text)).check_names([*known, *names.values()])
        return tuple(parsed.get(name) for name in order)

    return Conditions(
        tuple(names.values()),
        in_order("adjoint", adjoint, "compartment", list(names)),
        in_order("update", update, "control", problem.names),
    )


def _subdivided(plan: ControlPath) -> tuple[ControlPath, int]:
    """The plan with each interval cut into an even number of parts, at whose ends a replay gives states."""
    capacity, count = len(plan.levels), int(plan.mesh.count)
    edges, levels = np.asarray(plan.mesh.edges)[: count + 1], np.asarray(plan.levels)[:count]
    while 2 * (count + _HALVINGS) > capacity:
        edges, levels, count = edges[::2], (levels[::2] + levels[1::2]) / 2, count // 2
    edges = np.insert(edges, 1, edges[0] + (edges[1] - edges[0]) / 2.0 ** np.arange(_HALVINGS, 0, -1))
    levels, count = np.pad(levels, ((_HALVINGS, 0), (0, 0)), mode="edge"), count + _HALVINGS
    parts = 4 if 4 * count <= capacity else 2
    fine = np.interp(np.arange(capacity + 1) / parts, np.arange(count + 1), edges)
    levels = np.pad(np.repeat(levels, parts, axis=0), ((0, capacity - parts * count), (0, 0)))
    return ControlPath(plan.active, Mesh(fine, np.asarray(parts * count)), levels), parts


def _sweep(
    task: Task, plan: ControlPath, parts: int, conditions: Conditions, *, follow: bool
) -> tuple[PolicyRun, bool]:
    """The last policy, and whether it is a fixed point.

    A wrong formula minimises nothing, so no objective can steer the step. Instead each level has a
    relaxation factor that halves when its change reverses, and Anderson's mixing speeds up the rest.
    """
    mesh, count = plan.mesh, int(plan.mesh.count)
    effect = effect_expression(task, "infections")
    shares = mesh.widths[:count].reshape(-1, parts).sum(axis=1, keepdims=True) / float(task.problem.horizon)
    levels = np.clip(plan.levels[:count:parts], 0, 1)
    relaxation, last_change = np.full_like(levels, 0.5), np.zeros_like(levels)
    past: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_MAX_SWEEPS):
        fine = np.pad(np.repeat(levels, parts, axis=0), ((0, len(plan.levels) - count), (0, 0)))
        replayed = replay_mean(task, ControlPath(plan.active, mesh, fine), effect)
        proposed = np.asarray(proposed_levels(task, mesh, fine, replayed.states, conditions, np.bool(follow)))
        proposed = proposed[: count // 2].reshape(len(levels), parts // 2, -1).mean(axis=1)
        change = np.where(task.active, np.clip(proposed, 0, 1) - levels, 0.0)
        residual = np.max(np.sum(shares * np.abs(change), axis=0))
        if not residual > _SETTLED:
            break
        if past and np.sum(shares * change**2) > np.sum(shares * last_change**2):
            past.clear()
            relaxation = np.where(change * last_change < 0, relaxation / 2, relaxation)
        else:
            relaxation = np.minimum(1.1 * relaxation, 0.5)
        past, last_change = [*past[-_MEMORY:], (levels, change)], change
        levels = np.clip(_mixed(past, relaxation, shares), 0, 1)
    policy = PolicyRun(**run_fields(task, ControlPath(plan.active, mesh, fine), replayed))
    return policy, bool(residual <= _SETTLED)


def _mixed(past: list[tuple[np.ndarray, np.ndarray]], relaxation: np.ndarray, shares: np.ndarray) -> Any:
    """A relaxed step from the blend of past policies whose proposed change is smallest."""
    levels, changes = map(np.array, zip(*past, strict=True))
    steps, scaled = levels + relaxation * changes, (np.sqrt(shares) * changes).reshape(len(past), -1)
    weights = np.linalg.lstsq(np.diff(scaled, axis=0).T, scaled[-1], rcond=1e-8)[0]
    return steps[-1] - np.tensordot(weights, np.diff(steps, axis=0), 1)
