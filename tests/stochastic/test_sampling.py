import jax
import numpy as np
import pytest
from scipy import stats

from covjax.stochastic import sampling
from covjax.stochastic.tally import proportion, quantiles

EVEN = (np.arange(200_000) + 0.5) / 200_000
poisson = jax.jit(sampling.poisson)


@pytest.mark.parametrize("mean", [0.0, 1e-3, 0.5, 5.99, 6.0, 12.0, 1e3, 1e9])
def test_poisson_counts_have_scipys_distribution(mean):
    counts = np.sort(poisson(np.full(EVEN.size, mean), EVEN, np.ones(EVEN.size, np.uint64)))
    values = np.unique(counts)
    found = np.searchsorted(counts, values, "right") / EVEN.size
    assert np.abs(found - stats.poisson.cdf(values, mean)).max() < 2e-4
    assert counts.mean() == pytest.approx(mean, abs=1e-4 * (1 + mean**0.5))


def test_a_rare_event_keeps_its_chance():
    counts = poisson(np.full(EVEN.size, 1e-12), EVEN * 2e-12, np.ones(EVEN.size, np.uint64))
    assert np.mean(counts) == pytest.approx(0.5, abs=1e-4)


def test_the_logarithm_is_numpys():
    x = np.geomspace(2.0**-53, 1 - 2.0**-53, 1001)
    np.testing.assert_allclose(jax.jit(sampling.log)(x), np.log(x), rtol=1e-14)


def test_neighbouring_runs_and_draws_are_uniform_and_unrelated():
    draw = jax.jit(
        lambda runs: sampling.uniform(sampling.stream(np.ones(1, np.uint64), runs), np.arange(2)[:, None])
    )
    first, second = np.asarray(draw(np.arange(100_000)))
    for one, other in ((first, second), (first[::2], first[1::2])):
        assert stats.chisquare(np.histogram2d(one, other, 16, [(0, 1)] * 2)[0].ravel()).pvalue > 1e-3


def test_errors_are_the_spread_between_repeats():
    found = quantiles(np.random.default_rng(0).exponential(size=(500, 2000)))
    for estimate in found.values():
        assert estimate.error.mean() == pytest.approx(estimate.value.std(), rel=0.12)
    assert proportion(300, 1000).error == pytest.approx((0.3 * 0.7 / 1000) ** 0.5, rel=0.02)
    assert proportion(0, 1000).error > 0
