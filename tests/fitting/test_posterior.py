import jax
import numpy as np
import pytest
from scipy import stats

import covjax
from covjax.fitting.priors import Prior


@pytest.mark.parametrize(
    ("given", "law"),
    [
        ({"normal": [0.3, 2]}, stats.norm(0.3, 2)),
        ({"lognormal": [0.5, 0.3]}, stats.lognorm(0.3, scale=0.5)),
        ({"gamma": [3, 2]}, stats.gamma(3, scale=0.5)),
        ({"beta": [2, 5]}, stats.beta(2, 5)),
        ("uniform", stats.uniform()),
    ],
)
def test_priors_match_scipy_up_to_a_constant(given, law):
    values = np.array([0.1, 0.4, 0.9])
    ours = jax.jit(Prior.read(given, 0, 1).log_density)(values)
    assert np.diff(ours) == pytest.approx(np.diff(law.logpdf(values)))


@pytest.mark.slow
def test_the_posterior_of_a_poisson_rate_is_the_conjugate_gamma(load_text):
    pytest.importorskip("blackjax")
    study = load_text(
        '[compartments]\nC = 0\n[parameters]\nrate = 1\n[flows]\narrival = { to = "C", rate = "rate" }'
    )
    counts = [2, 0, 3, 1, 4]
    result = covjax.fit(
        study,
        {"day": [1, 2, 3, 4, 5], "cases": counts},
        observe={"cases": {"new": "arrival"}},
        estimate={"rate": {"min": 1e-3, "max": 100, "prior": {"gamma": [3, 4]}}},
        likelihood="poisson",
        samples=3000,
    )
    exact = stats.gamma(3 + sum(counts), scale=1 / (4 + len(counts)))
    posterior = result.posterior
    rate = posterior.estimates["rate"]
    assert result["rate"].value == pytest.approx(2, rel=1e-4)
    assert posterior.converged and posterior.r_hat["rate"] < 1.01 and posterior.ess["rate"] > 2000
    assert [rate.lower, rate.value, rate.upper] == pytest.approx(exact.ppf([0.025, 0.5, 0.975]), rel=0.04)
    assert np.mean(result.draws(4000).rate) == pytest.approx(exact.mean(), rel=0.02)
    assert "R-hat" in result._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["uniform", {"normal": [1, 0.5]}])
def test_chains_start_at_each_mode_that_the_prior_allows(load_text, prior):
    """The rate is the square of a value that may have either sign. The search starts at the negative root."""
    pytest.importorskip("blackjax")
    study = load_text(
        '[compartments]\nC = 0\n[parameters]\nroot = -3\n[flows]\narrival = { to = "C", rate = "100*root^2" }'
    )
    result = covjax.fit(
        study,
        {"day": [1, 2, 3], "cases": [890, 900, 910]},
        observe={"cases": {"new": "arrival"}},
        estimate={"root": {"min": -5, "max": 5, "prior": prior}},
        likelihood="poisson",
        samples=1500,
    )
    root = result.posterior.estimates["root"]
    assert result.verified == (prior != "uniform")
    assert (root.lower, root.upper) == pytest.approx((-3 if prior == "uniform" else 3, 3), abs=0.08)
