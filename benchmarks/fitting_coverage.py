"""How often 95% intervals hold the truth, over 200 seeded outbreaks made with SciPy."""

from collections import defaultdict

import numpy as np
from scipy.integrate import odeint

import covjax
from benchmarks.harness import Row

DATA_SETS = 200
POPULATION = 100_000
TRUTH = {"beta": 0.5, "gamma": 0.25, "I0": 30.0}
DAYS = np.arange(0.0, 61, 2)


class SIR(covjax.Model):
    beta: float = 0.8
    gamma: float = 0.4
    I0: float = 10.0
    infected = ("I",)

    def start(self) -> dict:
        return {"S": POPULATION - self.I0, "I": self.I0, "R": 0}

    def flows(self, t: float, x: dict) -> dict:
        return {
            "infection": covjax.Flow("S", "I", self.beta * x["S"] * x["I"] / POPULATION, infection=True),
            "recovery": covjax.Flow("I", "R", self.gamma * x["I"]),
        }


def coverage(likelihood: str) -> dict[str, float]:
    """For each parameter by both kinds of interval, for R0, and for a fresh set of observations."""
    beta, gamma, seed = TRUTH.values()

    def field(y: np.ndarray, t: float) -> list[float]:
        new = beta * y[0] * y[1] / POPULATION
        return [-new, new - gamma * y[1]]

    mean = -0.2 * np.diff(odeint(field, [POPULATION - seed, seed], DAYS, rtol=1e-10, atol=1e-10)[:, 0])
    random = np.random.default_rng(0)
    draw = {
        "negative-binomial": lambda: random.negative_binomial(10, 10 / (10 + mean)),
        "poisson": lambda: random.poisson(mean),
        "least-squares": lambda: random.normal(mean + 200, 40),
    }[likelihood]
    # A background of 100 a day keeps normal noise from making a count negative.
    observed = "0.2 * infection" + (" + 100" if likelihood == "least-squares" else "")
    hits = defaultdict(list)
    for _ in range(DATA_SETS):
        data, fresh = {"day": DAYS[1:], "cases": draw()}, draw()
        for method in ("Wald", "profile"):
            result = covjax.fit(
                SIR(),
                data,
                observe={"cases": {"new": observed}},
                estimate={"beta": (0.05, 5), "gamma": (0.02, 2), "I0": (0.1, 1000)},
                likelihood=likelihood,
                profile=method == "profile",
                starts=2,
            )
            for name, value in TRUTH.items():
                hits[f"{name}, {method}"].append(result[name].lower <= value <= result[name].upper)
        column = result.fitted["cases"]
        hits["R0"].append(result.r0_interval[0] <= beta / gamma <= result.r0_interval[1])
        hits["new observations"].append(np.mean((column.lower <= fresh) & (fresh <= column.upper)))
    return {name: float(np.mean(values)) for name, values in hits.items()}


def run(quick: bool = False) -> list[Row]:
    rows = []
    for likelihood in ("negative-binomial", "poisson", "least-squares")[: 1 if quick else 3]:
        shares = coverage(likelihood)
        note = "; ".join(f"{name} {100 * share:.1f}" for name, share in shares.items())
        rows.append(
            Row(
                f"{likelihood}: lowest coverage", 100 * min(shares.values()), unit="%", at_least=90, note=note
            )
        )
        rows.append(Row(f"{likelihood}: highest coverage", 100 * max(shares.values()), unit="%", at_most=99))
    return rows
