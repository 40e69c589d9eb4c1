"""The user's own rules and scenarios."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import covjax
from covjax.cli.app import run

POLICIES = """
[policies]
early = { u = "0.5 * (t < 20)" }
reactive = { u = "0.5 * (I > 0.1)" }
harsh = { u = "0.6 * (t < 5)" }
always = { u = 0.5 }
milder = { beta = "0.8 * beta" }
"""
SCENARIOS = """
[compartments]
S = 0.99
I = 0.01
[parameters]
beta = 0.5
doses = 0
[flows]
infection = { from = "S", to = "I", rate = "beta * S * I", infection = true }
recovery = { from = "I", rate = "0.25 * I" }
vaccination = { from = "S", rate = "doses" }
[policies]
milder = { beta = 0.4 }
"""


def infections(*phases):
    """Under each contact rate until its time."""
    y, start = [0.99, 0.01], 0
    for beta, end in phases:

        def field(_, y, beta=beta):
            return [-beta * y[0] * y[1], (beta * y[0] - 0.25) * y[1]]

        y, start = solve_ivp(field, (start, end), y, rtol=1e-11, atol=1e-13).y[:, -1], end
    return 0.99 - y[0]


@pytest.fixture(scope="module")
def comparison(case, load_text):
    study = load_text(case("lockdown").text + POLICIES)
    return covjax.compare_strategies(study.problem, study.strategies, policies=study.policies)


def test_policies_are_scored_as_scipy_scores_them(comparison):
    scored = comparison.to_dict()["policies"]
    assert scored["early"]["objective"] == pytest.approx(infections((0.25, 20), (0.5, 100)), rel=1e-7)
    assert scored["milder"]["infections"] == pytest.approx(infections((0.4, 100)), rel=1e-7)
    assert {"objective", "burden", "cost", "infections", "feasible"} <= set(scored["always"])


def test_a_rule_on_the_state_slides_along_its_threshold(comparison):
    reactive = comparison.policies["reactive"]
    assert reactive["I"][(reactive.time > 11.1) & (reactive.time < 22.2)] == pytest.approx(0.1, rel=1e-6)
    assert reactive.feasible


def test_only_feasible_policies_are_ranked(comparison):
    assert comparison.verified and comparison.best == "all"
    assert {row.strategy for row in comparison.cost_effectiveness} == {
        "none",
        "all",
        "early",
        "reactive",
        "milder",
    }
    assert "budget u <= allowance: it is missed by 400.0%" in comparison.policies["always"].warnings[0]
    assert "takes u to 0.6, outside its bounds" in comparison.policies["harsh"].warnings[0]
    assert list(comparison.to_pandas().index) == ["none", "all", *comparison.policies]


def test_policies_are_drawn_beside_the_optima(comparison):
    labels = {
        figure: [text.get_text() for text in comparison.plot(figure).legends[0].texts]
        for figure in ("controls", "states")
    }
    assert labels["controls"] == ["all", "early", "reactive", "harsh (not feasible)", "always (not feasible)"]
    assert labels["states"] == ["none", *labels["controls"], "milder"]


def test_scenarios_need_no_optimum(tmp_path, capsys):
    path = tmp_path / "scenarios.toml"
    path.write_text(SCENARIOS + "flood = { doses = 0.02 }")
    assert run(["control", str(path), "--horizon", "30", "--json", "-o", str(tmp_path / "out")]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["verified"] and list(printed["strategies"]) == ["none"]
    assert printed["policies"]["milder"]["infections"] == pytest.approx(infections((0.4, 30)), rel=1e-7)

    assert run(["control", str(path), "--json"]) == 1
    printed = json.loads(capsys.readouterr().out)
    assert (
        not printed["policies"]["flood"]["feasible"]
        and np.min(printed["policies"]["flood"]["states"]["S"]) < 0
    )
    assert any("flood: S becomes negative" in warning for warning in printed["warnings"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a = { bta = 1 }", "policies.a: unknown control or parameter 'bta'. Did you mean 'beta'"),
        ('a = { beta = "J" }', "policies.a: beta: unknown name 'J'"),
        ("a = { S = 1 }", "policies.a: S is a compartment"),
        ("none = { beta = 1 }", "policies.none: a strategy has this name too"),
        ("a = 1", "policies.a: expected a table"),
    ],
)
def test_bad_policies_name_the_place(line, message, load_text):
    with pytest.raises(covjax.InputError, match=message):
        load_text(SCENARIOS + line)


def test_an_event_sets_the_value_that_a_policy_acts_on(load_text):
    study = load_text(f"horizon = 50\nevents.holiday = {{ at = 10, set.beta = '0.8 * beta' }}\n{SCENARIOS}")
    run = covjax.evaluate_policy(study.scoring, {"beta": "0.9 * beta"})
    assert run.infections == pytest.approx(infections((0.45, 10), (0.36, 50)), rel=1e-6)


@pytest.fixture(scope="module")
def distancing(load_text):
    model = load_text(
        SCENARIOS.replace('"beta * S', '"(1 - u) * beta * S').replace("doses = 0", "doses = 0\nu = 0")
    ).model
    return covjax.Problem(model, controls={"u": covjax.Control()}, horizon=365, cost="u")


def test_a_function_of_time_keeps_its_jumps(distancing):
    run = covjax.evaluate_policy(distancing, {"u": lambda t: 0.8 * (12 <= t < 12.1) + t / 3650})
    assert run.cost == pytest.approx(0.08 + 365 / 20, rel=1e-9)
    ramp = covjax.Knots([0, 365], [0.0, 1.0])
    assert covjax.evaluate_policy(distancing, {"u": ramp}).cost == pytest.approx(365 / 2)
    with pytest.raises(covjax.InputError, match="takes the time alone"):
        covjax.evaluate_policy(distancing, {"u": lambda t, x: 0.1})


def test_a_rule_does_not_see_the_policys_own_numbers(distancing):
    run = covjax.evaluate_policy(distancing, {"u": 0.2, "beta": "beta * (1 - u)"})
    assert run.infections == pytest.approx(infections((0.4, 365)), rel=1e-6)
