"""Recompute tests/reference.json without covjax, and say how closely each kind of value agrees with it.

    python -m tests.regenerate_reference OUTPUT.json [--skip-optima]

R0, its indices and the equilibria come from SymPy in exact arithmetic, and the runs from SciPy's Radau. The
optima are local ones: the best of three starts of CasADi's collocation, refined on finer meshes. Where
collocation finds no solution, single shooting takes its place.
"""

import argparse
import functools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import casadi
import mpmath
import numpy as np
import sympy
from scipy.integrate import solve_ivp
from scipy.optimize import Bounds, minimize

from benchmarks.peers import casadi_control as peer

COMMITTED = Path(__file__).with_name("reference.json")
_SETTLED = 1e-6  # the relative change of an objective at which refinement stops
_MAX_INTERVALS, _LAST_TRY, _SHOOTING_INTERVALS = 1024, 64, 24


class Study(NamedTuple):
    """A published model with its controls at their baselines. New infections, `inc`, all enter E."""

    inc: str
    equations: dict[str, str]
    infected: str
    values: str
    start: list[int]
    horizon: int
    running_objective: str | None = None


STUDIES = {
    "seir": Study(
        "beta*(sigma1*I + sigma2*E)*S",
        {
            "S": "Pi + eta*R - inc - mu*S",
            "E": "inc - (delta + mu)*E",
            "I": "tau*delta*E - (epsilon + rho + mu)*I",
            "R": "(1 - tau)*delta*E + epsilon*I - (mu + eta)*R",
        },
        "E I",
        "Pi=13.5 beta=0.0143 sigma1=0.0001 sigma2=0.02 delta=0.07 mu=0.016 rho=0.0004 tau=0.7 epsilon=0.15 "
        "eta=0.15",
        [700, 100, 40, 0],
        20,
        "E + 5*I",
    ),
    "speihr": Study(
        "beta*(sigma1*I + sigma2*E + sigma3*H)*S",
        {
            "S": "Pi + eta*omega*R + nu*P - inc - (theta + mu)*S",
            "P": "theta*S + (1 - eta)*omega*R - (nu + mu)*P",
            "E": "inc - (delta + mu)*E",
            "I": "tau*delta*E - (alpha + epsilon + mu + rho)*I",
            "H": "alpha*I - (gamma + mu + xi)*H",
            "R": "(1 - tau)*delta*E + epsilon*I + gamma*H - (omega + mu)*R",
        },
        "E I H",
        "Pi=1300 theta=0.7 nu=0.15 beta=5.8e-7 sigma1=0.0001 sigma2=0.02 sigma3=0.00003 delta=1/14 "
        "alpha=0.04 mu=1/23040 rho=0.0004 xi=0.015 tau=0.7 epsilon=0.0476 gamma=0.033 eta=0.4 omega=0.011",
        [110079, 108076, 15000, 13813, 10050, 12156],
        350,
        "E + I + (40*theta**2 + 80*alpha**2)/2",
    ),
    "seiqr": Study(
        "beta*(I + E)*S",
        {
            "S": "Pi - inc + eta*R - mu*S",
            "E": "inc - (alpha + mu)*E",
            "I": "alpha*E - (sigma + epsilon + mu + delta)*I",
            "Q": "sigma*I - (gamma + delta + mu)*Q",
            "R": "epsilon*I + gamma*Q - (eta + mu)*R",
        },
        "E I Q",
        "Pi=4995 alpha=0.0022 beta=0.00012 gamma=0.8693 epsilon=0.0012 sigma=0.3237 mu=0.764 eta=0.189 "
        "delta=1.16e-6",
        [121279189, 20, 17, 16, 10],
        180,
        "80*E + 70*I",
    ),
    "seirw": Study(
        "(beta1*I + beta2*W)*S",
        {
            "S": "Pi - inc - mu*S",
            "E": "inc - (gamma + mu)*E",
            "I": "gamma*E - (delta + lambda + mu)*I",
            "R": "lambda*I - mu*R",
            "W": "b*E + alpha*I - eta*W",
        },
        "E I W",
        "Pi=1200 beta1=1.5 beta2=1.5 gamma=0.07143 delta=0.1 lambda=0.0036 mu=0.0000391 b=0.04 alpha=0.04 "
        "eta=0.1",
        [880, 100, 40, 10, 5],
        100,
        "10*E + 10*I",
    ),
    "seihr": Study(
        "beta*(tau*I + (1 - tau)*E)*S",
        {
            "S": "Pi - inc + eta*R - mu*S",
            "E": "inc - (alpha + mu)*E",
            "I": "alpha*E - (sigma + epsilon + mu)*I",
            "H": "sigma*I - (gamma + delta + mu)*H",
            "R": "epsilon*I + gamma*H - (eta + mu)*R",
        },
        "E I H",
        "Pi=5000 beta=2e-9 tau=0.6 alpha=0.2 sigma=0.1 epsilon=0.07 gamma=0.07 delta=0.002 eta=0.005 "
        "mu=1/23040",
        [114963558, 20, 10, 0, 0],
        365,
    ),
}


