"""Switches, pulses and events. Right values are closed forms, or SciPy's, restarted at each switch."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import covjax
from covjax.analysis.outbreak import ALL_INFECTED, follow_outbreak
from covjax.model import dynamics
from covjax.model.expression import Expression
from covjax.model.switches import Switches

FAULTS = Path(__file__).parents[1] / "faults"


def ends(model, horizon):
    run = covjax.simulate(model, horizon=horizon)
    assert run.verified, run.warnings
    return run.to_pandas().iloc[-1]


def swept(model, horizon, *measures):
    name, value = next(iter(model.parameters.items()))
    result = covjax.sweep(
        model, vary={name: [float(value)]}, measures=measures, horizon=horizon, tolerance=1e-8
    )
    assert not result.failed, result.statuses
    return [result[measure][0] for measure in measures]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


RIGHT = [
    ("late_seed", {"R": 94048.7}),
    slow("yearly_campaign", {"total:vaccination": 68374.6, "total:infections": 197169.2}),
    slow("campaign_in_weeks", {"V": 3903967.4}),
    slow("triggered_campaign", {"V": 5248634.8}),
    ("threshold_lockdown", {"R": 78454.81}),
    ("events", {"S": 25394.81, "I": 341.4167, "R": 56496.90, "V": 17766.87, "total:campaign": 17766.87}),
]


@pytest.mark.parametrize(("name", "expected"), RIGHT)
def test_a_simulation_and_a_sweep_find_every_switch(name, expected):
    study = covjax.load(FAULTS / f"{name}.toml")
    assert dict(ends(study.model, study.horizon)[list(expected)]) == approx(expected, rel=4e-7)
    measures = [key if ":" in key else f"final:{key}" for key in expected]
    assert swept(study.model, study.horizon, *measures) == approx(list(expected.values()), rel=1e-6)


def test_a_seed_is_found_on_any_date():
    model = covjax.load(FAULTS / "late_seed.toml").model
    for day in np.random.default_rng(0).uniform(10, 3300, 40):
        run = covjax.simulate(model.replace(t0=day), times=np.linspace(0, 3650, 731))
        assert run["R"][-1] == approx(94048.7, rel=1e-6)


PULSES = {
    "sech": ("1 / cosh((t - day) / 0.3)^2", 0.6),
    "box": ("(tanh((t - day) / 0.05) - tanh((t - day - 1) / 0.05)) / 2", 1),
    "logistic": ("1 / (1 + exp(-40 * (t - day))) / (1 + exp(40 * (t - day - 1)))", 1),
    "hill": ("1 / (1 + (t - day)^8)", np.pi / 4 / np.sin(np.pi / 8)),
    "triangle": ("max(0, 1 - abs(t - day))", 1),
    "parabola": ("(t - day)^2 < 0.01", 0.2),
    "power": ("cos((t - day) / 2400)^10000000", quad(lambda t: np.cos(t / 2400) ** 10**7, -9, 9)[0]),
    "root": ("where(day < t < day + 1, sqrt(t - day), 0)", 2 / 3),
    "base": ("2^(-(t - day)^2)", np.sqrt(np.pi / np.log(2))),
    "clock": ("exp(-(X - day)^2)", np.sqrt(np.pi)),
}


@pytest.mark.slow
def test_no_pulse_is_stepped_over(load_text):
    # Each has a year to itself, so that the steps taken for one cannot find another.
    equations = "".join(
        f'{name} = "{rate.replace("day", f"(day + {365 * year})")}"\n'
        for year, (name, (rate, _)) in enumerate(PULSES.items())
    )
    starts = "".join(f"{name} = 0\n" for name in ("X", *PULSES))
    model = load_text(
        f'[compartments]\n{starts}[parameters]\nday = 1\n[equations]\nX = "1"\n{equations}'
    ).model
    days, areas = np.random.default_rng(1).uniform(20, 340, 12), [area for _, area in PULSES.values()]
    result = covjax.sweep(
        model, vary={"day": days.tolist()}, measures=[f"final:{x}" for x in PULSES], horizon=3650
    )
    for row, day in enumerate(days):
        assert ends(model.replace(day=day), 3650)[list(PULSES)].tolist() == approx(areas, rel=1e-6)
        assert [result[f"final:{name}"][row] for name in PULSES] == approx(areas, rel=1e-5)


def test_a_pulse_has_slopes_where_its_terms_overflow():
    pulses = Expression("1 / cosh(t - day)^2 + 1 / (1 + exp(t - day)) + 1 / (1 + exp(day - t))")

    def rate(day):
        t, y = jnp.asarray(2000.0), jnp.ones(1)
        return Switches(lambda t, y: pulses({"t": t, "day": day}), t, y)(t, y).outputs

    assert [float(jax.jit(mode(rate))(3.0)) for mode in (jax.jacfwd, jax.jacrev)] == [0, 0]


def log_peak(beta=0.3, level=5000):
    """From the SIR model's first integral, before and after a cut of 0.3 at the level."""
    threshold = 1e4 / beta
    S = brentq(lambda S: 1e5 - S + threshold * np.log(S / 99990) - level, threshold, 99990, xtol=1e-12)
    return np.log(level + S - threshold / 0.7 * (1 + np.log(0.7 * S / threshold)))


