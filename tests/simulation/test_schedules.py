"""Events that share an instant, fall on the horizon, or are moved by others. Values are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covjax

DELIVERIES = """
[compartments]
A = 0
B = 0
[parameters]
first = 20
second = 20
[flows]
use_a = { from = "A", rate = "0.1 * A" }
use_b = { from = "B", rate = "0.2 * B" }
[events]
to_a = { at = "first", to = "A", amount = 100 }
to_b = { at = "second", to = "B", amount = 100 }
"""

ROUNDS = """
horizon = 100
[compartments]
S = 1e5
V = 0
[parameters]
gap = 20
next = 10
[flows]
deaths = {{ from = "S", rate = "S / 1e4" }}
[events]
{}
"""


@pytest.mark.parametrize("first", [20.0, 30.0])
def test_each_date_has_its_own_gradient(load_text, first):
    """The dates are equal, or one is the horizon."""
    model = load_text(DELIVERIES).model

    def stocks(dates):
        moved = model.replace(first=dates[0], second=dates[1])
        run = covjax.simulate(moved, horizon=30, differentiation="forward")
        return jnp.stack([run["A"][-1], run["B"][-1]])

    right = np.diag([10 * np.exp(-0.1 * (30 - first)), 20 * np.exp(-2)])
    assert np.asarray(jax.jacfwd(stocks)(jnp.array([first, 20.0]))) == pytest.approx(right, abs=1e-6)


def doses(study):
    """By each solver."""
    chance = covjax.simulate_stochastic(study.model, horizon=100, runs=2, measures=["final:V"])
    return [
        float(covjax.simulate(study.model, horizon=100)["V"][-1]),
        *covjax.sweep(study, vary={"gap": [20]}, measures="final:V")["final:V"],
        *chance["final:V"],
    ]


def test_a_shorter_gap_does_not_make_up_past_rounds(load_text):
    events = """
    round = { at = 10, every = "gap", from = "S", to = "V", amount = 1 }
    review = { at = 45, set = { gap = 5 } }
    """
    days = [10, 30, *range(45, 101, 5)]
    assert doses(load_text(ROUNDS.format(events))) == pytest.approx([len(days)] * 4)


def test_a_round_that_an_event_puts_on_the_horizon_happens(load_text):
    event = 'round = { at = "next", from = "S", to = "V", amount = 1, set = { next = "next + 10" } }'
    assert doses(load_text(ROUNDS.format(event))) == pytest.approx([10] * 4)


def test_equal_times_in_an_array_each_fire():
    class Stock(covjax.Model):
        def start(self):
            return {"V": 1.0}

        def flows(self, t, x):
            return {"use": covjax.Flow("V", None, 0 * x.V)}

        def events(self, t, x):
            return {"delivery": covjax.Event(at=jnp.array([3.0, 3.0, 5.0]), target="V", amount=1)}

    assert float(covjax.simulate(Stock(), horizon=10)["V"][-1]) == pytest.approx(4)
