"""The analysis of the five published studies."""

import numpy as np
import pytest
from pytest import approx

import covjax
from tests.analysis.cases import PUBLISHED


def check_endemic(result, expected):
    (endemic,) = result.endemic
    assert endemic.state == approx(expected["endemic"], rel=1e-8)
    assert endemic.eigenvalues[0].real == approx(expected["endemic_leading_eigenvalue"], rel=1e-7)
    assert endemic.stable and endemic.routh_hurwitz.satisfied
    assert result.endemic_stability.convergence.status == "supported"


@pytest.mark.parametrize("name", PUBLISHED)
def test_numbers_match_the_reference(name, analysis, reference):
    result, expected = analysis(name), reference[name]
    assert not result.failures
    assert result.r0 == approx(expected["r0"], rel=1e-8)
    assert result.disease_free == approx(expected["disease_free"], rel=1e-8)
    assert result.sensitivity == approx(
        dict.fromkeys(result.sensitivity, 0) | expected["sensitivity"], abs=1e-8
    )
    assert result.outbreak.infections == approx(expected["total_infections"], rel=1e-6)
    assert result.equilibria[0].stable == (expected["r0"] < 1)
    assert result.bifurcation.direction == "forward"
    assert sum(route.r0 for route in result.routes) == approx(expected["r0"], rel=1e-8)
    if "endemic" in expected:
        check_endemic(result, expected)
    else:
        assert not result.endemic


def test_speihr_above_its_threshold(study, reference):
    model = study("speihr").model.replace(beta=2.8e-6)
    check_endemic(covjax.analyze(model, time_limit=0), reference["speihr"]["with_beta_2.8e-6"])


def test_speihr_needs_s_at_or_below_its_disease_free_value(analysis):
    result = analysis("speihr")
    stability = result.disease_free_stability
    assert stability.returns.status == stability.restricted.status == "shown"
    assert stability.at_most_linear.status == stability.lyapunov.status == "refuted"
    assert stability.at_most_linear.point["S"] > result.disease_free["S"] == stability.limits["S"]
    assert stability.verdict.status == "undecided"
    assert "S at or below its disease-free value" in stability.verdict.statement


def test_seir_below_its_threshold_is_shown_globally_stable(study):
    stability = covjax.analyze(study("seir").model.replace(beta=0.003), time_limit=300).disease_free_stability
    assert stability.verdict.status == stability.lyapunov.status == "shown"
    # The weight of I is its share of E's reproduction number.
    of_i = 0.0001 / (0.15 + 0.0004 + 0.016)
    of_e = (0.02 + 0.7 * 0.07 * of_i) / (0.07 + 0.016)
    assert stability.lyapunov_weights == approx({"E": 1, "I": of_i / of_e})


def test_without_symbolic_work_the_claim_is_only_supported(study):
    result = covjax.analyze(study("seir").model.replace(beta=0.003), time_limit=0)
    assert result.disease_free_stability.verdict.status == "supported"
    assert "sampling alone" in result.notes[0]


def test_controls_that_remove_people_are_named(analysis):
    leaks = analysis("seir").well_posedness.leaks
    assert [(leak.control, leak.removes, leak.compartments) for leak in leaks] == [
        ("u2", True, ["E", "I"]),
        ("u3", True, ["E", "I"]),
    ]
    # Disinfection removes virus, which is not people.
    assert analysis("seirw").well_posedness.leaks == analysis("speihr").well_posedness.leaks == []


def test_invariant_region_of_people_and_virus(analysis):
    people, virus = analysis("seirw").well_posedness.populations
    assert (people.compartments, virus.compartments, virus.people) == (["S", "E", "I", "R"], ["W"], False)
    assert people.bound == approx(1200 / 0.0000391)
    assert virus.bound == approx(0.04 * people.bound / 0.1)
    assert people.invariant.status == virus.invariant.status == "shown"
    assert people.balance == "Pi - delta*I - mu*(S + E + I + R)"


def test_critical_values(analysis, study, reference):
    result = analysis("seir")
    assert result.bifurcation.parameter == "beta"
    assert result.bifurcation.critical_value == approx(0.0143 / reference["seir"]["r0"], rel=1e-8)
    assert result.critical_values["u1"] == approx(1 - 1 / reference["seir"]["r0"], rel=1e-8)
    # Only a share above 1 would do.
    assert analysis("speihr").critical_values["tau"] is None
    assert analysis("seirw").critical_values["beta1"] is None
    with pytest.raises(covjax.InputError, match=r"no value of 'beta1'.*Pi"):
        covjax.analyze(study("seirw").model, parameter="beta1", time_limit=0)


def test_b_is_a_total_derivative(analysis, study):
    """It is the slope of the leading eigenvalue, although Pi acts only through the disease-free state."""
    found = analysis("seirw").bifurcation
    assert found.parameter == "Pi"

    def growth(factor):
        model = study("seirw").model.replace(Pi=found.critical_value * factor)
        new, transitions, _ = map(np.asarray, covjax.next_generation_matrix(model))
        return np.linalg.eigvals(new - transitions).real.max()

    assert found.b == approx((growth(1 + 1e-5) - growth(1 - 1e-5)) / (2e-5 * found.critical_value), rel=1e-6)


@pytest.mark.parametrize(("name", "parameter"), [("seir", "delta"), ("seirw", "gamma"), ("speihr", "theta")])
def test_indices_match_finite_differences(analysis, study, name, parameter):
    result, loaded = analysis(name), study(name)
    low, high = (
        covjax.analyze(
            loaded.model.replace({parameter: result.values[parameter] * np.exp(step)}),
            horizon=loaded.horizon,
            time_limit=0,
        )
        for step in (-5e-4, 5e-4)
    )

    def index(pick):
        return approx(np.log(pick(high) / pick(low)) / 1e-3, abs=2e-5)

    assert result.outbreak.infections_sensitivity[parameter] == index(lambda one: one.outbreak.infections)
    assert result.outbreak.peaks["I"].sensitivity[parameter] == index(
        lambda one: one.outbreak.peaks["I"].value
    )
    if result.endemic:
        assert result.endemic[0].sensitivity["I"][parameter] == index(lambda one: one.endemic[0].state["I"])


def test_the_volterra_function_works_where_nobody_loses_immunity(analysis):
    assert analysis("seirw").endemic_stability.volterra.status == "supported"
    assert analysis("seir").endemic_stability.volterra.point is not None


def test_a_population_that_dies_out_is_reported(study):
    result = covjax.analyze(study("speihr").model.replace(Pi=0), time_limit=0)
    assert result.r0 == approx(0, abs=1e-20)
    assert any("dies out even without infection" in note for note in result.notes)


def test_rates_of_zero_close_the_population(study):
    model = study("speihr").model.replace(Pi=0, mu=0, beta=1e-3)
    result = covjax.analyze(model, time_limit=0)
    total = sum(model.start().values())
    assert result.disease_free["S"] == approx(float(total) * 0.15 / 0.85)
    assert result.bifurcation.parameter == "beta"
    assert not result.endemic  # deaths from the disease are never replaced


def test_runs_without_infection_stay_so_above_the_threshold(study):
    stability = covjax.analyze(study("seirw").model, time_limit=0).disease_free_stability
    assert stability.returns.status == "supported"
