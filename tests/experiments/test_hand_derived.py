import math

import numpy as np
import pytest

import covjax

# x' = u - a x with the integral of x + u^2/2 + 0.5 x(1): the adjoint is known in closed form.
LINEAR = """
horizon = 1
[compartments]
x = 5
[parameters]
a = 1
[equations]
x = "u - a*x"
[controls]
u = { min = -3, max = 3 }
[objective]
burden = "x"
cost = "u^2 / 2"
terminal = "x / 2"
"""


@pytest.fixture(scope="module")
def problem(load_text):
    return load_text(LINEAR).problem


def test_the_correct_formulas_return_the_optimum(problem):
    run = covjax.control_from_formulas(problem, adjoint={"x": "a*lambda_x - 1"}, update={"u": "-lambda_x"})
    # lambda = 1 - e^(t - 1)/2, and the optimum is 5 lambda(0) less half the integral of lambda^2.
    exact = 5 * (1 - 0.5 / math.e) - (1 / math.e + (1 - math.e**-2) / 8) / 2
    assert run.verified
    assert run.objective == pytest.approx(exact, rel=1e-5)
    assert abs(run.excess) < 1e-9


def test_a_wrong_adjoint_costs_what_the_closed_form_says(problem):
    run = covjax.control_from_formulas(problem, adjoint={"x": "-1"})
    # Without its decay the adjoint is 3/2 - t, and the loss is half the integral of its squared error.
    t = np.linspace(0, 1, 10_001)
    loss = np.trapezoid((1.5 - t - (1 - np.exp(t - 1) / 2)) ** 2, t) / 2
    assert run.verified
    assert run.objective - run.optimum.objective == pytest.approx(loss, rel=2e-3)
    assert run.excess == pytest.approx(loss / run.optimum.objective, rel=2e-3)
    assert run.to_dict()["excess"] == run.excess


def test_a_formula_with_no_fixed_point_is_not_converged(problem):
    run = covjax.control_from_formulas(problem, update={"u": "sqrt(-x)"})
    assert not run.converged
    assert not run.verified
    assert "NOT converged" in repr(run)
    assert "did not settle" in run._repr_html_()


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ({"adjoint": {"y": "0"}}, "unknown compartment 'y'"),
        ({"update": {"v": "0"}}, "unknown control 'v'"),
        ({"update": {"u": "lambda_X"}}, r"update\['u'\].*Did you mean 'lambda_x'"),
    ],
)
def test_mistakes_are_named(problem, formulas, message):
    with pytest.raises(covjax.InputError, match=message):
        covjax.control_from_formulas(problem, **formulas)


def test_constraints_are_refused(problem):
    with pytest.raises(covjax.InputError, match="limits or budgets"):
        covjax.control_from_formulas(problem.replace(limits=["x <= 9"]))


@pytest.mark.slow
def test_derived_formulas_return_the_optimum_of_a_stiff_model(reference):
    study = covjax.load("seiqr")
    formulas = covjax.derive_formulas(study.model, problem=study.problem)
    run = covjax.control_from_formulas(
        study.problem,
        adjoint={name: formula.text for name, formula in formulas.adjoint.items()},
        update={name: formula.text for name, formula in formulas.controls.items()},
    )
    assert run.verified
    assert run.objective == pytest.approx(reference["seiqr"]["objective"]["D"], rel=1e-4)


def test_an_expression_broadcasts_and_names_what_is_missing():
    assert covjax.evaluate_expression("lambda^2 + b", {"lambda": [1, 2]}, b=1).tolist() == [2, 5]
    with pytest.raises(covjax.InputError, match="Did you mean 'beta'"):
        covjax.evaluate_expression("betta", beta=1)


def test_a_study_gives_a_figure_its_units(load_text):
    study = load_text('time_unit = "week"\n' + LINEAR)
    figure = covjax.evaluate_policy(study.problem, {"u": 1}).plot("controls", study=study)
    assert figure.axes[0].get_xlabel() == "Time (weeks)"