@pytest.mark.slow
def test_indices_follow_the_time_of_a_threshold():
    model = covjax.load(FAULTS / "threshold_lockdown.toml").model.replace(cut=0.3)
    outbreak = follow_outbreak(model, 200)
    of_size, of_peak = outbreak.infections_sensitivity, outbreak.peaks[ALL_INFECTED].sensitivity
    found = [of_size["beta"], of_size["level"], of_peak["beta"], of_peak["level"]]
    by_beta = (log_peak(beta=0.30003) - log_peak(beta=0.29997)) / 2e-4
    by_level = (log_peak(level=5000.5) - log_peak(level=4999.5)) / 2e-4
    assert found == approx([0.434307, 0.030389, by_beta, by_level], abs=2e-6)
    # Where the lockdown holds I at the level, that is the peak, whatever beta is.
    held = follow_outbreak(model.replace(cut=0.8), 200).peaks[ALL_INFECTED]
    assert [held.value, held.sensitivity["level"], held.sensitivity["beta"]] == approx([5000, 1, 0], abs=1e-5)


@pytest.mark.slow
def test_reverse_gradients_cross_a_threshold_and_slide_along_it():
    model = covjax.load(FAULTS / "threshold_lockdown.toml").model

    def measures(model):
        run = covjax.simulate(model, horizon=200)
        return jnp.stack([run["infections"][-1], run["I"].max()])

    @jax.jit
    def gradient(model, weights):
        return jax.grad(lambda model: jnp.log(measures(model)) @ weights)(model)

    # The second is the highest of the daily values, not the peak between them.
    for weights, expected in zip(np.eye(2), ([0.434307, 0.030389], [1.785220, 0.062061]), strict=True):
        slopes = gradient(model.replace(cut=0.3), weights)
        assert [0.3 * slopes.beta, 5000 * slopes.level] == approx(expected, abs=2e-6)
    slopes = gradient(model, np.eye(2)[0])
    for name in ("beta", "level", "gamma"):
        higher, lower = (
            np.log(measures(model.replace({name: model[name] * k}))[0]) for k in (1.0001, 0.9999)
        )
        assert float(slopes[name] * model[name]) == approx((higher - lower) / 0.0002, rel=1e-4)


@pytest.mark.slow
def test_a_fit_determines_a_threshold():
    fit = covjax.fit(covjax.load(FAULTS / "threshold_fit.toml"))
    assert [fit[name].value for name in ("beta", "cut", "level")] == approx(
        [0.300140, 0.299975, 5016.5], rel=2e-5
    )
    assert (fit["level"].upper - fit["level"].lower) / 3.92 == approx(35.5, rel=0.02)
    assert fit.loss == approx(446.887, abs=1e-3)
    assert fit.verified


class Harvest(covjax.Model):
    """X grows at the rate r, and is halved on reaching the level. It leaks from one day until another."""

    r: float = 0.1
    level: float = 4.0
    opens: float = 20.0
    shuts: float = 20.0

    def start(self):
        return {"X": 1.0, "Y": 0.0}

    def flows(self, t, x):
        leak = jnp.where(t > self.opens, 2.0, 0.0) + jnp.where(t < self.shuts, 3.0, 0.0)
        return {"growth": covjax.Flow(None, "X", self.r * x.X), "leak": covjax.Flow(None, "Y", leak)}

    def events(self, t, x):
        return {"harvest": covjax.Event(when=self.level < x.X, source="X", amount=x.X**2 / 8)}


