import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, minimize

import covjax

slow = pytest.mark.slow


def variation(values):
    return np.abs(np.diff(values)).sum()


def test_closed_form_with_a_negative_objective(case):
    optimum = covjax.optimal_control(case("closed_form").problem)
    assert optimum.verified and optimum.tolerance == 1e-4
    assert optimum.objective == pytest.approx(-192.930377, rel=1e-4)
    assert optimum.direct_objective == pytest.approx(-192.930377, rel=1e-4)
    assert optimum["u"] == pytest.approx(np.minimum(5, np.exp(4 - optimum.time) / 2), rel=0.03)
    assert optimum.adjoints["x"] == pytest.approx(-np.exp(4 - optimum.time), rel=1e-4)


def test_lockdown_on_a_budget_is_bang_bang(case):
    optimum = covjax.optimal_control(case("lockdown").problem)
    assert optimum.verified and optimum.converged
    assert optimum.objective == pytest.approx(0.5949025, rel=1e-3)
    assert optimum.direct_objective == pytest.approx(0.5949025, rel=1e-3)
    on, off = optimum.switches["u"]
    assert (on.before, on.after, off.after) == ("min", "max", "min")
    assert (on.time, off.time) == pytest.approx((14.1802, 34.1802), rel=1e-3)
    assert variation(optimum["u"]) == pytest.approx(1.0, abs=1e-3)

    def infections(days):
        def total(start):
            y = [0.99, 0.01]
            for u, span in ((0, (0, start)), (0.5, (start, start + days)), (0, (start + days, 100))):
                rate = 0.5 * (1 - u)
                field = lambda _, y, rate=rate: [-rate * y[0] * y[1], (rate * y[0] - 0.25) * y[1]]  # noqa: E731
                y = solve_ivp(field, span, y, rtol=1e-10, atol=1e-12).y[:, -1]
            return 0.99 - y[0]

        return minimize(lambda start: total(start[0]), [14.0], method="Nelder-Mead").fun

    (budget,) = optimum.constraints
    assert budget.spent == pytest.approx(10, rel=1e-3)
    assert budget.shadow_price == pytest.approx((infections(19.8) - infections(20.2)) / 0.2, rel=1e-2)


def test_a_cap_on_prevalence_is_held(case):
    comparison = covjax.compare_strategies(case("cap").problem)
    optimum = comparison["all"]
    assert optimum.verified and optimum.converged
    assert optimum.objective == pytest.approx(2.338063, rel=1e-3)
    assert optimum.direct_objective == pytest.approx(2.338063, rel=1e-3)
    assert optimum["I"].max() <= 0.1 * (1 + 1e-3)
    assert [switch.time for switch in optimum.switches["u"]] == pytest.approx([10.9987, 22.2870], rel=1e-2)
    assert variation(optimum["u"]) < 2.02 * optimum["u"].max()
    assert not comparison["none"].feasible
    assert comparison.verified
    assert [row.strategy for row in comparison.cost_effectiveness] == ["all"]


def test_an_infeasible_problem_names_its_constraint(case):
    problem = case("cap").problem.replace(controls={"u": covjax.Control(max=0.05)})
    optimum = covjax.optimal_control(problem)
    assert not optimum.feasible and not optimum.verified
    assert "No policy was found that meets the limit I <= cap" in optimum.warnings[0]
    assert optimum.constraints[0].shadow_price is None


def test_a_singular_arc_is_found_without_chatter(case):
    optimum = covjax.optimal_control(case("singular").problem)
    # At full effort I' = -I (0.2 + I), so the time to the arc is an integral; with none, I' = I (0.8 - I).
    arrival = quad(lambda I: 1 / (I * (0.2 + I)), 0.2, 0.6)[0]

    def adjoint_at_the_end(length):
        def field(_, y):
            return [y[0] * (0.8 - y[0]), -5 * y[0] - y[1] * (0.8 - 2 * y[0])]

        return solve_ivp(field, (0, length), [0.2, 5.0], rtol=1e-10).y[1, -1]

    assert optimum.verified and optimum.tolerance == 1e-3
    assert [switch.after for switch in optimum.switches["u"]] == ["between", "min"]
    expected = [arrival, 30 - brentq(adjoint_at_the_end, 0.1, 5)]
    assert [switch.time for switch in optimum.switches["u"]] == pytest.approx(expected, abs=0.05)
    assert optimum["u"][(optimum.time > 3) & (optimum.time < 27)] == pytest.approx(0.6, abs=5e-3)
    assert variation(optimum["u"]) < 1.05


