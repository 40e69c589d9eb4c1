"""Infection that falls far below one case and grows again. Right values are SciPy's, in the log of I."""

import itertools

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import covjax

MEASLES = """
horizon = 14600
[compartments]
S = 999999
I = 1
[parameters]
beta = 1.5
[flows]
births = { to = "S", rate = "1e6 / 25550" }
infection = { from = "S", to = "I", rate = "beta * S * I / 1e6" }
recovery = { from = "I", rate = "0.2 * I" }
deaths = { from = "S", rate = "S / 25550" }
"""

STRAINS = """
horizon = 1000
[compartments]
common = 1000
rare = 1
[parameters]
turn = 500
[flows]
births = { to = "common", rate = "0.1 * common", infection = true }
deaths = { from = "common", rate = "0.1 * common" }
spread = { to = "rare", rate = "where(t > turn, 0.6, 0) * rare", infection = true }
recovery = { from = "rare", rate = "0.3 * rare" }
"""

NOISY = """
horizon = 730
infected = ["E", "I"]
compartments = {{ S = 9985, E = 5, I = 10, R = 0 }}
parameters = {{ beta = 0.5 }}
[flows]
infection = {{ from = "S", to = "E", rate = "S * {}", infection = true }}
onset = {{ from = "E", to = "I", rate = "E / 3" }}
recovery = {{ from = "I", to = "R", rate = "I / 5" }}
"""

SEEDED = """
[compartments]
S = 1e5
I = 0
[parameters]
seed = 0
[flows]
infection = { from = "S", to = "I", rate = "0.3 * S * I / 1e5" }
recovery = { from = "I", rate = "0.1 * I" }
[events]
arrival = { at = 200, to = "I", amount = "seed" }
"""


def in_logs(t, y, beta, gamma):
    return [(1e6 - y[0]) / 25550 - beta * y[0] * np.exp(y[1]) / 1e6, beta * y[0] / 1e6 - gamma]


def susceptible_at_the_end(beta):
    options = {"args": (beta, 0.2), "rtol": 1e-11, "atol": 1e-11, "max_step": 5}
    return solve_ivp(in_logs, (0, 14600), [999999, 0], "DOP853", **options).y[0, -1]


def test_later_waves_come_on_time(load_text):
    study, betas = load_text(MEASLES), [0.6, 1.5, 3.0]
    right = [susceptible_at_the_end(beta) for beta in betas]
    runs = [covjax.simulate(study.model.replace(beta=beta), horizon=14600) for beta in betas]
    assert [float(run["S"][-1]) for run in runs] == pytest.approx(right, rel=1e-5)
    assert covjax.sweep(study, vary={"beta": betas}, measures="final:S")["final:S"] == pytest.approx(
        right, rel=1e-5
    )


@pytest.mark.slow
def test_thousands_of_switches_are_no_reason_to_give_a_trough_up(load_text):
    text = MEASLES.replace('"beta * S', '"where(mod(t, 7) < 5, 4.8, 2) * S').replace("0.2 * I", "0.4 * I")
    y, edges = [999999, 0], np.unique([*range(0, 14600, 7), *range(5, 14600, 7), 14600])
    for start, end in itertools.pairwise(edges):
        beta = 2 if start % 7 else 4.8
        y = solve_ivp(in_logs, (start, end), y, "DOP853", args=(beta, 0.4), rtol=1e-11, atol=1e-11).y[:, -1]
    run = covjax.simulate(load_text(text).model, horizon=14600)
    assert float(run["S"][-1]) == pytest.approx(y[0], rel=1e-5)


def test_a_rare_strain_is_followed_beside_a_common_one(load_text):
    study = load_text(f'infected = ["common", "rare"]\n{STRAINS}')
    assert float(covjax.simulate(study.model, horizon=1000)["rare"][-1]) == pytest.approx(1, rel=1e-3)
    swept = covjax.sweep(study, vary={"turn": [500]}, measures="final:rare")
    assert swept["final:rare"] == pytest.approx([1], rel=1e-3)


@pytest.mark.parametrize("force", ["(1 - exp(-beta*I/1e4))", "beta*(1e4 - S - E - R)/1e4"])
def test_a_trough_that_rounding_hides_is_given_up(load_text, force):
    study, betas = load_text(NOISY.format(force)), [0.5, 1.5]

    def attacked(beta):
        def field(t, y):
            S, E, I = y
            new = S * (-np.expm1(-beta * I / 1e4) if "exp" in force else beta * I / 1e4)
            return [-new, new - E / 3, E / 3 - I / 5]

        return 9985 - solve_ivp(field, (0, 730), [9985, 5, 10], rtol=1e-10, atol=1e-10).y[0, -1]

    right = [attacked(beta) for beta in betas]
    runs = [covjax.simulate(study.model.replace(beta=beta), horizon=730) for beta in betas]
    assert [float(run["infections"][-1]) for run in runs] == pytest.approx(right)
    swept = covjax.sweep(study, vary={"beta": betas}, measures="total:infections")
    assert swept["total:infections"] == pytest.approx(right)


def test_the_gradient_by_a_seed_of_zero(load_text):
    model = load_text(SEEDED).model
    slope = jax.grad(lambda seed: covjax.simulate(model.replace(seed=seed), horizon=300)["I"][-1])(0.0)
    assert slope == pytest.approx(np.exp(0.2 * 100), rel=1e-6)