@pytest.mark.slow
def test_a_python_model_has_first_and_second_derivatives_across_events_and_tied_switches():
    def found(values):
        run = covjax.simulate(Harvest(*values), times=[20.5], differentiation="forward")
        return run["X"][-1] + run["harvest"][-1] + run["Y"][-1]

    def exact(values):
        r, level, opens, shuts = values
        left = (1 - level / 8) * jnp.exp(r * 20.5)
        return left + level**2 / 8 + 2 * (20.5 - opens) + 3 * shuts

    def derivatives(function):
        def twice(values):
            return (jax.jacfwd(function)(values),) * 2

        return np.vstack(jax.jit(jax.jacfwd(twice, has_aux=True))(jnp.array([0.1, 4.0, 20.0, 20.0])))

    assert derivatives(found) == approx(derivatives(exact), rel=1e-6, abs=1e-6)


@pytest.mark.slow
def test_events_fire_in_order_and_output_follows_them(load_text):
    model = load_text("""
        [compartments]
        X = 1
        Y = 0
        [parameters]
        k = 0
        [equations]
        X = "0"
        Y = "where(k > 0, 1, 0)"
        [events]
        first = { at = [0, 10], set = { X = "X + 1" } }
        second = { at = "0.1 * 100", set = { X = "3 * X", k = "X" } }
        repeated = { at = 12, every = 0.1, until = 12.3, to = "X", amount = 1 }
        off = { when = "Y >= 5", set = { k = 0 } }
        single = { when = "sin(t) > 0.5", once = true, to = "X", amount = 100 }
        already = { when = "X > 0", to = "X", amount = 1000 }
        asked = { when = "X > 0", at_start = true, to = "Y", amount = 0.5 }
        last = { at = 20, from = "X", amount = "X / 2" }
    """).model
    run = covjax.simulate(model, times=[0, 9.999, 10, 12, 19, 20])
    assert run["X"] == approx([2, 102, 309, 310, 313, 156.5])
    assert run["Y"] == approx([0.5, 0.5, 0.5, 2.5, 5, 5])
    assert run["k"] == approx([0, 0, 103, 103, 0, 0])
    assert run["repeated"] == approx([0, 0, 0, 1, 4, 4])
    assert swept(model, 20, "final:X", "peak:X", "total:last", "final:k") == approx([156.5, 313, 156.5, 0])


SEIR = """
[compartments]
S = 99990
E = 0
I = 10
[parameters]
beta = 0.4
level = 2000
[flows]
infection = { from = "S", to = "E", rate = "where(I > level, 0.05, beta) * S * I / 1e5" }
onset = { from = "E", to = "I", rate = "E / 3" }
recovery = { from = "I", rate = "I / 5" }
"""


@pytest.mark.slow
def test_swings_about_a_threshold_that_quicken_without_end(load_text):
    def rates(t, y, beta):
        S, E, I = y
        return [-beta * S * I / 1e5, beta * S * I / 1e5 - E / 3, E / 3 - I / 5]

    def crossing(t, y, beta):
        return y[2] - 2000

    crossing.terminal, t, y = True, 0.0, [99990, 0, 10]
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12}
    for count in range(2001):
        crossing.direction = (-1) ** count
        leg = solve_ivp(rates, (t, t + 200), y, args=([0.4, 0.05][count % 2],), events=crossing, **options)
        t, y = leg.t[-1], leg.y[:, -1]
    # By now E is all but steady at 1,200, so 400 fall ill each day until half the people are left.
    t += (y[0] + y[1] - 1200 - 50000) / 400
    expected = solve_ivp(rates, (t, 300), [50000, 1200, 2000], args=(0.4,), **options).y[:, -1]
    model = load_text(SEIR).model
    assert ends(model, 300)[["S", "E", "I"]].to_numpy() == approx(expected, rel=2e-6)
    assert swept(model, 300, "final:S", "final:I") == approx(expected[[0, 2]], rel=1e-5)


