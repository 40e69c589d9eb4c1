"""The control problems, written by hand for CasADi: Radau collocation, solved by IPOPT or Fatrop.

Nothing is tuned for a problem. Like covjax, it tries three constant starts on a first mesh, then doubles
the mesh from the best until the objective settles. As a script it solves every strategy of one study:
`python -m benchmarks.peers.casadi_control seir ipopt`.
"""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import numpy as np

SOLVERS = ("ipopt", "fatrop")
_FIRST_INTERVALS, _MAX_INTERVALS, _DEGREE = 16, 1024, 2
_PATIENCE = 4.0  # seconds, after which no finer mesh is begun


class Problem(NamedTuple):
    rates: Callable[
        ..., tuple[list[Any], Any]
    ]  # (state, controls, beta) to the derivatives and running objective
    start: list[float]
    horizon: float
    beta: float
    baselines: list[float]
    strategies: dict[str, list[int]]
    most: float = 1.0
    budget: float | None = None  # on the integral of the first control
    cap: float | None = None  # on the second state


def seir(y: Any, u: Any, beta: Any) -> tuple[list[Any], Any]:
    (S, E, I, R), (u1, u2, u3) = y, u
    new = (1 - u1) * (1 - u3) * beta * (0.0001 * I + 0.02 * E) * S
    return [
        13.5 + 0.15 * R - new - 0.016 * S,
        new - (u2 + u3 + 0.086) * E,
        (1 - u2) * 0.049 * E - (u2 + u3 + 0.1664) * I,
        (1 - u2) * (0.021 * E + 0.15 * I) - 0.166 * R,
    ], E + 5 * I + (40 * u1**2 + 150 * u2**2 + 75 * u3**2) / 2


def speihr(y: Any, u: Any, beta: Any) -> tuple[list[Any], Any]:
    (S, P, E, I, H, R), (theta, alpha), mu = y, u, 1 / 23040
    new = beta * (0.0001 * I + 0.02 * E + 0.00003 * H) * S
    return [
        1300 + 0.0044 * R + 0.15 * P - new - (theta + mu) * S,
        theta * S + 0.0066 * R - (0.15 + mu) * P,
        new - (1 / 14 + mu) * E,
        0.05 * E - (alpha + 0.048 + mu) * I,
        alpha * I - (0.048 + mu) * H,
        0.3 / 14 * E + 0.0476 * I + 0.033 * H - (0.011 + mu) * R,
    ], E + I + (40 * theta**2 + 80 * alpha**2) / 2


def seiqr(y: Any, u: Any, beta: Any) -> tuple[list[Any], Any]:
    (S, E, I, Q, R), (u1, u2, u3) = y, u
    new = (1 - u1) * beta * (I + E) * S
    return [
        4995 - new + 0.189 * R - (0.764 + u2) * S,
        new - 0.7662 * E,
        0.0022 * E - (1.08890116 + u3) * I,
        0.3237 * I - 1.63330116 * Q,
        (0.0012 + u3) * I + 0.8693 * Q - 0.953 * R,
    ], 80 * E + 70 * I + (60 * u1**2 + 80 * u2**2 + 60 * u3**2) / 2


def seirw(y: Any, u: Any, beta: Any) -> tuple[list[Any], Any]:
    (S, E, I, R, W), (v1, v2, v3), mu = y, u, 0.0000391
    new = (1 - v1) * beta * (I + W) * S
    return [
        1200 - new - mu * S,
        new - (0.07143 + mu) * E,
        0.07143 * E - (0.1036 + mu + 0.5 * v2) * I,
        (0.0036 + 0.5 * v2) * I - mu * R,
        0.04 * (E + I) - (0.1 + 0.5 * v3) * W,
    ], 10 * E + 10 * I + (10 * v1**2 + 5 * v2**2 + 8 * v3**2) / 2


def lockdown(y: Any, u: Any, beta: Any) -> tuple[list[Any], Any]:
    new = beta * (1 - u[0]) * y[0] * y[1]
    return [-new, new - 0.25 * y[1]], new


def cap(y: Any, u: Any, beta: Any) -> tuple[list[Any], Any]:
    return lockdown(y, u, beta)[0], u[0]


