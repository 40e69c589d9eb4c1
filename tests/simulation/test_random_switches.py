"""Random models with pulses, thresholds and events, against SciPy restarted at each switch."""

import jax
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import covjax

HORIZON = 400.0
FEATURES = ("window", "weekly", "seed", "lockdown", "campaign", "hysteresis", "tally")


def study_text(features):
    def only(feature, text):
        return text if feature in features else ""

    return f"""
        [compartments]
        S = "0.999 * N"
        I = "0.001 * N"
        R = 0
        V = 0
        [parameters]
        {" ".join(f"{name} = 1{chr(10)}" for name in draw(np.random.default_rng(0)))}
        shut = 0
        [definitions]
        contact = "beta * (1 - shut) {only("lockdown", "* where(I / N > level, 1 - cut, 1)")}"
        [flows]
        infection = {{ from = "S", to = "I", rate = "contact * S * I / N" }}
        recovery = {{ from = "I", to = "R", rate = "0.1 * I" }}
        waning = {{ from = "R", to = "S", rate = "0.004 * R" }}
        {only("window", 'drive = { from = "S", to = "V", rate = "0.2*(day/7 < t/7 < (day + span)/7)*S" }')}
        {only("weekly", 'clinic = { from = "S", to = "V", rate = "0.01 * (mod(t, cycle) < span) * S" }')}
        {only("seed", 'seeding = { from = "S", to = "I", rate = "0.01 * exp(-((t - day) / span)^2) * S" }')}
        {only("tally", 'alarm = { from = "S", to = "V", rate = "where(R > mark * N, 0.002, 0) * S" }')}
        [events]
        {only("campaign", 'p = { at = "day/3", every = "3*cycle", from = "S", to = "V", amount = "S/20" }')}
        {only("hysteresis", 'close = { when = "I > high * N", set = { shut = 0.7 } }')}
        {only("hysteresis", 'reopen = { when = "I < high * N / 3", set = { shut = 0 } }')}
    """


def draw(random):
    ranges = {
        "beta": (0.2, 0.4),
        "level": (0.02, 0.08),
        "cut": (0.2, 0.9),
        "day": (20, 380),
        "span": (0.1, 1),
    }
    ranges |= {"cycle": (25, 45), "mark": (0.1, 0.4), "high": (0.03, 0.1)}
    return {"N": 10 ** random.uniform(0, 9), **{name: random.uniform(*ends) for name, ends in ranges.items()}}


def reference(features, N, beta, level, cut, day, span, cycle, mark, high):
    """In shares of N. The lockdown is off, on, or holds I at the level."""
    window, weekly, seed, lockdown, campaign, hysteresis, tally = (name in features for name in FEATURES)
    pulses = set(np.arange(day / 3, HORIZON, 3 * cycle)) if campaign else set()
    weeks = np.arange(0, HORIZON, cycle)
    edges = {*pulses, *weeks, *(weeks + span), *(day + span * np.arange(-6, 7)), HORIZON}
    t, y, mode, shut, alarmed, closing = 0.0, np.array([0.999, 0.001, 0, 0]), "off", 0.0, False, True

    def parts(t, y):
        seeding = seed * 0.01 * np.exp(-(((t - day) / span) ** 2)) * y[0]
        return beta * (1 - shut) * y[0] * y[1], seeding, 0.1 * y[1] - seeding

    def rates(t, y):
        full, seeding, steady = parts(t, y)
        new = {"off": full, "on": (1 - cut) * full, "held": steady}[mode] + seeding
        doses = (vaccination + 0.002 * alarmed) * y[0]
        return [0.004 * y[2] - new - doses, new - 0.1 * y[1], 0.1 * y[1] - 0.004 * y[2], doses]

    def settled(t, y):
        full, _, steady = parts(t, y)
        return "off" if full < steady else "on" if (1 - cut) * full > steady else "held"

    for edge in sorted(edge for edge in edges if 0 < edge <= HORIZON):
        middle = (t + edge) / 2
        vaccination = 0.2 * window * (day < middle < day + span) + 0.01 * weekly * (middle % cycle < span)
        while t < edge:
            watched = {}
            if lockdown and mode == "held":
                watched["off"] = lambda t, y: parts(t, y)[2] - parts(t, y)[0]
                watched["on"] = lambda t, y: (1 - cut) * parts(t, y)[0] - parts(t, y)[2]
            elif lockdown:
                watched["level"] = lambda t, y, up=mode == "off": (y[1] - level) * (1 if up else -1) - 1e-15
            if tally:
                watched["mark"] = lambda t, y, down=alarmed: (y[2] - mark) * (-1 if down else 1)
            if hysteresis:
                watched["swap"] = lambda t, y, up=closing: y[1] - high if up else high / 3 - y[1]
            for function in watched.values():
                function.terminal, function.direction = True, 1
            options = {"rtol": 1e-12, "atol": 1e-20, "max_step": 2, "events": list(watched.values())}
            leg = solve_ivp(rates, (t, edge), y, "DOP853", **options)
            t, y = leg.t[-1], leg.y[:, -1]
            for name in (name for name, times in zip(watched, leg.t_events, strict=True) if times.size):
                if name == "swap":
                    shut, closing = 0.7 * closing, not closing
                alarmed ^= name == "mark"
                mode = name if name in ("off", "on") else settled(t, y) if name == "level" else mode
        if edge in pulses:
            y = y + y[0] / 20 * np.array([-1, 0, 0, 1])
            mode = settled(t, y) if mode == "held" else mode
    return N * y


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_simulation_sweeps_and_gradients_agree_with_scipy(seed, load_text):
    random = np.random.default_rng(seed)
    # Between them the models have every feature, and the last has all.
    chosen = set(random.choice(["window", "weekly", "seed"], 2))
    features = [{"campaign", *chosen}, {"hysteresis", "tally", *chosen}, set(FEATURES)][seed]
    model, draws = load_text(study_text(features)).model, [draw(random) for _ in range(8)]
    draws[0]["N"], draws[1]["N"] = 1.0, 1e9
    table = {name: np.array([values[name] for values in draws]) for name in draws[0]}
    swept = covjax.sweep(model, draws=table, measures=[f"final:{x}" for x in "SIRV"], horizon=HORIZON)
    assert not swept.failed

    @jax.jit
    def end_and_slope(values, direction):
        def end(values):
            run = covjax.simulate(model.replace(values), times=[HORIZON], differentiation="forward")
            return jax.numpy.stack([run[name][0] for name in "SIRV"])

        return jax.jvp(end, (values,), (direction,))

    for row, values in enumerate(draws):
        direction = {name: value * random.normal() for name, value in values.items()}
        end, slope = end_and_slope(values, direction)
        lower, middle, upper = (
            reference(features, **{name: values[name] + step * direction[name] for name in values})
            for step in (-1e-6, 0, 1e-6)
        )
        assert np.asarray(end) == approx(middle, rel=1e-6, abs=1e-11 * values["N"])
        assert [swept[f"final:{x}"][row] for x in "SIRV"] == approx(middle, rel=2e-5, abs=1e-9 * values["N"])
        assert np.asarray(slope) == approx((upper - lower) / 2e-6, rel=1e-4, abs=1e-5 * values["N"])
