"""libSBML finds what is exported valid, and libRoadRunner gets our trajectories from it."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

import covjax
from covjax.cli.app import run

libsbml = pytest.importorskip("libsbml")
roadrunner = pytest.importorskip("roadrunner")

BUILT_IN = Path(covjax.__file__).parent / "study" / "builtin_studies"
EVERYTHING = """
    title = "<b>Ages & events</b>"
    description = "]]> <script>"
    horizon = 60
    infected = ["I"]
    strata = { age = ["0-19", "60+"], town = ["A", "B"] }

    [compartments]
    S = { by = ["town", "age"], start = "N - I" }
    I = { by = ["town", "age"], start = [[5, 0], [0, 1]] }
    V = { by = "age", start = 0 }
    W = 0

    [parameters]
    "β" = 0.2
    time = 0.1
    cut = 0
    t0 = -3
    N = { by = "age", values = [600, 400] }
    C = { by = ["age", "age"], values = [[2, 0.5], [0.1, 1]] }
    M = { by = ["town", "town"], values = [[9, 0.02], [0.005, 9]] }

    [flows]
    infection = { from = "S", to = "I", rate = "(1 - cut) * β * (C @ (I / N)) * S", infection = true }
    recovery = { from = "I", to = "V", rate = "time * I * (1 + (mod(t - 30, 20) < 10 or t > 55))" }
    ageing = { from = "S", to = "S", along = "age", rate = "S / 500" }
    travel = { from = "I", to = "I", between = "town", rate = "M * I" }
    shedding = { change = { W = 2.5 }, rate = "sqrt(1 + infections) + log10(1 + sum(I['60+']))" }

    [events]
    campaign = { at = "t0", every = 10.5, until = 40, from = "S", to = "V", amount = "0.05 * S" }
    seeding = { at = [0, 7.5], set = { W = "W + sum(S)" } }
    closing = { when = "sum(I) > 100", once = true, set = { cut = 0.8 } }
    opening = { when = "sum(I) < 60", set = { cut = 0.1 } }
"""


def peer(study, times):
    """The species over time, in the order of the compartments."""
    text = study.to_sbml()
    document = libsbml.readSBMLFromString(text)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    problems = map(document.getError, range(document.getNumErrors()))
    assert [x.getMessage() for x in problems if x.getSeverity() >= libsbml.LIBSBML_SEV_ERROR] == []
    solver = roadrunner.RoadRunner(text)
    solver.integrator.relative_tolerance = solver.integrator.absolute_tolerance = 1e-12
    ids = [species.getId() for species in document.getModel().getListOfSpecies()]
    return np.array(solver.simulate(times=list(times), selections=ids)).T


def assert_reproduced(study):
    # The times fall between events, since programs differ on which side of one they show.
    times = np.linspace(0, 0.997 * study.horizon, 12)
    ours = covjax.simulate(study.model, times=times)
    assert ours.verified
    for name, theirs in zip(study.model.formulation.structure.compartments, peer(study, times), strict=True):
        assert ours[name][1:] == pytest.approx(theirs[1:], abs=1e-5 * np.abs(theirs).max()), name
    return ours


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in BUILT_IN.glob("*.toml")))
def test_every_built_in_study(name):
    assert_reproduced(covjax.load(name))


@pytest.mark.slow
def test_strata_events_and_knots(load_text):
    study = load_text(EVERYTHING)
    model = study.model.replace({"β": covjax.Knots([5, 20, 40], [0.2, 0.3, 0.15], log=True)})
    ours = assert_reproduced(dataclasses.replace(study, model=model))
    assert set(np.round(ours["cut"], 6)) == {0, 0.8, 0.1}


RESTARTED = """
horizon = 100
[compartments]
V = 0
[parameters]
first = 3
gap = 7
[flows]
waning = {{ from = "V", rate = "V / 100" }}
[events]
round = {{ at = "first", every = "gap", to = "V", amount = 100 }}
review = {{ at = 40, set = {{ {} = 61 }} }}
"""


def test_a_campaign_that_an_event_starts_afresh(load_text):
    assert_reproduced(load_text(RESTARTED.format("first")))
    with pytest.raises(covjax.InputError, match="`every` depends on gap, which an event sets"):
        load_text(RESTARTED.format("gap")).to_sbml()


def test_what_is_exported_reads_back(load_text, tmp_path):
    study = load_text(EVERYTHING)
    (tmp_path / "model.xml").write_text(study.to_sbml(), encoding="utf-8")
    again = covjax.load(tmp_path / "model.xml")
    assert (again.title, again.description, again.time_unit) == (study.title, study.description, "day")
    times = np.linspace(0, 59, 7)
    assert peer(again, times)[:, 1:] == pytest.approx(peer(study, times)[:, 1:], rel=1e-6)


def test_the_command(tmp_path, capsys):
    file = tmp_path / "seir.xml"
    assert run(["export", "seir", str(file), "--set", "beta=0.123"]) == 0
    assert covjax.load(file).model.parameters["beta"] == 0.123
    assert run(["export", "seir", str(file)]) == 2
    assert "already exists" in capsys.readouterr().err
