import inspect
import types
from typing import NamedTuple

import numpy as np
import pytest

import covjax
from covjax.core import code_cache, user_code

DAYS = 4.0
SETTINGS = types.SimpleNamespace(contacts=np.ones(1), day=10.0)
TRACES = []


class SIR(covjax.Model):
    beta: float = 0.5
    infected = ("I",)

    def start(self):
        return {"S": 1.0, "I": 0.0, "R": 0.0}

    def flows(self, t, x):
        TRACES.append(None)
        return {
            "infection": covjax.Flow("S", "I", self.beta * SETTINGS.contacts[0] * x.S * x.I, infection=True),
            "recovery": covjax.Flow("I", "R", x.I / DAYS),
        }


def test_edits_in_a_notebook_are_followed(monkeypatch):
    assert covjax.r0(SIR()) == pytest.approx(2)
    traces = len(TRACES)
    assert covjax.r0(SIR(1.0)) == pytest.approx(4) and len(TRACES) == traces

    monkeypatch.setitem(globals(), "DAYS", 8.0)
    monkeypatch.setattr(SETTINGS, "contacts", np.ones(1))
    assert covjax.r0(SIR()) == pytest.approx(4)
    SETTINGS.contacts[0] = 3
    assert covjax.r0(SIR()) == pytest.approx(12)
    flows = SIR.flows
    monkeypatch.setattr(
        SIR, "flows", lambda self, t, x: {**flows(self, t, x), "death": covjax.Flow("I", None, x.I / 8)}
    )
    assert covjax.r0(SIR()) == pytest.approx(6)


class Weighted:
    weight = 1.0

    def cost(self, x):
        return self.weight * x.u


def test_a_function_inside_an_argument_is_watched():
    costs, weight = Weighted(), 1.0
    edition = user_code.follows_edits(lambda *_: user_code.edition())
    arguments = {"method": costs.cost, "closure": [lambda x: weight * x.u]}
    first = edition(arguments)
    assert edition(arguments) == first
    costs.weight = 2.0
    assert edition(arguments) == first + 1
    weight = 2.0
    assert edition(arguments) == first + 2


def test_every_public_function_of_a_model_follows_edits():
    wrapper = user_code.follows_edits(print).__code__
    functions = {name: getattr(covjax, name) for name in covjax.__all__}
    others = {name for name, f in functions.items() if inspect.isfunction(f) and f.__code__ is not wrapper}
    assert others == {"load", "read_data", "evaluate_expression", "rank_by_cost_effectiveness"}


def test_a_callable_tuple_is_not_stored_on_disk():
    class Cost(NamedTuple):
        weight: float

        def __call__(self, x):
            return self.weight * x.u

    assert code_cache.description(Cost(1.0)) is None
