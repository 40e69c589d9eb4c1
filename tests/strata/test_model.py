"""Models with strata, from a file and from Python, against equations written out in NumPy."""

import json
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import covjax
from covjax import Flow, InputError
from covjax.model import dynamics
from covjax.model.evaluator import values_over
from covjax.model.expression import Expression
from covjax.report.blocks import Chart, Table, section_of, walk
from covjax.report.document import context_of

STUDY = """
    horizon = 100
    [strata]
    age = ["0-19", "20-59", "60+"]
    region = ["A", "B"]
    [compartments]
    S = { by = ["region", "age"], start = "N - I" }
    I = { by = ["region", "age"], start = "1e-5 * N" }
    R = { by = "age" }
    [parameters]
    share = { by = "age", values = [0.5, 0.45, 0.05] }
    size = { by = "region", values = [1e6, 2e5] }
    C = { by = ["age", "age"], values = [[8, 4, 0.2], [3, 6, 0.4], [2, 3, 2]] }
    M = { by = ["region", "region"], values = [[9, 0.01], [0.02, 9]] }
    width = { by = "age", values = [730, 1460, 1] }
    beta = 0.03
    [definitions]
    N = "size * share"
    [flows]
    infection = { from = "S", to = "I", rate = "beta * (C @ (I / N)) * S" }
    recovery = { from = "I", to = "R", rate = "I / 5" }
    ageing = { from = "S", to = "S", along = "age", rate = "S / width" }
    travel = { from = "I", to = "I", between = "region", rate = "M * I" }
    births = { to = "S[0-19]", rate = "1e-4 * N" }
"""
EVENT = """
    [events]
    seed = { at = 5, from = 'S["B"]', to = 'I["B"]', amount = "100 * share" }
"""
C = np.array([[8, 4, 0.2], [3, 6, 0.4], [2, 3, 2]])
N = np.outer([1e6, 2e5], [0.5, 0.45, 0.05])
START = np.concatenate([(N - 1e-5 * N).ravel(), 1e-5 * N.ravel(), np.zeros(3)])


def change(t, y):
    """One person's group at a time."""
    S, I = y[:6].reshape(2, 3), y[6:12].reshape(2, 3)
    dS, dI, dR = np.zeros((2, 3)), np.zeros((2, 3)), np.zeros(3)
    for region, age in np.ndindex(2, 3):
        new = 0.03 * S[region, age] * sum(C[age, k] * I[region, k] / N[region, k] for k in range(3))
        leaving = (0.01, 0.02)[region] * I[region, age]
        dS[region, age] -= new
        dI[region, age] += new - I[region, age] / 5 - leaving
        dI[1 - region, age] += leaving
        dR[age] += I[region, age] / 5
        dS[region, 0] += 1e-4 * N[region, age]
        if age < 2:
            dS[region, age : age + 2] += np.array([-1, 1]) * S[region, age] / (730, 1460)[age]
    return np.concatenate([dS.ravel(), dI.ravel(), dR])


class Regions(covjax.Model):
    beta: float = 0.03
    infected = ("I",)
    strata: ClassVar = {"region": ["A", "B"], "age": ["0-19", "20-59", "60+"]}

    def start(self):
        return {"S": N - 1e-5 * N, "I": 1e-5 * N, "R": np.zeros(3)}

    def flows(self, t, x):
        travel = x.I[..., None] * jnp.array([[9, 0.01], [0.02, 9]])[:, None, :]
        return {
            "infection": Flow("S", "I", self.beta * (x.I / N) @ C.T * x.S, infection=True),
            "recovery": Flow("I", "R", x.I / 5),
            "ageing": Flow("S", "S", x.S / jnp.array([730, 1460, 1]), along="age"),
            "travel": Flow("I", "I", travel, between="region"),
            "births": Flow(None, "S[0-19]", 1e-4 * N.sum(axis=1)),
        }


def solved(start, begin, end):
    return integrate.solve_ivp(change, (begin, end), start, "DOP853", rtol=1e-11, atol=1e-9).y[:, -1]


def last_state(run, model):
    states = run.states
    return np.array([states[name][-1] for name in dynamics.structure(model).compartments])


@pytest.fixture(scope="module")
def study(load_text):
    return load_text(STUDY + EVENT)


@pytest.fixture(scope="module")
def run(study):
    return covjax.simulate(study.model, horizon=100)


def test_a_file_with_contacts_ageing_travel_and_an_event(study, run):
    seeded = solved(START, 0, 5)
    seeded[[3, 4, 5, 9, 10, 11]] += [-50, -45, -5, 50, 45, 5]
    expected = solved(seeded, 5, 100)
    np.testing.assert_allclose(last_state(run, study.model), expected, rtol=1e-6)
    np.testing.assert_allclose(
        [run["I"][-1], run["I[60+]"][-1]], [expected[6:12].sum(), expected[[8, 11]].sum()], rtol=1e-6
    )
    assert run["seed"][-1] == pytest.approx(100)
    assert run["travel[A,0-19,A]"][-1] == run["ageing[A,60+]"][-1] == 0


def test_a_python_class_is_the_same_model():
    run = covjax.simulate(Regions(), horizon=100)
    np.testing.assert_allclose(last_state(run, Regions()), solved(START, 0, 100), rtol=1e-6)