@slow
def test_coupled_discounted_costs_with_negative_bounds_and_a_jump(load_text):
    study = load_text("""
        horizon = 2
        [compartments]
        x = 1
        [equations]
        x = "a + 2*b"
        [controls]
        a = { min = -9, max = 3 }
        b = { min = -5, max = 5 }
        [objective]
        cost = "exp(-t) * where(t < 0.7, 1, 3) * (a^2 + 1.8*a*b + b^2)"
        terminal = "x"
    """)
    # The adjoint is 1 throughout, so the minimum is taken at each time on its own.
    rate = -0.25 * np.array([1, 2]) @ np.linalg.solve([[1, 0.9], [0.9, 1]], [1, 2])
    expected = 1 + rate * (np.exp(0.7) - 1 + (np.exp(2) - np.exp(0.7)) / 3)
    problem = study.problem.replace(controls={name: covjax.Control(-20, 20) for name in "ab"})
    optimum = covjax.optimal_control(problem)
    assert optimum.verified
    assert optimum.objective == pytest.approx(expected, rel=1e-4)


@slow
def test_beds_doses_and_daily_capacity_together(case):
    study = case("hospital")
    optimum = covjax.optimal_control(study.problem)
    assert optimum.verified and optimum.converged, optimum.warnings
    assert optimum["H"].max() == pytest.approx(10_000, rel=1e-3)
    assert np.max(optimum["v"] * optimum["S"]) == pytest.approx(20_000, rel=1e-3)
    assert optimum.constraints[2].spent == pytest.approx(2e6, rel=1e-3)
    more, fewer = (covjax.optimal_control(study.replace({"beds": beds}).problem) for beds in (10_500, 9_500))
    assert optimum.constraints[0].shadow_price == pytest.approx(
        (fewer.objective - more.objective) / 1000, rel=0.03
    )


@slow
def test_a_model_that_always_blows_up_says_so(load_text):
    study = load_text("""
        horizon = 5
        [compartments]
        x = 1
        [equations]
        x = "x^2 + u"
        [controls]
        u = {}
        [objective]
        burden = "x"
    """)
    optimum = covjax.optimal_control(study.problem)
    assert not optimum.verified and not optimum.converged
    assert "could not be integrated" in optimum.warnings[0]


@slow
def test_one_policy_for_many_draws_minimises_the_mean(load_text):
    study = load_text("""
        horizon = 1
        [compartments]
        x = 0
        [parameters]
        gain = 1
        [equations]
        x = "gain * u"
        [controls]
        u = { max = 5 }
        [objective]
        cost = "u^2"
        terminal = "(x - 1)^2"
    """)
    gains = np.array([0.5, 1.0, 3.0])
    draws = study.model.replace(gain=gains)
    optimum = covjax.optimal_control(study.problem, draws=draws)
    level = gains.mean() / (1 + np.mean(gains**2))
    assert optimum.verified
    assert optimum["u"] == pytest.approx(level, rel=1e-3)
    each = covjax.evaluate_policy(study.problem, optimum, draws=draws)
    assert each.objective == pytest.approx(level**2 + (gains * level - 1) ** 2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "limit", "expected"),
    [
        ("u", "u <= 0.1 + 0.009 * t", -55.0),  # the integral of the bound
        ("u * S", "u * S <= 0.9", -90.0),  # 0.9 a day, of 100 people, for 100 days
    ],
)
def test_a_limit_on_a_control_that_slopes_is_followed_until_the_mesh_settles(
    rate, limit, expected, load_text
):
    study = load_text(f"""
        horizon = 100
        compartments.S = 100
        flows.doses = {{ from = "S", rate = "{rate}" }}
        controls.u = {{ max = 1 }}
        objective = {{ burden = "-doses", limits = ["{limit}"] }}
    """)
    result = covjax.optimal_control(study.problem)
    assert result.verified, result.warnings
    assert result.objective == pytest.approx(expected, rel=5e-4)
    assert covjax.evaluate_policy(study.problem, result).objective == pytest.approx(
        result.objective, rel=1e-7
    )