_FOUR = {"A": [0, 1], "B": [0, 2], "C": [1, 2], "D": [0, 1, 2]}
_THREE = {"protection": [0], "hospitalization": [1], "both": [0, 1]}
PROBLEMS = {
    "seir": Problem(seir, [700, 100, 40, 0], 20, 0.0143, [0, 0, 0], _FOUR),
    "speihr": Problem(speihr, [110079, 108076, 15000, 13813, 10050, 12156], 350, 5.8e-7, [0.7, 0.04], _THREE),
    "seiqr": Problem(seiqr, [121279189, 20, 17, 16, 10], 180, 0.00012, [0, 0, 0], _FOUR),
    "seirw": Problem(seirw, [880, 100, 40, 10, 5], 100, 1.5, [0, 0, 0], _FOUR),
    "lockdown": Problem(lockdown, [0.99, 0.01], 100, 0.5, [0], {"all": [0]}, most=0.5, budget=10),
    "cap": Problem(cap, [0.99, 0.01], 100, 0.5, [0], {"all": [0]}, most=0.5, cap=0.1),
}


class Answer(NamedTuple):
    objective: float
    edges: np.ndarray
    controls: np.ndarray  # all of them, for each interval
    states: np.ndarray  # at the start, then at each collocation point


class Collocation:
    """One strategy as a scaled nonlinear program, stage by stage, on a mesh that is crowded at the start."""

    def __init__(
        self, problem: Problem, strategy: str, solver: str, intervals: int, scale: np.ndarray, unit: float
    ) -> None:
        self.problem, self.active, self.scale, self.unit = problem, problem.strategies[strategy], scale, unit
        self.edges, self.nodes = mesh(problem, intervals)
        size, count, budgets = len(problem.start), len(self.active), int(bool(problem.budget))
        slopes, _, weights = casadi.collocation_coeff(casadi.collocation_points(_DEGREE, "radau"))

        left, inside = casadi.SX.sym("left", size + budgets), casadi.SX.sym("inside", size, _DEGREE)
        u, width, beta = casadi.SX.sym("u", count), casadi.SX.sym("width"), casadi.SX.sym("beta")
        controls = [
            u[self.active.index(j)] if j in self.active else base for j, base in enumerate(problem.baselines)
        ]
        rates, running = zip(
            *(problem.rates(casadi.vertsplit(y * scale), controls, beta) for y in casadi.horzsplit(inside)),
            strict=True,
        )
        changes = casadi.horzcat(*(casadi.vertcat(*each) / scale for each in rates))
        defects = casadi.vec(casadi.horzcat(left[:size], inside) @ slopes - width * changes)
        right = casadi.vertcat(inside[:, -1], *[left[-1] + width * u[0] / (problem.budget or 1)] * budgets)
        stage = casadi.Function(
            "stage",
            [casadi.vertcat(left, u, casadi.vec(inside)), width, beta],
            [right, defects, width * casadi.horzcat(*running) @ weights / unit],
        )

        self.shape, self.size = (intervals, stage.size1_in(0)), size + budgets
        x, beta = casadi.MX.sym("x", intervals * self.shape[1] + self.size), casadi.MX.sym("beta")
        stages, last = casadi.reshape(x[: -self.size], -1, intervals), x[-self.size :]
        rights, defects, costs = stage.map(intervals)(stages, np.diff(self.edges)[None], beta)
        gaps = casadi.horzcat(stages[: self.size, 1:], last) - rights
        equations = casadi.vec(casadi.vertcat(gaps, defects))
        settings = {"print_level": 0, "tol": 1e-7, "max_iter": 150}
        options: dict[str, Any] = {"print_time": False, "show_eval_warnings": False}
        if solver == "ipopt":
            # By default bounds are relaxed by 1e-8, and on the stiff studies a control above 1 pays well.
            options["ipopt"] = {**settings, "bound_relax_factor": 0, "sb": "yes", "mu_strategy": "adaptive"}
        else:
            options |= {
                "fatrop": settings,
                "structure_detection": "auto",
                "equality": [True] * equations.numel(),
            }
        self.solver = casadi.nlpsol(
            "solver", solver, {"x": x, "p": beta, "f": casadi.sum2(costs), "g": equations}, options
        )

        ceiling = np.full(size, np.inf)
        ceiling[1] = problem.cap / scale[1] if problem.cap else np.inf
        free = np.full(self.size, np.inf)
        self.low = np.append(np.tile([*-free, *np.zeros(count + size * _DEGREE)], intervals), -free)
        self.high = np.append(
            np.tile([*free, *[problem.most] * count, *np.tile(ceiling, _DEGREE)], intervals),
            [*free[:size], *[1.0] * budgets],
        )
        self.low[: self.size] = self.high[: self.size] = [*(problem.start / scale), *[0.0] * budgets]

    def solve(self, guess: Answer, beta: float | None = None) -> Answer:
        """From the answer on this mesh or another."""
        problem, size = self.problem, len(self.problem.start)
        nodes = mesh(problem, guess.edges.size - 1)[1]
        states = np.column_stack([np.interp(self.nodes, nodes, each) for each in guess.states.T]) / self.scale
        controls = guess.controls[np.searchsorted(guess.edges, self.edges[1:] - np.diff(self.edges) / 2) - 1]
        spent = np.append(0.0, np.cumsum(controls[:, 0] * np.diff(self.edges))) / (problem.budget or 1)
        lefts = np.column_stack([states[::_DEGREE], spent])[:, : self.size]
        rows = np.hstack([lefts[:-1], controls[:, self.active], states[1:].reshape(self.shape[0], -1)])
        found = self.solver(
            x0=np.append(rows, lefts[-1]), p=beta or problem.beta, lbx=self.low, ubx=self.high, lbg=0, ubg=0
        )
        rows = np.array(found["x"]).ravel()[: -self.size].reshape(self.shape)
        controls[:, self.active] = rows[:, self.size : self.size + len(self.active)]
        states = np.vstack([problem.start, rows[:, -size * _DEGREE :].reshape(-1, size) * self.scale])
        objective = float(found["f"]) * self.unit if self.solver.stats()["success"] else np.inf
        return Answer(objective, self.edges, controls, states)


