"""A step in one loop gives what its operations give one by one, and anything else is left to XLA."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import covjax
from covjax.core.compilation import fusing_kernel
from covjax.sweeps import fusion, like_terms, lockstep

pytestmark = pytest.mark.skipif(not fusion.can_fuse(jax.devices()[0]), reason="another release of XLA")
AWKWARD = [0.0, -0.0, 1.5, -2.25, 1e300, np.inf, -np.inf, np.nan]
X, Y = np.array(list(itertools.product(AWKWARD, repeat=2))).T


def arithmetic(xp, x, y, _):
    return [x + y, x - y, x * y, x / y, -x, abs(x), xp.sqrt(x), xp.floor(x), xp.ceil(x), x**2, xp.square(y)]


def comparisons(xp, x, y, _):
    return [x == y, x != y, x < y, x <= y, x > y, x >= y, xp.maximum(x, y), xp.minimum(x, y), x != x]


def choices(xp, x, y, flag):
    own = x > y
    picked = [xp.where(flag, x, y), xp.where(own, x, 2.0), xp.where(~flag, 1.0, x * y), xp.where(flag, x, x)]
    return [*picked, flag & own, flag | own, ~own, own & True, flag | False]


def neutral(xp, x, y, flag):
    """What a compiler might simplify, and so leave an operand unused."""
    return [x * 0.0, y + 0.0, 1.0 * x, x - x, xp.maximum(y, y), flag & flag, x + x, y]


def near_twins(xp, x, y, _):
    """Constants that print alike."""
    return [
        x * 1.000000001,
        x * 1.000000004,
        y + 1400000000.0,
        y + 1400000001.0,
        1 / (x * 0.0),
        1 / (x * -0.0),
    ]


def alone(xp, x, y, _):
    return [x * y]


@pytest.mark.parametrize("function", [arithmetic, comparisons, choices, neutral, near_twins, alone])
@pytest.mark.parametrize("second", [Y, np.asarray(-1.5)], ids=["vector", "scalar"])
@pytest.mark.parametrize("is_closed_over", [False, True])
def test_each_operator_agrees_with_numpy(function, second, is_closed_over):
    def whole(x, y, flag):
        def step(x, own, flag):
            return function(jnp, x, y if is_closed_over else own, flag)

        return fusion.fused(step, X.size, x, y, flag)(x, y, flag)

    flag = np.arange(X.size) % 3 == 0
    with np.errstate(all="ignore"):
        expected = function(np, X, second, flag)
    for found, wanted in zip(fusing_kernel(whole)(X, second, flag), expected, strict=True):
        assert found.dtype == wanted.dtype
        np.testing.assert_array_equal(found, wanted)


def test_too_many_results_or_too_little_to_fuse_are_refused():
    x = jnp.ones(8)
    assert fusion.fused(lambda x: [x + k for k in range(14)], 8, x)
    assert not fusion.fused(lambda x: [x + k for k in range(15)], 8, x)
    assert not fusion.fused(lambda x: jnp.sin(2 * x + 1) + x, 8, x)


@pytest.mark.parametrize(
    ("factor", "in_numpy", "is_fused"),
    [
        ("N / (S + I + R)", lambda t, infected: 1, True),
        ("exp(-gamma)", lambda t, infected: np.exp(-0.25), True),
        ("where(t > 30, 0.5, 1)", lambda t, infected: 0.5 if t > 30 else 1, True),
        ("exp(-I / 90)", lambda t, infected: np.exp(-infected / 90), False),
    ],
)
def test_sweeps_agree_with_scipy_whether_or_not_they_fuse(
    sir_text, load_text, monkeypatch, tmp_path, factor, in_numpy, is_fused
):
    def noting(*arguments):
        made.append(fusion.fused(*arguments))
        return made[-1]

    def field(t, y, beta):
        new = beta * y[0] * y[1] / 1000 * in_numpy(t, y[1])
        return [-new, new - 0.25 * y[1]]

    made, betas = [], [0.3, 0.5, 0.9]
    monkeypatch.setenv("COVJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(lockstep, "fused", noting)
    study = load_text(sir_text.replace("beta * I * S / N", f"beta * I * S / N * {factor}"))
    found = covjax.sweep(study, vary={"beta": betas}, measures="final:S")["final:S"]
    assert [each is not None for each in made] == [is_fused]
    solved = [solve_ivp(field, (0, 100), [999, 1], "DOP853", args=[b], rtol=1e-12, atol=1e-14) for b in betas]
    np.testing.assert_allclose(found, [each.y[0, -1] for each in solved], rtol=1e-7)


def test_collecting_like_terms_changes_nothing_but_rounding():
    a, b, step, t, *rows = np.random.default_rng(0).uniform(0.1, 2, (7, 5))

    def field(t, rows):
        x, y, z = rows
        return [
            3 - a * x - x * b - x * y,
            b * (x - z) * 2 - (y * a + y),
            -(a * z) + t * x + a * (b * y),
            x - 2 * z,
        ]

    found = like_terms.increments(field, jnp.asarray(t), list(map(jnp.asarray, rows)), step)
    np.testing.assert_allclose(found, step * np.array(field(t, rows)), rtol=1e-13)


@pytest.mark.parametrize("balance", ["S + V - N", "-N + S + V", "(713 - N) + V"])
def test_terms_that_cancel_seed_no_infection(load_text, balance):
    """The least rounding would grow into an epidemic. A round horizon gives round steps, which hide it."""
    study = f"""
    infected = ["I"]
    [compartments]
    S = 713
    V = 287
    I = 0
    [parameters]
    N = 1000
    g = 0.4
    [equations]
    S = "0"
    V = "0"
    I = "{balance} + g*I*(1 - I/N)"
    """
    model = load_text(study).model
    for horizon in (151.2, 180.39999999999998, 163.7):
        found = covjax.sweep(model, vary={"g": (0.3, 0.5, 64)}, measures="final:I", horizon=horizon)
        assert not found["final:I"].any()
