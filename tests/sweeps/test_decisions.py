"""With x' = -k*u, burden x and cost u^2/2 over [0, 1], the optimal control is u = mean(k) * (1 - t).

For a policy u = m * (1 - t), the cost is m^2/6 and the burden averted is k*m/3.
"""

import json

import numpy as np
import pytest

import covjax
from covjax.report.blocks import section_of
from covjax.sweeps.decisions import compare_under_uncertainty

STUDY = """
horizon = 1
compartments = { x = 10 }
parameters = { k = 1 }
equations = { x = "-k * u" }
controls = { u = { max = 5 } }
objective = { burden = "x", cost = "u^2 / 2", effect = "burden" }
"""


@pytest.fixture(scope="module")
def decision(load_text):
    return compare_under_uncertainty(load_text(STUDY + "uncertainty = { k = [0, 4] }"), draws=200)


@pytest.mark.slow
def test_the_spread_of_cost_and_effect(decision):
    summary = decision.to_dict()["strategies"]["all"]
    assert summary["cost"] == pytest.approx(dict.fromkeys(["value", "lower", "upper"], 1 / 6), rel=1e-3)
    assert summary["effect"] == pytest.approx({"value": 2 / 3, "lower": 0.1 / 3, "upper": 3.9 / 3}, abs=0.01)
    assert decision.probability_best == pytest.approx({"none": 0.125, "all": 0.875}, abs=0.006)


@pytest.mark.slow
def test_acceptability_and_the_value_of_information(decision):
    prices = np.array([0.1, 0.25, 0.5, 2])
    curves, threshold = decision.acceptability(prices), np.minimum(0.5 / prices, 4)
    np.testing.assert_allclose(curves.probability["all"], 1 - threshold / 4, atol=0.006)
    informed = prices * (16 - threshold**2) / 24 - (4 - threshold) / 24
    np.testing.assert_allclose(
        curves.value_of_information, informed - np.maximum(0, prices * 2 / 3 - 1 / 6), atol=1e-3
    )


@pytest.mark.slow
def test_the_policy_that_is_best_on_average(decision):
    policy = decision.average_policy
    assert policy.verified
    np.testing.assert_allclose(policy["u"], 2 * (1 - policy.time), atol=0.05)
    assert decision.gain.value == pytest.approx(1 / 6, rel=0.01)


@pytest.mark.slow
def test_it_is_described_and_drawn(decision):
    assert "lower than the policy of the best estimate" in section_of(decision).findings[2]
    assert [len(decision.plot(name).axes) for name in ("acceptability", "policy")] == [2, 1]
    assert json.loads(json.dumps(decision.to_dict()))["draws"] == len(decision.to_pandas()) / 2 == 200


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [(STUDY, {}, "nothing is uncertain"), (STUDY, {"draws": 1}, "whole number from 2")],
)
def test_what_is_missing_is_named(load_text, text, options, message):
    with pytest.raises(covjax.InputError, match=message):
        compare_under_uncertainty(load_text(text), **options)


@pytest.mark.slow
def test_a_draw_with_negative_people_is_not_feasible(load_text):
    """The policy for k = 1 takes k / 2 of x, which starts at 1."""
    decision = compare_under_uncertainty(
        load_text(STUDY.replace("x = 10", "x = 1") + "uncertainty.k = [0, 4]")
    )
    assert decision.feasible_share(decision.strategies["all"]) == pytest.approx(0.5, abs=0.01)
