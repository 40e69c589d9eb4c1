import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from covjax.control.direct.angles import angles_of, fold, wave
from covjax.control.direct.integration import Integrator, integrate
from covjax.control.mesh import padded
from covjax.control.survey import survey
from covjax.control.task import make_task
from covjax.simulation.diffrax_loop import tsit5_step

KNOTS = np.array([0.0, 7.0, 20.0, 45.0, 100.0])
LEVELS = np.array([0.1, 0.9, 0.4, 0.7, 0.2])


@pytest.fixture(scope="module")
def by_diffeqsolve():
    """Of the cost in `cap`, plus I at each knot and between them."""

    def field(t, y, levels):
        u = 0.5 * jnp.interp(t, KNOTS, levels)
        new = 0.5 * (1 - u) * y[0] * y[1]
        return jnp.stack([-new, new - 0.25 * y[1], u])

    def total(levels):
        path = diffrax.diffeqsolve(
            *(diffrax.ODETerm(field), diffrax.Heun(), 0.0, 100.0, 0.01, jnp.array([0.99, 0.01, 0.0]), levels),
            saveat=diffrax.SaveAt(ts=np.interp(np.arange(1, 9) / 2, np.arange(5), KNOTS)),
            max_steps=10_001,
        ).ys
        return path[-1, 2] + 100 * path[:, 1].sum()

    return jax.jit(jax.value_and_grad(total))(LEVELS)


@pytest.mark.parametrize("stiff", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_direct_gradient_is_that_of_a_whole_diffrax_solve(stiff, case, by_diffeqsolve):
    task = survey(make_task(case("cap").problem, None)).task
    path = integrate(task, jnp.asarray(padded(KNOTS, 9)), Integrator(stiff, 2000, 1e-9))

    def total(levels):
        lines = jnp.stack([levels[:-1], levels[1:]], axis=1)[:, :, None]
        last, states, middles, _ = path(jnp.pad(lines, ((0, 4), (0, 0), (0, 0))))
        return last[2] + 100 * (states[1:5, 1] + middles[:4, 1]).sum()

    value, gradient = jax.jit(jax.value_and_grad(total))(LEVELS)
    assert float(value) == pytest.approx(float(by_diffeqsolve[0]), rel=1e-5)
    assert np.asarray(gradient) == pytest.approx(np.asarray(by_diffeqsolve[1]), rel=1e-4)


@pytest.mark.slow
def test_a_fast_compartment_is_right_in_the_middle_of_an_interval(load_text):
    """C follows u at once. Where u jumps, an implicit step passes over that, and cannot be interpolated."""
    study = load_text("""
        horizon = 100
        compartments = { C = 0.5 }
        equations = { C = "1e6 * (u - C)" }
        controls = { u = { max = 1 } }
        objective = { cost = "u", limits = ["C <= 2"] }
    """)
    task = survey(make_task(study.problem, None)).task
    path = integrate(task, jnp.asarray(KNOTS), Integrator(True, 2000, 1e-4))
    levels = 0.5 + 1e-3 * np.array([0.0, 1, 0, 2])
    middles = jax.jit(path)(np.tile(levels[:, None, None], (1, 2, 1))).middles
    np.testing.assert_allclose(middles[:, 0], levels, rtol=1e-4)


@pytest.mark.parametrize("size", [2, 6], ids=["written out", "in a loop"])
def test_the_quicker_step_is_diffraxs_own(size):
    def field(t, y, rate):
        return rate * jnp.roll(y, 1) * jnp.cos(t) - y**2

    given = 0.3, 0.9, jnp.linspace(1, 2, size), 0.7
    solver, term = diffrax.Tsit5(), diffrax.ODETerm(field)
    expected = solver.step(term, *given, solver.init(term, *given), made_jump=True)[:2]
    np.testing.assert_allclose(tsit5_step(field, *given)[:2], expected, rtol=1e-10)
    assert "while" not in str(jax.make_jaxpr(lambda: tsit5_step(field, *given))())


def test_angles_give_back_their_levels_and_keep_the_bounds_exactly():
    levels = np.array([0, 1e-12, 1e-4, 0.3, 0.5, 1 - 1e-9, 1])
    angles = angles_of(levels)
    for same in (angles, -angles, angles + 3 * np.pi):
        np.testing.assert_allclose(wave(fold(same))[0], levels, rtol=1e-8, atol=1e-28)
    assert wave(angles)[0][[0, -1]].tolist() == [0, 1]
    anywhere = jnp.linspace(-4, 7, 30)
    slopes = jax.vmap(jax.grad(lambda angle: wave(fold(angle))[0]))(anywhere)
    np.testing.assert_allclose(wave(fold(anywhere))[1], slopes, atol=1e-14)
