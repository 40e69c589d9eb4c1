"""`covjax forecast` from end to end, on made-up outbreaks and on real ones."""

import csv
import json
import re

import numpy as np
import pytest
from scipy.integrate import odeint

import covjax
from covjax.cli.app import run
from covjax.fitting.projection.reversion import PERSISTENCE

DAYS = np.arange(154)
DATES = np.datetime64("2021-01-03") + DAYS  # from a Sunday
WAVE = np.random.default_rng(0).poisson(np.exp(5 + np.sin(DAYS / 20)))
SIR = """
infected = ["I"]

[compartments]
S = 100000
I = 20
R = 0

[parameters]
beta = 0.3
gamma = 0.25

[flows]
infection = { from = "S", to = "I", rate = "beta * S * I / 100020", infection = true }
recovery = { from = "I", to = "R", rate = "gamma * I" }

[fit]
likelihood = "poisson"

[fit.observe]
cases = { new = "infection" }
ill = { level = "I" }

[fit.estimate]
beta = { min = 0.1, max = 2 }
"""


@pytest.fixture(scope="module")
def outbreak():
    return covjax.load("outbreak").replace({"N": 1e7})


def table(cases):
    return {"date": DATES[: len(cases)], "cases": np.array(cases, float)}


def quantiles(result, origin=None):
    return np.array([row.quantiles for row in result.forecasts if origin in (None, str(row.origin))])


def write(path, cases):
    path.write_text("date,cases\n" + "".join(f"{day},{n}\n" for day, n in zip(DATES, cases, strict=False)))
    return ["--data", str(path), "--set", "N=1e7"]


