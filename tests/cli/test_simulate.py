import json

import numpy as np
import pandas as pd
import pytest

from covjax.cli.app import run

DECAY = """
assumed = ["k"]
[compartments]
A = 100
[parameters]
k = 0.1
[flows]
loss = { from = "A", rate = "k * A" }
"""
FIT = """
[fit]
data = "levels.csv"
likelihood = "least-squares"
observe = { left = { level = "A" } }
estimate = { k = { min = 0.01, max = 1 } }
"""


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "decay.toml").write_text(DECAY)


def simulated(capsys, *options):
    assert run(["simulate", "decay.toml", "--horizon", "10", "--json", *options]) == 0
    return json.loads(capsys.readouterr().out)


def test_json_and_files_hold_the_closed_form(capsys, tmp_path):
    results = simulated(capsys, "--set", "k=1/5", "--set", "A=50", "--output", "out")
    expected = 50 * np.exp(-0.2 * np.array(results["time"]))
    np.testing.assert_allclose(results["states"]["A"], expected, rtol=1e-6)
    np.testing.assert_allclose(results["totals"]["loss"], 50 - expected, rtol=1e-6)
    np.testing.assert_allclose(pd.read_csv("out/tables/simulate-trajectory.csv")["A"], expected, rtol=1e-6)
    assert json.loads((tmp_path / "out/results.json").read_text())["states"] == results["states"]
    assert results["assumed"] == []
    assert "Set for this run" in (tmp_path / "out/simulate.html").read_text()


def test_the_summary_says_what_is_assumed(capsys):
    assert run(["simulate", "decay.toml", "--horizon", "10"]) == 0
    out = capsys.readouterr().out
    assert "36.79" in out and "assumed, not measured: k" in out


def test_fitted_values_apply_and_set_wins(capsys, tmp_path):
    rows = "".join(f"{day},{100 * np.exp(-0.3 * day):.6f}\n" for day in range(1, 9))
    (tmp_path / "levels.csv").write_text(f"day,left\n{rows}")
    (tmp_path / "decay.toml").write_text(DECAY + FIT)
    run(["fit", "decay.toml", "--json"])
    (tmp_path / "fit.json").write_text(capsys.readouterr().out)
    assert simulated(capsys, "--fitted", "fit.json")["states"]["A"][-1] == pytest.approx(
        100 * np.exp(-3), rel=1e-4
    )
    assert simulated(capsys, "--fitted", "fit.json", "--set", "k=0")["states"]["A"][-1] == 100


def test_a_blow_up_exits_with_1_and_is_still_written(capsys, tmp_path):
    (tmp_path / "up.toml").write_text('horizon = 2\n[compartments]\nx = 1\n[equations]\nx = "x^2"')
    assert run(["simulate", "up.toml", "--output", "out"]) == 1
    assert "blows up" in capsys.readouterr().out
    assert json.loads((tmp_path / "out/results.json").read_text())["states"]["x"][-1] is None
    assert "incomplete or unverified" in (tmp_path / "out/simulate.html").read_text()


def test_a_peak_between_output_times_is_not_misreported(capsys):
    assert run(["simulate", "seiqr"]) == 0
    assert "reaches at least" in capsys.readouterr().out