def mesh(problem: Problem, intervals: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges; and the start with the collocation points."""
    edges = problem.horizon * np.linspace(0, 1, intervals + 1) ** 2
    points = casadi.collocation_points(_DEGREE, "radau")
    return edges, np.append(0.0, edges[:-1, None] + np.diff(edges)[:, None] * points)


def constant_starts(problem: Problem, strategy: str) -> list[Answer]:
    """The trajectories under the lower bounds, the middle and the upper bounds, by CVODES."""
    edges, nodes = mesh(problem, _FIRST_INTERVALS)
    y, u = casadi.SX.sym("y", len(problem.start) + 1), casadi.SX.sym("u", len(problem.baselines))
    rates, running = problem.rates(casadi.vertsplit(y)[:-1], casadi.vertsplit(u), problem.beta)
    system = {"x": y, "p": u, "ode": casadi.vertcat(*rates, running)}
    integrate = casadi.integrator(
        "integrate", "cvodes", system, 0, list(nodes[1:]), {"max_num_steps": 100_000}
    )
    starts = []
    for level in (0.0, 0.5, 1.0):
        controls = np.array(problem.baselines, dtype=float)
        controls[problem.strategies[strategy]] = level * problem.most
        path = np.array(integrate(x0=[*problem.start, 0], p=controls)["xf"]).T
        starts.append(
            Answer(
                path[-1, -1],
                edges,
                np.tile(controls, (_FIRST_INTERVALS, 1)),
                np.vstack([problem.start, path[:, :-1]]),
            )
        )
    return starts


def program_near(problem: Problem, strategy: str, solver: str, intervals: int, like: Answer) -> Collocation:
    scale = np.abs(like.states).max(axis=0).clip(min(filter(None, problem.start)))
    return Collocation(problem, strategy, solver, intervals, scale, max(abs(like.objective), 1.0))


def optimise(problem: Problem, strategy: str, solver: str, tolerance: float) -> Answer:
    """Until the objective changes by less than `tolerance`, relative."""
    began, starts = time.process_time(), constant_starts(problem, strategy)
    cheapest = min(starts, key=lambda start: start.objective)
    program = program_near(problem, strategy, solver, _FIRST_INTERVALS, cheapest)
    best = min(map(program.solve, starts), key=lambda answer: answer.objective)
    while len(best.controls) < _MAX_INTERVALS and time.process_time() - began < _PATIENCE:
        guess = best if best.objective < np.inf else cheapest
        coarser, best = (
            best,
            program_near(problem, strategy, solver, 2 * len(best.controls), guess).solve(guess),
        )
        if abs(best.objective - coarser.objective) <= tolerance * abs(best.objective) < np.inf:
            break
    return best


def measured(study: str, strategy: str, solver: str, tolerance: float, repeats: int) -> tuple[float, Answer]:
    """The shortest of several solves, and the answer."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = optimise(PROBLEMS[study], strategy, solver, tolerance)
        times.append(time.perf_counter() - start)
    return min(times), answer


def main(study: str, solver: str) -> None:
    for strategy in PROBLEMS[study].strategies:
        print(strategy, optimise(PROBLEMS[study], strategy, solver, 1e-4).objective)


if __name__ == "__main__":
    main(*sys.argv[1:])