def test_the_section_gives_totals_then_groups(study, run):
    blocks = list(walk(section_of(run, context_of(study)).blocks))
    tables = {block.name: block.columns for block in blocks if isinstance(block, Table)}
    assert tables["compartments"]["Compartment"] == ["S", "I", "R"]
    np.testing.assert_allclose(tables["by-region"]["People at start"], [1e6, 2e5])
    np.testing.assert_allclose(tables["by-age"]["New infections"][2], run["infection[60+]"][-1])
    charts = [block for block in blocks if isinstance(block, Chart) and block.page]
    assert [chart.name for chart in charts] == ["states", "by-age", "by-region", "attack-rates", "contacts-C"]
    assert all(chart.draw().axes for chart in charts)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sum(x)", 15),
        ("sum(x, age)", [3, 12]),
        ('x["60+"]', [2, 5]),
        ("x[B, 0-19]", 3),
        ("C @ share", C @ [0.5, 0.45, 0.05]),
        ("2 * C @ share * share", 2 * (C @ [0.5, 0.45, 0.05]) * [0.5, 0.45, 0.05]),
        ("C @ 1", C.sum(axis=1)),
        ("C[60+]", C[2]),
        ("sum(M @ x, age)", [9 * 3 + 0.01 * 12, 0.02 * 3 + 9 * 12]),
    ],
)
def test_values_line_up_by_the_names_of_their_strata(study, text, expected):
    strata = dynamics.formulation(study.model).strata
    given = {name: np.asarray(value) for name, value in study.model.parameters.items()}
    values = values_over(strata, given, {"I": np.arange(6.0).reshape(2, 3)})
    np.testing.assert_allclose(Expression(text.replace("x", "I")).by_group(values, np).array, expected)


def test_one_number_is_a_compartments_total_and_a_parameter_in_each_group(study):
    model = study.model.replace({"I[60+]": 60, "C[0-19]": 1, "size[B]": 5e5})
    np.testing.assert_allclose(np.asarray(model["I"])[:, 2], [40, 20])
    np.testing.assert_allclose(model["S[B,60+]"], 25_000 - 20)
    np.testing.assert_array_equal(model["C"], [[1, 1, 1], *C[1:]])
    np.testing.assert_allclose(study.model.replace(I=120)["I"], N / 1e4)


def test_a_later_total_overrides_earlier_groups_and_keeps_their_shares(study):
    model = study.model.replace({"I[A]": 10, "I[B]": 40})
    np.testing.assert_allclose(np.sum(np.asarray(model.replace(I=100)["I"]), axis=1), [20, 80])
    assert model.replace({"I[B,60+]": 1}).replace({"I[B]": 7})["I[B]"] == pytest.approx(7)
    np.testing.assert_array_equal(model.replace({"size[B]": 1, "size": 2})["size"], [2, 1])


def test_a_later_subtotal_keeps_the_shares_too(study):
    model = study.model.replace({"I[A,0-19]": 1, "I[A,60+]": 3, "I[A,20-59]": 0}).replace({"I[A]": 40})
    np.testing.assert_allclose(model["I"], [[10, 0, 30], np.asarray(study.model["I"])[1]])


def test_uncertainty_that_is_lost_with_one_group_is_a_caution(study, load_text):
    uncertain = load_text(f"{study.text}\n[uncertainty]\nsize = {{ min = 1e5, max = 1e6 }}")
    assert "size is no longer uncertain" in uncertain.replace({"size[B]": 2e5}).cautions[0]
    assert not uncertain.replace({"size[A]": 1e5, "size[B]": 2e5}).cautions


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"I / 5"', '"sum(I, region) / 5"', "flows.recovery: .* does not differ by region"),
        ('"1e-4 * N"', '"100"', "flows.births: .* does not differ by region"),
        ("(C @ (I / N))", "C * I / N", "the rate is a matrix"),
        ("C @ (I / N)", "share @ (I / N)", "@ takes a matrix"),
        ('"M * I"', '"0.1 * I"', "from each region to each other"),
        ('"S[0-19]"', '"S[0-18]"', "no group '0-18' to pick. Did you mean '0-19'"),
        ("[0.5, 0.45, 0.05]", "[0.5, 0.5]", "parameters.share: a list has 2 entries, but age has 3"),
        ('R = { by = "age" }', 'R = { by = "ages" }', "compartments.R.by: unknown stratum 'ages'"),
        ('R = { by = "age" }', 'R = { by = "age", start = "N" }', "differs by region"),
    ],
)
def test_strata_that_do_not_fit_are_refused(load_text, old, new, message):
    with pytest.raises(InputError, match=message):
        load_text(STUDY.replace(old, new))


@pytest.mark.parametrize(
    "name",
    [
        "readme_uk_3_ages",
        pytest.param("snapshot_3_ages_x_3_risks", marks=pytest.mark.slow),
        pytest.param("snapshot_6_ages", marks=pytest.mark.slow),
    ],
)
def test_published_final_sizes(shared_data, load_text, name):
    """From the R package finalsize."""
    case = json.loads((shared_data / "ages" / "finalsize.json").read_text())["cases"][name]
    groups = [f"g{place}" for place in range(len(case["population"]))]
    study = load_text(f"""
        [strata]
        group = {json.dumps(groups)}
        [compartments]
        S = {{ by = "group", start = "N - I" }}
        I = {{ by = "group", start = "1e-10 * N" }}
        [parameters]
        N = {{ by = "group", values = {case["population"]} }}
        C = {{ by = ["group", "group"], values = {case["contact_matrix"]} }}
        susceptibility = {{ by = "group", values = {case["susceptibility"]} }}
        [flows]
        infection = {{ from = "S", to = "I", rate = "{case["r0"]} * susceptibility * (C @ (I / N)) * S" }}
        recovery = {{ from = "I", rate = "I" }}
    """)
    run = covjax.simulate(study.model, horizon=2000)
    infected = np.array([run[f"infection[{group}]"][-1] for group in groups])
    np.testing.assert_allclose(infected / case["population"], case["published_fraction_infected"], atol=1e-5)
    assert not study.warnings
