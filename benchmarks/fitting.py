"""`covjax.fit` beside SciPy's optimisers over `odeint`, from the same starts to the same loss.

SciPy gets hand-written equations, log coordinates, the better suited of its optimisers, and the loosest
solver tolerance at which it still reaches the loss. It is credited with the use of every core.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special
from scipy.integrate import odeint

import covjax
from benchmarks.harness import Row, best_of, timed
from covjax.core.processes import core_count
from covjax.fitting.arguments import resolve
from covjax.fitting.coordinates import lay_out
from covjax.fitting.observations import read_observations
from covjax.fitting.optimisation import given_roughness, penalised, spread_starts
from covjax.fitting.search import FitProblem, search_all

SAME_LOSS = 1e-6
IN_BED = np.array([3.0, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])  # BMJ 1978


class SIR(covjax.Model):
    beta: float = 1.0
    gamma: float = 0.3
    N: float = 763.0

    def start(self) -> dict:
        return {"S": self.N - 1, "I": 1, "R": 0}

    def flows(self, t: float, x: dict) -> dict:
        return {
            "infection": covjax.Flow("S", "I", self.beta * x["S"] * x["I"] / self.N),
            "recovery": covjax.Flow("I", "R", self.gamma * x["I"]),
        }


class Case(NamedTuple):
    """`peer(start, bounds, tolerance)` returns the objective that SciPy reached."""

    name: str
    subject: Any
    data: Any
    keys: dict[str, Any]
    optimiser: str
    peer: Callable[[np.ndarray, np.ndarray, float], float]


def _least_squares(residuals: Callable, start: np.ndarray, bounds: np.ndarray, tolerance: float) -> float:
    found = optimize.least_squares(residuals, start, bounds=bounds, args=(tolerance,), ftol=1e-7)
    return 2 * found.cost


def _school() -> Case:
    days = np.arange(15.0)

    def field(y: np.ndarray, t: float, beta: float, gamma: float) -> list[float]:
        new = beta * y[0] * y[1] / 763
        return [-new, new - gamma * y[1], gamma * y[1]]

    def residuals(x: np.ndarray, tolerance: float) -> np.ndarray:
        rates = tuple(np.exp(x).tolist())
        return odeint(field, [762, 1, 0], days, rates, rtol=tolerance, atol=tolerance)[1:, 1] - IN_BED

    keys = {
        "observe": {"in_bed": {"level": "I"}},
        "estimate": {"beta": (0.1, 10), "gamma": (0.05, 5)},
        "likelihood": "least-squares",
    }
    peer = functools.partial(_least_squares, residuals)
    return Case("boarding school", SIR(), {"day": days[1:], "in_bed": IN_BED}, keys, "least_squares", peer)


def _ethiopia() -> Case:
    study = covjax.load("ethiopia")
    counts = read_observations(study.fit)[0].values
    names = ("Pi", "mu", "alpha", "epsilon", "sigma", "gamma", "eta", "delta")
    births, mu, alpha, epsilon, sigma, gamma, eta, delta = (float(study.model[name]) for name in names)
    unit, people = float(study.model["beta"]), float(study.model["S"])

    def field(y: np.ndarray, t: float, beta: float) -> list[float]:
        s, e, i, q, r, _ = y.tolist()
        new = beta * (e + i) * s / (s + e + i + q + r)
        return [
            births - new + eta * r - mu * s,
            new - (alpha + mu) * e,
            alpha * e - (sigma + epsilon + mu + delta) * i,
            sigma * i - (gamma + mu + delta) * q,
            epsilon * i + gamma * q - (eta + mu) * r,
            sigma * i,
        ]

    def loss(x: np.ndarray, tolerance: float) -> float:
        seed, k = np.exp(x[1:])
        start = [people, 0.6 * seed, seed, 0.1 * seed, 0, 0]
        totals = odeint(field, start, np.arange(31.0), (x[0] * unit,), rtol=tolerance, atol=tolerance)[:, 5]
        mean = np.maximum(np.diff(totals), 1e-12)
        gammas = special.gammaln(counts + k) - special.gammaln(k) - special.gammaln(counts + 1)
        return -np.sum(gammas - k * np.log1p(mean / k) + counts * np.log(mean / (k + mean)))

    def peer(start: np.ndarray, bounds: np.ndarray, tolerance: float) -> float:
        box = [*bounds.T, (-7, 14)]
        return optimize.minimize(loss, [*start, 2.0], (tolerance,), bounds=box, tol=1e-8).fun

    return Case("ethiopia, negative binomial", study, None, {}, "L-BFGS-B", peer)


def _knots() -> Case:
    days, knots = np.arange(99.0), np.arange(0.0, 99, 14)

    def means(x: np.ndarray, tolerance: float) -> np.ndarray:
        def field(y: np.ndarray, t: float) -> list[float]:
            new = np.exp(np.interp(t, knots, x)) * y[0] * y[1] / 1e7
            return [-new, new - 0.3 * y[1], 0.3 * y[1], new]

        return np.diff(odeint(field, [1e7 - 1, 1, 0, 0], days, rtol=tolerance, atol=tolerance)[:, 3])

    truth = np.log([0.6, 0.55, 0.3, 0.2, 0.3, 0.45, 0.3, 0.2])
    counts = np.random.default_rng(0).poisson(means(truth, 1e-10))
    saturated = np.sum(counts - special.xlogy(counts, counts) + special.gammaln(counts + 1))

    def residuals(x: np.ndarray, tolerance: float) -> np.ndarray:
        mean = np.maximum(means(x, tolerance), 1e-12)
        deviance = np.maximum(special.xlogy(counts, counts / mean) - counts + mean, 0)
        return np.concatenate([np.sign(counts - mean) * np.sqrt(2 * deviance), np.diff(x) / 0.5])

    def peer(start: np.ndarray, bounds: np.ndarray, tolerance: float) -> float:
        return _least_squares(residuals, start, bounds, tolerance) / 2 + saturated

    keys = {
        "observe": {"cases": {"new": "infection"}},
        "estimate": {"beta": {"min": 0.1, "max": 1, "knots_every": 14, "roughness": 0.5}},
        "likelihood": "poisson",
    }
    data = {"day": days[1:], "cases": counts}
    return Case("eight knots, Poisson", SIR(beta=0.4, N=1e7), data, keys, "least_squares", peer)


def _compare(case: Case) -> list[Row]:
    whole = functools.partial(covjax.fit, case.subject, case.data, **case.keys)
    first, seconds = timed(whole)[0], best_of(whole)
    model, spec = resolve(case.subject, case.keys)
    observations, _ = read_observations(spec, case.data)
    axes, box = lay_out(model, spec.estimate, observations.times[-1])
    task = FitProblem(model, axes, observations, np.zeros((box.start.size,) * 2))
    task = penalised(task, given_roughness(spec, axes))
    starts = spread_starts(task, box, spec.starts, 0)

    ends = [end.point for end in search_all(task, [box._replace(start=start) for start in starts])]
    loss = float(min(p.loss if spec.likelihood == "least-squares" else p.objective for p in ends))

    def theirs(tolerance: float) -> float:
        return min(case.peer(start, np.array([box.lower, box.upper]), tolerance) for start in starts)

    tolerance = next(x for x in (1e-6, 1e-7, 1e-8, 1e-9, 1e-10) if abs(theirs(x) / loss - 1) <= SAME_LOSS)
    peer_seconds = best_of(lambda: theirs(tolerance)) / core_count()
    peer, headline = f"SciPy's {case.optimiser}", case.data is None
    name = f"`covjax.fit`, {case.name}"
    return [Row(name, 1e3 * seconds, peer, 1e3 * peer_seconds, "ms", first - seconds, headline=headline)]


def run(quick: bool = False) -> list[Row]:
    cases = [_school] if quick else [_school, _ethiopia, _knots]
    return [row for case in cases for row in _compare(case())]
