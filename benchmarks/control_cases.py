"""Each solver on one fixed mesh, and the accuracy that both must reach."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.integrate import odeint

import covjax
from benchmarks.peers.casadi_control import PROBLEMS, Collocation, graded_edges
from covjax.control import constraints
from covjax.control.forward_backward import sweep
from covjax.control.merit import Stage
from covjax.control.mesh import Mesh
from covjax.control.passes import Stepping
from covjax.control.refinement import Accuracy, Start, solve_from
from covjax.control.task import Task, make_task
from covjax.core.compilation import FASTER_COMPILER

TESTS = Path(__file__).parents[1] / "tests"
CONSTRAINED = {"lockdown": 0.5949025, "cap": 2.338063}
CASES = [(study, strategy) for study, problem in PROBLEMS.items() for strategy in problem.strategies]


class Attempt(NamedTuple):
    solve: Callable[[], Any]
    accurate: bool


def load(study: str) -> "covjax.Study":
    return covjax.load(TESTS / "control" / "studies" / f"{study}.toml" if study in CONSTRAINED else study)


def is_accurate(study: str, strategy: str, claimed: float, edges: np.ndarray, controls: np.ndarray) -> bool:
    """Both the solver's own objective and that of its control, integrated by SciPy, must be right."""
    problem = PROBLEMS[study]
    reference = json.loads((TESTS / "reference.json").read_text())
    expected, tolerance = (
        (CONSTRAINED[study], 1e-3)
        if study in CONSTRAINED
        else (reference[study]["objective"][strategy], 1e-4)
    )
    if not abs(claimed / expected - 1) <= tolerance:
        return False

    def field(y: np.ndarray, _: float, control: np.ndarray) -> list[float]:
        rates, running = problem.rates(y[:-1], control, problem.beta)
        return [*rates, running]

    states = np.array([[*problem.start, 0.0]])
    for left, right, control in zip(edges, edges[1:], controls, strict=False):
        path = odeint(
            field,
            states[-1],
            np.linspace(left, right, 5),
            args=(control,),
            rtol=1e-10,
            atol=1e-12,
            mxstep=20_000,
        )
        states = np.vstack([states, path])
    excess = [states[:, 1].max() / problem.cap - 1 if problem.cap else 0]
    excess.append(controls[:, 0] @ np.diff(edges) / problem.budget - 1 if problem.budget else 0)
    return abs(states[-1, -1] / expected - 1) <= tolerance and max(excess) <= tolerance


def ipopt_attempt(study: str, strategy: str, **settings: Any) -> Attempt:
    program = Collocation(PROBLEMS[study], strategy, **settings)
    solution = program.solve()
    return Attempt(
        program.solve,
        is_accurate(study, strategy, program.objective(solution), program.edges, program.controls(solution)),
    )


def sweep_attempt(
    study: str,
    strategy: str,
    *,
    intervals: int,
    grading: float,
    start: float,
    tolerance: float,
    step_tolerance: float,
    implicit: bool,
    capacity: int | None = None,
) -> Attempt:
    loaded, problem, capacity = load(study), PROBLEMS[study], capacity or intervals
    task = make_task(loaded.problem, loaded.strategies[strategy])  # type: ignore[arg-type]
    edges = graded_edges(problem.horizon, intervals, grading)
    mesh = Mesh(np.pad(edges, (0, capacity - intervals), mode="edge"), np.asarray(intervals))
    arguments = (
        task,
        mesh,
        np.full((capacity, task.active.size), float(start)),
        np.asarray(tolerance),
        np.asarray(step_tolerance),
    )
    leaves, shape = jax.tree.flatten(jax.device_put(arguments))
    key = (study, capacity, implicit)
    if key not in _COMPILED:
        _COMPILED[key] = (
            jax.jit(lambda *leaves: _on_one_mesh(*shape.unflatten(leaves), implicit))
            .lower(*leaves)
            .compile(FASTER_COMPILER or None)
        )
    compiled = _COMPILED[key]
    objective, levels = compiled(*leaves)
    controls = np.where(task.active, np.asarray(levels)[:intervals] * problem.most, problem.baselines)
    return Attempt(lambda: compiled(*leaves), is_accurate(study, strategy, float(objective), edges, controls))


_COMPILED: dict[tuple[str, int, bool], Any] = {}


def _on_one_mesh(
    task: Task, mesh: Mesh, levels: Any, tolerance: Any, step_tolerance: Any, implicit: bool
) -> Any:
    stepping, no = Stepping(step_tolerance, implicit), np.asarray(False)
    if task.problem.limits or task.problem.budgets:
        accuracy = Accuracy(tolerance, mesh.count, len(levels))
        point = solve_from(sweep, task, Start(mesh, levels, no, ~no), accuracy, stepping).point
    else:
        stage = Stage(mesh, constraints.zero_multipliers(task, len(levels)), np.zeros(0), no)
        point = sweep(task, stage, stepping, levels, tolerance).point
    return point.objective, point.levels
