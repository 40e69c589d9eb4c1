"""A control for each group under a shared supply. The optima are SLSQP's and IPOPT's."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import covjax
from covjax.control.task import make_task
from covjax.report.blocks import Table, section_of, walk


@pytest.mark.slow
def test_sixteen_ages_with_prems_contacts(shared_data):
    contacts = pd.read_csv(shared_data / "ages" / "ethiopia_contacts_all.csv", index_col=0).to_numpy()
    study = covjax.load("ethiopia-ages").replace({"C": contacts})
    cases = [
        (1, [92_911.424, 48_553.673], 30_725.72, ["0-4", "5-9"]),
        (0, [63_621_046, 35_777_285], 27_933_960, ["60-64", "65-69", "70-74", "75+"]),
    ]
    for focus, given, optimum, left_out in cases:
        result = covjax.compare_strategies(
            study.replace({"focus": focus}).problem, study.strategies, policies=study.policies
        )
        best = result["optimum"]
        assert result.verified, best.warnings
        assert [result["none"].objective, result.policies["by population"].objective] == approx(
            given, rel=1e-6
        )
        assert best.objective == approx(optimum, rel=1e-4)
        assert all(rule.feasible and rule.objective > best.objective for rule in result.policies.values())
        assert np.max(best["doses"]) == approx(1e5, rel=1e-3)
        table = next(
            x for x in walk(section_of(result).blocks) if isinstance(x, Table) and x.name == "doses-by-group"
        )
        doses = dict(zip(table.columns["group"], table.columns["optimum"], strict=True))
        # None, to the nearest percent of an age.
        assert all(doses[age] < 0.005 * float(study.model[f"N[{age}]"]) for age in left_out)
        if focus:
            assert list(doses.values())[9:] == approx(0.8 * np.asarray(study.model.N)[8:], rel=1e-3)


@pytest.mark.slow
def test_the_figure_of_adjoints_leaves_out_no_group():
    study = covjax.load("ethiopia-ages")
    result = covjax.compare_strategies(study.problem, study.strategies)
    panels = result.plot("adjoints").axes
    assert [axes.get_title() for axes in panels] == ["S", "E", "I"]
    highest = max(values.max() for name, values in result["optimum"].adjoints.items() if name.startswith("S"))
    assert panels[0].dataLim.y1 == approx(highest)


def test_controls_and_constraints_are_taken_apart_by_group():
    problem = covjax.load("ethiopia-ages").problem
    assert (len(problem.names), len(problem.limits), len(problem.budgets)) == (16, 1, 16)
    assert problem.budgets[-1].text == "doses <= willing for 75+"
    assert problem.replace(horizon=100).budgets == problem.budgets
    some = problem.replace(controls={"doses": covjax.Control(max=9), "doses[75+]": covjax.Control(max=2)})
    assert [float(control.max) for control in some.bounds] == [9] * 15 + [2]
    with pytest.raises(covjax.InputError, match="must be a number or a formula of parameters"):
        problem.replace(budgets=["doses <= deaths"])


def test_a_strategy_may_leave_a_stratum_open(load_text):
    study = load_text("""
        horizon = 10
        strata = { age = ["young", "old"], region = ["north", "south"] }
        compartments.S = { by = ["age", "region"], start = 100 }
        controls.u = { by = ["age", "region"], max = 1 }
        flows.vaccination = { from = "S", rate = "u * S" }
        objective.burden = "S"
    """)
    assert make_task(study.problem, ["u[south]"]).active.tolist() == [False, True, False, True]
    with pytest.raises(covjax.InputError, match="no group 'west'"):
        make_task(study.problem, ["u[west]"])
    with pytest.raises(covjax.InputError, match="picks groups, which cannot be done here"):
        covjax.evaluate_policy(study.problem, {"u[south]": "1"})


def test_the_assumed_contacts_follow_their_formula():
    model = covjax.load("ethiopia-ages").model
    years, share = np.asarray(model.years), np.asarray(model.N) / np.asarray(model.N).sum()
    assert np.asarray(model.C) == approx(
        share * (10 + 30 * np.exp(-abs(years[:, None] - years) / 5)), rel=5e-3
    )


@pytest.mark.slow
def test_the_analysis_takes_a_control_by_group():
    study = covjax.load("ethiopia-ages")
    result = covjax.analyze(study.model, problem=study.problem, time_limit=1)
    assert result.verified
    assert result.r0 == approx(0.019 * 5 * np.linalg.eigvals(study.model.C).real.max())


@pytest.mark.slow
def test_sixteen_ages_written_out_one_by_one(case):
    best = covjax.optimal_control(case("sixteen_ages").problem)
    assert best.verified and best.restarted is None
    assert best.objective == approx(1127.5, rel=1e-4)
