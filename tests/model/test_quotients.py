"""A jump that falls on an exact quotient. As a product with a reciprocal, 49/49 is below 1."""

import jax
import numpy as np
import pytest

import covjax
from covjax.model.quotients import exact_quotient

RATES = {
    "floor(n/49)": 1,
    "floor(part)": 1,
    "ceil(525/75)": 7,
    "mod(n, 49)": 0,
    "k/10 <= 0.3": 1,
    "p >= 3/10": 1,
    "where(n/49 - 1, 5, 2)": 2,
    "sum(floor(sizes/49))": 3,
}


@pytest.mark.parametrize("padding", [1, 260])
def test_simulations_and_sweeps_jump_on_the_quotient(load_text, padding):
    starts = "".join(f"X{k} = 0\n" for k in range(len(RATES)))
    flows = "".join(f'in{k} = {{ to = "X{k}", rate = "{rate}" }}\n' for k, rate in enumerate(RATES))
    model = load_text(
        '[strata]\nage = ["young", "old"]\n'
        '[parameters]\nn = 49\nk = 3\np = 0.3\nsizes = { by = "age", values = [49, 98] }\n'
        '[definitions]\nwhole = "n/49"\npart = "2*whole - 1"\n'
        f'[compartments]\nY = "floor(n/49)"\n{starts}[flows]\n{flows}'
        f'idle = {{ from = "Y", rate = "{" + ".join(["0*Y"] * padding)}" }}\n'
    ).model
    expected = {"Y": 1} | {f"X{k}": value for k, value in enumerate(RATES.values())}
    run = covjax.simulate(model, horizon=1)
    assert {name: run[name][-1] for name in expected} == pytest.approx(expected)
    measures = [f"final:{name}" for name in expected]
    swept = covjax.sweep(model, vary={"n": [49, 49], "k": [3, 3]}, horizon=1, measures=measures)
    assert {name: swept[f"final:{name}"][0] for name in expected} == pytest.approx(expected)


def test_a_stochastic_rule_limit_and_event_see_a_full_ward(load_text, monkeypatch):
    monkeypatch.setattr("covjax.core.literals.MANY", 1)  # with few, XLA happens to keep these divisions
    model = load_text("""
        [parameters]
        u = 0
        [compartments]
        W = 49
        H = 0
        X = 0
        Y = 0
        [definitions]
        occupancy = "H / 49"
        [flows]
        admission = { from = "W", to = "H", rate = "10 * W" }
        alarm = { to = "X", rate = "100 * u" }
        [events]
        delivery = { at = 4, to = "Y", amount = "floor(H/49)" }
    """).model
    options = {"limits": ["occupancy < 1"], "policy": {"u": "occupancy >= 1"}}
    runs = covjax.simulate_stochastic(model, runs=8, horizon=5, measures=["final:X", "final:Y"], **options)
    assert (
        runs["broke:occupancy < 1"].all() and (runs["final:X"] > 200).all() and (runs["final:Y"] == 1).all()
    )


def test_values_and_derivatives_are_those_of_a_division():
    dividends = np.append(np.arange(200.0), [np.nan, np.inf, -np.inf])
    for divisor in (49.0, 0.1, 0.0, np.inf, np.nan):
        with np.errstate(all="ignore"):
            expected = dividends / divisor
        np.testing.assert_array_equal(jax.jit(exact_quotient)(dividends, divisor), expected)
        np.testing.assert_array_equal(
            jax.jit(jax.vmap(exact_quotient, (0, None)))(dividends, divisor), expected
        )
    hessian = jax.hessian(lambda x: exact_quotient(*x))(np.array([3.0, 2.0]))
    np.testing.assert_allclose(hessian, [[0, -1 / 4], [-1 / 4, 6 / 8]])
