"""R0, its indices and the disease-free state, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import covjax
from covjax.analysis.threshold.perron import spectral_radius
from covjax.analysis.threshold.reproduction import effective_reproduction_number
from tests.analysis.cases import Saturating, slow
from tests.analysis.conftest import MODELS


def floats(values):
    return {name: float(value) for name, value in values.items()}


@pytest.mark.parametrize("name", ["seir", *slow("speihr", "seiqr", "seirw", "seihr")])
def test_published_r0_and_indices(name, study, reference):
    model, expected = study(name).model, reference[name]
    assert covjax.r0(model) == approx(expected["r0"], rel=1e-8)
    for parameter, index in covjax.sensitivity_indices(model).items():
        assert index == approx(expected["sensitivity"].get(parameter, 0), abs=1e-8)


def test_hosts_and_vectors(study):
    model = study("vectors").model
    assert covjax.r0(model) == approx(np.sqrt(0.3**2 * 0.4 * 0.5 * 5 / (0.05 * 0.1)), rel=1e-12)
    assert covjax.r0(model.replace(b=0)) == approx(0, abs=1e-8)


@pytest.mark.slow
def test_indices_of_hosts_and_vectors(study):
    model = study("vectors").model
    expected = {"a": 1, "b": 0.5, "c": 0.5, "r": -0.5, "g": -1, "Lambda": 0.5}
    assert floats(covjax.sensitivity_indices(model)) == approx(expected, abs=1e-12)


@pytest.mark.parametrize("start", [1e-6, 5, 1500, 1e5])
def test_logistic_births_settle_at_capacity_from_any_start(study, start):
    model = study("logistic").model.replace(S=start, D=7)
    assert covjax.r0(model) == approx(0.001 * 2000 * (1 - 0.1 / 0.4) / 0.6, rel=1e-11)


@pytest.mark.slow
def test_indices_include_the_movement_of_a_logistic_state(study):
    expected = {"r": 1 / 3, "K": 1, "mu": -1 / 3 - 1 / 6, "beta": 1, "alpha": -5 / 6}
    assert floats(covjax.sensitivity_indices(study("logistic").model)) == approx(expected, abs=1e-10)


def test_a_closed_population_gives_the_textbook_r0_whoever_is_immune(study):
    model = study("closed_sir").model.replace(immune=300)
    assert covjax.r0(model) == approx(2, rel=1e-12)
    assert floats(covjax.disease_free_state(model)) == approx({"S": 1000, "I": 0, "R": 0})


@pytest.mark.parametrize("given", ['R = "immune"', *slow('S = "N - immune"')])
def test_prior_immunity_can_be_given_either_way(load_text, given):
    text = (MODELS / "closed_sir.toml").read_text().replace("I / N", "I / (S + I + R)")
    model = load_text(f"{text}[disease_free]\n{given}").model.replace(immune=300)
    indices = covjax.sensitivity_indices(model)
    assert floats(indices) == approx(
        {"N": 3 / 7, "I0": 0, "immune": -3 / 7, "beta": 1, "gamma": -1}, abs=1e-12
    )


@pytest.mark.slow
def test_groups_give_the_leading_eigenvalue(study):
    expected = np.array(
        [[0.0008 * 600 / 0.25, 0.0002 * 600 / 0.2], [0.0001 * 400 / 0.25, 0.0003 * 400 / 0.2]]
    )
    model = study("groups").model
    assert np.asarray(covjax.next_generation_matrix(model).K) == approx(expected, rel=1e-12)
    assert covjax.r0(model) == approx(np.linalg.eigvals(expected).max(), rel=1e-12)


def test_a_python_model_works_under_jit_grad_and_vmap():
    betas = np.array([0.1, 0.6, 3.0])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(lambda beta: covjax.r0(Saturating(beta=beta)))))(betas)
    assert np.asarray(value) == approx(betas / 0.25, rel=1e-12)
    assert np.asarray(slope) == approx(4, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "parameters"), [("vectors", ("a", "g")), ("logistic", ("r", "mu"))])
def test_second_derivatives_match_finite_differences(study, name, parameters):
    model = study(name).model
    point = np.array([model[parameter] for parameter in parameters])

    def r0(values):
        return covjax.r0(model.replace(dict(zip(parameters, values, strict=True))))

    gradient = jax.jit(jax.grad(r0))
    differences = [(gradient(point + step) - gradient(point - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert np.asarray(jax.jit(jax.hessian(r0))(point)) == approx(np.array(differences), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    "matrix",
    [[[0, 1e9, 0], [0, 0, 1e-7], [3, 0, 0]], [[2, 0, 0], [1, 2, 0], [0, 0, 1]], np.zeros((3, 3)), np.eye(3)],
    ids=["badly scaled cycle", "defective", "zero", "repeated"],
)
def test_spectral_radius_of_awkward_matrices(matrix):
    expected = np.abs(np.linalg.eigvals(matrix)).max()
    assert jax.jit(spectral_radius)(jnp.array(matrix, dtype=float)) == approx(expected, rel=1e-9)


def test_effective_number_is_r0_times_the_susceptible_share(study):
    effective = jax.jit(effective_reproduction_number)
    model = study("closed_sirs").model
    assert effective(model, 0.0, np.array([50.0, 30, 20, 0])) == approx(2.5 * 0.5, rel=1e-12)
    assert effective(model, 0.0, np.array([80.0, 0, 20, 0])) == approx(2.5 * 0.8, rel=1e-12)


ENDLESS = """
    infected = ["I"]
    [compartments]
    S = 100
    I = 1
    [parameters]
    births = 0
    gamma = 0.1
    [flows]
    birth = { to = "S", rate = "births" }
    infection = { from = "S", to = "I", rate = "0.01 * S * I", infection = true }
    recovery = { from = "I", to = "S", rate = "gamma * I" }
"""


@pytest.mark.parametrize(
    ("values", "message"), [({"births": 1}, "no disease-free state"), ({"gamma": 0}, "never ends")]
)
def test_no_r0_is_nan_and_analyze_says_why(load_text, values, message):
    model = load_text(ENDLESS).model.replace(values)
    assert np.isnan(covjax.r0(model))
    result = covjax.analyze(model, time_limit=0)
    assert np.isnan(result.r0)
    assert message in result.failures[0]
    assert result.well_posedness.non_negative.holds
