"""What counts as meeting a constraint, and what its shadow price is."""

import numpy as np
import pytest
from pytest import approx

import covjax

SIR = """
horizon = 3650
compartments = { S = 999900, I = 100, R = 0 }
controls.u = { max = 0.8 }
objective.burden = "I"
[flows]
infection = { from = "S", to = "I", rate = "(1 - u) * 0.8 * S * I / 1e6", infection = true }
recovery = { from = "I", to = "R", rate = "I / 3" }
"""
TANK = """
horizon = 10
compartments.X = 1e6
parameters.cap = 1e6
controls.u = { max = 1000 }
flows.leak = { from = "X", rate = "1100 - u" }
objective.cost = "u^2"
"""


@pytest.fixture(scope="module")
def tank(load_text):
    """Under a constant u, X is `1e6 - (1100 - u) t`."""
    return load_text(TANK).problem


def test_a_brief_peak_counts(load_text):
    problem = load_text(SIR).problem.replace(limits=["I <= 2e5"])
    peak = 1e6 * (1 - (1 + np.log(2.4 * 0.9999)) / 2.4)
    run = covjax.evaluate_policy(problem, {"u": 0.0})
    assert not run.feasible and run.violation == approx(peak / 2e5 - 1, abs=1e-4)


def test_a_brief_rule_outside_the_bounds_counts(load_text):
    run = covjax.evaluate_policy(load_text(SIR).problem, {"u": "0.9 * (11 <= t < 12)"})
    assert not run.feasible and "takes u to 0.9" in run.warnings[0]


@pytest.mark.parametrize(
    ("key", "text", "violation"),
    [
        ("limits", "u <= where(t < 5, 1e9, 500)", 1.0),
        pytest.param(
            "limits", "u <= 2000 - 1500 * exp(-((t - 3.33) / 0.001)^2)", 1.0, marks=pytest.mark.slow
        ),
        ("final", "X >= cap - 500", 500 / (100 * 500)),
    ],
)
def test_a_violation_is_relative_to_what_is_at_stake(tank, key, text, violation):
    run = covjax.evaluate_policy(tank.replace(**{key: [text]}), {"u": 1000.0})
    assert not run.feasible and run.violation == approx(violation, rel=1e-2)


def test_a_bound_may_stand_on_the_left(tank):
    left, right = (tank.replace(limits=[text]).limits[0] for text in ("cap >= X", "X <= cap"))
    assert (left.quantity, left.bound, left.sign) == (right.quantity, right.bound, right.sign)


@pytest.mark.slow
def test_what_no_policy_can_meet_is_infeasible_however_near(tank):
    result = covjax.optimal_control(tank.replace(final=["X >= 999010"]))
    assert result.violation < result.tolerance and not (result.verified or result.feasible)
    assert "No policy was found" in result.warnings[0] and result.best_constant is None


@pytest.mark.slow
@pytest.mark.parametrize("early", [0, 100])
def test_the_shadow_price_of_a_bound_that_changes(tank, early):
    """The objective falls by 2 (800 - u) a day for each unit more of u."""
    problem = tank.replace(cost="(800 - u)^2", limits=[f"u <= where(t < 4, {early}, 500)"])
    result = covjax.optimal_control(problem)
    assert result.verified, result.warnings
    assert result.constraints[0].shadow_price == approx(4 * 2 * (800 - early) + 6 * 2 * 300, rel=5e-3)


@pytest.mark.parametrize(
    ("cost", "repeated"),
    [
        ("9 * focus^2 + doses", ["9*focus^2"]),
        ("q * (focus + doses)", ["focus"]),
        ("9 * focus^2 + sum(doses)", []),
        ("I * (focus - doses) + 1", []),
    ],
)
def test_a_national_cost_that_counts_for_each_group_is_named(cost, repeated):
    warnings = covjax.load("ethiopia-ages").problem.replace(cost=cost)._repeated_terms()
    assert [warning.removeprefix("In `cost`, ").partition(" does")[0] for warning in warnings] == repeated


@pytest.mark.slow
def test_the_shadow_price_of_a_bound_that_differs_between_draws(tank):
    problem = tank.replace(cost="(800 - u)^2", budgets=["u <= cap"])
    result = covjax.optimal_control(problem, draws=problem.model.replace(cap=np.array([3000.0, 9000.0])))
    assert result.constraints[0].shadow_price == approx(2 * (800 - 300), rel=5e-3)
