"""The control problems, written by hand for CasADi and solved by IPOPT with Radau collocation.

Run as a script, it solves every strategy of one study: `python -m benchmarks.peers.casadi_control seir`.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import casadi
import numpy as np

SETTINGS = Path(__file__).parents[1] / "control_settings.json"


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


def graded_edges(horizon: float, intervals: int, grading: float) -> np.ndarray:
    """Uniform for a grading of 1 and crowded at the start above it; geometric from 1e-4 for 0."""
    if grading == 0:
        return np.append(0.0, np.geomspace(1e-4, horizon, intervals))
    return horizon * np.linspace(0, 1, intervals + 1) ** grading


def integrate(problem: Problem, times: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """The state and the objective at each time after the first, by CVODES, under constant controls."""
    y = casadi.SX.sym("y", len(problem.start) + 1)
    rates, running = problem.rates(casadi.vertsplit(y)[:-1], list(controls), problem.beta)
    options = {"reltol": 1e-8, "abstol": 1e-10, "max_num_steps": 100_000}
    solver = casadi.integrator(
        "solver", "cvodes", {"x": y, "ode": casadi.vertcat(*rates, running)}, 0, list(times[1:]), options
    )
    return np.array(solver(x0=[*problem.start, 0])["xf"]).T


class Collocation:
    """One strategy as a scaled nonlinear program, started on the trajectory of a constant control."""

    def __init__(
        self,
        problem: Problem,
        strategy: str,
        *,
        intervals: int,
        grading: float,
        degree: int,
        start: float,
        tolerance: float,
        barrier: float | None,
        positive: bool,
    ) -> None:
        self.problem, self.active = problem, problem.strategies[strategy]
        self.edges = graded_edges(problem.horizon, intervals, grading)
        points = casadi.collocation_points(degree, "radau")
        slopes, _, weights = casadi.collocation_coeff(points)
        widths, size = np.diff(self.edges), len(problem.start)
        nodes = np.append(0.0, (self.edges[:-1, None] + widths[:, None] * points).ravel())
        level = start * problem.most
        guess = integrate(problem, nodes, self.all_controls(np.full((1, len(self.active)), level))[0])
        scale = np.abs([*guess[:, :size], problem.start]).max(axis=0).clip(min(filter(None, problem.start)))
        self.objective_scale = max(abs(guess[-1, size]), 1.0)

        y, u, beta = casadi.SX.sym("y", size), casadi.SX.sym("u", len(self.active)), casadi.SX.sym("beta")
        controls = [
            u[self.active.index(j)] if j in self.active else base for j, base in enumerate(problem.baselines)
        ]
        rates, running = problem.rates(casadi.vertsplit(y * scale), controls, beta)
        field = casadi.Function("field", [y, u, beta], [casadi.vertcat(*rates) / scale, running])
        states = casadi.SX.sym("states", size, intervals * degree)
        policy = casadi.SX.sym("policy", len(self.active), intervals)
        left, objective, defects = casadi.DM(problem.start / scale), 0, []
        for k, width in enumerate(widths):
            inside = states[:, k * degree : (k + 1) * degree]
            change, spent = field(inside, policy[:, k], beta)
            defects.append(casadi.vec(casadi.horzcat(left, inside) @ slopes - width * change))
            objective, left = objective + width * spent @ weights, inside[:, -1]
        equations = casadi.vertcat(*defects)
        budget = [policy[0, :] @ widths / problem.budget - 1] if problem.budget else []
        program = {
            "x": casadi.vertcat(casadi.vec(states), casadi.vec(policy)),
            "p": beta,
            "f": objective / self.objective_scale,
            "g": casadi.vertcat(equations, *budget),
        }
        # By default bounds are relaxed by 1e-8, and on the stiff studies a control above 1 pays handsomely.
        ipopt = {"print_level": 0, "sb": "yes", "tol": tolerance, "max_iter": 100, "bound_relax_factor": 0}
        # A small first barrier keeps the start where it was put, at the bound.
        close = {"mu_init": barrier, "bound_push": 1e-10, "bound_frac": 1e-10}
        ipopt["max_cpu_time"] = 1.0  # a longer solve is never the best one
        ipopt |= close if barrier else {"mu_strategy": "adaptive"}
        self.solver = casadi.nlpsol("solver", "ipopt", program, {"print_time": False, "ipopt": ipopt})
        ceiling = np.full((intervals * degree, size), np.inf)
        ceiling[:, 1] = problem.cap / scale[1] if problem.cap else np.inf
        self.arguments = {
            "x0": np.append(guess[:, :size] / scale, np.full(policy.numel(), level)),
            "lbx": np.append(np.full(states.numel(), 0 if positive else -np.inf), np.zeros(policy.numel())),
            "ubx": np.append(ceiling, np.full(policy.numel(), problem.most)),
            "lbg": np.append(np.zeros(equations.numel()), [-np.inf] * len(budget)),
            "ubg": 0,
        }
        self.arguments = {name: casadi.DM(value) for name, value in self.arguments.items()}

    def solve(self, beta: float | None = None) -> Any:
        return self.solver(p=beta or self.problem.beta, **self.arguments)

    def objective(self, solution: Any) -> float:
        return float(solution["f"]) * self.objective_scale

    def controls(self, solution: Any) -> np.ndarray:
        count = (self.edges.size - 1) * len(self.active)
        return self.all_controls(np.array(solution["x"]).ravel()[-count:].reshape(-1, len(self.active)))

    def all_controls(self, active: np.ndarray) -> np.ndarray:
        controls = np.tile(np.array(self.problem.baselines, dtype=float), (len(active), 1))
        controls[:, self.active] = active
        return controls


def main(study: str) -> None:
    settings = json.loads(SETTINGS.read_text())
    for strategy in PROBLEMS[study].strategies:
        program = Collocation(PROBLEMS[study], strategy, **settings[f"{study} {strategy}"]["ipopt"])
        print(strategy, program.objective(program.solve()))


if __name__ == "__main__":
    main(sys.argv[1])
