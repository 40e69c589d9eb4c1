import jax
import numpy as np
import pytest
from pytest import approx

import covjax
from benchmarks.analysis import closed_form, ring_of_regions
from covjax.model import vectorised

KINDS = ("derivatives", "new_infections", "transitions", "flows")


def test_every_operation_agrees_with_the_scalar_path(load_text, monkeypatch):
    model = load_text("""
        infected = ["I"]
        [compartments]
        S = 3
        I = 2
        [parameters]
        beta = 0.5
        nothing = 0
        [definitions]
        wave = "-sin(t * I) / cos(S) / 2 + tanh(I)^3 * S^0 - abs(I - S)^beta + sqrt(nothing)"
        unused = "log(S - 2.9 + I - 2)"
        [flows]
        infection = { from = "S", to = "I", rate = "exp(wave) * min(S,I,9) * (1<I<=2)", infection = true }
        recovery = { from = "I", rate = "where(S > I, max(log(S), sqrt(I)), 1 / S) + (t >= 1)" }
    """).model

    def values_and_slopes(y):
        def joined(y):
            return jax.numpy.concatenate(vectorised.rates(model, 1.5, y, *KINDS))

        return jax.numpy.column_stack([joined(y), jax.jacfwd(joined)(y), jax.jacrev(joined)(y)])

    state = np.array([3.0, 1.5])
    expected = np.asarray(jax.jit(values_and_slopes)(state))
    monkeypatch.setattr(vectorised, "SMALL", 0)
    assert np.asarray(jax.jit(lambda y: values_and_slopes(y))(state)) == approx(expected, rel=1e-12)


def test_a_larger_model_traces_no_more_multiplications():
    def products(compartments):
        return str(
            jax.make_jaxpr(vectorised.derivative)(ring_of_regions(compartments), 0.0, np.ones(compartments))
        ).count(" = mul ")

    assert 0 < products(200) == products(40)


@pytest.mark.slow
def test_a_large_model_is_analysed():
    model = ring_of_regions(28)
    result = covjax.analyze(model, horizon=100, time_limit=0)
    assert result.r0 == approx(closed_form(model), rel=1e-10)
    assert sum(result.sensitivity[f"beta{k}"] for k in range(7)) == approx(1)
    assert [equilibrium.stable for equilibrium in result.equilibria] == [False, True]
