"""A long table fitted by group, and names with groups in estimates, sweeps and stored fits."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import covjax
from covjax import InputError
from covjax.fitting.arguments import resolve
from covjax.fitting.likelihoods import score
from covjax.fitting.observations import read_observations
from covjax.report.blocks import Table, section_of, walk
from covjax.study.fitted import apply_fit
from covjax.sweeps.decisions import _plausible_models

STUDY = Path(__file__).with_name("two_regions.toml")
COUNTS = pd.read_csv(STUDY.with_suffix(".csv"))
SIZES = np.array([100_000, 50_000])
AGES = """
    [strata]
    region = ["north", "south"]
    age = ["0-19", "20+"]
    [compartments]
    S = { by = ["region", "age"], start = 1000 }
    I = { by = ["region", "age"], start = 1 }
    [parameters]
    beta = { by = ["region", "age"], values = [[1, 2], [3, 4]] }
    [flows]
    infection = { from = "S", to = "I", rate = "beta * S * sum(I) / 1e4" }
    [fit.observe]
    cases = { new = "sum(infection, age)", by = { region = "Region" } }
    [fit.estimate]
"""


def daily_cases(beta, seeds, days=80):
    def change(t, y):
        new = beta * y[:2] * y[2:] / SIZES
        return np.append(-new, new - 0.1 * y[2:])

    start = np.append(SIZES - seeds, seeds)
    run = integrate.solve_ivp(change, (0, days), start, "DOP853", np.arange(days + 1), rtol=1e-11, atol=1e-9)
    return -np.diff(run.y[:2])


@pytest.fixture(scope="module")
def study():
    return covjax.load(STUDY)


@pytest.fixture(scope="module")
def fit(study):
    return covjax.fit(study.replace({"gamma": [0.1, 0.1]}))


def test_two_regions_share_beta_and_have_their_own_seeds(fit):
    assert fit.verified
    values = np.array([fit[name].value for name in ("beta", "I[north]", "I[south]")])
    np.testing.assert_allclose(values, [0.3, 10, 40], rtol=0.1)
    observed = COUNTS.pivot(index="region", columns="day", values="cases").to_numpy()
    ((column, k),) = fit.dispersion.items()
    assert column == "cases"

    def loss(x):
        mean = daily_cases(np.exp(x[0]), np.exp(x[1:]))
        return -stats.nbinom.logpmf(observed, k, k / (k + mean)).sum()

    best = optimize.minimize(loss, np.log([0.3, 10, 40]), method="Nelder-Mead", options={"xatol": 1e-5})
    np.testing.assert_allclose(values, np.exp(best.x), rtol=1e-3)


def test_the_section_gives_totals_then_groups(fit):
    section = section_of(fit)
    assert "160 observations of cases in 2 groups" in section.findings[0]
    tables = {block.name: block.columns for block in walk(section.blocks) if isinstance(block, Table)}
    assert tables["groups"]["observed"] == COUNTS.groupby("region").cases.sum().tolist()
    assert len(tables["fitted-cases"]["group"]) == 160
    assert [len(fit.plot(name).axes) for name in ("fit", "groups")] == [1, 2]


def test_a_stored_fit_restores_groups_and_what_was_set(study, fit, tmp_path):
    (tmp_path / "results.json").write_text(json.dumps(fit.to_dict()))
    model = apply_fit(study.replace({"gamma[south]": 0.5}), tmp_path).model
    np.testing.assert_array_equal(model["gamma"], [0.1, 0.1])
    seeds = np.array([fit["I[north]"].value, fit["I[south]"].value])
    np.testing.assert_allclose(model["S"], SIZES - seeds)
    np.testing.assert_allclose(fit.at_end()["I[south]"], fit.end_state["I[south]"])


@pytest.mark.slow
def test_draws_of_a_fit_keep_their_groups(load_text, fit):
    extra = "[controls]\nu = {}\n[objective]\nburden = 'I'\n[uncertainty]\nN = [9e4, 1e5]\n"
    _, models, _ = _plausible_models(load_text(STUDY.read_text() + extra), fit, 2, 0)
    first = jax.tree.map(lambda leaf: leaf[0], models)
    assert first["N[north]"] == first["N[south]"] != models["N"][1, 0]
    np.testing.assert_allclose(first["I"], [10, 40], rtol=0.3)


@pytest.mark.slow
def test_each_group_has_its_own_forecast(study):
    table = COUNTS.assign(date=pd.Timestamp("2024-01-06") + pd.to_timedelta(COUNTS.day, "D"))
    result = covjax.forecast(study, table[table.day <= 56].drop(columns="day"), ahead=2)
    weeks = daily_cases(0.3, np.array([10.0, 40.0]))[:, 56:70].reshape(2, 2, 7).sum(axis=2)
    assert result.verified
    assert [each.column for each in result.forecasts] == ["cases[north]"] * 2 + ["cases[south]"] * 2
    medians = result.to_pandas().query("output_type_id == 0.5")["value"]
    np.testing.assert_allclose(medians, weeks.ravel(), rtol=0.02)


@pytest.mark.slow
def test_the_posterior_by_group_is_near_its_normal_approximation(study):
    pytest.importorskip("blackjax")
    result = covjax.fit(study, samples=300)
    assert result.posterior.converged
    for name in ("beta", "I[north]", "I[south]"):
        sampled, wald = result.posterior.estimates[name], result[name]
        width = wald.upper - wald.lower
        assert [sampled.lower, sampled.upper] == pytest.approx([wald.lower, wald.upper], abs=0.15 * width)


def test_groups_share_one_dispersion(study):
    seen, _ = read_observations(study.fit)
    mean = daily_cases(0.29, np.array([12.0, 40.0])).ravel()

    def loss(log_k):
        return -stats.nbinom.logpmf(seen.values, np.exp(log_k), 1 / (1 + mean / np.exp(log_k))).sum()

    best = optimize.minimize_scalar(loss, bounds=(0, 12), method="bounded")
    found = jax.jit(score)(seen, mean)
    np.testing.assert_allclose(found.log_dispersion, [best.x, best.x], atol=1e-3)


@pytest.mark.parametrize(
    ("entry", "names"),
    [
        ("I = {}", ["I[north]", "I[south]"]),
        ("I = { by = [] }", ["I"]),
        ('"I[20+]" = { by = [] }', ["I[20+]"]),
        ("beta = {}", ["beta[north,0-19]", "beta[north,20+]", "beta[south,0-19]", "beta[south,20+]"]),
        ('beta = { by = "age" }', ["beta[0-19]", "beta[20+]"]),
        ('"beta[20+, south]" = {}', ["beta[south,20+]"]),
    ],
)
def test_what_an_estimate_stands_for(load_text, entry, names):
    assert list(load_text(AGES + entry).fit.estimate) == names


def test_setting_a_name_fixes_its_groups(load_text):
    study = load_text(AGES + 'beta = { by = "age" }\nI = {}\n[uncertainty]\n"beta[north]" = [1, 2]')
    assert list(study.replace({"I[south]": 3, "beta": 1}).fit.estimate) == ["I[north]"]
    assert study.replace({"beta": 1}).uncertainty is None
    assert list(study.replace({"beta[south]": 1}).uncertainty) == ["beta[north]"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (AGES + '"I[west]" = {}', r"estimate.I\[west\]: there is no group 'west'"),
        (AGES + 'I = {}\n"I[20+]" = {}', r"I\[north\] is estimated already"),
        (AGES + "beta = { knots_every = 7 }", "Multiply it by a parameter"),
        (AGES.replace("sum(infection, age)", "infections"), "cases: by: 'infections' does not differ by"),
    ],
)
def test_bad_names_are_refused(load_text, text, message):
    with pytest.raises(InputError, match=message):
        load_text(text)


@pytest.mark.slow
def test_a_lost_estimate_and_a_repeated_term_are_warnings(load_text):
    study = load_text(AGES + "beta = { by = [] }\nI = {}").replace({"beta[north]": 0.5})
    table = {"day": [1, 2, 3, 4], "cases": [5, 6, 8, 9]}
    warnings = " ".join(
        covjax.fit(study, table, observe={"cases": {"new": "infection + t"}}, starts=1).warnings
    )
    assert "beta is no longer estimated" in warnings and "t does not differ by region and age" in warnings


def observed(study, table, **keys):
    _, spec = resolve(study, keys)
    series = read_observations(spec, table)[1].series
    return {name: one.values.tolist() for name, one in zip(spec.observe, series, strict=True)}


def test_rows_are_matched_by_label_and_ages_added_up(load_text):
    study = load_text(AGES)
    ages = ["[0,10)", "[10,20)", "20 and over"]
    rows = [
        (day, region, age, day + 10 * k)
        for day in (1, 2)
        for region in ("South", "NORTH")
        for k, age in enumerate(ages)
    ]
    table = pd.DataFrame(rows, columns=["day", "Region", "Age", "cases"])
    observe = {"cases": {"new": "infection", "by": {"region": "Region", "age": "Age"}, "groups": ["north"]}}
    assert observed(study, table, observe=observe) == {
        "cases[north,0-19]": [12, 14],
        "cases[north,20+]": [21, 22],
    }
    assert observed(study, table, where={"Age": "*"}) == {"cases[north]": [33, 36], "cases[south]": [33, 36]}
    with pytest.raises(InputError, match="no row has the group 'south', though some have 'Sud'"):
        observed(study, table.replace("South", "Sud"))


def test_a_missing_running_total_is_not_added_up_as_zero(load_text):
    ages = ["0-9", "10-19", "20+"]
    rows = [(day, age, 10 * day) for day in range(1, 7) for age in ages if (day, age) != (6, "0-9")]
    table = pd.DataFrame(rows, columns=["day", "age", "cases"])
    observe = {"cases": {"cumulative": "infection", "by": "age"}}
    assert set(observed(load_text(AGES), table, observe=observe, absent="zero")["cases[0-19]"]) == {20}


def test_a_running_total_is_zero_only_before_its_first_row(load_text):
    rows = [(day, "a", 10 * day) for day in range(1, 8)] + [(day, "b", day - 2) for day in (3, 4, 6, 7)]
    table = pd.DataFrame(rows, columns=["day", "district", "cases"])
    keys = {"observe": {"cases": {"cumulative": "infections"}}, "where": {"district": "*"}, "absent": "zero"}
    assert observed(load_text(AGES), table, **keys) == {"cases": [10, 11, 11, 22, 11]}


def test_ages_that_change_partway_through_a_table_are_not_zeros(load_text):
    study, observe = load_text(AGES), {"cases": {"new": "infection", "by": "age"}}
    bands = {1: ["0-19"], 2: ["0-19"], 3: ["0-9", "10-19"], 4: ["0-9", "10-19"]}
    rows = [(day, age, 5) for day, ages in bands.items() for age in [*ages, "20+"]]
    with pytest.raises(InputError, match="'0-9' takes the place of '0-19'"):
        observed(study, pd.DataFrame(rows, columns=["day", "age", "cases"]), observe=observe, absent="zero")
    with_subtotal = pd.DataFrame([*rows[:4], (2, "0-9", 1), (3, "20+", 5)], columns=["day", "age", "cases"])
    assert observed(study, with_subtotal, observe=observe, absent="zero")["cases[0-19]"] == [5, 5, 0]
    line_list = {"onset": [f"2024-03-0{day}" for day, *_ in rows], "age": [age for _, age, _ in rows]}
    assert observed(study, line_list, observe=observe, count=True)["cases[0-19]"] == [1, 1, 2, 2]


def test_a_line_list_is_counted_by_age(load_text):
    days = [f"2024-03-0{day}" for day in (1, 1, 2, 3, 3)]
    table = {"onset": days, "age": [4, 20, 19, 61, 35], "region": ["north"] * 4 + ["south"]}
    observe = {"count": {"new": "infection", "by": ["region", "age"]}}
    found = observed(load_text(AGES), table, observe=observe, count=True)
    assert list(found.values()) == [[1, 1, 0], [1, 0, 1], [0, 0, 0], [0, 0, 1]]


def test_levels_and_counts_by_group_keep_their_columns(study):
    table = {"day": [5, 5, 10, 10], "region": ["north", "south"] * 2, "ill": [1] * 4, "cases": [1] * 4}
    observe = {"ill": {"level": "I", "by": "region"}, "cases": {"new": "infection", "by": "region"}}
    expected = covjax.loss_function(study, table, observe=observe).expected(study.model.replace(beta=0))
    np.testing.assert_allclose(expected["ill[south]"], 20 * np.exp([-0.5, -1]), rtol=1e-6)
    np.testing.assert_array_equal(expected["cases[north]"], [0, 0])


def test_a_sweep_varies_and_measures_groups_and_totals(study):
    vary = {"I": [30, 90], "N[south]": [50_000], "gamma": [0.1], "beta": [0.3]}
    runs = covjax.sweep(study, vary=vary, measures=["total:infection[south]", "total:infection"]).to_pandas()
    expected = np.array([daily_cases(0.3, np.array([seed, seed])).sum(axis=1) for seed in (15.0, 45.0)])
    np.testing.assert_allclose(runs["total:infection[south]"], expected[:, 1], rtol=1e-5)
    np.testing.assert_allclose(runs["total:infection"], expected.sum(axis=1), rtol=1e-5)
