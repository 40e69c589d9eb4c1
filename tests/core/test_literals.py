"""Editing a number compiles nothing, and the result follows the edit."""

import math
from pathlib import Path

import jax
import numpy as np
import pytest

import covjax
from covjax.control.optimum import prepare
from covjax.control.task import make_task
from covjax.core import code_cache
from covjax.core.compilation import Kernel
from covjax.fitting.calibration import _models

DECAY = """
horizon = 10
[compartments]
I = 10
R = 0
[flows]
recovery = {{ from = "I", to = "R", rate = "{rate}*I*where(t < {day}, 1, 2)" }}
"""


@pytest.fixture
def compiled(monkeypatch):
    """The kernels that were not in memory, whether they then came from the disk or the compiler."""
    found, load = [], code_cache.load
    monkeypatch.setattr(
        code_cache, "load", lambda path, device: found.append(path.name) or load(path, device)
    )
    stored = Kernel._prepare
    monkeypatch.setattr(Kernel, "_prepare", lambda *given: stored(*given) or pytest.fail("left to plain jit"))
    return found


def test_literals_and_the_horizon_are_data(load_text, compiled):
    for rate, day, horizon in [(0.1, 4, 10), (0.25, 7, 30), (0.1, 1.5, 2.5)]:
        model = load_text(DECAY.format(rate=rate, day=day)).model
        run = covjax.simulate(model, horizon=horizon)
        assert run.time[-1] == horizon
        assert float(run["I"][-1]) == pytest.approx(10 * math.exp(-rate * (2 * horizon - day)), rel=1e-6)
    assert len(compiled) == 1


def test_a_sign_is_data_and_so_are_numbers_that_happen_to_be_equal(load_text, compiled):
    study = """
    [compartments]
    A = 1
    B = 1
    [flows]
    arrivals = {{ to = "A", rate = "exp({trend}*t)" }}
    [events]
    first = {{ at = 2, to = "B", amount = 5 }}
    second = {{ at = {day}, to = "B", amount = {amount} }}
    """
    for trend, day, amount in [(0.1, 3, 5), (-0.1, 2, 7)]:
        run = covjax.simulate(load_text(study.format(trend=trend, day=day, amount=amount)).model, horizon=10)
        assert float(run["A"][-1]) == pytest.approx(1 + math.expm1(10 * trend) / trend)
        assert float(run["B"][-1]) == pytest.approx(6 + amount)
    assert len(compiled) == 1


def test_an_exponent_is_data(load_text, compiled):
    study = '[compartments]\nI = 10\n[flows]\npairing = {{ from = "I", rate = "0.01*I^{}" }}'
    for power in (2, 3, 1.5, 0, 17):
        model = load_text(study.format(power)).model.replace(I=1.2)
        expected = (1.2 ** (1 - power) + 0.01 * (power - 1) * 10) ** (1 / (1 - power))
        assert float(covjax.simulate(model, horizon=10)["I"][-1]) == pytest.approx(expected, rel=1e-7)
    assert len(compiled) == 1


def test_the_power_of_a_cost_is_data(load_text, compiled):
    study = """
    horizon = 1
    [compartments]
    I = 5
    [flows]
    removal = {{ from = "I", rate = "u" }}
    [controls]
    u = {{ max = 2 }}
    [objective]
    burden = "I"
    cost = "u^{power} / {power}"
    """
    for power in (2, 3, 2.5):
        best = covjax.optimal_control(load_text(study.format(power=power)).problem)
        # The optimum has u^(power - 1) = 1 - t.
        dual = power / (power - 1)
        assert best.objective == pytest.approx(5 - 1 / (dual * (dual + 1)), rel=1e-5)
        assert best.verified
        assert bool(compiled) == (power == 2)
        compiled.clear()


def test_a_coefficient_of_one_in_equations_is_data(load_text, compiled):
    study = """
    [compartments]
    I = 10
    R = 0
    [equations]
    I = "-{0}/20*I - {0}*I"
    R = "{0}/20*I"
    """
    for rate in (1, 2):
        run = covjax.simulate(load_text(study.format(rate)).model, horizon=1)
        lost = -10 * math.expm1(-1.05 * rate)
        assert float(run["I_to_R"][-1]) == pytest.approx(lost / 21)
        assert float(run["out_of_I"][-1]) == pytest.approx(lost * 20 / 21)
    assert len(compiled) == 1


