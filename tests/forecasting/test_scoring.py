"""The hubs' scores and baseline, against their definitions and the European hub's own."""

import numpy as np
import pytest
from scipy import stats

from covjax.fitting.projection import predictive
from covjax.forecasting import scoring
from covjax.forecasting.scoring import LEVELS


def test_the_score_is_the_weighted_sum_of_interval_scores():
    """Equation 1 of Bracher, Ray, Gneiting and Reich (2021)."""
    quantiles = stats.gamma(3, scale=40).ppf(LEVELS)
    for observed in (0.0, 95.0, 130.0, 900.0):
        total = abs(observed - quantiles[11]) / 2
        for alpha, lower, upper in zip(2 * LEVELS[:11], quantiles[:11], quantiles[:11:-1], strict=True):
            penalty = 2 / alpha * (max(lower - observed, 0) + max(observed - upper, 0))
            total += alpha / 2 * (upper - lower + penalty)
        assert scoring.weighted_interval_score(quantiles, np.array(observed)) == pytest.approx(total / 11.5)


def test_bias_and_coverage_follow_the_outcomes_place_among_the_quantiles():
    quantiles, observed = np.tile(100 * LEVELS, (5, 1)), np.array([0.5, 26, 50, 94, 100])
    assert scoring.bias(quantiles, observed) == pytest.approx([1, 0.5, 0, -0.9, -1])
    assert scoring.covered(quantiles, observed, 0.5).tolist() == [False, True, True, False, False]
    assert scoring.covered(quantiles, observed, 0.95).tolist() == [False, True, True, True, False]


def test_the_baseline_of_a_gaussian_walk_widens_as_the_root_of_the_horizon():
    past = 1e4 + np.cumsum(np.random.default_rng(0).normal(0, 10, 5000))
    expected = 10 * np.outer(np.sqrt([1, 2, 3, 4]), stats.norm.ppf(LEVELS))
    assert scoring.flat_baseline(past, 4) - past[-1] == pytest.approx(expected, rel=0.06, abs=0.1)


def test_the_baseline_scores_as_the_hubs_did(shared_data):
    """The hub used the counts of its day. Several countries' final ones give other scores; not Latvia's."""
    from experiments.forecast_hub import daily_cases, hub_scores

    hub = hub_scores().query("country == 'Latvia'")
    weeks = daily_cases("Latvia").set_index("date").cases.resample("W-SAT").sum()
    flat = np.vstack([scoring.flat_baseline(weeks[:origin].to_numpy(), 4) for origin in hub.origin.unique()])
    ours = scoring.weighted_interval_score(flat, hub.observed.to_numpy(float))
    assert ours.mean() == pytest.approx(hub.baseline.mean(), rel=0.005)


def test_weights_go_to_the_component_that_was_right_and_bands_follow_the_errors():
    random = np.random.default_rng(0)
    observed, horizons = np.full(2000, 1e6), np.ones(2000)
    points = observed[:, None] * np.exp(random.normal(0, [0.5, 0.5, 0.5, 0.1], (2000, 4)))
    blend = predictive.calibrate(points, observed, horizons, 1.0, counts=True)
    precision = 1 / np.array([0.5, 0.5, 0.5, 0.1]) ** 2
    assert blend.weights == pytest.approx(precision / precision.sum(), abs=0.03)
    median, scale = predictive.blended(points, blend, 1.0), predictive.log_scale(blend, horizons)
    quantiles = predictive.quantiles(median, scale, median, LEVELS, np.ones(1), counts=True)
    assert 0.93 < scoring.covered(quantiles, observed, 0.95).mean() < 0.995


@pytest.mark.parametrize("mean", [1, 4, 30])
def test_with_a_known_mean_the_quantiles_are_poissons(mean):
    median = np.array([float(mean)])
    (found,) = predictive.quantiles(median, np.zeros(1), median, LEVELS, np.ones(1), counts=True)
    assert found == pytest.approx(stats.poisson(mean).ppf(LEVELS), abs=1)
