"""R0 and equilibria where the population has a life of its own: predators, risk groups, births, vaccines."""

import math

import pytest

import covjax

PREDATOR = """
infected = ["I"]
[compartments]
S = 50
I = 1
P = 5
[parameters]
b = 0.02
eaten = 0.05
[equations]
S = "S*(1 - (S + I)/100) - b*S*I - 0.02*S*P"
I = "b*S*I - 0.3*I - eaten*I*P"
P = "0.01*S*P + 0.5*eaten*I*P - 0.6*P"
"""

SATURATING_PREDATOR = """
infected = ["I"]
[compartments]
S = 30
I = 1
P = 5
[parameters]
K = 50
[equations]
S = "S*(1 - (S + I)/K) - 0.02*S*I - S*P/(20 + S)"
I = "0.02*S*I - 0.2*I - I*P/(20 + S)"
P = "0.5*S*P/(20 + S) - 0.25*P"
"""

RISK_GROUPS = """
[compartments]
{} = {}
{} = {}
I = 1e-6
R = {}
[equations]
high = "-0.6*high*I/1000"
low = "-0.1*low*I/1000"
I = "(0.6*high + 0.1*low)*I/1000 - 0.2*I"
R = "0.2*I"
"""

BALANCED = """
[compartments]
S = 990
V = 0
I = 10
R = 0
[parameters]
nu = 0.01
mu = 0.01
v = 0.005
[definitions]
N = "S + V + I + R"
[equations]
S = "nu*N - 0.5*S*I/N - (mu + v)*S"
V = "v*S - mu*V"
I = "0.5*S*I/N - (0.2 + mu)*I"
R = "0.2*I - mu*R"
"""

CAMPAIGN = """
[compartments]
S = 990
I = 10
R = 0
[parameters]
spillover = 0
[equations]
S = "-(0.5*I/1000 + spillover)*S - 0.005*S"
I = "(0.5*I/1000 + spillover)*S - 0.2*I"
R = "0.2*I + 0.005*S"
"""


def test_a_predator_is_not_taken_for_the_recovered(load_text):
    result = covjax.analyze(load_text(PREDATOR).model)
    assert result.disease_free == pytest.approx({"S": 60, "I": 0, "P": 20})
    assert result.r0 == pytest.approx(0.02 * 60 / (0.3 + 0.05 * 20)) and result.verified


def test_an_equilibrium_that_the_predator_invades_is_no_sign_of_persistence(load_text):
    model = load_text(PREDATOR).model
    result = covjax.analyze(model)
    assert [one.state for one in result.endemic] == [pytest.approx({"S": 15, "I": 85 / 3, "P": 0})]
    assert "can persist" not in result.disease_free_stability.verdict.statement
    assert "come in cycles" not in result._repr_html_()
    formulas = covjax.derive_formulas(model, time_limit=300).endemic
    assert any(one["P"].text == "0" and one["S"].evaluate() == pytest.approx(15) for one in formulas)


def test_an_equilibrium_without_the_predator_is_found(load_text):
    endemic = covjax.analyze(load_text(SATURATING_PREDATOR).model).endemic
    assert [one.state for one in endemic] == [
        pytest.approx({"S": 10, "I": 20, "P": 0}),
        pytest.approx({"S": 20, "I": 10, "P": 8}),
    ]
    assert [one.stable for one in endemic] == [True, False]


def test_hosts_that_cycle_have_no_threshold(load_text):
    # Rosenzweig and MacArthur's equilibrium is unstable from K = 60.
    result = covjax.analyze(load_text(SATURATING_PREDATOR).model.replace(K=100))
    assert not result.r0_verified and "unstable even without infection" in result.failures[0]


@pytest.mark.parametrize("groups", [("high", 100, "low", 400), ("low", 400, "high", 100)])
def test_the_immune_go_back_to_each_risk_group_whatever_their_order(load_text, groups):
    model = load_text(RISK_GROUPS.format(*groups, 250)).model
    with pytest.warns(UserWarning, match="R starts with people in it, who may have come from any of"):
        assert covjax.r0(model) == pytest.approx((0.6 * 0.15 + 0.1 * 0.6) / 0.2)
    assert covjax.derive_formulas(model, time_limit=300).r0.evaluate() == pytest.approx(0.75)
    assert not covjax.analyze(load_text(RISK_GROUPS.format(*groups, 0)).model).warnings


def test_indices_of_births_and_deaths_that_are_equal_by_value(load_text):
    # In a population that grows steadily, the susceptible share is nu / (nu + v).
    result = covjax.analyze(load_text(BALANCED).model)
    assert result.r0 == pytest.approx(0.5 / 0.21 * 2 / 3)
    assert [result.sensitivity[name] for name in ("nu", "mu", "v")] == pytest.approx([1 / 3, -1 / 21, -1 / 3])
    levels = result.endemic[0].sensitivity["I"]
    assert math.isnan(levels["nu"]) and math.isnan(levels["mu"]) and levels["v"] < 0


def test_an_outbreak_before_vaccination_takes_hold_is_not_said_to_die_out(load_text):
    result = covjax.analyze(load_text(CAMPAIGN).model, horizon=100)
    assert result.disease_free == pytest.approx({"S": 0, "I": 0, "R": 1000}, abs=1e-9)
    assert any("an outbreak can come first" in warning for warning in result.warnings)
    shown = result._repr_html_()
    assert "at the start, each case causes 2.4" in shown and "small outbreak" not in shown


def test_a_carrying_capacity_has_a_critical_value(load_text):
    text = PREDATOR.replace("P = 5", "P = 0").replace("/100", "/K").replace("b = 0.02", "b = 0.02\nK = 100")
    assert covjax.analyze(load_text(text).model).critical_values["K"] == pytest.approx(0.3 / 0.02)
