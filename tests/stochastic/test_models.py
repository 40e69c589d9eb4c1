"""Rates that vary, events, strata, reservoirs and policies, each against a closed form."""

import numpy as np
import pytest
from scipy import integrate, stats

import covjax
from covjax.analysis.system import System
from covjax.analysis.threshold.branching import outbreak_probability

slow = pytest.mark.slow
METHODS = pytest.mark.parametrize("method", ["exact", "leap"])

VARYING = """
horizon = 10
[compartments]
I = 1
A = 0
S = 25
V = 0
X = 1
Y = 0
[parameters]
due = 1e9
[flows]
birth = { to = "I", rate = "(0.3 + 0.3 * sin(2 * t)) * I", infection = true }
death = { from = "I", rate = "0.2 * I" }
arrival = { to = "A", rate = "100 * (mod(t, 3.01) < 0.01) + 500 * exp(-((t - 7.35) / 0.002)^2)" }
leaving = { from = "X", rate = "X" }
[events]
campaign = { at = 2, every = 5, from = "S", to = "V", amount = "0.1 * S" }
alarm = { when = "X < 1", set = { due = "t + 0.777" } }
response = { when = "t > due", set = { Y = "Y + 1" } }
"""


@slow
@METHODS
def test_seasons_pulses_and_events(load_text, agrees, method):
    measures = ["final:A", "total:campaign", "total:X", "total:Y", "peak_time:Y"]
    result = covjax.simulate_stochastic(
        load_text(VARYING), runs=8000, method=method, measures=measures, limits=["A <= 7"]
    )
    assert result.verified

    def log_mean(t):
        return 0.1 * t + 0.15 * (1 - np.cos(2 * t))

    # Kendall's birth-death process with rates that vary.
    dying = integrate.quad(lambda t: 0.2 * np.exp(-log_mean(t)), 0, 10)[0]
    assert agrees(result.mean["I"], np.exp(log_mean(result.time)))[5:].all()
    assert agrees(result.extinction_probability, dying / (1 + dying))
    arrivals = 4 + np.sqrt(np.pi)
    assert agrees(result.summary["all"]["final:A"]["mean"], arrivals)
    assert agrees(result.limits["A <= 7"], stats.poisson.sf(7, arrivals))
    vaccinated, day = result.paths("V"), np.searchsorted(result.time, 2)
    assert not vaccinated[day - 1].any() and set(vaccinated[day]) == {2, 3}
    assert np.all(vaccinated + result.paths("S") == 25)
    assert agrees(result.summary["all"]["total:campaign"]["mean"], 25 * (1 - 0.9**2))
    if method == "exact":
        left, responded = result["total:X"], result["total:Y"] > 0
        assert stats.kstest(left, "expon").pvalue > 1e-3
        np.testing.assert_allclose(result["peak_time:Y"][responded], left[responded] + 0.777, atol=1e-6)


TWO_GROUPS = """
horizon = 100
[strata]
age = ["young", "old"]
[compartments]
S = { by = "age", start = "N - I" }
I = { by = "age", start = "seed" }
R = { by = "age", start = 0 }
[parameters]
N = 1500
seed = { by = "age", values = [0, 1] }
C = { by = ["age", "age"], values = [[0.6, 0.1], [0.3, 0.2]] }
[flows]
infection = { from = "S", to = "I", rate = "(C @ (I / N)) * S", infection = true }
recovery = { from = "I", to = "R", rate = "0.25 * I" }
"""


@slow
@METHODS
def test_the_runs_confirm_the_branching_process_of_two_groups(load_text, agrees, method):
    study, q = load_text(TWO_GROUPS).replace({"N": 1e4}, horizon=50), np.zeros(2)
    for _ in range(500):
        q = 0.25 / (0.25 + (1 - q) @ np.array([[0.6, 0.1], [0.3, 0.2]]))
    assert outbreak_probability(study.model, System.of(study.model), False)[0] == pytest.approx(
        1 - q[1], rel=1e-3
    )
    result = covjax.simulate_stochastic(
        study, runs=600, method=method, major=100, measures='total:recovery["old"]'
    )
    assert agrees(result.outbreak_probability, 1 - q[1])
    assert np.array_equal(result['total:recovery["old"]'], result.paths("R[old]")[-1])
    assert np.all(sum(result.paths(name) for name in "SIR") == 2e4)


RESERVOIR = """
horizon = 30
infected = ["I", "W"]
not_people = ["W"]
[compartments]
S = 999999
I = 1
W = 0
[flows]
infection = { from = "S", to = "I", rate = "0.5 * W * S / 1e6", infection = true }
recovery = { from = "I", rate = "0.5 * I" }
shedding = { to = "W", rate = "4 * I" }
decay = { from = "W", rate = "2 * W" }
"""


@slow
@METHODS
def test_a_reservoir_stays_continuous(load_text, agrees, method):
    # A case's offspring are Poisson in all that it sheds, so they are geometric, as in an SIR model.
    study = load_text(RESERVOIR).replace(horizon=16)
    assert outbreak_probability(study.model, System.of(study.model), False)[0] == pytest.approx(0.5, rel=1e-5)
    result = covjax.simulate_stochastic(study, runs=4000, method=method, major=20)
    assert agrees(result.mean["W"], result.deterministic["W"])[10:].all()
    assert np.any(result.paths("W") % 1) and not np.any(result.paths("I") % 1)
    assert result.outbreak_probability.value == pytest.approx(0.5, abs=0.05)


TREATMENT = """
horizon = 4
[compartments]
I = 50
[controls]
u = { max = 1 }
[flows]
cure = { from = "I", rate = "u * I" }
[objective]
burden = "I"
cost = "100 * u^2"
limits = ["I >= 0"]
"""


@slow
def test_runs_follow_a_schedule_or_a_rule(load_text, agrees):
    study = load_text(TREATMENT)
    schedule = covjax.evaluate_policy(study.problem, {"u": lambda t: t / 8})
    result = covjax.simulate_stochastic(study, runs=2000, policy=schedule)
    assert result.deterministic["I"][-1] == pytest.approx(50 / np.e, rel=1e-4)
    assert agrees(result.mean["I"], 50 * np.exp(-(result.time**2) / 16))[10:].all()
    assert result.limits["I >= 0"].value == 0
    ruled = covjax.simulate_stochastic(study, runs=500, policy={"u": "I > 30"})
    assert set(ruled.paths("I")[-1]) == {30}


@pytest.mark.parametrize(
    ("values", "expected"), [({}, 0.5), ({"I": 3}, 0.875), ({"beta": 0.2}, 0), ({"I": 0}, 0)]
)
def test_the_branching_process_of_sir(sir, values, expected):
    model = sir.model.replace(values)
    assert outbreak_probability(model, System.of(model), False) == (pytest.approx(expected, abs=1e-9), "")


def test_fractions_have_no_outbreak_probability(sir):
    model = sir.model.replace(N=1, I=0.01)
    chance, note = outbreak_probability(model, System.of(model), False)
    assert chance is None and "fractions" in note
