"""Arrivals at the rate a + b, of which the data tell only the sum. In the log, that ridge is bent."""

import numpy as np
import pytest

import covjax


def test_draws_stay_on_a_curved_ridge(load_text):
    study = load_text("""
        compartments.X = 0
        parameters = { a = 500, b = 500 }
        flows.arrival = { to = "X", rate = "a + b" }
        [fit]
        likelihood = "poisson"
        starts = 1
        observe.count.new = "arrival"
        estimate = { a = { min = 10, max = 2000 }, b = { min = 10, max = 2000 } }
    """)
    draws = covjax.fit(study, {"day": np.arange(1, 11), "count": np.full(10, 1000)}).draws(1000)
    a, b = np.asarray(draws.a), np.asarray(draws.b)
    assert np.quantile(a + b, [0.025, 0.5, 0.975]) == pytest.approx([980.4, 1000, 1019.6], abs=6)
    # Flat in each log, the share a / (a + b) is flat in the logit, from 0.01 to 0.99.
    assert np.quantile(np.log(a / b), [0.25, 0.75]) == pytest.approx([-2.3, 2.3], abs=1)
