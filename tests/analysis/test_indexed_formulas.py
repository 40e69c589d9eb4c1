"""Formulas in index notation, against the same text evaluated entry by entry."""

import itertools
import re

import numpy as np
import pytest

import covjax
from covjax.report.typesetting import typeset

STUDY = """
[strata]
region = ["A", "B_1"]
age = ["0-19", "20-59", "60+"]
[compartments]
S = { by = ["region", "age"], start = 100 }
I = { by = ["region", "age"], start = 1 }
R = { by = "age" }
[parameters]
beta = 0.03
C = { by = ["age", "age"], values = [[8, 4, 1], [3, 6, 1], [2, 3, 2]] }
M = { by = ["region", "region"], values = [[9, 0.01], [0.02, 9]] }
width = { by = "age", values = [7300, 14600, 1] }
[definitions]
N = "S + I"
[flows]
infection = { from = "S", to = "I", rate = "beta * (C @ (I / N)) * S", infection = true }
recovery = { from = "I", to = "R", rate = 'I * C["60+"] / 5' }
ageing = { from = "S", to = "S", along = "age", rate = "S / width" }
travel = { from = "I", to = "I", between = "region", rate = "M * I" }
births = { to = "S[0-19]", rate = 'sum(N, age) * R["60+"] / sum(N)' }
"""
LABELS = {"a": ["0-19", "20-59", "60+"], "r": ["A", "B_1"]}


@pytest.fixture
def model(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return covjax.load(tmp_path / "study.toml").model


def _by_loops(text, values):
    """Index notation read as Python, with labels as places and each sum as a loop."""
    for labels in LABELS.values():
        for place, label in enumerate(labels):
            text = text.replace(f'"{label}"', str(place))

    def loops(match):
        return "".join(f" for {x} in range({len(LABELS[x[0]])})" for x in match[1].split(", ")[1:]) + ")"

    return eval(re.sub(r"((?:, [ar]_*)+)\)", loops, text.replace("'", "_")), dict(values))


def test_the_indexed_equations_are_the_models(model):
    formulas, random = covjax.derive_formulas(model), np.random.default_rng(0)
    state = {name: random.uniform(1, 2, np.shape(start)) for name, start in model.start().items()}
    p = {name: np.asarray(value) for name, value in model.parameters.items()}
    total = state["S"] + state["I"]
    infection, recovery = p["beta"] * (state["I"] / total) @ p["C"].T * state["S"], state["I"] * p["C"][2] / 5
    ageing, travel = state["S"] / p["width"] * [1, 1, 0], p["M"] * (1 - np.eye(2))
    births = np.outer(total.sum(axis=1) * state["R"][2] / total.sum(), [1, 0, 0])
    expected = {
        "S": births - infection - ageing + np.roll(ageing, 1, axis=1),
        "I": infection - recovery + travel.T @ state["I"] - travel.sum(axis=1)[:, None] * state["I"],
        "R": recovery.sum(axis=0),
    }
    for name, change in expected.items():
        formula = formulas.equations[name]
        np.testing.assert_allclose(formula.evaluate(state), change)
        for place in itertools.product(*map(range, change.shape)):
            indices = dict(zip("ra"[-change.ndim :], place, strict=True))
            assert _by_loops(formula.text, {**p, **state, **indices}) == pytest.approx(change[place])


def test_they_are_typeset(model):
    formulas = covjax.derive_formulas(model)
    assert formulas.flows["infection"].brief == "beta*sum(C[a,a']*I[r,a']/N[r,a'], a')*S[r,a]"
    assert r"\frac{d{S_{r,a}}}{dt} = " in formulas.to_latex()
    assert "strata" in formulas.missing["r0"]
    assert all(typeset(formula.latex).startswith("<math") for formula in formulas.equations.values())


def test_columns_take_the_summed_index():
    turn = covjax.derive_formulas(covjax.load("ethiopia-ages").model).definitions["turn_by_age"]
    assert "years[a'] > years[a]" in turn.text
