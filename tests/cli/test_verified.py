"""A failed check shows in the JSON, the summary, the page and the exit status, whichever result has it."""

import json
from dataclasses import dataclass

import pytest
import typer

from covjax.cli.app import run
from covjax.cli.shared import emit
from covjax.core.result import Result
from covjax.report.blocks import Chart, Section, describe
from tests.released.surface import STORED


@dataclass
class Checked(Result):
    verified: bool = True
    warnings: tuple = ()
    blocks: tuple = ()

    def to_dict(self):
        return {"answer": 7, "verified": True, "warnings": []}


@describe.register
def _(result: Checked, context):
    return Section("A result", ["The answer is 7."], blocks=result.blocks)


def emitted(result, capsys, output=None):
    try:
        emit(result, "check", None, output, True)
    except typer.Exit as stop:
        return stop.exit_code, json.loads(capsys.readouterr().out)
    return 0, json.loads(capsys.readouterr().out)


def test_a_caution_fails_nothing(capsys):
    status, printed = emitted(Checked(warnings=("Mind the units.",)), capsys)
    assert (status, printed["verified"], printed["warnings"]) == (0, True, ["Mind the units."])


def test_a_failed_check_shows_everywhere(capsys, tmp_path):
    result = Checked(False, ("S goes below zero.",))
    status, printed = emitted(result, capsys, tmp_path)
    assert (status, printed["verified"], printed["warnings"]) == (1, False, ["S goes below zero."])
    assert json.loads((tmp_path / "results.json").read_text()) == printed
    for view in ((tmp_path / "check.html").read_text(), result._repr_html_()):
        assert "S goes below zero." in view
        assert view.count("The answer is 7.") == view.count("Not verified: The answer is 7.") > 0


def test_a_failure_always_has_a_reason(capsys):
    status, printed = emitted(Checked(False), capsys)
    assert (status, len(printed["warnings"])) == (1, 1)


def test_a_figure_that_fails_is_in_the_printed_json(capsys, tmp_path):
    status, printed = emitted(Checked(blocks=(Chart("broken", lambda: 1 / 0),)), capsys, tmp_path)
    assert (status, printed["verified"]) == (1, False)
    assert "broken" in printed["warnings"][0]


@pytest.mark.parametrize("converged", [True, False])
def test_a_result_inherits_the_status_of_its_fit(capsys, tmp_path, converged):
    fit = {**json.loads((STORED / "results.json").read_text()), "converged": converged}
    (tmp_path / "results.json").write_text(json.dumps(fit))
    status = run(["simulate", str(STORED / "flu.toml"), "--fitted", str(tmp_path), "--json"])
    printed = json.loads(capsys.readouterr().out)
    assert (status == 0) == printed["verified"] == (not printed["warnings"]) == converged


@pytest.mark.parametrize("arguments", [["list"], ["data", str(STORED / "flu.csv")]])
def test_commands_without_a_model_have_the_key_too(capsys, arguments):
    assert run([*arguments, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["verified"] is True
