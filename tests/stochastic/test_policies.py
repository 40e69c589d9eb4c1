"""Optimal, fitted and stratified policies. With linear rates, the runs' mean is the deterministic curve."""

import json

import numpy as np
import pytest
from scipy import stats

import covjax
from covjax.cli.app import run

pytestmark = pytest.mark.slow

BY_AGE = """
horizon = 4
strata = { age = ["young", "old"] }
[compartments]
I = { by = "age", start = [50, 80] }
[parameters]
harm = { by = "age", values = [1, 3] }
[controls]
u = { by = "age", max = 1 }
[flows]
cure = { from = "I", rate = "u * I" }
[objective]
burden = "sum(harm * I)"
cost = "sum(400 * u^2)"
"""
FITTED = """
horizon = 4
[compartments]
I = 1000
[parameters]
gamma = 0.5
[controls]
u = { max = 1 }
[flows]
cure = { from = "I", rate = "(gamma + u) * I" }
[objective]
burden = "I"
[policies]
treat = { u = "0.25 * (t > 2)" }
[fit]
data = "ill.csv"
likelihood = "poisson"
control_from = "end"
observe = { ill = { level = "I" } }
estimate = { gamma = { min = 0.01, max = 1 } }
"""


class Decay(covjax.Model):
    rate: float = 0.25

    def start(self):
        return {"I": 50, "R": 0}

    def flows(self, t, x):
        return {"cure": covjax.Flow("I", "R", self.rate * t * x.I)}


def command(capsys, *words):
    assert run([*map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_runs_follow_the_optimum_of_each_group(load_text, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    study = load_text(BY_AGE)
    best = covjax.optimal_control(study.problem)
    found = command(capsys, "stochastic", study.path, "--strategy", "all", "--runs", 2000)
    for group in ("I[young]", "I[old]"):
        expected = best[group][-1]
        assert expected < 0.8 * best[group][0]
        assert found["deterministic"][group][-1] == pytest.approx(expected, rel=1e-5)
        assert abs(found["mean"][group][-1] - expected) < 4 * found["mean_error"][group][-1]


def test_a_policy_starts_where_the_fitted_data_end(load_text, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    study = load_text(FITTED)
    rows = [f"{day},{round(1000 * np.exp(-0.1 * day))}" for day in range(1, 7)]
    study.path.with_name("ill.csv").write_text("\n".join(["day,ill", *rows]))
    command(capsys, "fit", study.path, "--output", "fit")
    found = command(capsys, "stochastic", study.path, "--fitted", "fit", "--strategy", "treat")
    expected = 1000 * np.exp(-0.1 * 10 - 0.25 * 4)
    assert found["time"][-1] == 10
    assert "The plan begins at t = 6" in found["warnings"][-1]
    assert found["deterministic"]["I"][-1] == pytest.approx(expected, rel=2e-3)
    assert abs(found["mean"]["I"][-1] - expected) < 4 * found["mean_error"]["I"][-1]
    changed = command(capsys, "simulate", study.path, "--fitted", "fit", "--set", "gamma=0.2")
    assert "rewrites the fitted past" in changed["warnings"][-1]
    assert run(["simulate", str(study.path)]) == 0
    assert "not estimates" in capsys.readouterr().out


def test_a_python_model(agrees):
    result = covjax.simulate_stochastic(Decay(), horizon=4, runs=2000)
    assert agrees(result.mean["I"], 50 * np.exp(-(result.time**2) / 8))[10:].all()


@pytest.mark.parametrize("method", ["exact", "leap"])
def test_a_limit_that_holds_only_briefly(load_text, agrees, method):
    study = load_text('horizon = 100\ncompartments.I = 5\nflows.cure = { from = "I", rate = "I / 50" }')
    limit = "I <= where(30.2 < t < 30.7, 2, 100)"
    result = covjax.simulate_stochastic(study, runs=4000, method=method, limits=[limit])
    assert agrees(result.limits[limit], stats.binom.sf(2, 5, np.exp(-30.2 / 50)))


def test_an_earlier_result_keeps_its_rule_and_leaves_the_baselines(load_text):
    study = load_text(BY_AGE + 'limits = ["40 <= I", "sum(u) <= 1"]')
    ruled = covjax.evaluate_policy(study.problem, {"u": "I > 60"})
    result = covjax.simulate_stochastic(study, runs=50, policy=ruled)
    assert result.paths("I")[-1].tolist() == [110] * 50
    assert {text: chance.value for text, chance in result.limits.items()} == {"40 <= I": 0, "sum(u) <= 1": 0}
    planned = covjax.evaluate_policy(study.problem, {"u[old]": 0.5})
    result = covjax.simulate_stochastic(study.replace({"u": 0.25}), runs=50, policy=planned)
    assert result.deterministic["I"][-1] == pytest.approx(50 * np.exp(-1) + 80 * np.exp(-2))