@pytest.mark.parametrize("by", ["", 'by = ["age"], '])
def test_the_counts_of_a_reaction_are_data(load_text, compiled, by):
    study = f"""
    [strata]
    {'age = ["young", "old"]' * bool(by)}
    [compartments]
    I = {{ {by}start = 12 }}
    V = {{ {by}start = 0 }}
    [flows]
    burst = {{ change = {{ I = -USED, V = MADE }}, rate = "I" }}
    """
    for used, made in [(2, 50), (3, 7)]:
        model = load_text(study.replace("USED", str(used)).replace("MADE", str(made))).model
        virions = made * 12 / used * (2 if by else 1)
        assert float(covjax.simulate(model, horizon=40)["V"][-1].sum()) == pytest.approx(virions)
        runs = covjax.simulate_stochastic(model, horizon=40, runs=8, measures=["final:V"])
        assert runs["final:V"].tolist() == [virions] * 8
        assert bool(compiled) == (used == 2)
        compiled.clear()


def test_hundreds_of_literals_are_data(load_text, compiled):
    for seed in (0, 1):
        rates = np.random.default_rng(seed).uniform(0, 0.01, (30, 10))
        starts = "".join(f"X{k} = 1\n" for k in range(30))
        flows = "".join(
            f'loss{k} = {{ from = "X{k}", rate = "X{k}^2*({" + ".join(map(str, row))})" }}\n'
            for k, row in enumerate(rates)
        )
        run = covjax.simulate(load_text(f"[compartments]\n{starts}[flows]\n{flows}").model, horizon=10)
        found = [run[f"X{k}"][-1] for k in range(30)]
        np.testing.assert_allclose(found, 1 / (1 + 10 * rates.sum(axis=1)), rtol=1e-7)
    assert len(compiled) == 1