class Equations:
    """A study in SymPy, with its values as exact fractions."""

    def __init__(self, study: Study, **changes: str) -> None:
        texts = dict(pair.split("=") for pair in study.values.split()) | changes
        self.study = study
        self.values = {sympy.Symbol(name): sympy.Rational(text) for name, text in texts.items()}
        self.states = [sympy.Symbol(name) for name in study.equations]
        self.infected = sympy.symbols(study.infected)
        self.inc = self.parse(study.inc)
        self.rates = sympy.Matrix([self.parse(text) for text in study.equations.values()])

    def parse(self, text: str) -> sympy.Expr:
        # A suffix keeps Python from reading `lambda`, and SymPy from reading E, I or beta as its own.
        names = {f"{symbol}_": symbol for symbol in [*self.values, *self.states]}
        spelled = re.sub(r"[A-Za-z]\w*", r"\g<0>_", text.replace("inc", f"({self.study.inc})"))
        return sympy.sympify(spelled, locals=names, rational=True)

    @functools.cached_property
    def disease_free(self) -> dict:
        nobody = dict.fromkeys(self.infected, sympy.Integer(0))
        others = [state for state in self.states if state not in nobody]
        (solution,) = sympy.solve(list(self.rates.subs(nobody)), others, dict=True)
        return {state: (nobody | solution)[state] for state in self.states}

    @functools.cached_property
    def r0(self) -> sympy.Expr:
        """F has one row that is not zero, so the spectral radius of F V^-1 is its trace."""
        new = sympy.Matrix([self.inc if state.name == "E" else 0 for state in self.infected])
        moved = new - sympy.Matrix([self.rates[self.states.index(state)] for state in self.infected])
        f, v = (each.jacobian(self.infected).subs(self.disease_free) for each in (new, moved))
        return v.LUsolve(f).trace()

    def threshold(self) -> dict:
        """R0 and, if it is above 1, the endemic state with the largest real part of its eigenvalues."""
        r0 = self.r0.subs(self.values)
        if r0 <= 1:
            return {"r0": float(r0)}
        rates = self.rates.subs(self.values)
        solutions = sympy.solve(list(rates), self.states, dict=True)
        (endemic,) = (one for one in solutions if all(level > 0 for level in one.values()))
        with mpmath.workdps(40):
            jacobian = mpmath.matrix(rates.jacobian(self.states).subs(endemic).evalf(40).tolist())
            leading = max(root.real for root in mpmath.eig(jacobian, right=False))
        return {
            "r0": float(r0),
            "endemic": {state.name: float(endemic[state]) for state in self.states},
            "endemic_leading_eigenvalue": float(leading),
        }

    def algebra(self) -> dict:
        indices = {p.name: (p * self.r0.diff(p) / self.r0).subs(self.values) for p in self.values}
        return {
            **self.threshold(),
            "sensitivity": {name: float(index) for name, index in indices.items() if index != 0},
            "disease_free": {
                x.name: float(level.subs(self.values)) for x, level in self.disease_free.items()
            },
        }

    def run(self) -> dict:
        """To the horizon, with new infections and the objective as two more states."""
        study = self.study
        totals = sympy.symbols("infections objective")
        rates = sympy.Matrix([*self.rates, self.inc, self.parse(study.running_objective or "0")])
        rates, states = rates.subs(self.values), [*self.states, *totals]
        slope = sympy.lambdify([states], list(rates))
        jacobian = sympy.lambdify([states], rates.jacobian(states))
        solution = solve_ivp(
            lambda _, y: slope(y),
            (0, study.horizon),
            np.array([*study.start, 0, 0], dtype=float),
            method="Radau",
            jac=lambda _, y: jacobian(y),
            rtol=1e-10,
            atol=1e-12,
        )
        if not solution.success:
            raise RuntimeError(solution.message)
        *final, infections, objective = solution.y[:, -1].tolist()
        return {
            "final_state": dict(zip(study.equations, final, strict=True)),
            "total_infections": infections,
            **({"objective": {"none": objective}} if study.running_objective else {}),
        }


