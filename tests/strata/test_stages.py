"""A gamma-distributed stay, against that distribution."""

import numpy as np
import pytest
from scipy import stats

import covjax
from covjax import InputError
from covjax.model import dynamics

COHORT = """
    [strata]
    age = ["young", "old"]
    [compartments]
    S = { by = "age", start = 0 }
    E = { by = "age", start = [600, 400] }
    I = { by = "age" }
    D = 0
    [parameters]
    mean = { by = "age", values = [4, 6] }
    mu = 0.03
    [flows]
    entry = { from = "S", to = "E", rate = "0.5 * S" }
    onset = { from = "E", to = "I", rate = "0.75 * E / mean", stages = 3 }
    cure = { from = "E", rate = "E / mean * 0.25", stages = 3 }
    death = { from = "E", to = "D", rate = "mu * E" }
"""


def test_the_stay_is_gamma_with_the_same_mean(load_text):
    run = covjax.simulate(load_text(COHORT).model, horizon=200)
    time, mean, start = np.asarray(run.time), np.array([4, 6]), np.array([600, 400])
    staying = start * stats.gamma.sf(time[:, None], 3, scale=mean / 3) * np.exp(-0.03 * time[:, None])
    np.testing.assert_allclose(run["E[old]"], staying[:, 1], atol=1e-4)
    np.testing.assert_allclose(run["E"], staying.sum(axis=1), atol=1e-4)
    surviving = start @ (1 + 0.03 * mean / 3) ** -3  # the distribution's Laplace transform
    np.testing.assert_allclose([run["onset"][-1], run["I"][-1]], 0.75 * surviving, rtol=1e-6)
    np.testing.assert_allclose([run["death"][-1], run["D"][-1]], 1000 - surviving, rtol=1e-6)


def test_people_enter_the_first_stage_and_keep_theirs_as_they_age(load_text):
    model = load_text(COHORT + 'ageing = { from = "E", to = "E", along = "age", rate = "E / 99" }').model
    arrows = {arrow.name: (arrow.source, arrow.target) for arrow in dynamics.structure(model).arrows}
    assert arrows["entry[old]"] == ("S[old]", "E_1[old]")
    assert arrows["ageing_2[young]"] == ("E_2[young]", "E_2[old]")


@pytest.mark.parametrize("listed", ["", 'infected = ["I"]'])
def test_every_stage_of_the_infected_is_infected(load_text, listed):
    study = load_text(f"""
        {listed}
        [compartments]
        S = "1000 - I"
        I = 5
        [flows]
        infection = {{ from = "S", to = "I", rate = "0.5 * S * I / (S + I)" }}
        recovery = {{ from = "I", rate = "I / 4", stages = 2 }}
    """)
    assert tuple(study.model.infected) == ("I_1", "I_2")
    with pytest.raises(InputError, match=r"split into stages\. Set one of them, such as I_1"):
        study.replace({"I": 3})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('0.25", stages = 3', '0.25", stages = 2', "flows.cure.stages: another flow leaves E after 3"),
        ('0.25", stages = 3', '0.25", stages = 2.5', "flows.cure.stages: expected a whole number"),
        ("mu * E", "min(E, 5)", "flows.death: E is split into stages, so this rate must be a multiple"),
        ("mu = 0.03", "mu = 0.03\nE_2 = 1", "need the name E_2"),
    ],
)
def test_bad_stages_are_refused(load_text, old, new, message):
    with pytest.raises(InputError, match=message):
        load_text(COHORT.replace(old, new))