@pytest.mark.parametrize("compartments", [2, 30])
def test_hundreds_of_literals_are_data_in_sweeps_and_stochastic_runs(load_text, compiled, compartments):
    for seed in (0, 1):
        shares, stays = np.random.default_rng(seed).uniform(1, 9, (2, compartments, 150 // compartments))
        stays *= stays.shape[1] * 10 * (1 + seed)
        starts = "".join(f"X{k} = 1000\n" for k in range(compartments))
        terms = [map("{}*X/{}".format, *row) for row in zip(shares, stays, strict=True)]
        flows = "".join(
            f'loss{k} = {{ from = "X{k}", rate = "speed*({" + ".join(row).replace("X", f"X{k}")})" }}\n'
            for k, row in enumerate(terms)
        )
        model = load_text(f"[parameters]\nspeed = 1\n[compartments]\n{starts}[flows]\n{flows}").model
        options = {"horizon": 10, "measures": ["final:X1"]}
        left = math.exp(-10 * np.sum(shares[1] / stays[1]))
        swept = covjax.sweep(model, vary={"speed": (0.5, 2)}, runs=8, **options)
        np.testing.assert_allclose(swept["final:X1"], 1000 * left ** swept["speed"], rtol=1e-6)
        runs = covjax.simulate_stochastic(model, runs=100, method="exact", **options)
        error = math.sqrt(1000 * left * (1 - left) / 100)
        assert runs["final:X1"].mean() == pytest.approx(1000 * left, abs=4 * error)
        assert bool(compiled) == (seed == 0)
        compiled.clear()


def test_a_sweep_with_hundreds_of_literals_sees_an_edited_exponent(load_text, compiled):
    for share, power, is_new in ((0.01, 2, True), (0.02, 2, False), (0.02, 3, True)):
        rate = " + ".join([f"{share}*X^{power}"] * 130)
        flows = f'[flows]\nloss = {{ from = "X", rate = "speed*({rate})" }}\n'
        model = load_text(f"[parameters]\nspeed = 1\n[compartments]\nX = 1\n{flows}").model
        swept = covjax.sweep(model, vary={"speed": (0.5, 2)}, runs=8, horizon=1, measures=["final:X"])
        expected = (1 + (power - 1) * 130 * share * swept["speed"]) ** (1 / (1 - power))
        np.testing.assert_allclose(swept["final:X"], expected, rtol=1e-5)
        assert bool(compiled) == is_new
        compiled.clear()


def test_the_horizon_of_a_wide_model_is_data(load_text, compiled):
    study = f"""
    [strata]
    age = {list(range(70))}
    [compartments]
    I = {{ by = ["age"], start = 1 }}
    [flows]
    recovery = {{ from = "I", rate = "I / 500" }}
    """
    model = load_text(study).model
    for horizon in (100, 510, 511, 512, 1022, 2000):
        run = covjax.simulate(model, horizon=horizon)
        assert run.time.tolist() == list(range(horizon + 1))
        np.testing.assert_allclose(run["I[69]"], np.exp(-run.time / 500), rtol=1e-7)
    assert len(compiled) == 1


@pytest.mark.parametrize("knots", ["", ", knots_every = 5"])
def test_a_lower_bound_of_zero_is_data(load_text, compiled, tmp_path, knots):
    days = np.arange(1, 11)
    rows = "".join(f"{day},{1000 * math.exp(-0.2 * day) + 0.01 * (-1) ** day}\n" for day in days)
    (tmp_path / "ill.csv").write_text(f"day,ill\n{rows}")
    study = f"""
    [compartments]
    I = 1000
    [parameters]
    gamma = 0.1
    [flows]
    recovery = {{ from = "I", rate = "gamma * I" }}
    [fit]
    likelihood = "least-squares"
    observe = {{ ill = {{ level = "I" }} }}
    estimate = {{ gamma = {{ min = LOWER, max = 1{knots} }} }}
    """
    for lower in (0.01, 0):
        model = covjax.fit(load_text(study.replace("LOWER", str(lower))), tmp_path / "ill.csv").model
        assert float(covjax.simulate(model, horizon=10)["I"][-1]) == pytest.approx(1000 / math.e**2, rel=1e-3)
        assert not knots or model["gamma"].log is (lower > 0)
        assert bool(compiled) == (lower > 0)
        compiled.clear()


def test_a_total_keeps_its_own_text(load_text):
    model = load_text(DECAY.format(rate=0.1, day=20)).model
    for weight in (2, 3):
        total = covjax.simulate(model, horizon=10, totals=[f"{weight}*I"])[f"{weight}*I"]
        assert float(total[-1]) == pytest.approx(weight * 100 * (1 - math.exp(-1)), rel=1e-6)


def test_a_new_weight_or_limit_compiles_nothing_and_a_new_objective_only_control(compiled):
    study = covjax.load("seir")

    def score(cost, limit):
        covjax.r0(study.model), covjax.simulate(study.model, horizon=20)
        return covjax.evaluate_policy(study.problem.replace(cost=cost, limits=[limit]), {"u1": 0.5})

    first = score("40*u1^2", "I <= 1000")
    compiled.clear()
    second = score("60*u1^2", "I <= 20")
    assert not compiled
    assert (first.cost, second.cost) == pytest.approx((40 * 0.25 * 20, 60 * 0.25 * 20))
    assert first.feasible and not second.feasible
    score("60*u1", "I <= 20")
    assert compiled and not any(name.startswith(("r0", "simulate")) for name in compiled)


def test_a_longer_horizon_is_not_taken_for_stiffness_when_compiling_ahead(load_text, compiled):
    text = (Path(covjax.__file__).parent / "cli" / "template.toml").read_text(encoding="utf-8")
    for horizon in (50, 226, 400, 1000):
        compiled.clear()
        prepare(make_task(load_text(text.replace("horizon = 200", f"horizon = {horizon}")).problem, None))
        assert horizon == 50 or not compiled


def test_knots_that_a_kernel_returns_have_a_plain_flag(compiled):
    for log, middle in [(True, 2.0), (False, 2.5)]:
        model = covjax.load("seir").model.replace(beta=covjax.Knots([0, 1], [1, 4], log=log))
        knots = _models(model, (), np.zeros((1, 0)), None)["beta"]
        assert knots.log is log and float(jax.vmap(lambda one: one(0.5))(knots)[0]) == pytest.approx(middle)
    assert len(compiled) == 1


def test_a_model_that_a_kernel_returns_has_its_own_numbers(load_text):
    from covjax.analysis.system import _at

    for rate in (0.1, 0.2):
        model = load_text(DECAY.format(rate=rate, day=20)).model
        assert jax.tree.structure(_at(model, 0.0)) == jax.tree.structure(model)
