import json

import pytest
from pytest import approx

from covjax.cli.app import run
from tests.analysis.conftest import MODELS


def test_analyze_prints_the_documented_keys(capsys, reference):
    assert run(["analyze", "seir", "--json", "--parameter", "delta", "--time-limit", "0"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["r0"] == approx(reference["seir"]["r0"])
    assert printed["disease_free"] == approx(reference["seir"]["disease_free"])
    assert printed["sensitivity"]["beta"] == approx(1)
    assert [(one["kind"], one["stable"]) for one in printed["equilibria"]] == [
        ("disease-free", False),
        ("endemic", True),
    ]
    assert printed["equilibria"][1]["eigenvalues"][0] == approx(
        [reference["seir"]["endemic_leading_eigenvalue"], 0]
    )
    found = printed["bifurcation"]
    assert (found["direction"], found["parameter"]) == ("forward", "delta")
    assert found["a"] < 0 and found["b"] < 0
    assert any("(u2) makes people vanish" in warning for warning in printed["warnings"])


@pytest.mark.slow
def test_analyze_writes_a_page_and_states_the_condition(capsys, tmp_path):
    assert run(["analyze", "speihr", "--output", str(tmp_path), "--time-limit", "0"]) == 0
    assert "needs S at or below its disease-free value" in capsys.readouterr().out
    assert {path.name for path in (tmp_path / "figures").iterdir()} == {
        "analyze-indices.svg",
        "analyze-effective_r.svg",
    }


def test_no_r0_is_status_one(capsys):
    assert run(["analyze", "seir", "--set", "mu=0", "--json", "--time-limit", "0"]) == 1
    printed = json.loads(capsys.readouterr().out)
    assert printed["r0"] is None
    assert "no disease-free state" in printed["warnings"][0]


def test_bifurcation(capsys, tmp_path):
    arguments = ["bifurcation", str(MODELS / "backward.toml"), "--vary", "sigma=1/20:0.15"]
    assert run([*arguments, "--json", "--output", str(tmp_path)]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert [point["kind"] for point in printed["points"]] == ["fold", "transcritical"]
    assert printed["points"][0]["state"]["I"] == approx(0.1072893)
    assert [branch["kind"] for branch in printed["branches"]] == ["disease-free", "endemic"]
    assert (tmp_path / "figures" / "bifurcation-branches.svg").exists()


@pytest.mark.parametrize("vary", ["beta", "beta=1", "beta=0:1:5", "beta=a:b", "beta=2:1", "bta=0:1"])
def test_a_bad_range_is_status_two(capsys, vary):
    assert run(["bifurcation", "seir", "--vary", vary]) == 2
    assert "Traceback" not in capsys.readouterr().err


def test_equations_as_json_with_a_page(capsys, tmp_path):
    assert run(["equations", "seirw", "--json", "--output", str(tmp_path), "--time-limit", "300"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["r0"].startswith("Pi*(")
    assert "(eta + tau*v3)*lambda_W" in printed["adjoint"]["W"]
    assert printed["controls"]["v3"] == "min(1, max(0, tau*W*lambda_W/8))"
    page = (tmp_path / "equations.html").read_text(encoding="utf-8")
    assert "<math" in page and "<code>\\" not in page
    assert (tmp_path / "figures" / "equations-diagram.svg").exists()


def test_latex_is_all_that_is_printed_and_says_what_is_missing(capsys):
    assert run(["equations", "seir", "--latex", "--time-limit", "0"]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("\\documentclass") and printed.endswith("\\end{document}\n")
    assert "because the time limit of 0 s was reached" in printed
