"""What the page says of studies with vectors, controls in use today, limits and fitted values."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import covjax
from covjax.report.blocks import Context, section_of

MALARIA = """
horizon = 104
not_people = ["V", "Z"]
[compartments]
S = 95000
I = 5000
V = 495000
Z = 5000
[parameters]
b = 0.126
[flows]
infection = { from = "S", to = "I", rate = "(1 - nets)*b*Z*S/1e5", infection = true }
cure = { from = "I", to = "S", rate = "0.1*I" }
emergence = { to = "V", rate = "0.7*5e5" }
uptake = { from = "V", to = "Z", rate = "(1 - nets)*0.21*V*I/1e5", infection = true }
deaths_V = { from = "V", rate = "0.7*V" }
deaths_Z = { from = "Z", rate = "0.7*Z" }
[controls]
nets = { max = 0.5, baseline = 0.1 }
"""

BEDS = """
horizon = 60
infected = ["I"]
[compartments]
S = 990
I = 10
H = 0
[parameters]
beta = 0.4
gamma = 0.2
price = 10
beds = 50
[flows]
infection = { from = "S", to = "I", rate = "(1 - closing - masks)*beta*S*I/1000" }
admission = { from = "I", to = "H", rate = "gamma*I" }
discharge = { from = "H", rate = "0.2*H" }
[controls]
closing = { max = 0.6 }
masks = { max = 0.05 }
[objective]
burden = "I"
cost = "price*(100*closing^2 + masks^2)"
limits = ["H <= beds"]
[strategies]
masks = ["masks"]
both = ["closing", "masks"]
"""


def human_infections():
    def field(t, y):
        S, I, V, Z, _ = y
        infection, uptake = 0.9 * 0.126 * Z * S / 1e5, 0.9 * 0.21 * V * I / 1e5
        return [
            0.1 * I - infection,
            infection - 0.1 * I,
            3.5e5 - uptake - 0.7 * V,
            uptake - 0.7 * Z,
            infection,
        ]

    return solve_ivp(field, (0, 104), [95000, 5000, 495000, 5000, 0], rtol=1e-10, atol=1e-8).y[-1, -1]


def test_infected_mosquitoes_are_not_counted_as_infections(load_text):
    study, right = load_text(MALARIA), human_infections()
    assert float(covjax.simulate(study.model, horizon=104)["infections"][-1]) == pytest.approx(right)
    swept = covjax.sweep(study, vary={"b": [0.126]}, measures="total:infections")
    assert swept["total:infections"] == pytest.approx([right])
    runs = covjax.simulate_stochastic(study.model, horizon=104, runs=8, seed=1)
    assert np.mean(runs["total:infections"]) == pytest.approx(right, rel=0.03)


def test_the_analysis_of_a_vector_with_a_control_in_use(load_text):
    result = covjax.analyze(load_text(MALARIA).model)
    # R0 is in proportion to 1 - nets.
    assert result.critical_values["nets"] == pytest.approx(1 - 1 / np.sqrt(0.126 * 0.21 * 5 / 0.07))
    assert result.bifurcation.direction == "forward"
    shown = result._repr_html_()
    assert "does not change with" not in shown and "its square is the number of hosts" in shown


@pytest.mark.slow
def test_a_strategy_that_breaks_the_limit_casts_no_doubt_on_one_that_keeps_it(load_text):
    study = load_text(BEDS)
    result = covjax.compare_strategies(study.problem, study.strategies)
    assert result["both"].verified and not result["masks"].feasible
    section = section_of(result, Context())
    assert not section.reached and all(fact.stands for fact in section.facts)
    assert not any(fact.stands for fact in section.doubted(["The fit failed."]).facts)
    ward = next(axes for axes in result.plot("states").axes if axes.get_title() == "H")
    assert any(list(line.get_ydata()) == [50, 50] for line in ward.lines)


@pytest.mark.slow
def test_an_uncertain_value_that_the_fit_rests_on_is_named(load_text):
    text = BEDS.replace('limits = ["H <= beds"]', "").replace('masks = ["masks"]', "")
    study = load_text(text + "[uncertainty]\ngamma = [0.15, 0.25]\nprice = [5, 20]")
    data = {"day": [1, 2, 3, 4, 5], "cases": [4, 5, 7, 8, 9]}
    fit = covjax.fit(study, data, observe={"cases": {"new": "infection"}}, estimate=["beta"])
    (warning,) = covjax.compare_under_uncertainty(study, fit=fit, draws=8, policy_draws=2).warnings
    assert "not repeated for the draws of gamma," in warning
