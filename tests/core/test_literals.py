"""Editing a number compiles nothing, and the result follows the edit."""

import math

import jax
import pytest

import covjax
from covjax.core import code_cache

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


def test_a_model_that_a_kernel_returns_has_its_own_numbers(load_text):
    from covjax.analysis.system import _at

    for rate in (0.1, 0.2):
        model = load_text(DECAY.format(rate=rate, day=20)).model
        assert jax.tree.structure(_at(model, 0.0)) == jax.tree.structure(model)
