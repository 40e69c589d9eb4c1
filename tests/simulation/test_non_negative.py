"""People must not become negative unnoticed, in any command."""

import json
from pathlib import Path

import pytest

import covjax
from covjax.cli.app import run

STUDY = Path(__file__).parents[1] / "faults" / "too_many_doses.toml"
CAUSE = "S empties at t = 64.7417 and then becomes negative, because the flow vaccination"


@pytest.mark.parametrize(
    "command",
    [
        ["simulate"],
        ["sweep", "--vary", "doses=1500,2000", "--measure", "final:S"],
        pytest.param(["analyze"], marks=pytest.mark.slow),
        pytest.param(["report", "--output", "report"], marks=pytest.mark.slow),
    ],
    ids=lambda command: command[0],
)
def test_a_command_names_the_flow_and_the_time(command, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run([command[0], str(STUDY), *command[1:], "--json"]) == 1
    results = json.loads(capsys.readouterr().out)
    assert results["verified"] is False
    assert any(CAUSE in warning for warning in results["warnings"])


def test_the_fix_that_is_named_works(load_text):
    mended = load_text(STUDY.read_text().replace('"doses" }', '"where(S > 0, doses, 0)" }'))
    trajectory = covjax.simulate(mended.model, horizon=150)
    assert trajectory.verified
    assert trajectory["V"][-1] == pytest.approx(1500 * 64.7417, rel=1e-6)


@pytest.mark.slow
def test_a_fit_of_negative_people_is_not_verified(load_text, tmp_path):
    (tmp_path / "doses.csv").write_text(
        "day,vaccinated\n" + "".join(f"{t},{1500 * t + t % 7}\n" for t in range(1, 99))
    )
    fit = covjax.fit(
        covjax.load(STUDY).model,
        tmp_path / "doses.csv",
        observe={"vaccinated": {"level": "V"}},
        estimate={"doses": {"min": 1, "max": 9000}},
        likelihood="least-squares",
    )
    assert (fit.converged, fit.verified) == (True, False)
    assert any("S empties at t = 64.7" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ('[events]\ntake = { at = 3, from = "X", amount = 9 }', "at t = 3, when the event take takes more"),
        ('back = { to = "X", rate = "-t" }', "because the flow back into it is negative"),
        # It is positive again at the end, which is the only output time.
        ('dip = { from = "X", rate = "4 - t" }', "because the flow dip goes on taking"),
    ],
)
def test_each_cause_is_told_apart(extra, message, load_text):
    text = '[compartments]\nX = 5\n[flows]\nloss = { from = "X", rate = "X / 100" }\n' + extra
    assert message in covjax.simulate(load_text(text).model, times=[10]).warnings[0]


def test_what_is_not_people_may_be_negative(load_text):
    model = load_text('not_people = ["X"]\n[compartments]\nX = -1\n[equations]\nX = "-1"').model
    assert covjax.simulate(model, times=[10]).verified
