"""A power with a traced exponent has the values and derivatives of the same power written out."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import covjax
from covjax.model.powers import literal_power


@pytest.mark.parametrize("size", [5, 100], ids=["narrow", "wide"])
@pytest.mark.parametrize("order", range(4))
def test_derivatives_agree_with_the_closed_form(size, order):
    def derivative(exponent, x):
        function = lambda x: literal_power(x, exponent)  # noqa: E731
        for k in range(order):
            function = jax.grad(function) if k % 2 else jax.jacfwd(function)
        return function(x)

    shared, own = (jax.jit(jax.vmap(derivative, in_axes=(axis, 0))) for axis in (None, 0))
    for exponent in (0.0, 1.0, 2.0, 3.0, 15.0, 16.0, -2.0, 0.5, 2.5):
        is_polynomial = exponent.is_integer() and exponent >= 0
        x = np.resize([-1.5, 0.0, 0.3, 1.0, 2.0] if is_polynomial else [0.3, 1.0, 2.0], size)
        factor = math.prod(exponent - k for k in range(order))
        expected = factor * x ** (exponent - order) if factor else 0 * x
        np.testing.assert_allclose(shared(exponent, x), expected, rtol=1e-14)
        np.testing.assert_allclose(own(np.full(size, exponent), x), expected, rtol=1e-14)


def test_a_square_among_other_exponents():
    exponents = np.resize([2.0, 3.0, 0.5], 90)
    np.testing.assert_allclose(jax.jit(literal_power)(jnp.full(90, 4.0), exponents), 4**exponents)


@pytest.mark.parametrize("rate", ["max(X - 1, 0)^1.5", "where(X > 1, (X - 1)^1.5, 0)"])
def test_a_step_past_a_guard_takes_no_root_of_a_negative_number(load_text, rate):
    model = load_text(f'[compartments]\nX = 2\nY = 0\n[equations]\nX = "-1"\nY = "{rate}"').model
    assert float(covjax.simulate(model, horizon=1.9)["Y"][-1]) == pytest.approx(0.4, rel=1e-6)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("(1 + (r - 617)^2)^-8", np.pi * math.comb(14, 7) / 4**7),
        ("(4*r)^20 * (1 + r)^-40", 4**20 * math.factorial(20) * math.factorial(18) / math.factorial(39)),
        ("1 / (1 + (r - 617)^40)", np.pi / 20 / np.sin(np.pi / 40)),
    ],
)
def test_a_pulse_of_powers_between_two_knots_is_not_missed(load_text, pulse, area):
    study = f'[compartments]\nX = 0\n[parameters]\nr = 0\n[equations]\nX = "{pulse}"'
    model = load_text(study).model.replace(r=covjax.Knots([0, 1000], [0, 1000]))
    assert float(covjax.simulate(model, horizon=1000)["X"][-1]) == pytest.approx(area, rel=1e-6)


@pytest.mark.parametrize("rate", ["max(X - 1, 0)^1.5", "sqrt(max(X - 1, 0))^3"])
def test_a_guard_holds_in_a_model_that_writes_out_many_compartments(load_text, rate):
    names = [f"Y{k}" for k in range(30)]
    starts, rates = ("".join(f"{name} = {value}\n" for name in names) for value in (0, f'"{rate}"'))
    model = load_text(f'[compartments]\nX = 2\n{starts}[equations]\nX = "-1"\n{rates}').model
    assert float(covjax.simulate(model, horizon=1.9)["Y7"][-1]) == pytest.approx(0.4, rel=1e-6)
