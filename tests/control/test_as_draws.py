"""A report states its strategies as draws that are all alike, so that its decisions compile nothing more."""

import pytest

from covjax.control.optimum import solve_task
from covjax.control.task import make_task


def test_copies_of_a_model_have_its_optimum(case):
    result = solve_task(make_task(case("closed_form").problem, None).as_draws(8), "infections")
    assert result.verified
    assert result.objective == pytest.approx(-192.930377, rel=1e-5)


@pytest.mark.slow
def test_a_floor_that_is_added_brings_back_newtons_method(case):
    task = make_task(case("too_many_doses_control").problem, None)
    plain, copied = (solve_task(each, "infections") for each in (task, task.as_draws(8)))
    assert copied.method == "newton"
    assert copied.objective == plain.objective
    assert copied.best_constant == plain.best_constant