def optimum(name: str, strategy: str) -> float:
    """A strategy's objective. Unlike the benchmark, this refines with no limit on time."""
    problem = peer.PROBLEMS[name]
    starts = peer.constant_starts(problem, strategy)
    cheapest = min(starts, key=lambda start: start.objective)
    intervals = len(cheapest.controls)
    program = peer.program_near(problem, strategy, "ipopt", intervals, cheapest)
    best = min(map(program.solve, starts), key=lambda answer: answer.objective)
    while best.objective == np.inf and intervals < _LAST_TRY:  # a stiff run may need a finer first mesh
        intervals *= 2
        best = peer.program_near(problem, strategy, "ipopt", intervals, cheapest).solve(cheapest)
    if best.objective == np.inf:
        print(f"{name} {strategy}: collocation failed, so it is solved by shooting")
        return shoot(problem, strategy, cheapest)
    change = np.inf
    while change > _SETTLED and intervals < _MAX_INTERVALS:
        intervals *= 2
        finer = peer.program_near(problem, strategy, "ipopt", intervals, best).solve(best)
        if finer.objective == np.inf:
            raise RuntimeError(f"IPOPT did not solve {name} {strategy} on {intervals} intervals.")
        change, best = abs(best.objective / finer.objective - 1), finer
    print(f"{name} {strategy}: {intervals} intervals; the last doubling changed it by {change:.1e}")
    return best.objective


def shoot(problem: peer.Problem, strategy: str, start: peer.Answer) -> float:
    """Stepwise controls, with the states left to CVODES: for stiff runs in which S collapses at once."""
    active, widths = problem.strategies[strategy], np.diff(peer.mesh(problem, _SHOOTING_INTERVALS)[0])
    y, p = casadi.SX.sym("y", len(problem.start) + 1), casadi.SX.sym("p", len(active) + 1)
    controls = [p[active.index(j)] if j in active else base for j, base in enumerate(problem.baselines)]
    rates, running = problem.rates(casadi.vertsplit(y)[:-1], controls, problem.beta)
    system = {"x": y, "p": p, "ode": p[-1] * casadi.vertcat(*rates, running)}
    options = {"reltol": 1e-10, "abstol": 1e-10, "max_num_steps": 100_000, "enable_reverse": False}
    step = casadi.integrator("step", "cvodes", system, 0, 1, options)

    u, state = casadi.MX.sym("u", widths.size * len(active)), casadi.DM([*problem.start, 0])
    for level, width in zip(casadi.vertsplit(u, len(active)), widths, strict=True):
        state = step(x0=state, p=casadi.vertcat(level, width))["xf"]
    evaluate = casadi.Function("evaluate", [u], [state[-1], casadi.jacobian(state[-1], u)])
    found = minimize(
        lambda levels: tuple(each.full().squeeze() for each in evaluate(levels)),
        np.tile(start.controls[0, active], widths.size),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(0, problem.most),
        options={"ftol": 1e-9},
    )
    if not found.success:
        raise RuntimeError(f"Shooting did not solve strategy {strategy}: {found.message}")
    return float(found.fun)


def regenerate(name: str, *, with_optima: bool) -> dict:
    equations = Equations(STUDIES[name])
    entry = equations.algebra() | equations.run()
    if with_optima and "objective" in entry:
        entry["objective"] |= {each: optimum(name, each) for each in peer.PROBLEMS[name].strategies}
    if name == "speihr":
        entry["with_beta_2.8e-6"] = Equations(STUDIES[name], beta="2.8e-6").threshold()
    return entry


def leaves(tree: dict, *path: str) -> Iterator[tuple[tuple[str, ...], float]]:
    for key, value in tree.items():
        yield from leaves(value, *path, key) if isinstance(value, dict) else [((*path, key), value)]


def differences(new: dict, committed: dict) -> dict[str, tuple[float, str]]:
    """For each kind of value, the largest difference and its place.

    They are absolute for indices and otherwise relative, with a floor of 1e-6 people on states.
    """
    old, worst = dict(leaves(committed)), {}
    for path, value in leaves(new):
        kind = next(key for key in path[1:] if not key.startswith("with_"))
        if kind == "objective":
            kind = "objective, no control" if path[-1] == "none" else "objective, optimum"
        floor = 1e-6 if kind in ("endemic", "disease_free", "final_state") else 0
        scale = 1 if kind == "sensitivity" else max(abs(old[path]), floor)
        difference = abs(value - old[path]) / scale if np.isfinite(value) else np.inf
        worst[kind] = max(worst.get(kind, (0, "")), (difference, " ".join(path)))
    return worst


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tests.regenerate_reference")
    parser.add_argument("output", type=Path, help="the JSON file to write")
    parser.add_argument("--skip-optima", action="store_true", help="leave out CasADi, which is the slow part")
    options = parser.parse_args()
    committed = json.loads(COMMITTED.read_text(encoding="utf-8"))
    new = {name: regenerate(name, with_optima=not options.skip_optima) for name in STUDIES}
    options.output.write_text(json.dumps(new, indent=1) + "\n", encoding="utf-8")
    for kind, (difference, place) in differences(new, committed).items():
        print(f"{kind:28} differs by at most {difference:.1e} ({place})")


if __name__ == "__main__":
    main()
