"""Counts, several series and knots, on made-up outbreaks."""

import numpy as np
import pytest
from scipy import optimize, stats

import covjax

TOWN = """
infected = ["I"]

[compartments]
S = 99980
I = 20
R = 0

[parameters]
beta = 0.6
gamma = 0.25
reported = 0.5

[flows]
infection = { from = "S", to = "I", rate = "beta * S * I / (S + I + R)", infection = true }
recovery = { from = "I", to = "R", rate = "gamma * I" }
"""
TIMES = np.cumsum(np.resize([1.0, 2.0, 4.0], 30))


@pytest.fixture(scope="module")
def town(load_text):
    return load_text(TOWN)


def noisy(mean, dispersion, random):
    return random.negative_binomial(dispersion, dispersion / (dispersion + mean))


@pytest.mark.parametrize("likelihood", ["negative-binomial", pytest.param("poisson", marks=pytest.mark.slow)])
def test_two_series_at_uneven_times_match_scipy(town, sir, likelihood):
    def means(beta, reported, seed):
        susceptible, infected, _ = sir(beta, 0.25, TIMES, seed, 99980 + seed)
        return reported * -np.diff(susceptible), 0.05 * infected

    random = np.random.default_rng(1)
    cases, beds = (noisy(mean, k, random) for mean, k in zip(means(0.5, 0.3, 30), (8, 30), strict=True))
    result = covjax.fit(
        town,
        {"time": TIMES, "total": np.cumsum([7, *cases]), "beds": beds},
        observe={"total": {"cumulative": "reported * infection"}, "beds": {"level": "0.05 * I"}},
        estimate={"beta": (0.1, 2), "reported": (0, 1), "I": (1, 1000)},
        likelihood=likelihood,
    )

    def loss(logs):
        total = 0
        for counts, mean, k in zip((cases, beds), means(*np.exp(logs[:3])), np.exp(logs[3:]), strict=True):
            law = stats.poisson(mean) if likelihood == "poisson" else stats.nbinom(k, k / (k + mean))
            total -= law.logpmf(counts).sum()
        return total

    start = np.log([0.5, 0.3, 30, 8, 30])
    peer = optimize.minimize(loss, start, bounds=[(x - 1.5, x + 1.5) for x in start], tol=1e-11)
    found = [*(one.value for one in result.estimates.values()), *result.dispersion.values()]
    assert result.converged
    assert result.loss == pytest.approx(peer.fun, rel=1e-7)
    assert found == pytest.approx(np.exp(peer.x[: len(found)]), rel=2e-3)
    assert any("as Poisson counts would" in text for text in result.warnings) == (likelihood == "poisson")


@pytest.fixture(scope="module")
def lockdown(town, sir):
    """Transmission halves between days 20 and 30."""
    days = np.arange(0.0, 71)
    truth = covjax.Knots([0, 20, 30], [0.45, 0.45, 0.22], log=True)
    mean = -np.diff(
        sir(lambda t: np.exp(np.interp(t, [0, 20, 30], np.log(truth.values))), 0.25, days, 20, 1e5)[0]
    )
    cases = noisy(mean, 50, np.random.default_rng(2))

    def fit(cases=cases, knots=None, **options):
        estimate = {"beta": {"min": 0.01, "max": 3, "knots_every": 10, **(knots or {})}}
        observe = {"cases": {"new": "infection"}}
        return covjax.fit(
            town, {"t": days[1:], "cases": cases}, observe=observe, estimate=estimate, **options
        )

    return fit, cases, truth


def test_knots_follow_a_lockdown(lockdown):
    fit, _, truth = lockdown
    result = fit()
    beta = result["beta"]
    assert result.converged and not result.warnings
    assert beta.time.tolist() == list(range(0, 71, 10))
    assert beta.value == pytest.approx(np.asarray(truth(beta.time)), rel=0.12)
    assert result.r0 == pytest.approx(beta.value[0] / 0.25)
    assert isinstance(result.model.beta, covjax.Knots) and result.at_end().beta == pytest.approx(
        beta.value[-1]
    )
    assert 0.9 <= result.fitted["cases"].coverage <= 1


def test_a_strong_penalty_leaves_one_parameter_and_a_worse_aic(lockdown):
    fit, *_ = lockdown
    flat, free = fit(knots={"roughness": 1e-5}), fit()
    assert flat.effective_parameters == pytest.approx(2, abs=0.01)  # the level and the dispersion
    assert np.ptp(flat["beta"].value) < 1e-4
    assert flat.aic > free.aic + 50
    assert any("come in runs" in warning for warning in flat.warnings)


def test_a_backtest_never_sees_the_week_that_it_forecasts(lockdown):
    fit, cases, _ = lockdown
    test = fit(backtest=3).backtest["cases"]
    weeks = cases.reshape(-1, 7).sum(axis=1)
    assert test.observed.tolist() == weeks[-3:].tolist() and test.naive.tolist() == weeks[-4:-1].tolist()
    assert test.naive_error == pytest.approx(np.mean(np.abs(np.diff(weeks)[-3:])))
    assert test.mean == pytest.approx(test.observed, rel=0.35)
    altered = fit(np.append(cases[:-7], 5 * cases[-7:]), backtest=3).backtest["cases"]
    assert altered.mean == pytest.approx(test.mean, rel=1e-9)


@pytest.mark.slow
def test_a_projection_continues_the_fit_and_widens(lockdown, sir):
    fit, _, truth = lockdown
    ahead = fit(project=20).projection["cases"]
    rate = np.log(truth.values)
    future = -np.diff(
        sir(lambda t: np.exp(np.interp(t, [0, 20, 30], rate)), 0.25, np.arange(70, 91), 20, 1e5)[0]
    )
    assert ahead.time.tolist() == list(range(71, 91))
    assert np.all((ahead.lower <= future) & (future <= ahead.upper))
    assert ahead.median[0] == pytest.approx(future[0], rel=0.25)
    assert ahead.upper[-1] / ahead.median[-1] > 2 * ahead.upper[0] / ahead.median[0]


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["negative-binomial", "poisson", "least-squares"])
def test_intervals_cover_the_truth(likelihood):
    from benchmarks.fitting_coverage import coverage

    for name, share in coverage(likelihood).items():
        assert 0.90 <= share <= 0.99, name
