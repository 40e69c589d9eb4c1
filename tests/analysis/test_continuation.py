import numpy as np
import pytest
from pytest import approx

import covjax
from tests.analysis.cases import PUBLISHED


@pytest.mark.parametrize("ends", [(0.05, 0.15), (0, 1), (1e-4, 50), (0.089, 0.1095)])
def test_fold_and_transcritical_points(study, ends):
    result = covjax.continue_equilibria(study("backward").model, "sigma", *ends)
    fold, crossing = result.points
    assert result.converged and len(result.branches) == 2
    assert (fold.kind, crossing.kind) == ("fold", "transcritical")
    assert (fold.value, fold.r0, fold.state["I"]) == approx((0.08913055, 0.8314924, 0.1072893), rel=1e-6)
    assert (crossing.value, crossing.r0) == approx((0.10942770, 1), rel=1e-7)
    endemic = result.branches[1]
    assert np.array_equal(endemic.stable, endemic.state["I"] > fold.state["I"])
    assert endemic.state["I"].min() == 0


@pytest.mark.parametrize("ends", [(0.5, 20), (0, 100), (0.01, 1000)])
def test_hopf_points(study, ends):
    result = covjax.continue_equilibria(study("boosting").model, "k", *ends)
    assert [point.kind for point in result.points] == ["hopf", "hopf"]
    assert [point.value for point in result.points] == approx([2.0636238, 13.6169296], rel=1e-7)
    endemic = result.branches[1]
    between = (endemic.value >= result.points[0].value) & (endemic.value <= result.points[1].value)
    assert np.array_equal(endemic.stable, ~between)


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_models_have_one_forward_branch(study, reference, name):
    model = study(name).model
    critical = float(model["Pi"]) / reference[name]["r0"]
    result = covjax.continue_equilibria(model, "Pi", 0, 3 * float(model["Pi"]))
    (point,) = result.points
    assert (point.kind, point.value) == ("transcritical", approx(critical, rel=1e-8))
    free, endemic = result.branches
    assert result.converged
    assert np.array_equal(free.stable, free.value < point.value)
    assert np.array_equal(endemic.stable, endemic.value > point.value)
    assert endemic.value.min() == point.value


@pytest.mark.slow
def test_a_conserved_total_follows_its_parameter(study):
    endemic = covjax.continue_equilibria(study("closed_sirs").model, "size", 100, 1e9).branches[1]
    assert endemic.state["I"] == approx(0.6 * endemic.value / 21, rel=1e-9)


@pytest.mark.slow
def test_a_second_strain_invades(study):
    result = covjax.continue_equilibria(study("strains").model.replace(s=1), "beta2", 0.1, 4)
    # Its own R0 is 1; it can invade the first strain; and it excludes the first.
    excludes = max(np.roots([0.2, 0.1, -0.5]))
    assert [point.value for point in result.points] == approx([0.5, 0.5 / 0.6, excludes], rel=1e-6)
    assert {point.kind for point in result.points} == {"transcritical"}
    assert len(result.branches) == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("sigmaa", 0, 1), "Did you mean 'sigma'"),
        (("sigma", 1, 0), "lower first"),
        (("sigma", 0, np.inf), "finite"),
    ],
)
def test_bad_ranges_are_refused(study, arguments, message):
    with pytest.raises(covjax.InputError, match=message):
        covjax.continue_equilibria(study("backward").model, *arguments)


SUPERINFECTION = """
compartments = { S = 0.9, I = 0.05, J = 0.05 }
parameters = { beta = 2 }
[equations]
S = "I + J - beta*S*I - 1.5*S*J"
I = "beta*S*I - I*J - I"
J = "1.5*S*J + I*J - J"
"""


@pytest.mark.slow
def test_a_range_whose_middle_is_a_bifurcation(load_text):
    # Alone, J leaves S = 2/3 and J = 1/3, so I invades from beta = 2.
    diagram = covjax.continue_equilibria(load_text(SUPERINFECTION).model, "beta", 1, 3)
    assert diagram.converged and any(point.value == pytest.approx(2) for point in diagram.points)
