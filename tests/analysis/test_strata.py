"""R0, indices, groups and equilibria of models with strata, against NumPy and SciPy."""

import json
import re

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import covjax
from covjax.analysis import checks
from covjax.analysis.threshold.first_guess import prior_immunity_notes
from covjax.report.blocks import Table, section_of, walk
from tests.analysis import cases_by_group as cases

SIXTEEN_AGES = """
[strata]
age = {labels}
[compartments]
S = {{ by = "age", start = "N - I" }}
E = {{ by = "age" }}
I = {{ by = "age", start = "1e-5 * N" }}
R = {{ by = "age" }}
[parameters]
N = {{ by = "age", values = {N} }}
C = {{ by = ["age", "age"], values = {C} }}
[flows]
infection = {{ from = "S", to = "E", rate = "0.019 * (C @ (I / N)) * S" }}
onset = {{ from = "E", to = "I", rate = "E / 4" }}
recovery = {{ from = "I", to = "R", rate = "I / 5" }}
"""

UNEVEN = """
[strata]
age = ["young", "old"]
region = ["A", "B"]
[compartments]
S = { by = ["region", "age"], start = [[10, 30], [30, 10]] }
I = { by = ["region", "age"], start = [[1, 2], [3, 4]] }
R = { by = "age", start = [8, 4] }
[flows]
infection = { from = "S", to = "I", rate = "sum(I) * S", infection = true }
recovery = { from = "I", to = "R", rate = "I" }
"""


def _model(folder, text):
    (folder / "study.toml").write_text(text)
    return covjax.load(folder / "study.toml").model


def _index(model, name, births):
    """By a central difference of the R0 from NumPy."""
    up, down = (
        cases.r0(model.replace({name: np.asarray(model[name]) * k}), births=births) for k in (1.0001, 0.9999)
    )
    return np.log(up / down) / np.log(1.0001 / 0.9999)


