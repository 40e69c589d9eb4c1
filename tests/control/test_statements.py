"""End conditions, a free end, controls that change in steps, and events."""

import numpy as np
import pytest
from scipy.integrate import quad

import covjax

slow = pytest.mark.slow

TRAVEL = """
horizon = 3
[compartments]
X = 0
[parameters]
goal = 2.6
[equations]
X = "u"
[controls]
u = { max = 1, every = 100 }
[objective]
burden = "1"
cost = "4 * u^2"
final = ["X == goal"]
end_time = { min = 1, max = 20 }
"""


@pytest.fixture(scope="module")
def travel(load_text):
    """At the speed u the objective is `(1 + 4 u^2) goal / u`: least at u = 0.5, where it is `4 goal`."""
    return load_text(TRAVEL)


@pytest.mark.parametrize("every", [100, 2])
def test_a_free_end_with_an_equality(every, travel):
    problem = travel.problem.replace(controls={"u": covjax.Control(every=every)})
    result = covjax.optimal_control(problem)
    assert result.verified and result.method == "newton", result.warnings
    assert (result.objective, result["X"][-1]) == pytest.approx((10.4, 2.6), rel=1e-6)
    # The objective is flat at its minimum, so these are known to the root of its error.
    assert result.end_time == pytest.approx(5.2, rel=1e-3) and result["u"] == pytest.approx(0.5, rel=1e-3)
    assert result.constraints[0].shadow_price == pytest.approx(-4, rel=1e-3)
    assert result.to_dict()["end_time"] == result.time[-1]
    assert covjax.evaluate_policy(problem, result).objective == pytest.approx(result.objective)


def test_an_end_condition_out_of_reach_is_named(travel):
    result = covjax.optimal_control(travel.replace({"goal": 25}).problem)
    assert not result.verified and not result.feasible
    assert "end condition X == goal: it is missed by 20.0%" in result.warnings[0]


def test_a_policy_ends_when_it_meets_the_end_conditions(travel):
    run = covjax.evaluate_policy(travel.problem, {"u": "0.3"})
    assert run.feasible
    assert (run.end_time, run.objective) == pytest.approx((2.6 / 0.3, 1.36 * 2.6 / 0.3), rel=1e-6)


@slow
def test_the_least_time_to_elimination(case):
    problem = case("least_time").problem.replace(burden="1", final=["I <= 0.5"], end_time=(1, 200))
    result = covjax.optimal_control(problem)
    assert result.verified, result.warnings
    assert (result.objective, result.end_time) == pytest.approx((2.450045, 2.450045), rel=1e-5)  # SciPy
    assert [switch.time for switch in result.switches["u"]] == pytest.approx([1.0221], abs=2e-3)


def test_the_cost_of_changing_in_steps(case):
    problem = case("closed_form").problem.replace(controls={"u": covjax.Control(max=5, every=1.5)})
    result = covjax.optimal_control(problem)
    # The adjoint is -exp(4 - t) under any policy, so each period is a problem of its own.
    edges = np.array([0, 1.5, 3, 4])
    worth = -np.diff(np.exp(4 - edges))
    levels = np.minimum(5, worth / np.diff(edges) / 2)
    expected = np.sum(levels**2 * np.diff(edges) - worth * levels)
    assert result.verified and result.method == "sweep"
    assert result.objective == pytest.approx(expected, rel=1e-6)
    assert result["u"] == pytest.approx(levels[(result.time // 1.5).astype(int)], rel=1e-3)
    assert result.continuous.converged
    assert result.continuous.loss == pytest.approx(expected + 192.930377, rel=1e-3)


def test_periods_are_counted_from_time_zero(case):
    controls = {"u": covjax.Control(max=50, every=1.5)}
    result = covjax.optimal_control(case("closed_form").problem.replace(controls=controls, start_time=1))
    assert result.time[1:][np.diff(result["u"]) != 0] == pytest.approx([1.5, 3, 4.5])


PULSED = """
horizon = 4
[compartments]
x = 0
[parameters]
price = 1
[equations]
x = "x + u"
[events]
cull = { at = 1, every = 1, from = "x", amount = "0.5 * x" }
inflation = { at = 2.25, set = { price = 2 } }
[controls]
u = { max = 5 }
[objective]
cost = "price * where(mod(t, 0.8) < 0.1, 3, 1) * u^2"
terminal = "-x"
"""


def pulsed_optimum():
    """The adjoint grows as exp(4 - t), and halves at each cull to come, that at the very end included."""

    def gain(t):
        price = (2 if t > 2.25 else 1) * (3 if t % 0.8 < 0.1 else 1)
        return (np.exp(4 - t) * 0.5 ** (4 - np.floor(t))) ** 2 / (4 * price)

    jumps = [1, 2, 2.25, 3, *np.arange(0.8, 4, 0.8), *np.arange(0.1, 4, 0.8)]
    return -quad(gain, 0, 4, points=jumps)[0]


def test_timed_events_and_periodic_switches_are_followed(load_text):
    result = covjax.optimal_control(load_text(PULSED).problem)
    assert result.verified, result.warnings
    assert (result.objective, result.direct_objective) == pytest.approx([pulsed_optimum()] * 2, rel=1e-4)


@slow
def test_newtons_method_follows_events_too(load_text):
    """The least cost of x = 1 is the inverse of what the same problem gains from a price of 1, over 4."""
    problem = load_text(PULSED).problem.replace(terminal="0", final=["x >= 1"], limits=["x <= 100"])
    result = covjax.optimal_control(problem)
    assert result.verified, result.warnings
    assert result.objective == pytest.approx(-1 / (4 * pulsed_optimum()), rel=3e-4)
    assert [report.shadow_price for report in result.constraints] == pytest.approx(
        [0, -2 * result.objective], rel=1e-3
    )


@slow
def test_an_event_that_the_state_triggers_withholds_verified(load_text):
    comparison = covjax.compare_strategies(load_text(PULSED.replace("at = 2.25", 'when = "x > 1"')).problem)
    assert comparison["none"].verified and not comparison["all"].verified
    assert "events that the state triggers" in comparison["all"].warnings[0]


@slow
def test_the_optimal_objective_has_a_free_end_and_its_gradient(travel):
    import jax

    def objective(goal):
        return covjax.optimal_objective(travel.problem.with_model(travel.model.replace(goal=goal)))

    assert jax.value_and_grad(objective)(2.6) == pytest.approx((10.4, 4), rel=2e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("every = 100", "every = 0", "controls.u: every is 0"),
        ("every = 100", "every = 1e-9", "controls.u.every: 1e-09 makes more than 4,000 changes"),
        ("min = 1,", "min = 30,", r"objective.end_time: min \(30\) must be at least 0 and below max"),
        ("min = 1,", "mni = 1,", "objective.end_time.mni: unknown key. Did you mean 'min'"),
        ("X == goal", "X", "objective.final: 'X' is not one comparison"),
        ("X == goal", "Y == goal", "objective.final: unknown name 'Y'"),
        ("final =", "limits =", "objective.limits: 'X == goal' cannot hold at every time"),
    ],
)
def test_bad_statements_name_the_place(old, new, message, load_text):
    with pytest.raises(covjax.InputError, match=message):
        load_text(TRAVEL.replace(old, new))
