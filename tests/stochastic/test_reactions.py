import pytest

import covjax
from covjax.model import dynamics
from covjax.model.reactions import reactions_of

HEAD = """
horizon = 10
infected = ["I"]
[compartments]
S = 990
I = 10
R = 0
[parameters]
b = 1e-3
c = 2e-3
g = 0.2
h = 0.1
"""


def equations(s, i, r):
    return f'{HEAD}[equations]\nS = "{s}"\nI = "{i}"\nR = "{r}"'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (equations("-b*S*I", "c*S*I - g*I", "g*I"), "equations.I.*matches no term"),
        (equations("-b*S*I", "b*S*I - g*I", "h*I"), "equations.R.*matches no term"),
        (equations("-b*S*I", "b*S*I - g*I", "b*S*I"), "only keeps a count"),
        (HEAD + '[flows]\nsplit = { rate = "g * I", change = { I = -1, R = 0.5 } }', "not a whole number"),
    ],
)
def test_terms_that_move_no_whole_person_are_refused(load_text, text, words):
    with pytest.raises(covjax.InputError, match=words):
        reactions_of(dynamics.formulation(load_text(text).model))


def test_births_deaths_and_shares_in_equations_are_reactions(load_text):
    text = equations("c*(S + I + R) - b*S*I", "b*S*I - g*I", "h*g*I - b*R")
    changes = reactions_of(dynamics.formulation(load_text(text).model)).changes.dense()
    assert sorted(map(tuple, changes.T)) == [(-1, 1, 0), (0, -1, 0), (0, -1, 1), (0, 0, -1), (1, 0, 0)]


def test_the_flows_of_one_reaction_fire_together(load_text):
    text = HEAD + '[flows]\nburst = { rate = "g * I", change = { I = -1, R = 3 } }'
    assert reactions_of(dynamics.formulation(load_text(text).model)).changes.dense().tolist() == [
        [0],
        [-1],
        [3],
    ]


@pytest.mark.parametrize("name", ["seihr", "seiqr", "seirw", "speihr", "ethiopia"])
def test_built_in_studies_have_reactions(name):
    assert reactions_of(dynamics.formulation(covjax.load(name).model)).jumps.any()