def test_the_command_gives_a_hubs_quantiles_scores_and_file(tmp_path, capsys):
    options = [
        "--origins",
        "2021-05-08:2021-05-22",
        "--location",
        "ET",
        "--json",
        "-o",
        str(tmp_path / "out"),
    ]
    assert run(["forecast", "outbreak", *write(tmp_path / "cases.csv", WAVE), *options]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["verified"] and printed["levels"][:4] == [0.01, 0.025, 0.05, 0.1]
    rows, weeks = printed["forecasts"], WAVE.reshape(-1, 7).sum(axis=1)
    assert [rows[1][key] for key in ("column", "origin", "horizon", "end")] == [
        "cases",
        "2021-05-08",
        2,
        "2021-05-22",
    ]
    assert [row["observed"] for row in rows[4:8]] == [*weeks[-3:], None]
    assert len(rows) == 12 and all(np.all(np.diff(row["quantiles"]) >= 0) for row in rows)
    assert [(score["horizon"], score["count"]) for score in printed["scores"]] == [
        (1, 3),
        (2, 3),
        (3, 2),
        (4, 1),
        (None, 9),
    ]
    assert printed["scores"][0]["relative"] < 1 and "it blends the model" in printed["method"][1]
    with open(tmp_path / "out/tables/forecast-hubverse.csv") as file:
        lines = list(csv.DictReader(file))
    assert len(lines) == 12 * 23 and (tmp_path / "out/figures/forecast.svg").exists()
    assert lines[23 + 11] == {
        "reference_date": "2021-05-08",
        "target": "wk inc cases",
        "horizon": "2",
        "target_end_date": "2021-05-22",
        "location": "ET",
        "output_type": "quantile",
        "output_type_id": "0.5",
        "value": f"{rows[1]['quantiles'][11]:.0f}",
    }


def test_a_forecast_is_the_same_from_a_file_cut_at_its_origin(outbreak):
    """A dump and a correction follow the gap at the origin, and must not be used to repair it."""
    cases = WAVE.copy()
    cases[117:120], cases[120], cases[121] = 0, 5000, -3000
    whole = covjax.forecast(outbreak, table(cases), origins=("2021-04-24", "2021-05-08"))
    cut = covjax.forecast(outbreak, table(cases[:119]), ahead=2)
    assert cut.scores is None and any("late reports" in text for text in cut.warnings)
    assert quantiles(cut).tolist() == quantiles(whole, "2021-05-01")[:2].tolist()
    assert cut.forecasts[0].baseline.tolist() == whole.forecasts[4].baseline.tolist()


def test_growth_fades_and_a_small_population_turns_it(outbreak):
    rising = table(np.round(1000 * 1.03 ** DAYS[:14]))  # too short for past errors to mix anything in
    vast = covjax.forecast(outbreak.replace({"N": 1e12}), rising)
    # At the growth rate r, an SEIR model has R = (1 + r/sigma) (1 + r/gamma).
    assert vast.effective_r == pytest.approx((1 + 2 * np.log(1.03)) * (1 + 3 * np.log(1.03)), rel=0.02)
    growth = np.diff(np.log(quantiles(vast)[:, 11]))
    assert growth[1:] / growth[:-1] == pytest.approx(PERSISTENCE, abs=0.03)
    small = quantiles(covjax.forecast(outbreak.replace({"N": 2e5}), rising))
    assert small[3, 11] < small[0, 11] / 2 and small.max() <= 2.1e5


@pytest.mark.parametrize(("rate", "highest"), [(0, 3), (0.2, 12)])
def test_counts_near_zero_get_small_whole_quantiles(outbreak, rate, highest):
    result = covjax.forecast(outbreak, table(np.random.default_rng(1).poisson(rate, 70)))
    found = quantiles(result)
    assert result.verified and np.all(found % 1 == 0) and np.all(found[:, 0] == 0)
    assert 1 <= found[0, -1] <= highest


def test_a_fit_that_does_not_converge_is_marked(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("covjax.fitting.optimisation._SCREENING_ITERATIONS", 1)
    monkeypatch.setattr("covjax.fitting.optimisation.MAX_ITERATIONS", 1)
    assert run(["forecast", "outbreak", *write(tmp_path / "cases.csv", WAVE[:21]), "--json"]) == 1
    printed = json.loads(capsys.readouterr().out)
    assert not printed["verified"] and not printed["forecasts"][0]["converged"]
    assert "did not converge" in printed["warnings"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": "6 March"}, "origins: cannot read '6 March'. The table has dates, so write 2021-05-08:"),
        ({"origins": "2021-04-01:2021-03-01"}, "Swap them"),
        ({"origins": "2021-01-05:2021-03-01"}, "Start `origins` later"),
        ({"origins": "2021-05-01:2022-01-01"}, "past the data, which end with 2021-06-05"),
        ({"ahead": 0}, "ahead: give a whole number of weeks"),
        ({"window": 1}, "window: give 2 or more"),
    ],
)
def test_bad_options_are_refused(outbreak, options, message):
    with pytest.raises(covjax.InputError, match=re.escape(message)):
        covjax.forecast(outbreak, table(WAVE), **options)


def test_a_window_is_refused_where_a_rate_is_tied_to_time(outbreak, load_text):
    seasonal = load_text(outbreak.text.replace('"beta * I', '"beta * (1 + 0.1 * cos(t / 58)) * I'))
    with pytest.raises(covjax.InputError, match="infection is tied to fixed times"):
        covjax.forecast(seasonal, table(WAVE))


@pytest.mark.slow
def test_a_model_that_is_right_foresees_the_peak(load_text):
    def field(y, _):
        return [-0.4 * y[0] * y[1] / 100020, 0.4 * y[0] * y[1] / 100020 - 0.25 * y[1]]

    susceptible, ill = odeint(field, [1e5, 20], np.arange(71.0), rtol=1e-10).T
    random, cases = np.random.default_rng(0), -np.diff(susceptible)
    data = {"day": np.arange(1, 43), "cases": random.poisson(cases[:42]), "ill": random.poisson(ill[1:43])}
    result = covjax.forecast(load_text(SIR), data)
    weeks = cases[42:].reshape(4, 7).sum(axis=1)
    assert weeks.argmax() == 0 and weeks[0] > cases[35:42].sum()
    assert [row.end for row in result.forecasts[:4]] == [49, 56, 63, 70]
    assert quantiles(result)[:, 11] == pytest.approx([*weeks, *ill[49::7]], rel=0.05)


@pytest.mark.slow
def test_spare_knots_do_not_change_a_forecast(outbreak):
    """With no window, a run to a later origin has room for more knots."""
    whole = covjax.forecast(outbreak, table(WAVE[:56]), origins="2021-02-06:2021-02-27", window=0)
    cut = covjax.forecast(outbreak, table(WAVE[:35]), window=0)
    assert quantiles(cut).tolist() == quantiles(whole, "2021-02-06").tolist()


@pytest.mark.slow
def test_the_report_and_the_fit_give_the_same_forecast(outbreak, tmp_path):
    data = table(WAVE)
    alone = covjax.forecast(outbreak, data, origins="2021-05-29:2021-06-05")
    report = covjax.write_report(outbreak, tmp_path, data=data, fit_options={"project": 28, "backtest": 1})
    fit = report.parts["fit"]
    assert report.reached and "Forecast of cases" in report.path.read_text()
    assert quantiles(report.parts["forecast"]).tolist() == quantiles(alone, "2021-06-05").tolist()
    assert str(fit.origin) == "2021-04-11" and fit.projection["cases"].time.tolist() == [63, 70, 77, 84]
    assert fit.projection["cases"].median == pytest.approx(quantiles(alone)[4:, 11], abs=0.5)
    assert fit.backtest["cases"].upper.tolist() == [alone.forecasts[0].quantiles[-2]]


@pytest.mark.slow
def test_spain_with_its_silent_weekends_and_a_negative_week_beats_the_ensemble(shared_data):
    from experiments.forecast_hub import hub_scores, score_country

    means = score_country("Spain", hub_scores().query("country == 'Spain'")).mean(numeric_only=True)
    assert means.covjax < means.ensemble and 0.9 <= means.in_95 <= 0.98