def _check_groups(result, model, births):
    matrix, regions = cases.next_generation(model, births=births), len(model.strata["region"])
    values, vectors = np.linalg.eig(matrix)
    shares = np.abs(vectors[:, np.argmax(values.real)])
    entries = result.groups.entries
    assert [x.infections for x in entries.values()] == pytest.approx(shares / shares.sum(), rel=1e-6)
    assert [x.secondary_cases for x in entries.values()] == pytest.approx(matrix.sum(axis=0), rel=1e-8)
    # The second age is made a little less susceptible.
    second = np.tile(np.arange(len(matrix) // regions) == 1, regions)[:, None]
    fall = 1 - np.linalg.eigvals(matrix * (1 - 1e-6 * second)).real.max() / values.real.max()
    assert result.groups.by_stratum["age"]["a1"].elasticity == pytest.approx(1e6 * fall, rel=1e-4)


def _check_endemic(result, model):
    """The equations, written again, are at rest there."""
    p = {name: np.asarray(value) for name, value in model.parameters.items()}
    (endemic,) = result.endemic
    state = np.reshape(list(endemic.state.values()), (4, *p["N"].shape))
    infection = p["beta"] * (p["M"] @ (state[2] / p["N"]) @ p["C"].T) * state[0]
    onset, recovery = p["onset_rate"] * state[1], p["gamma"] * state[2]
    change = np.stack([-infection, infection - onset, onset - recovery, recovery]) - p["mu"] * state
    change[..., :-1] -= p["ageing_rate"] * state[..., :-1]
    change[..., 1:] += p["ageing_rate"] * state[..., :-1]
    change[0, :, 0] += 3 * p["mu"] * p["N"].sum(axis=1)
    assert state.min() > 0
    assert np.abs(change / state).max() < 1e-9


def test_r0_of_sixteen_ages_in_ethiopia(tmp_path, shared_data):
    ages = shared_data / "ages"
    people = np.loadtxt(ages / "ethiopia_population_by_age.csv", str, delimiter=",", skiprows=1)
    contacts = np.loadtxt(ages / "ethiopia_contacts_all.csv", delimiter=",", skiprows=1, usecols=range(1, 17))
    text = SIXTEEN_AGES.format(
        labels=people[:, 0].tolist(), N=people[:, 1].astype(float).tolist(), C=contacts.tolist()
    )
    assert covjax.r0(_model(tmp_path, text)) == pytest.approx(1.5227323, abs=1e-7)


def test_the_recovered_return_to_groups_that_they_do_not_have(tmp_path):
    free = covjax.disease_free_state(_model(tmp_path, UNEVEN))
    np.testing.assert_allclose(free["S"], [[10 + 1 + 2, 30 + 2 + 3], [30 + 3 + 6, 10 + 4 + 1]])
    np.testing.assert_allclose(free["R"], [0, 0], atol=1e-12)


POOLED = """
strata.age = ["young", "old"]
[compartments]
S = {{ by = "age", start = {start} }}
I = {{ by = "age", start = 1 }}
R = "sum(immune)"
[parameters]
N = {{ by = "age", values = 5000 }}
immune = {{ by = "age", values = [4000, 0] }}
C = {{ by = ["age", "age"], values = [[10, 1], [1, 2]] }}
[flows]
infection = {{ from = "S", to = "I", rate = "0.04 * S * (C @ (I / N))", infection = true }}
recovery = {{ from = "I", to = "R", rate = "I / 5" }}
"""


def test_the_pooled_immune_return_to_the_population_that_they_left(load_text):
    model = load_text(POOLED.format(start='"N - immune - I"')).model
    assert covjax.r0(model) == pytest.approx(0.2 * (6 + np.sqrt(17)))
    assert not prior_immunity_notes(model)


@pytest.mark.parametrize(
    ("immune", "vaccinated", "kept", "expected"),
    [([0.2, 0], [0, 8000], 0, 0.75), ([0, 0.6], [1e6, 1000], 0, 2.7), ([0, 0.6], [0, 0], 0.5, 2.1)],
)
def test_a_small_group_keeps_its_own_immune_and_vaccinated(load_text, immune, vaccinated, kept, expected):
    study = load_text(f"""
        strata.place = ["city", "camp"]
        disease_free.R = "{kept} * sum(share * N)"
        [compartments]
        S = {{ by = "place", start = "N * (1 - share) - V" }}
        V = {{ by = "place", start = {vaccinated} }}
        I = {{ by = "place", start = 1 }}
        R = "sum(share * N)"
        [parameters]
        N = {{ by = "place", values = [1e7, 1e4] }}
        beta = {{ by = "place", values = [0.15, 0.6] }}
        share = {{ by = "place", values = {immune} }}
        [flows]
        infection = {{ from = "S", to = "I", rate = "beta * S * I / N", infection = true }}
        recovery = {{ from = "I", to = "R", rate = "I / 5" }}
    """)
    assert covjax.r0(study.model) == pytest.approx(expected, rel=1e-3)  # the first case is added to N


@pytest.mark.slow
def test_a_guess_at_the_groups_of_the_immune_is_a_warning(load_text):
    model = load_text(POOLED.format(start=[999, 4999])).model
    assert any("R starts with people" in warning for warning in covjax.analyze(model, time_limit=1).warnings)


class Pooled(covjax.Model):
    strata = {"age": ["young", "old"]}  # noqa: RUF012
    infected = ("I",)

    def start(self):
        return {"S": np.array([0.5, 0.5]), "I": np.zeros(2), "R": 0.0}

    def flows(self, t, x):
        infection = covjax.Flow("S", "I", x.S * x.I, infection=True)
        return {"infection": infection, "recovery": covjax.Flow("I", "R", x.I / 4)}


def test_a_callers_jit_may_close_over_the_model(load_text):
    model = load_text(POOLED.format(start='"N - I - immune"').replace("0.04", "0.08")).model
    found = jax.jit(lambda: (covjax.r0(Pooled()), covjax.r0(model)))()
    assert found == pytest.approx((2, 0.4 * (6 + np.sqrt(17))))
    assert covjax.r0(model) == pytest.approx(found[1])


def test_every_r0_that_rests_on_that_guess_says_so(load_text):
    study = load_text(POOLED.format(start=[999, 4999]))
    with pytest.warns(UserWarning, match="R starts with people"):
        covjax.r0(study.model)
    assert (
        "R starts with people" in covjax.sweep(study, vary={"N": [5000, 6000]}, measures="r0")._repr_html_()
    )


def test_a_batch_of_models_gives_lapack_one_matrix_at_a_time(load_text):
    """jaxlib deadlocks when each of XLA's threads has a batch, as in a sweep."""
    text = POOLED.replace('["young", "old"]', json.dumps(list("abcdefghijklmnopqrstuvwxyz")))
    model = load_text(re.sub(r"values = \[.*\]", "values = 1", text).format(start='"N"')).model
    batch = jax.vmap(lambda size: covjax.r0(model.replace(N=size)))
    shapes = re.findall(r"@lapack_.* : \(tensor<([\dx]+)xf", jax.jit(batch).lower(np.ones(3)).as_text())
    assert shapes and all(shape.count("x") == 1 for shape in shapes)


def test_indices_of_200_groups_follow_the_disease_free_state(tmp_path):
    model = cases.load(tmp_path, 13, 16, births=True)
    indices = covjax.sensitivity_indices(model)
    found = {"mu": indices["mu"], "gamma[a3]": indices["gamma"][3], "C[a0,a2]": indices["C"][0, 2]}
    for name, index in found.items():
        assert index == pytest.approx(_index(model, name, births=True), rel=1e-6)


def test_the_check_of_r0_can_disagree(tmp_path):
    matrix = cases.next_generation(cases.load(tmp_path, 13, 16))
    r0 = np.linalg.eigvals(matrix).real.max()

    def check(value):
        return checks.r0_against_growth(value, lambda x: matrix @ x / value - x, np.ones(len(matrix)))

    assert check(r0) == []
    assert "still grow" in check(r0 * (1 - 1e-6))[0]
    assert "still shrink" in check(r0 * (1 + 1e-6))[0]


def test_work_that_cannot_scale_is_refused(tmp_path):
    with pytest.raises(covjax.InputError, match=r"up to 200 compartments.*has 832"):
        covjax.continue_equilibria(cases.load(tmp_path, 13, 16), "beta", 0.01, 0.1)
    with pytest.raises(covjax.InputError, match=r"gamma differs by group.*gamma\[a0\]"):
        covjax.continue_equilibria(cases.load(tmp_path, 2, 3), "gamma", 0.1, 1)
    with pytest.raises(covjax.InputError, match="output times"):
        covjax.simulate(cases.load(tmp_path, 40, 40), times=np.arange(100_000.0))


@pytest.mark.slow
@pytest.mark.parametrize(("regions", "ages"), [(2, 3), (7, 8)], ids=["dense", "matrix-free"])
def test_analysis(tmp_path, regions, ages):
    model = cases.load(tmp_path, regions, ages, births=True)
    result = covjax.analyze(model, horizon=200)
    assert result.verified
    assert result.r0 == pytest.approx(cases.r0(model, births=True), rel=1e-10)
    assert result.critical_values["beta"] == pytest.approx(0.05 / result.r0)
    for name in ("ageing_rate", "gamma", "M[r0,r1]"):
        assert result.sensitivity[name] == pytest.approx(_index(model, name, births=True), rel=1e-6)
    _check_groups(result, model, births=True)
    _check_endemic(result, model)
    # With the start's susceptibles in place of the disease-free ones.
    matrix = cases.next_generation(model, births=True)
    start = np.ravel(model["S"]) / list(result.disease_free.values())[: regions * ages]
    assert result.outbreak.effective_r[0] == pytest.approx(
        np.linalg.eigvals(start[:, None] * matrix).real.max()
    )
    assert ("bifurcation" in result.left_out) == (regions == 7) == any("left out" in x for x in result.notes)
    shown = [x for x in walk(section_of(result).blocks) if isinstance(x, Table) and x.terminal]
    assert max(len(table.rows()) for table in shown) <= 12
    assert json.loads(json.dumps(result.to_dict()))["groups"]["by_stratum"].keys() == {"region", "age"}


@pytest.mark.slow
def test_bifurcation_in_one_entry(tmp_path):
    model = cases.load(tmp_path, 2, 3, births=True).replace(beta=0.004)
    diagram = covjax.continue_equilibria(model, "C[a2,a2]", 1, 40)
    # Each of the two regions has an eigenvalue of the next-generation matrix that passes 1.
    values = sorted(point.value for point in diagram.points if point.kind == "transcritical")
    assert len(values) == 2
    for rank, value in enumerate(values):
        matrix = cases.next_generation(model.replace({"C[a2,a2]": value}), births=True)
        assert np.sort(np.linalg.eigvals(matrix).real)[-1 - rank] == pytest.approx(1, abs=1e-8)


@pytest.mark.slow
def test_stiff_groups_are_solved_and_differentiated_without_matrices(tmp_path):
    model = cases.load(tmp_path, 9, 8).replace(onset_rate=1e5)
    p = {name: np.asarray(value) for name, value in model.parameters.items()}

    def expected(beta):
        def field(t, y):
            susceptible, exposed, infectious = y.reshape(3, 9, 8)
            infection = beta * (p["M"] @ (infectious / p["N"]) @ p["C"].T) * susceptible
            return np.ravel([-infection, infection - 1e5 * exposed, 1e5 * exposed - p["gamma"] * infectious])

        start = np.ravel([(1 - 1e-5) * p["N"], 0 * p["N"], 1e-5 * p["N"]])
        end = solve_ivp(field, (0, 40), start, "LSODA", rtol=1e-11, atol=1e-12).y[:, -1]
        return (start - end)[:72].sum()

    def infections(beta):
        return covjax.simulate(model.replace(beta=beta), times=[40.0])["infections"][-1]

    value, slope = jax.jit(jax.value_and_grad(infections))(0.05)
    assert value == pytest.approx(expected(0.05), rel=1e-6)
    assert slope == pytest.approx((expected(0.050005) - expected(0.049995)) / 1e-5, rel=1e-5)
