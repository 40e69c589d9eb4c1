"""Equilibria, stability and well-posedness of models with known answers."""

import jax
import numpy as np
import pytest
from pytest import approx

import covjax
from covjax.analysis.equilibria.endemic import endemic_level
from covjax.analysis.stability.hurwitz import routh_hurwitz
from covjax.analysis.threshold.reproduction import effective_reproduction_number
from tests.analysis.cases import Learned


def test_sir_with_births_has_the_published_eigenvalues(analysis):
    result = analysis("sir_births")
    expected = -0.0007686395080707 + 0.0240038401351873j * np.array([1, -1])
    assert result.endemic[0].eigenvalues == approx(expected, rel=1e-10)
    # With w = (-beta/mu, 1) scaled to unit length, and v = (0, 1/w_I).
    beta, mu = result.bifurcation.critical_value, 1 / 2600
    assert beta == approx(0.5 + mu)
    assert result.bifurcation.a == approx(-2 * beta * (beta / mu) / np.hypot(beta / mu, 1), rel=1e-9)
    assert result.bifurcation.b == approx(1, rel=1e-9)


def test_a_backward_bifurcation_has_two_endemic_states(analysis):
    result = analysis("backward")
    assert result.r0 == approx(0.9217309, rel=1e-6)
    assert [one.state["I"] for one in result.endemic] == approx([0.1914716, 0.0248889], abs=1e-7)
    assert [one.stable for one in result.equilibria] == [True, True, False]
    assert result.bifurcation.direction == "backward"
    assert result.disease_free_stability.verdict.status == "refuted"
    assert result.endemic_stability.convergence.status == "refuted"


@pytest.mark.slow
def test_a_conserved_total_and_a_tally_do_not_spoil_stability(analysis):
    result = analysis("closed_sirs")
    (endemic,) = result.endemic
    infected = 0.6e8 * 0.01 / 0.21
    expected = {"S": 0.4e8, "I": infected, "R": 20 * infected, "C": np.nan}
    assert endemic.state == approx(expected, rel=1e-10, nan_ok=True)
    assert (endemic.stable, endemic.neutral, endemic.routh_hurwitz.satisfied) == (True, 2, True)
    assert endemic.sensitivity["I"]["size"] == approx(1)
    assert result.bifurcation.direction == "forward"
    assert result.well_posedness.populations[0].conserved


@pytest.mark.slow
def test_an_outbreak_in_a_closed_population(analysis, study):
    result = analysis("closed_sir")
    assert not result.endemic and result.bifurcation.direction is None
    assert result.disease_free_stability.returns.status == "refuted"
    peak = result.outbreak.peaks["I"]
    assert peak.value == approx(1000 - 500 * (1 + np.log(999 / 500)), rel=1e-7)
    assert peak.sensitivity["beta"] == approx(500 * np.log(999 / 500) / peak.value, rel=1e-5)
    assert np.interp(peak.time, result.outbreak.time, result.outbreak.effective_r) == approx(1, abs=2e-3)
    assert covjax.analyze(study("closed_sir").model.replace(beta=0.1), time_limit=0).equilibria[0].stable


@pytest.mark.slow
def test_a_parameter_that_varies_is_held_at_the_time_asked_for(study):
    model = study("closed_sir").model.replace(beta=covjax.Knots([0, 10], [0.5, 0.1]))
    result = covjax.analyze(model, time=5, time_limit=0)
    assert result.r0 == approx(0.3 / 0.25)
    assert "t = 5: beta = 0.3" in result.notes[0]


@pytest.mark.slow
def test_hosts_and_vectors_have_elasticities_and_no_sum(analysis, study):
    result = analysis("vectors")
    assert [(route.elasticity, route.r0) for route in result.routes] == [(approx(0.5), None)] * 2
    # Ross and Macdonald's level, with their R0 of 18.
    assert result.endemic[0].state["Ih"] == approx(1000 * 17 / (18 + 1.5))
    level = np.array(list(result.endemic[0].state.values()))
    assert jax.jit(effective_reproduction_number)(study("vectors").model, 0.0, level) == approx(1, rel=1e-10)


@pytest.mark.slow
def test_each_strain_has_its_equilibrium(analysis):
    first, second = analysis("strains").endemic
    assert (first.state, first.stable) == (approx({"S": 0.2, "I1": 0.4, "I2": 0}), True)
    assert (second.state, second.stable) == (approx({"S": 0.625, "I1": 0, "I2": 0.075}), False)


@pytest.mark.slow
def test_a_model_with_a_network_gets_its_numbers():
    model = Learned()
    result = covjax.analyze(model)
    assert result.r0 == approx(2 * float(jax.nn.softplus(model.net(0.0))) / 0.25)
    assert result.sensitivity == approx({"gamma": -1, "scale[0]": 1, "scale[1]": 0})
    assert result.endemic[0].stable
    assert "network" in result.notes[0]


def test_a_flow_that_drains_an_empty_compartment_is_named(load_text):
    model = load_text("""
        infected = ["I"]
        [compartments]
        S = 99
        I = 1
        R = 0
        [flows]
        infection = { from = "S", to = "I", rate = "0.005 * S * I", infection = true }
        recovery = { from = "I", to = "R", rate = "0.1 * I" }
        waning = { from = "R", to = "S", rate = "0.2 * R" }
        doses = { from = "S", to = "R", rate = "2" }
    """).model
    posedness = covjax.analyze(model, time_limit=0).well_posedness
    assert [(drain.compartment, drain.flows) for drain in posedness.drains] == [("S", ["doses"])]
    assert posedness.non_negative.point["S"] == 0
    assert posedness.non_negative.point["R"] < 10


def test_routh_hurwitz_of_a_cubic():
    companion = np.array([[-2.0, -3, -7], [1, 0, 0], [0, 1, 0]])
    conditions = routh_hurwitz(companion)
    assert conditions.coefficients == [2, 3, 7]
    assert conditions.determinants == [2, 2 * 3 - 7, 7 * (2 * 3 - 7)]
    assert not conditions.satisfied


@pytest.mark.slow
def test_endemic_level_in_a_batch(study):
    model, sigmas = study("backward").model, np.array([0.05, 0.1])
    level = jax.jit(jax.vmap(lambda sigma: endemic_level(model.replace(sigma=sigma))))(sigmas)
    assert np.asarray(level.state)[:, 2] == approx([0, 0.1914716], abs=1e-7)
    assert (level.endemic.tolist(), level.converged.tolist()) == ([False, True], [True, True])


@pytest.mark.slow
def test_endemic_level_is_not_reached_where_the_model_cycles(study):
    model = study("boosting").model
    level = jax.jit(jax.vmap(lambda k: endemic_level(model.replace(k=k))))(np.array([2.0, 2.1, 13.6, 13.7]))
    assert level.converged.tolist() == [True, False, False, True]


@pytest.mark.slow
def test_endemic_level_is_differentiable_across_scales(study, reference):
    model = study("seirw").model
    value, slope = jax.jit(jax.value_and_grad(lambda b: endemic_level(model.replace(b=b)).state[0]))(0.04)
    assert value == approx(reference["seirw"]["endemic"]["S"], rel=1e-8)
    # The endemic S is Pi / (mu R0).
    assert 0.04 * slope / value == approx(-reference["seirw"]["sensitivity"]["b"], rel=1e-7)
