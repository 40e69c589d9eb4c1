"""Other people's models give other people's values."""

import numpy as np
import pytest

import covjax

pytest.importorskip("libsbml")
roadrunner = pytest.importorskip("roadrunner")
from tests.sbml import published  # noqa: E402

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("collection", "count"), [(published.biomodels, 32), (published.suite_cases, 150)])
def test_the_translation_of_every_model(collection, count, shared_data):
    """Compiling each would take many minutes, so libRoadRunner solves the study, exported again."""
    misses = {}
    for case in collection(shared_data / "sbml"):
        solver = roadrunner.RoadRunner(covjax.load(case.path).to_sbml())
        solver.integrator.relative_tolerance, solver.integrator.absolute_tolerance = 1e-11, 1e-15
        solver.integrator.maximum_num_steps = 1_000_000
        known = {*solver.model.getFloatingSpeciesIds(), *solver.model.getGlobalParameterIds()}
        names = sorted(known.intersection(case.names))
        table = np.array(solver.simulate(times=list(case.times), selections=names))
        misses[case.path.name] = case.misses(
            dict.fromkeys(case.names) | dict(zip(names, table.T, strict=True))
        )
    assert len(misses) >= count
    assert not {name: miss for name, miss in misses.items() if miss}


@pytest.mark.parametrize(
    "name",
    [
        "MODEL1008060000",  # an event that schedules itself again
        "MODEL1808280011",  # rate rules alone, with seasons and resets at zero
        "BIOMD0000000956",  # rateOf in a trigger
        "MODEL1805220001",  # stiff, with compartments that must stay at exactly zero
    ],
)
def test_biomodels_with_events_in_our_solver(name, shared_data):
    case = next(case for case in published.biomodels(shared_data / "sbml") if case.path.stem == name)
    assert not case.misses_in_our_solver()


def test_every_fifteenth_case_of_the_suite_in_our_solver(shared_data):
    """`python -m tests.sbml.published` runs them all."""
    cases = list(published.suite_cases(shared_data / "sbml"))[::15]
    assert [case.misses_in_our_solver() for case in cases] == [{}] * 10
