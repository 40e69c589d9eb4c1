from types import SimpleNamespace

import jax
import numpy as np
import pytest

import covjax
from covjax.control.direct import runs as direct
from covjax.control.newton import interior_point as newton
from covjax.control.sweep import refinement


class Treatment(covjax.Model):
    beta: float = 0.5
    weight: float = 0.4
    u: float = 0.0
    infected = ("I",)

    def start(self):
        return {"S": 0.95, "I": 0.05}

    def flows(self, t, x):
        return {
            "infection": covjax.Flow("S", "I", self.beta * x.S * x.I, infection=True),
            "recovery": covjax.Flow("I", None, (0.1 + self.u) * x.I),
        }


def problem_of(values):
    beta, weight, most, horizon = values
    return covjax.Problem(
        Treatment(beta=beta, weight=weight),
        controls={"u": covjax.Control(max=most)},
        horizon=horizon,
        burden=lambda x: x.I,
        cost="weight * u^2",
    )


def test_gradient_agrees_with_finite_differences_under_vmap():
    def objective(values):
        return covjax.optimal_objective(problem_of(values), tolerance=1e-6)

    values = np.array([0.5, 0.4, 0.3, 25.0])
    steps = np.diag(0.01 * values)
    both = jax.jit(jax.vmap(jax.value_and_grad(objective)))
    found, gradients = both(values + np.vstack([steps, -steps, np.zeros(4)]))
    differences = (found[:4] - found[4:8]) / (2 * np.diag(steps))
    assert np.all(differences != 0)
    assert np.asarray(gradients[8]) == pytest.approx(np.asarray(differences), rel=3e-3)


@pytest.mark.slow
def test_gradient_by_a_limit_is_its_shadow_price(case):
    problem = case("cap").problem

    def objective(cap):
        return covjax.optimal_objective(problem.replace(model=problem.model.replace(cap=cap)))

    compiled = jax.jit(jax.value_and_grad(objective))
    lower, middle, higher, infeasible = (np.array(compiled(cap)) for cap in (0.098, 0.1, 0.102, 0.005))
    assert middle[1] == pytest.approx((higher[0] - lower[0]) / 0.004, rel=1e-2)
    assert np.isnan(infeasible).all()


@pytest.mark.slow
def test_problems_in_lockstep_as_on_a_gpu_match_the_reference(monkeypatch, reference):
    for module in ("task", "objective"):
        monkeypatch.setattr(
            f"covjax.control.{module}.current_device", lambda: SimpleNamespace(platform="gpu")
        )
    problem = covjax.load("seir").problem

    def objective(beta):
        return covjax.optimal_objective(
            problem.replace(model=problem.model.replace(beta=beta)), tolerance=1e-4
        )

    found = jax.vmap(objective)(np.array([0.0143, 0.03]))
    assert found[0] == pytest.approx(reference["seir"]["objective"]["D"], rel=1e-4)
    assert found[1] > found[0]


@pytest.mark.parametrize(
    ("name", "module", "kernel"),
    [
        ("closed_form", refinement, "sweep"),
        ("closed_form", direct, "improve"),
        ("cap", newton, "minimise"),
    ],
)
def test_kernels_lower_for_cuda_with_no_host_callback(name, module, kernel, case, monkeypatch):
    compiled, calls = getattr(module, kernel), []
    monkeypatch.setattr(module, kernel, lambda *arguments: calls.append(arguments) or compiled(*arguments))
    covjax.optimal_control(case(name).problem)
    text = compiled.lower(*calls[0], platform="cuda").as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text


@pytest.mark.slow
def test_gradient_by_the_time_of_a_jump(load_text):
    """At best u is 1 / 2 while it costs twice as much, and before that as the limit allows: 1 / t1."""
    problem = load_text("""
        horizon = 10
        compartments.X = 0
        parameters = { t1 = 4, t2 = 7 }
        equations.X = "u"
        controls.u = { max = 5 }
        [objective]
        cost = "where(t < t2, 1, 2) * u^2"
        terminal = "-2 * X"
        limits = ["X <= where(t < t1, 1, 100)"]
    """).problem

    def best(times):
        return covjax.optimal_objective(problem.replace(model=problem.model.replace(times)))

    # The objective is 1 / t1 - 2 - (t2 - t1) - (10 - t2) / 2.
    assert jax.grad(best)({"t1": 4.0, "t2": 7.0}) == pytest.approx({"t1": 15 / 16, "t2": -0.5}, rel=1e-2)
