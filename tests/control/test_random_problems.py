"""No feasible change to a verified control may lower its objective."""

import numpy as np
import pytest

import covjax

# Rates of zero switch parts off, so that one compilation covers SIR, SIRS, SIS and more.
FAMILY = """
horizon = 40
[compartments]
S = "1 - seed"
E = 0
I = "seed"
R = 0
[parameters]
seed = 0.01
beta = 0.5
early = 0
saturation = 0
onset = 0.3
gamma = 0.2
relapse = 0
waning = 0
square = 1
linear = 0
dose = 1
coupling = 0
final = 0
[definitions]
force = "beta * (I + early*E) / (1 + saturation*I)"
[flows]
infection = { from = "S", to = "E", rate = "(1 - u) * force * S", infection = true }
illness = { from = "E", to = "I", rate = "onset * E" }
recovery = { from = "I", to = "R", rate = "gamma * I" }
no_immunity = { from = "I", to = "S", rate = "relapse * I" }
loss = { from = "R", to = "S", rate = "waning * R" }
vaccination = { from = "S", to = "R", rate = "v * S" }
[controls]
u = { max = 0.8 }
v = { max = 0.1 }
[objective]
burden = "I"
cost = "square*u^2 + linear*u + dose*(v^2 + 0.1*v*S) + coupling*u*v"
terminal = "final * (E + I)"
"""


@pytest.fixture(scope="module")
def family(load_text):
    return load_text(FAMILY)


@pytest.mark.parametrize("seed", range(12))
def test_no_perturbation_lowers_a_verified_objective(seed, family):
    random = np.random.default_rng(seed)
    typical = dict(
        family.model.parameters,
        early=0.5,
        saturation=3,
        relapse=0.1,
        waning=0.05,
        linear=0.05,
        coupling=0.3,
        final=3,
    )
    values = {name: float(size) * np.exp(random.uniform(-1, 1)) for name, size in typical.items()}
    for name in ("early", "saturation", "relapse", "waning", "linear", "coupling", "final"):
        values[name] *= random.integers(2)
    values["square"] *= 0.1 * (not values["linear"])
    problem = family.replace(values).problem
    optimum = covjax.optimal_control(problem)
    assert optimum.verified, optimum.warnings

    for size in (0.003, 0.03, 0.3):
        policy = {}
        for name, bounds in problem.controls.items():
            most, grid = float(bounds.max), np.linspace(0, 40, 8)
            moved = optimum[name] + np.interp(optimum.time, grid, random.normal(0, size * most, grid.size))
            policy[name] = lambda t, moved=moved, most=most: np.clip(
                np.interp(t, optimum.time, moved), 0, most
            )
        assert covjax.evaluate_policy(problem, policy).objective >= optimum.objective * (1 - 1e-5)
