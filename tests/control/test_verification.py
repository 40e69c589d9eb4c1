"""Results that version 0.1.0 called verified, and checks that can disagree with the main method."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import covjax
from covjax.control import optimum
from covjax.control.newton import iteration as newton
from covjax.control.survey import survey
from covjax.control.sweep import merit
from covjax.control.task import make_task
from covjax.control.verification import evidence, probes

slow = pytest.mark.slow
CLOSED_FORM = -192.930377


def growth_problem(**constraints):
    """`closed_form`, in a class of its own, which no compiled code has seen."""

    class Growth(covjax.Model):
        u: float = 0.0

        def start(self):
            return {"x": 0.0}

        def flows(self, t, x):
            return {"growth": covjax.Flow(None, "x", x.x + self.u)}

    controls = {"u": covjax.Control(max=5)}
    return covjax.Problem(Growth(), controls=controls, horizon=4, cost="u^2", terminal="-x", **constraints)


@pytest.mark.parametrize("factor", [0.5, pytest.param(0.0, marks=slow)])
def test_a_corrupt_adjoint_is_caught_by_the_direct_method(factor, monkeypatch):
    backward_pass = merit.backward_pass

    def corrupt(task, changes, stepping, forward, paid):
        # With a factor of 0 the gradient vanishes, so the sweep believes that any policy is optimal.
        paid = paid._replace(states=factor * paid.states, totals=bool(factor) * paid.totals)
        return backward_pass(task, changes, stepping, forward, paid)

    monkeypatch.setattr(merit, "backward_pass", corrupt)
    monkeypatch.setattr(evidence, "changed_policies", lambda *_: [])
    result = covjax.optimal_control(growth_problem())
    assert not result.verified
    assert result.direct_objective == pytest.approx(CLOSED_FORM, rel=1e-5)
    assert result.restarted == "sweep"
    assert any("restarted from the direct method's answer" in warning for warning in result.warnings)


def test_corrupt_derivatives_in_newtons_method_are_caught(monkeypatch):
    class Epidemic(covjax.Model):
        """`lockdown`, in a class of its own."""

        u: float = 0.0

        def start(self):
            return {"S": 0.99, "I": 0.01}

        def flows(self, t, x):
            return {
                "infection": covjax.Flow("S", "I", 0.5 * (1 - self.u) * x.S * x.I, infection=True),
                "recovery": covjax.Flow("I", None, 0.25 * x.I),
            }

    expand = newton.expand

    def corrupt(*arguments):
        expansion = expand(*arguments)  # as if S had no effect on I
        return expansion._replace(transitions=expansion.transitions.at[:, 0, 1].set(0))

    monkeypatch.setattr(newton, "expand", corrupt)
    monkeypatch.setattr(evidence.Evidence, "mend", lambda _: None)
    controls = {"u": covjax.Control(max=0.5)}
    problem = covjax.Problem(
        Epidemic(), controls=controls, horizon=100, burden="infections", budgets=["u <= 10"]
    )
    result = covjax.optimal_control(problem)
    assert not result.verified
    assert result.direct_objective == pytest.approx(0.5949025, rel=1e-4)


def test_the_direct_method_is_started_before_the_sweep_has_a_result(case, monkeypatch):
    order, start, search = [], optimum.second_opinions, optimum.search
    monkeypatch.setattr(optimum, "second_opinions", lambda tasks: order.append("direct") or start(tasks))
    monkeypatch.setattr(optimum, "search", lambda *given: order.append("sweep") or search(*given))
    result = covjax.optimal_control(case("closed_form").problem)
    assert order == ["direct", "sweep"]
    assert result.verified and result.restarted is None and result.optima == 1 and result.probes >= 8


def test_a_finite_change_that_does_better_withholds_verified(case, monkeypatch):
    """Both methods are held to a constant, which they agree on."""
    problem, survey = case("closed_form").problem, optimum.narrowed
    free = survey(covjax.control.task.make_task(problem, None)).timetable
    monkeypatch.setattr(optimum, "narrowed", lambda task: survey(task)._replace(timetable=free.constant()))
    monkeypatch.setattr(evidence, "changed_policies", lambda _, *rest: probes.changed_policies(free, *rest))
    result = covjax.optimal_control(problem)
    assert result.converged and result.direct_objective == pytest.approx(result.objective, rel=1e-6)
    assert not result.verified and "a finite change" in result.warnings[0]


def test_a_result_that_did_not_converge_is_not_verified(case, monkeypatch):
    search = optimum.search

    def unsettled(*arguments):
        found = search(*arguments)
        return found._replace(best=found.best._replace(settled=False))

    monkeypatch.setattr(optimum, "search", unsettled)
    result = covjax.optimal_control(case("closed_form").problem)
    assert result.objective == pytest.approx(CLOSED_FORM, rel=1e-4)
    assert not result.converged and not result.verified
    assert "did not converge" in result.warnings[0]


def test_a_step_in_a_control_is_found_and_named(case):
    result = covjax.optimal_control(case("step_in_control").problem)
    assert not result.verified
    assert "jumps at some level of u" in result.warnings[0]
    assert result.objective <= 8979.1  # u = 0.51 from day 15 to 75, by SciPy


@slow
def test_a_step_in_the_state_withholds_verified(case):
    result = covjax.optimal_control(case("least_time").problem)
    assert not result.verified
    assert "`end_time`" in result.warnings[0]


@slow
def test_a_comparison_that_makes_no_jump_is_harmless(case):
    """The cost is as in the closed form, and the threshold is never met."""
    problem = case("closed_form").problem.replace(cost="where(u > 1, u^2, u * u) + (x > 1000)")
    result = covjax.optimal_control(problem)
    assert result.verified and result.objective == pytest.approx(CLOSED_FORM, rel=1e-4)


@slow
def test_no_policy_that_makes_people_negative_is_feasible(case):
    problem = case("too_many_doses_control").problem
    result = covjax.optimal_control(problem)
    assert result.verified and result["S"].min() >= 0
    assert "would make S negative" in result.warnings[0]

    def field(t, y):
        v, new = np.interp(t, result.time, result["v"]), 0.3 * y[0] * y[1] / 1e5
        return [-new - v, new - 0.1 * y[1], y[1] + 1e-5 * v**2]

    S, _, objective = solve_ivp(field, (0, 100), [99_000, 1000, 0], rtol=1e-10, atol=1e-8, max_step=0.05).y
    assert S.min() > -1e-2 and objective[-1] == pytest.approx(result.objective, rel=1e-6)
    flood = covjax.evaluate_policy(problem, {"v": 5000})
    assert not flood.feasible and any("S" in warning and "negative" in warning for warning in flood.warnings)


@slow
def test_a_limit_holds_at_the_horizon_itself(case):
    result = covjax.optimal_control(case("end_state").problem)
    assert result.verified and result["I"][-1] <= 5 * (1 + 1e-6)
    assert result.objective == pytest.approx(0.184080, rel=1e-4)  # CasADi


@slow
def test_seasons_are_searched_widely(case):
    result = covjax.optimal_control(case("seasonal_control").problem)
    assert result.objective <= 2.089154  # CasADi, from random starts
    assert result.optima > 2 and len(result.starts) > 30
    assert any(f"{result.optima} were seen" in warning for warning in result.warnings)


@slow
def test_stepwise_controls_are_searched_widely_though_the_constant_starts_agree(case):
    result = covjax.optimal_control(case("reviews").problem)

    def change(t, y, u, v):
        S, E, I, H, R, _ = y
        new, waning = 0.59271e-6 * (1 - u) * S * I, 0.0014066 * R
        people = [waning - new - v * S, new - E / 4, E / 4 - 0.19448 * I, 0.01 * I - H / 10]
        return [*people, 0.18448 * I + H / 10 + v * S - waning, 0.1 * I + H + 7062 * u + 53348000 * v**2]

    y = [1e6 - 50, 30, 20, 0, 0, 0]
    for start in range(0, 200, 14):
        levels = tuple(np.interp(start + 1, result.time, result[name]) for name in "uv")
        y = solve_ivp(change, (start, min(start + 14, 200)), y, args=levels, rtol=1e-10, atol=1e-8).y[:, -1]
    assert result.feasible and result.objective == pytest.approx(y[-1], rel=1e-6)
    assert all(start.objective > 1.009 * y[-1] for start in result.starts[:3])


@slow
def test_a_constant_policy_is_found_where_only_one_control_can_keep_the_limit(load_text):
    text = """
    horizon = 200
    [compartments]
    S = 0.9999
    I = 0.0001
    R = 0
    [flows]
    infection = { from = "S", to = "I", rate = "0.6 * (1 - u) * S * I", infection = true }
    recovery = { from = "I", to = "R", rate = "0.2 * I" }
    vaccination = { from = "S", to = "R", rate = "v * S" }
    [controls]
    u = { max = 0.8 }
    v = { max = 0.01 }
    [objective]
    cost = "u^2 + 10 * v"
    limits = ["I <= 0.02"]
    budgets = ["v * S <= 0.05"]
    """
    constant = covjax.optimal_control(load_text(text).problem).best_constant

    def slack(levels):
        u, v = levels[0], levels[1] / 100

        def change(t, y):
            new = 0.6 * (1 - u) * y[0] * y[1]
            return [-new - v * y[0], new - 0.2 * y[1], v * y[0]]

        times = np.linspace(0, 200, 2001)
        y = solve_ivp(change, (0, 200), [0.9999, 1e-4, 0], t_eval=times, rtol=1e-10, atol=1e-13).y
        return [1 - y[1].max() / 0.02, 1 - y[2, -1] / 0.05]

    best = minimize(
        lambda x: x[0] ** 2 + x[1] / 10,
        [0.6, 0.01],
        bounds=[(0, 0.8), (0, 1)],
        constraints={"type": "ineq", "fun": slack},
    )
    assert best.success and constant.objective == pytest.approx(200 * best.fun, rel=1e-3)


@slow
def test_a_constant_policy_is_found_though_its_first_start_ends_infeasible(case):
    constant = covjax.optimal_control(case("scarce_doses").problem).best_constant
    u, v = constant.controls["u"], constant.controls["v"]

    def change(t, y):
        S, E, I, H, R, _, _ = y
        new, waning, recovery = 0.42735e-6 * (1 - u) * S * I, 0.00028293 * R, 0.18172 * I
        people = [waning - new - v * S, new - E / 4, E / 4 - recovery - 0.01 * I, 0.01 * I - H / 10]
        return [
            *people,
            recovery + H / 10 + v * S - waning,
            v * S,
            0.1 * I + H + 98239 * u**2 + 5365900 * v**2,
        ]

    start = [1e6 - 50, 30, 20, 0, 0, 0, 0]
    y = solve_ivp(change, (0, 200), start, t_eval=np.linspace(0, 200, 2001), rtol=1e-10, atol=1e-8).y
    assert y[3].max() <= 1.001 * 1806.6 and y[5, -1] <= 1.001 * 59973
    assert constant.objective == pytest.approx(y[6, -1], rel=1e-3)


def test_newtons_method_leaves_out_only_the_states_that_nothing_reads(case):
    def acting(problem):
        return survey(make_task(problem, None)).acting

    problem = case("reviews").problem  # S, E, I, H and R, whose immunity wanes
    assert acting(problem) == (True,) * 5
    problem = covjax.load("ethiopia-ages").problem
    assert acting(problem) == (True,) * 48 + (False,) * 16
    for part in ({"terminal": "(t > 50) * R"}, {"limits": ["sum(R) <= 1e7"]}, {"cost": "max(sum(R), 1e9)"}):
        assert all(acting(problem.replace(**part)))


@slow
def test_a_limit_on_a_flow_converges(case):
    result = covjax.optimal_control(case("prep").problem)
    assert result.verified and result.converged
    assert result.objective == pytest.approx(995.7, rel=1e-3)  # CasADi


@slow
def test_repeated_pulses_do_no_worse_than_the_best_known(case):
    result = covjax.optimal_control(case("intensive_care").problem)
    assert result.feasible and result.objective <= 129.02
    assert result.optima > 1


def test_the_best_constant_policy_may_come_from_a_corner(load_text):
    """The optimum moves to the well at 0.9 late, so its mean lies in the shallower one at 0.2."""
    study = """
    horizon = 10
    [compartments]
    X = 1
    [flows]
    decay = { from = "X", rate = "0.1 * X" }
    [controls]
    u = { max = 1 }
    [objective]
    cost = "5 + 50*(u - 0.2)^2*(u - 0.9)^2 - (u - 0.2)^2*(1.7 - u)*(8*(t/10)^7 - 0.9)"
    """
    levels = np.linspace(0, 1, 100_001)
    costs = 10 * (
        5 + 50 * (levels - 0.2) ** 2 * (levels - 0.9) ** 2 - 0.1 * (levels - 0.2) ** 2 * (1.7 - levels)
    )
    constant = covjax.optimal_control(load_text(study).problem).best_constant
    assert constant.objective == pytest.approx(costs.min(), rel=1e-6)
    assert constant.controls["u"] == pytest.approx(levels[costs.argmin()], abs=1e-3)
