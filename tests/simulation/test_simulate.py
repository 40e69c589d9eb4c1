import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import covjax
from covjax.simulation.rosenbrock import rosenbrock_step

SIR = """
[compartments]
S = 0.999
I = 0.001
R = 0
[parameters]
beta = 0.5
gamma = 0.25
[flows]
infection = { from = "S", to = "I", rate = "beta * S * I", infection = true }
recovery = { from = "I", to = "R", rate = "gamma * I" }
"""


@pytest.mark.parametrize("name", ["seir", "speihr", "seiqr", "seirw", "seihr"])
def test_published_studies_match_radau(name, reference):
    study = covjax.load(name)
    run = covjax.simulate(study.model, horizon=study.horizon)
    assert run.converged
    for compartment, expected in reference[name]["final_state"].items():
        assert np.asarray(run[compartment])[-1] == pytest.approx(expected, rel=1e-6)
    assert np.asarray(run["infections"])[-1] == pytest.approx(reference[name]["total_infections"], rel=1e-6)


def final_susceptible(beta):
    return brentq(lambda S: np.log(S / 0.999) + beta / 0.25 * (1 - S), 1e-9, 0.9, xtol=1e-15)


def test_final_size_and_conservation(load_text):
    run = covjax.simulate(load_text(SIR).model, horizon=500).to_pandas()
    assert run.S.iloc[-1] == pytest.approx(final_susceptible(0.5), rel=1e-8)
    assert (run.S + run.I + run.R).to_numpy() == pytest.approx(1, abs=1e-12)
    assert run["total:recovery"].to_numpy() == pytest.approx(run.R.to_numpy(), abs=1e-12)
    # Between the solver's steps too, the path keeps to its first integral.
    assert np.log(run.S / 0.999).to_numpy() == pytest.approx(-2 * run.R.to_numpy(), abs=1e-7)


def test_jit_grad_and_vmap_together(load_text):
    model = load_text(SIR).model

    def spared(beta):
        return covjax.simulate(model.replace(beta=beta), horizon=500)["S"][-1]

    betas = np.array([0.4, 0.8])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(spared)))(betas)
    S = np.array([final_susceptible(beta) for beta in betas])
    assert np.asarray(values) == pytest.approx(S, rel=1e-7)
    assert np.asarray(slopes) == pytest.approx(-4 * (1 - S) / (1 / S - 4 * betas), rel=1e-6)


def test_gradient_through_a_stiff_solve():
    model = covjax.load("seirw").model

    def exposed(model):
        return covjax.simulate(model, horizon=100)["E"][-1]

    gamma = float(model.gamma)
    higher, lower = (float(exposed(model.replace(gamma=gamma * factor))) for factor in (1.001, 0.999))
    assert jax.grad(exposed)(model).gamma == pytest.approx((higher - lower) / (0.002 * gamma), rel=1e-5)


def test_second_derivatives_through_adaptive_steps(load_text):
    model = load_text(SIR).model

    def spared(beta):
        return covjax.simulate(model.replace(beta=beta), horizon=500, differentiation="forward")["S"][-1]

    expected = (final_susceptible(0.5001) - 2 * final_susceptible(0.5) + final_susceptible(0.4999)) / 1e-8
    assert jax.jacfwd(jax.jacfwd(spared))(0.5) == pytest.approx(expected, rel=1e-5)


def test_a_brief_pulse_is_not_stepped_over_and_its_day_has_a_gradient(load_text):
    model = load_text("""
        [compartments]
        X = 0
        [parameters]
        day = 61.3
        [flows]
        dose = { to = "X", rate = "where(day < t < day + 0.01, 100, 0)" }
        decay = { from = "X", rate = "0.01 * X" }
    """).model

    def left(day):
        return covjax.simulate(model.replace(day=day), horizon=100)["X"][-1]

    expected = 1e4 * (np.exp(-0.01 * 38.69) - np.exp(-0.01 * 38.7))
    assert jax.value_and_grad(left)(61.3) == pytest.approx((expected, 0.01 * expected), rel=1e-6)