@pytest.mark.slow
def test_stepwise_controls_that_share_a_supply(load_text):
    """Apart they would each be 1. With the same price on both, u = 2 v - 1."""
    study = load_text("""
        horizon = 20
        compartments.X = 0
        equations.X = "u + 2 * v"
        controls = { u = { max = 1, every = 5 }, v = { max = 1, every = 5 } }
        objective = { cost = "u^2 / 2 + v^2", terminal = "-X", limits = ["u + v <= 0.8"] }
    """)
    result = covjax.optimal_control(study.problem)
    assert result.verified and result.restarted is None and not result.warnings
    assert result["u"] == pytest.approx(0.2, abs=1e-4) and result["v"] == pytest.approx(0.6, abs=1e-4)
    assert result.constraints[0].shadow_price == pytest.approx(20 * 0.8, rel=1e-3)


@slow
@pytest.mark.parametrize("slope", [2e-4, 4.5e-4, 8e-4])
def test_a_supply_that_rises_from_nothing_is_verified_unaided(slope, load_text):
    study = load_text(f"""
        horizon = 100
        infected = ["I"]
        compartments = {{ S = 9990, I = 10 }}
        flows.infection = {{ from = "S", to = "I", rate = "0.45*S*I/10000", infection = true }}
        flows.recovery = {{ from = "I", rate = "0.15*I" }}
        flows.doses = {{ from = "S", rate = "v*S" }}
        controls.v = {{ max = 0.1 }}
        objective = {{ burden = "I", limits = ["v <= {slope} * t"] }}
    """)

    def all_that_is_allowed(t, y):
        new = 0.45 * y[0] * y[1] / 10_000
        return [-new - slope * t * y[0], new - 0.15 * y[1], y[1]]

    expected = solve_ivp(all_that_is_allowed, (0, 100), [9990, 10, 0], rtol=1e-10).y[2, -1]
    result = covjax.optimal_control(study.problem)
    assert result.verified and not result.warnings
    assert [result.objective, result.direct_objective] == pytest.approx([expected] * 2, rel=1e-3)


@slow
def test_a_budget_that_weaker_control_overspends_more_does_not_hide_suppression(load_text):
    """Scaled down, a start lets the epidemic run, and so isolates more people. That optimum is 338,750."""
    study = load_text("""
        horizon = 200
        infected = ["E", "I"]
        compartments = { S = 99990, E = 0, I = 10 }
        flows.infection = { from = "S", to = "E", rate = "(1 - u) * 0.5*S*I/100000", infection = true }
        flows.onset = { from = "E", to = "I", rate = "E / 3" }
        flows.removal = { from = "I", rate = "(0.2 + v) * I" }
        controls = { u = { max = 0.6 }, v = { max = 0.2 } }
        objective = { burden = "I", cost = "2000*u^2 + 10000*v^2", budgets = ["v*I + 100*u <= 3000"] }
    """)

    def suppression(t, y):
        (S, E, I), u, v = y[:3], 0.2 * (t < 120), 0.2 * (t < 165)
        new = (1 - u) * 0.5 * S * I / 100_000
        return [-new, new - E / 3, E / 3 - (0.2 + v) * I, I + 2000 * u**2 + 10_000 * v**2, v * I + 100 * u]

    simple, spent = solve_ivp(suppression, (0, 200), [99_990, 0, 10, 0, 0], rtol=1e-9).y[3:, -1]
    result = covjax.optimal_control(study.problem)
    assert spent <= 3000 and result.verified and result.objective <= simple < 150_000
