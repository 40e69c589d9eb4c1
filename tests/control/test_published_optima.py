import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import covjax
from covjax.cli.app import run

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "name", ["seir", "speihr", pytest.param("seirw", marks=slow), pytest.param("seiqr", marks=slow)]
)
def test_every_strategy_matches_collocation_by_both_methods(name, compared, reference):
    comparison = compared(name)
    assert set(comparison.strategies) == set(reference[name]["objective"])
    for strategy, expected in reference[name]["objective"].items():
        optimum = comparison[strategy]
        assert optimum.verified and optimum.converged, optimum.warnings
        for value in (optimum.objective, optimum.sweep_objective, optimum.direct_objective):
            assert value == pytest.approx(expected, rel=1e-4)
        assert optimum.burden + optimum.cost == pytest.approx(optimum.objective)
    assert comparison["none"].infections == pytest.approx(reference[name]["total_infections"], rel=1e-6)


def test_the_reported_policy_gives_its_objective_in_scipy(compared):
    optimum = compared("seir")["D"]

    def field(t, y):
        S, E, I, R, _ = y
        u1, u2, u3 = (np.interp(t, optimum.time, optimum[name]) for name in ("u1", "u2", "u3"))
        new = (1 - u1) * (1 - u3) * 0.0143 * (0.0001 * I + 0.02 * E) * S
        return [
            13.5 + 0.15 * R - new - 0.016 * S,
            new - (u2 + u3 + 0.07 + 0.016) * E,
            (1 - u2) * 0.7 * 0.07 * E - (u2 + u3 + 0.15 + 0.0004 + 0.016) * I,
            (1 - u2) * (0.3 * 0.07 * E + 0.15 * I) - 0.166 * R,
            E + 5 * I + (40 * u1**2 + 150 * u2**2 + 75 * u3**2) / 2,
        ]

    end = solve_ivp(field, (0, 20), [700, 100, 40, 0, 0], rtol=1e-9, atol=1e-9).y[:, -1]
    assert end[4] == pytest.approx(optimum.objective, rel=1e-5)
    assert end[0] == pytest.approx(optimum["S"][-1], rel=1e-5)


def test_controls_obey_the_formula_derived_by_hand(compared):
    optimum = compared("speihr")["hospitalization"]
    wanted = np.clip((optimum.adjoints["I"] - optimum.adjoints["H"]) * optimum["I"] / 80, 0, 1)
    middles = wanted.reshape(-1, 2).mean(axis=1)
    assert np.max(np.abs(middles - optimum["alpha"][::2])) < 0.02
    assert np.all(optimum["theta"] == 0.7)
    assert all(adjoint[-1] == 0 for adjoint in optimum.adjoints.values())
    assert optimum.history["residual"][-1] == pytest.approx(optimum.residual)
    assert optimum.residual < 1e-6


@slow
def test_a_trapped_start_is_reported(compared):
    optimum = compared("seirw")["A"]
    ends = {start.name: start.objective for start in optimum.starts}
    assert ends["lower bounds"] > 500 * ends["upper bounds"]
    assert any("different local optima" in warning for warning in optimum.warnings)


@slow
def test_equal_strategies_tie_and_fewer_controls_win():
    study = covjax.load("seirw")
    comparison = covjax.compare_strategies(
        study.problem, {name: study.strategies[name] for name in "DA"}, effect="burden"
    )
    assert comparison.best == "A"
    assert comparison.cost_effectiveness["A"].status == "efficient"
    assert comparison.cost_effectiveness["D"].status == "dominated"


def test_the_best_constant_policy_is_worse_than_the_optimum_and_better_than_its_neighbours(compared):
    comparison = compared("seir")
    constant = comparison["A"].best_constant
    assert constant.objective > comparison["A"].objective

    def objective(**changes):
        return covjax.evaluate_policy(comparison.problem, {**constant.controls, **changes}).objective

    assert objective() == pytest.approx(constant.objective, rel=1e-5)
    for name, value in constant.controls.items():
        assert min(objective(**{name: value * 0.95}), objective(**{name: value * 1.05})) > constant.objective


def test_the_command_offers_subsets_and_other_effects(capsys):
    assert run(["control", "seir", "--subsets", "--strategy", "u1+u2", "--effect", "burden", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert list(printed["strategies"]) == ["none", "u1+u2"]
    none, both = printed["strategies"].values()
    row = printed["cost_effectiveness"][1]
    assert row["effect"] == pytest.approx(none["burden"] - both["burden"])
    assert row["icer"] == pytest.approx(both["cost"] / row["effect"])
    assert len(both["time"]) == len(both["controls"]["u1"]) == len(both["states"]["S"])
    assert np.all(np.diff(both["time"]) > 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["seihr"], "Add [controls] and [objective]"),
        (["seir", "--strategy", "a"], "Did you mean 'A'?"),
        (["speihr", "--effect", "onsets"], "Did you mean 'onset'?"),
    ],
)
def test_bad_requests_name_the_fix(arguments, message, capsys):
    assert run(["control", *arguments]) == 2
    assert message in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize("figure", ["controls", "states", "cost-effectiveness", "adjoints", "convergence"])
def test_figures_have_labelled_axes(figure, compared):
    assert all(axes.get_xlabel() and axes.lines for axes in compared("seir").plot(figure).axes)
