import json

import pytest

import covjax
from covjax.cli.app import run

STUDY = """
[compartments]
S = 990
I = 10
[parameters]
horizon = 300
[controls]
u = {{ max = 0.5 }}
[flows]
infection = {{ from = "S", to = "I", rate = "(1 - u) * 0.2 * I", infection = true }}
recovery = {{ from = "I", rate = "I / {stay}" }}
[objective]
burden = "I"
"""


@pytest.mark.parametrize(("stay", "count"), [("2", 1), ("(horizon / 150)", 0)])
def test_a_horizon_below_a_heading_is_named_unless_it_is_used(load_text, capsys, stay, count):
    assert run(["simulate", str(load_text(STUDY.format(stay=stay)).path), "--json"]) == 0
    warnings = json.loads(capsys.readouterr().out)["warnings"]
    assert ["above the first table" in warning for warning in warnings] == [True] * count


@pytest.mark.slow
def test_a_flow_between_people_is_no_leak(load_text):
    study = load_text(STUDY.format(stay=2))
    assert not covjax.analyze(study.model, problem=study.problem, time_limit=0).well_posedness.leaks