def test_a_definition_can_be_totalled_with_a_rate_that_varies(load_text):
    model = load_text(SIR + '[definitions]\neffort = "2 * beta"').model
    varying = model.replace(beta=covjax.Knots([0, 10], [0.1, 0.5]))
    run = covjax.simulate(varying, times=[10, 30], totals=["effort"])
    assert np.asarray(run["effort"]) == pytest.approx([6, 26])


def test_a_model_that_blows_up_is_named(load_text):
    run = covjax.simulate(load_text('[compartments]\nX = 1\n[equations]\nX = "X^2"').model, horizon=2)
    assert not run.converged
    assert "t = 1: X blows up" in run.message
    assert np.isnan(run["X"][-1])
    assert np.asarray(run["X"])[25] == pytest.approx(2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either horizon= or times="),
        ({"horizon": -1}, "positive, finite"),
        ({"times": [3, 2]}, "increasing"),
        ({"times": np.arange(1e6)}, "over the limit"),
        ({"horizon": 1, "totals": ["recover"]}, "Did you mean 'recovery'"),
    ],
)
def test_bad_arguments(options, message, load_text):
    with pytest.raises(covjax.InputError, match=message):
        covjax.simulate(load_text(SIR).model, **options)


def test_the_implicit_step_has_order_five():
    def error(length):
        # y = 1 / (1 + t^2), with its integral arctan(t) as a running total.
        def field(t, y):
            return jax.numpy.stack([-2 * t * y[0] ** 2, y[0]])

        y, _, _ = rosenbrock_step(field, np.asarray(1.0), length, np.array([0.5, np.pi / 4]), 1)
        return jax.numpy.abs(y - jax.numpy.stack([1 / (1 + (1 + length) ** 2), jax.numpy.arctan(1 + length)]))

    long, short = jax.jit(jax.vmap(error))(np.array([0.1, 0.05]))
    assert np.all(np.log2(long / short) > 5.5)


def test_a_large_model_of_separate_towns_gives_each_its_final_size(load_text):
    betas = np.linspace(0.4, 0.9, 15)
    starts = "".join(f"S{k} = 0.999\nI{k} = 0.001\n" for k in range(15))
    flows = "".join(
        f'ill{k} = {{ from = "S{k}", to = "I{k}", rate = "{beta} * S{k} * I{k}", infection = true }}\n'
        f'well{k} = {{ from = "I{k}", rate = "I{k} / 4" }}\n'
        for k, beta in enumerate(betas)
    )
    model = load_text(f"[compartments]\n{starts}[flows]\n{flows}").model
    end = covjax.simulate(model, horizon=500, totals=["2 * ill3"]).to_pandas().iloc[-1]
    spared = np.array([final_susceptible(beta) for beta in betas])
    assert [end[f"S{k}"] for k in range(15)] == pytest.approx(spared, rel=1e-7)
    assert end["total:infections"] == pytest.approx(np.sum(0.999 - spared))
    assert [end["total:ill3"], end["total:2 * ill3"] / 2] == pytest.approx([0.999 - spared[3]] * 2)


def test_the_quicker_step_back_is_the_previous_float_and_replaces_that_of_diffrax():
    from covjax.simulation.diffrax_loop import previous_float

    powers = 2.0 ** np.arange(-900, 900, 7)
    x = np.concatenate([powers, np.nextafter(powers, 0), np.random.default_rng(0).lognormal(0, 30, 10_000)])
    for numbers in (x, -x):
        np.testing.assert_array_equal(previous_float(numbers), np.nextafter(numbers, -np.inf))
    model = covjax.load("seir").model
    traced = jax.make_jaxpr(lambda end: covjax.simulate(model, times=end * np.arange(2)).converged)(5.0)
    assert "previous_float" in str(traced) and "nextafter" not in str(traced)
