"""New infections, imports, seasons, and the checks on R0."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import covjax
from covjax.analysis import checks
from covjax.analysis.system import System
from covjax.analysis.threshold.schedule import why_events_do_not_repeat
from covjax.analysis.threshold.variation import uses_time, why_not_periodic
from covjax.cli.app import run
from covjax.model import dynamics
from covjax.report.blocks import section_of

SEASONAL = """
horizon = 20
time_unit = "year"
compartments = { S = 0.99, E = 0, I = 0.01, R = 0 }
parameters = { mu = 0.02, beta0 = 12.52, eps = 0.8, sigma = 12, gamma = 12, pi = 3.141592653589793 }
definitions = { beta = "beta0*(1 + eps*cos(2*pi*t))" }
[equations]
S = "mu - beta*S*I - mu*S"
E = "beta*S*I - (sigma+mu)*E"
I = "sigma*E - (gamma+mu)*I"
R = "gamma*I - mu*R"
"""


def printed(equations, head="", **parameters):
    """A study file from `"I = ...; R = ..."`."""
    pairs = [[side.strip() for side in line.split("=")] for line in equations.split(";")]
    tables = {
        "compartments": [f"{name} = 0.01" for name, _ in pairs],
        "parameters": [f"{name} = {value}" for name, value in parameters.items()],
        "equations": [f'{name} = "{text}"' for name, text in pairs],
    }
    return "\n".join([head, *(line for name, lines in tables.items() for line in [f"[{name}]", *lines])])


@pytest.mark.parametrize(
    ("equations", "infected", "expected"),
    [
        ("I = a*I*(1 - I) - b*I", None, "a*I*(1 - I)"),
        ("I = I*(a*(1 - I) - b)", None, "a*I*(1 - I)"),
        ("x = a*y*(1 - x) - b*x; y = c*x*(1 - y) - d*y", None, "a*y*(1 - x) + c*x*(1 - y)"),
        ("E = a*(1 - E - I)*I - b*E; I = c*E - d*I", None, "a*(1 - E - I)*I"),
        ("I = a*(1 - (I + R))*W - b*I; R = b*I; W = c*(I - W)", None, "a*(1 - I - R)*W"),
        ("V = c*I - d*V - a*T*V; T = 1 - T - a*T*V; I = a*T*V - b*I", None, "a*T*V"),
        ("S = -a*S*B; I = a*S*B - b*I; B = c*B*(1 - B) + d*I - b*B", None, "a*S*B"),
        ("I = a*I*(1 - I) + c - b*I", ["I"], "a*I*(1 - I)"),
        ("B = c*I - d*B; I = a*B/(1 + B) - b*I", ["B", "I"], "a*B/(1 + B)"),
        ("S = 1 - S; I = a*S*I - b*I", ["I"], "a*S*I"),
    ],
)
def test_the_terms_that_count_as_new_infections(load_text, equations, infected, expected):
    values = {"a": 0.7, "b": 0.3, "c": 0.11, "d": 0.5}
    model = load_text(printed(equations, f"infected = {infected}" if infected else "", **values)).model
    names = dynamics.structure(model).compartments
    state = np.linspace(0.1, 0.3, len(names))
    found = dynamics.quantities(model, 0.0, state)["infections"]
    assert found == approx(
        covjax.evaluate_expression(expected, values, **dict(zip(names, state, strict=True)))
    )


def test_logistic_growth_is_no_infection(load_text):
    assert not load_text(printed("N = r*N*(1 - N/K)", r=1, K=5)).model.infected


def test_without_new_infections_r0_is_refused(load_text):
    study = load_text(printed("I = -g*I; R = g*I", 'infected = ["I"]', g=1))
    for ask in (covjax.r0, covjax.analyze, lambda model: covjax.sweep(model, measures="r0", vary={"g": [1]})):
        with pytest.raises(covjax.InputError, match=r"\[new_infections\]"):
            ask(study.model)


def test_r0_is_nan_where_unmarked_transmission_sustains_itself(load_text):
    text = printed("x = a*x*(1 - x) - x; y = b*y*(1 - y) - y", 'infected = ["x", "y"]', a=0.5, b=3)
    assert np.isnan(covjax.r0(load_text(text + '\n[new_infections]\nx = "a*x*(1 - x)"').model))


class Imported(covjax.Model):
    beta: float = 0.3
    imports: float = 1e-5
    infected = ("I",)

    def start(self):
        return {"S": 99_990, "I": 10, "R": 0}

    def flows(self, t, x):
        return {
            "infection": covjax.Flow("S", "I", (self.beta * x.I / 1e5 + self.imports) * x.S, infection=True),
            "recovery": covjax.Flow("I", "R", 0.1 * x.I),
        }


class RossMacdonald(covjax.Model):
    bites: float = 0.3
    infected = ("x", "y")

    def start(self):
        return {"x": 0.01, "y": 0}

    def flows(self, t, x):
        return {
            "to_hosts": covjax.Flow(None, "x", self.bites * jnp.maximum(x.y, 0) * (1 - x.x)),
            "to_vectors": covjax.Flow(None, "y", 0.5 * self.bites * x.x * (1 - x.y)),
            "recovery": covjax.Flow("x", None, 0.01 * x.x),
            "death": covjax.Flow("y", None, 0.1 * x.y),
        }


def test_a_python_model_needs_no_marks_either():
    assert jax.jit(covjax.r0)(RossMacdonald()) == approx(45**0.5)


def test_imports_are_set_apart_from_transmission():
    value, slopes = jax.value_and_grad(covjax.r0)(Imported())
    assert (value, slopes.beta, slopes.imports) == approx((3, 10, 0))


@pytest.mark.parametrize(
    ("rate", "values", "varies"),
    [
        ("a*(1 + b*cos(t))", {"b": 0.5}, True),
        ("a*(1 + b*cos(t))", {"b": 0}, False),
        ("a*(1 + b*(4000 < t < 4000.001))", {"b": 9}, True),
        ("a*(1 + b*exp(-1e6*(t - 4321)^2))", {"b": 9}, True),
    ],
)
def test_rates_that_vary_are_noticed(load_text, rate, values, varies):
    model = load_text(printed(f"I = {rate}*I*(1 - I) - I", a=2, **values)).model
    assert uses_time(model, System.of(model)) == varies


def test_a_wrong_period_is_noticed(load_text):
    model = load_text(SEASONAL).model
    system = System.of(model)
    assert why_not_periodic(model, system, 1.0, 20) is why_not_periodic(model, system, 2.0, 20) is None
    assert "do not repeat after 0.99: the flow S_to_E" in why_not_periodic(model, system, 0.99, 20)


@pytest.mark.parametrize("period", ["0", '"-mu"', '"S"', '"year"'])
def test_a_bad_period_is_refused(load_text, period):
    with pytest.raises(covjax.InputError, match="period: "):
        load_text(f"period = {period}\n{SEASONAL}")


@pytest.mark.slow
def test_the_command_judges_a_seasonal_model_by_its_period(load_text, capsys):
    path = load_text(f"period = 1\n{SEASONAL}").path
    assert run(["analyze", str(path), "--json", "--time-limit", "0"]) == 0
    found = json.loads(capsys.readouterr().out)
    # From SciPy's monodromy matrix.
    assert found["periodic_r0"] == approx(0.951402, abs=1e-6)
    assert found["r0"] == approx(12.52 * 1.8 * 12 / 12.02**2)
    assert found["verified"] and found["equilibria"][0]["stable"]


class Relapsing(covjax.Model):
    """R belongs in `infected`. With it R0 is 5.5, and without it 0.5."""

    beta: float = 0.055
    infected = ("I",)

    def start(self):
        return {"S": 0.99, "I": 0.01, "R": 0}

    def flows(self, t, x):
        return {
            "infection": covjax.Flow("S", "I", self.beta * x.S * x.I, infection=True),
            "remission": covjax.Flow("I", "R", 0.1 * x.I),
            "relapse": covjax.Flow("R", "I", 0.05 * x.R),
            "cure": covjax.Flow("I", "S", 0.01 * x.I),
        }


def test_the_leading_eigenvalue_contradicts_a_wrong_r0():
    result = covjax.analyze(Relapsing(), time_limit=0)
    assert (result.r0, result.verified, result.r0_verified) == (approx(0.5), False, False)
    leading = np.linalg.eigvals([[0.055 - 0.11, 0.05], [0.1, -0.05]]).max()
    assert "arises from R" in result.failures[0] and f"real part {leading:.4g}" in result.failures[1]
    assert result.equilibria[0].stable is False
    assert not result.disease_free_stability.verdict.holds
    section = section_of(result)
    assert not section.reached and "dies out" not in " ".join(section.findings)


@pytest.mark.parametrize(("r0", "fails"), [(1.87, False), (0.9, True), (0.0, True)])
def test_the_check_notices_a_fault_in_r0_itself(load_text, r0, fails):
    system = System.of(load_text(SEASONAL).model)
    system.free = system.free._replace(r0=jnp.asarray(r0))
    assert bool(checks.r0_against_eigenvalue(system)) == fails


@pytest.mark.parametrize("cases", ["max(I, 0)", "where(I > 0, I, 0)"])
def test_a_guard_at_zero_leaves_r0_as_it_is(load_text, cases):
    model = load_text(printed(f"I = a*{cases}*(1 - I) - b*I", 'infected = ["I"]', a=3, b=1)).model
    value, slopes = jax.value_and_grad(covjax.r0)(model)
    assert (value, slopes.b) == approx((3, -3))


@pytest.mark.parametrize("cured", [0, 0.1])
def test_a_rate_that_jumps_at_the_first_case_is_noticed(load_text, cured):
    model = load_text(printed("I = 3*I*(1 - I) - I - where(I > 0, r, 0)", 'infected = ["I"]', r=cured)).model
    assert bool(checks.linearisation_against_rates(System.of(model))) == bool(cured)


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        ('at = [1, 2], every = 6, set = { a = "a" }', None),
        ('at = 700, set = { I = "I + 0.01" }', None),
        ('when = "I > 0.1", set = { a = 1 }', None),
        ("at = 1, every = 5, set = { a = 1 }", "does not happen alike"),
        ("at = 1, every = 6, until = 99, set = { a = 1 }", "does not happen alike"),
        ("at = 30, set = { a = 1 }", "does not happen alike"),
        ('when = "t > 30", set = { a = 1 }', "can be triggered with no one infected"),
    ],
)
def test_events_must_repeat_with_the_period(load_text, event, cause):
    model = load_text(printed("I = a*I*(1 - I) - I", a=2) + f"\n[events]\nchange = {{ {event} }}").model
    found = why_events_do_not_repeat(model, System.of(model), 12.0, 0.0)
    assert cause in found if cause else found is None


@pytest.mark.slow
def test_an_event_that_overdraws_a_compartment_fails_the_analysis(load_text):
    text = printed("S = -a*S*I; I = a*S*I - I; V = 0", a=2)
    model = load_text(text + '\n[events]\ndoses = { at = 1, from = "S", to = "V", amount = 5 }').model
    result = covjax.analyze(model, horizon=3, time_limit=0)
    assert not (result.verified or result.well_posedness.non_negative.holds)
    assert "doses" in result.failures[0]
