"""A parameter that follows a column of a table."""

import datetime as dt
import json
from pathlib import Path

import numpy as np
import pytest

import covjax
from covjax.cli.app import run
from covjax.core.errors import InputError

DOSES = """
horizon = 30
[compartments]
V = 0
[parameters]
rate = {{ file = "rate.csv"{keys} }}
share = 1
[flows]
dosing = {{ to = "V", rate = "share * rate" }}
"""
FIT = """
[fit]
data = "cases.csv"
observe.cases = {{ new = "dosing" }}
estimate.share = {{}}
{}
"""
OUTBREAK = """
horizon = 40
[compartments]
S = 990
I = 10
R = 0
[parameters]
gamma = 0.2
{}
[flows]
infection = {{ from = "S", to = "I", rate = "(1 - u) * beta * S * I / 1000", infection = true }}
recovery = {{ from = "I", to = "R", rate = "gamma * I" }}
[controls]
u = {{ max = 0.5 }}
[objective]
burden = "I"
cost = "400 * u^2"
"""
NUMBERS, STEPS = "t,rate\n0,1\n10,3\n15,\n20,0\n", ", steps = true"
DAYS = "date,rate\n2024-03-01,1\n2024-03-02,2\n2024-03-03,3\n"


@pytest.fixture
def load(tmp_path):
    def load(table, keys="", fit=None):
        (tmp_path / "rate.csv").write_text(table)
        (tmp_path / "cases.csv").write_text("date,cases\n2024-03-02,5\n2024-03-03,6\n")
        (tmp_path / "study.toml").write_text(
            DOSES.format(keys=keys) + ("" if fit is None else FIT.format(fit))
        )
        return covjax.load(tmp_path / "study.toml")

    return load


@pytest.mark.parametrize("keys, totals", [("", [7.5, 20, 35]), (STEPS, [5, 10, 40])])
def test_the_total_is_the_area_under_the_column(load, keys, totals):
    path = covjax.simulate(load(NUMBERS, keys).model, times=[5, 10, 30])
    np.testing.assert_allclose(path["V"], totals, rtol=1e-8)


@pytest.mark.parametrize(
    "table, keys, fit, times",
    [
        (DAYS, "", None, [1, 2, 3]),
        (DAYS, STEPS, None, [0, 1, 2]),
        (DAYS, STEPS + ", start = 2024-02-28", None, [2, 3, 4]),
        (DAYS, STEPS, "", [0, 1]),
        (DAYS, STEPS, "start = 2024-02-29", [1, 2, 3]),
        ("month,rate\n2023-04,1\n2023-05,2\n", "", None, [15, 45.5]),
        ("month,rate\n2023-04,1\n2023-05,2\n", STEPS, None, [0, 30]),
        ("week,rate\n1,1\n2,2\n", STEPS, "", [0, 7]),
        ("week,rate\n0,1\n4,2\n", "", None, [0, 28]),
        ("t,zone,mm\n1,A,1\n2,A,2\n1,B,3\n", ', column = "mm", where = { zone = "A" }', None, [1, 2]),
    ],
)
def test_rows_stand_at_the_times_of_the_study(load, table, keys, fit, times):
    assert np.asarray(load(table, keys, fit).model["rate"].times).tolist() == times


def test_other_data_keep_the_time_zero_of_the_table(load):
    study = load(DAYS, fit="")
    assert study.fit.start == dt.date(2024, 3, 2) and "Time 0 is 2024-03-02" in study.basis["rate"]
    later = {"date": ["2024-03-05", "2024-03-06"], "cases": [1, 2]}
    assert covjax.loss_function(study, later).time["cases"].tolist() == [4, 5]
    with pytest.raises(InputError, match="would not move with the data"):
        covjax.loss_function(study, start="2024-03-01")
    with pytest.raises(InputError, match="window moves time 0"):
        covjax.loss_function(study, window=2)


@pytest.mark.parametrize(
    "table, keys, cause",
    [
        (NUMBERS, ', column = "rat"', "Did you mean 'rate'"),
        (NUMBERS, ", step = true", "Did you mean 'steps'"),
        (NUMBERS, ", values = 1", "either `values` or a table"),
        ("t,rate,x\n0,,1\n1,,2\n", "", "has no values"),
        ("t,rate\n0,1\n1,-2\n", "", "would run backwards"),
        (DAYS, ", start = 2025-01-01", "before time 0"),
    ],
)
def test_bad_tables(load, table, keys, cause):
    with pytest.raises(InputError, match=rf"parameters\.rate.*{cause}"):
        load(table, keys)


def test_a_copy_of_the_study_finds_its_table(load, tmp_path):
    copy = tmp_path / "elsewhere" / "copy.toml"
    copy.parent.mkdir()
    assert run(["new", str(copy), "--from", str(load(NUMBERS).path)]) == 0
    assert np.asarray(covjax.load(copy).model["rate"].values).tolist() == [1, 3, 0]


@pytest.mark.slow
def test_a_sweep_stops_at_each_step(load):
    runs = covjax.sweep(load(NUMBERS, STEPS), vary={"share": [1, 2]}, measures=["final:V"]).to_pandas()
    np.testing.assert_allclose(runs["final:V"], [40, 80], rtol=1e-7)


@pytest.mark.slow
def test_control_under_steps_equals_control_under_a_switch(tmp_path, capsys):
    (tmp_path / "beta.csv").write_text("t,beta\n0,0.6\n13.3,0.3\n")
    optima = []
    for beta in (
        'beta = { file = "beta.csv", steps = true }',
        '[definitions]\nbeta = "0.6 - 0.3 * (t >= 13.3)"',
    ):
        (tmp_path / "study.toml").write_text(OUTBREAK.format(beta))
        assert run(["control", str(tmp_path / "study.toml"), "--json"]) == 0
        optima.append(json.loads(capsys.readouterr().out)["strategies"]["all"]["objective"])
    assert optima[0] == pytest.approx(optima[1], rel=1e-6)


@pytest.mark.slow
def test_a_forecast_from_a_window_follows_the_table(load):
    study = load("t,rate\n0,10\n56,20\n84,60\n", STEPS, "window = 3")
    weeks = {"week": np.arange(1, 13), "cases": [700] * 8 + [1400] * 4}
    assert covjax.forecast(study, weeks).to_dict()["estimates"]["share"] == pytest.approx(10, rel=1e-3)


@pytest.mark.slow
def test_mobility_drives_a_fitted_rate():
    result = covjax.fit(covjax.load(Path(__file__).parents[1] / "fitting/studies/mobility.toml"))
    assert result.converged and result["beta"].value == pytest.approx(0.3, rel=0.01)
