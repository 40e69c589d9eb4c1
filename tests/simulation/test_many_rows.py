"""Past 256 rows, stages are summed and interpolated in other ways. Each group here has a closed form."""

import jax
import numpy as np
import pytest

import covjax

GROUPS = 150
DECAY = f"""
[strata]
group = {[f"g{k}" for k in range(GROUPS)]}
[compartments]
X = {{ by = "group", start = 1 }}
[parameters]
rate = {{ by = "group", values = 1 }}
drain = 0
[flows]
decay = {{ from = "X", rate = "rate * X + drain" }}
"""
RATES, TIMES = np.linspace(0.1, 0.5, GROUPS), np.linspace(0, 10, 38)


@pytest.fixture(scope="module")
def model(load_text):
    return load_text(DECAY).model.replace(rate=RATES)


def test_states_and_totals_between_steps(model):
    run = covjax.simulate(model, times=TIMES)
    left = np.exp(-np.outer(TIMES, RATES)).sum(axis=1)
    assert run.verified
    assert run["X"] == pytest.approx(left, rel=1e-8)
    assert run["decay"] == pytest.approx(GROUPS - left, rel=1e-8)


def test_the_time_at_which_a_group_goes_negative(model):
    negative = covjax.simulate(model.replace(drain=0.1), times=TIMES)._solution.negative
    rate = RATES[int(negative.slot)]
    assert negative.found and rate > 0.45
    assert negative.time == pytest.approx(np.log(1 + rate / 0.1) / rate, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "derive"), [("reverse", jax.jacrev), ("forward", jax.jacfwd)])
def test_derivatives_by_a_rate_and_by_time(model, mode, derive):
    def left(scale, end):
        times = end * np.array([0.37, 1.0])
        return covjax.simulate(model.replace(rate=scale * RATES), times=times, differentiation=mode)[
            "X"
        ].sum()

    by_scale, by_end = jax.jit(derive(left, (0, 1)))(1.0, 4.0)
    exponents = np.outer([0.37 * 4, 4], RATES)
    exact = -np.sum(exponents * np.exp(-exponents))
    assert (by_scale, by_end) == pytest.approx((exact, exact / 4), rel=1e-6)
