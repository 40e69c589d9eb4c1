"""The committed reference values follow from solvers other than covjax. The optima are too slow to repeat."""

import subprocess
import sys

import pytest

pytest.importorskip("casadi")

from tests import regenerate_reference as script


@pytest.mark.parametrize("name", script.STUDIES)
def test_all_but_the_optima_are_regenerated(name, reference):
    new, committed = {name: script.regenerate(name, with_optima=False)}, {name: reference[name]}
    places = {path for path, _ in script.leaves(committed) if path[1] != "objective" or path[2] == "none"}
    assert {path for path, _ in script.leaves(new)} == places
    for difference, place in script.differences(new, committed).values():
        assert difference < 1e-8, place


def test_a_changed_value_is_noticed():
    found = script.differences({"seir": {"r0": 2.2}}, {"seir": {"r0": 2.0}})
    assert found == {"r0": (pytest.approx(0.1), "seir r0")}


def test_the_script_does_not_import_covjax():
    code = "import sys, tests.regenerate_reference; sys.exit('covjax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=script.COMMITTED.parents[1], check=True)