@pytest.mark.slow
def test_two_towns_slide_at_once_with_the_threshold_typed_twice(load_text):
    equations = "".join(
        f'S{k} = "-where(I{k} > {level}, 0.06, 0.3) * S{k} * I{k} / 1e5"\n'
        f'I{k} = "where(I{k} / 1e5 <= {level / 1e5}, 0.3, 0.06) * S{k} * I{k} / 1e5 - gamma * I{k}"\n'
        for k, level in enumerate((5000, 5000))
    )
    starts = "S0 = 99990\nI0 = 10\nS1 = 99990\nI1 = 10\n"
    end = ends(
        load_text(f"[compartments]\n{starts}[parameters]\ngamma = 0.1\n[equations]\n{equations}").model, 200
    )
    assert approx([1e5 - 78454.81] * 2, rel=1e-6) == [end.S0 + end.I0, end.S1 + end.I1]


@pytest.mark.slow
def test_doses_that_stop_when_no_one_is_left(load_text):
    model = load_text("""
        [compartments]
        S = 1e9
        V = 0
        [parameters]
        births = 1e3
        [flows]
        born = { to = "S", rate = "births * (t < 80)" }
        doses = { from = "S", to = "V", rate = "where(S > 0, 2e7, 0)" }
    """).model
    for births in (1e3, 0):
        end = ends(model.replace(births=births), 100)
        assert approx([0, 1e9 + 80 * births], abs=1e-3) == [end.S, end.V]


def test_a_guarded_root_reaches_extinction(load_text):
    model = load_text('[compartments]\nX = 4\n[equations]\nX = "-sqrt(max(X, 0))"').model
    assert covjax.simulate(model, times=[2, 9])["X"] == approx([1, 0], abs=1e-8)


@pytest.mark.slow
def test_triggers_with_no_gap_between_them_are_named(load_text):
    model = load_text("""
        [compartments]
        X = 0
        [parameters]
        rate = 1
        [equations]
        X = "rate"
        [events]
        stop = { when = "X > 1", set = { rate = -1 } }
        go = { when = "X < 1", set = { rate = 1 } }
    """).model
    run = covjax.simulate(model, horizon=5)
    assert not run.verified
    assert "t = 1: it reached the limit of 200,000 steps, as switches or events" in run.message


def test_switches_that_are_linear_in_time_are_known_in_advance(load_text):
    text = '[compartments]\nX = 0\n[equations]\nX = "(t / 7 > 2) + (abs(t - 50) < 3) + (X > t) + (t^2 > 9)"'
    assert {14, 47, 50, 53} == {round(float(t), 9) for t in dynamics.jump_times(load_text(text).model)}


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("{ set = { X = 1 } }", "events.e: say when it happens"),
        ("{ at = 1 }", "the event does nothing"),
        ('{ at = 1, from = "X" }', "give `amount`"),
        ('{ at = 1, to = "Z", amount = 1 }', "unknown compartment 'Z'"),
        ("{ at = 1, set = { kk = 1 } }", "Did you mean 'k'"),
        ("{ at = 1, set = { loss = 1 } }", "loss cannot be set"),
        ('{ at = "X", set = { k = 1 } }', "its time depends on X"),
        ("{ at = 1, every = 0, set = { k = 1 } }", "Give a positive length"),
        ('{ when = "X > 1", every = 2, set = { k = 1 } }', "`every` repeats the times in `at`"),
        ("{ when = 50, set = { k = 1 } }", "For a time, use `at`"),
        ('{ when = "t == 50", set = { k = 1 } }', "only for an instant"),
        ('{ when = "X - 3", set = { k = 1 } }', "not a condition"),
        ("{ at = 1, sett = { k = 1 } }", "Did you mean 'set'"),
    ],
)
def test_mistakes_in_events_are_explained(event, message, load_text):
    text = '[compartments]\nX = 1\n[parameters]\nk = 1\n[flows]\nloss = { from = "X", rate = "k * X" }\n'
    with pytest.raises(covjax.InputError) as error:
        load_text(f"{text}[events]\ne = {event}")
    assert message in str(error.value)


def test_new_functions_leave_their_names_free(load_text):
    text = '[compartments]\nX = 1\n[parameters]\nmod = 3\nsum = 7\n[definitions]\nfloor = "mod(sum, mod)"\n'
    assert load_text(text + '[equations]\nX = "floor"').model.flows(0.0, {"X": 1.0})["into_X"].rate == 1
