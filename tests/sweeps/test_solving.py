"""Measures against closed forms and SciPy, and runs that must not disturb each other."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import covjax
from covjax.model.expression import Expression
from covjax.sweeps import evaluation, kernels, workers
from covjax.sweeps.lockstep import Wanted
from covjax.sweeps.measures import r0_of

ALONG = ["peak:I", "peak_time:I", "final:S", "total:infection"]


def by_scipy(beta, gamma):
    def field(t, y):
        return [-beta * y[0] * y[1] / 1000, beta * y[0] * y[1] / 1000 - gamma * y[1]]

    def turns(t, y):
        return beta * y[0] / 1000 - gamma

    return solve_ivp(field, (0, 100), [999, 1], "LSODA", rtol=1e-12, atol=1e-14, events=turns)


def test_sir_matches_its_closed_forms(sir):
    vary = {"beta": (0.4, 2, 12), "gamma": (0.1, 0.25, 9)}
    table = covjax.sweep(sir, vary=vary, measures=[*ALONG, "r0"], horizon=600).to_pandas()
    assert list(table) == ["beta", "gamma", *ALONG, "r0", "status"]
    assert (table.status == "ok").all()
    r0 = (table.beta / table.gamma).to_numpy()
    left = -1000 / r0 * lambertw(-r0 * 0.999 * np.exp(-r0)).real
    np.testing.assert_allclose(table.r0, r0, rtol=1e-12)
    np.testing.assert_allclose(table["peak:I"], 1000 - 1000 / r0 * (1 + np.log(0.999 * r0)), rtol=1e-7)
    np.testing.assert_allclose(table["final:S"], left, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(table["total:infection"], 999 - left, rtol=1e-7)


def test_peaks_lie_between_steps_or_at_either_end(sir):
    result = covjax.sweep(sir, vary={"beta": [0.1, 0.27, 0.5, 3.0], "gamma": [0.25]}, measures=ALONG)
    inner = [by_scipy(beta, 0.25).t_events[0][0] for beta in (0.5, 3.0)]
    np.testing.assert_allclose(result["peak_time:I"], [0, 100, *inner], rtol=1e-6)
    np.testing.assert_allclose(result["peak:I"][:2], [1, by_scipy(0.27, 0.25).y[1, -1]], rtol=1e-7)


def test_the_tolerance_decides_the_error(sir):
    exact = by_scipy(0.5, 0.25).y[0, -1]
    for tolerance in (1e-4, 1e-7, 1e-10):
        result = covjax.sweep(sir, vary={"beta": [0.5], "gamma": [0.25]}, measures=ALONG, tolerance=tolerance)
        assert result["final:S"][0] == pytest.approx(exact, rel=tolerance)


def test_a_stiff_run_is_solved_apart_and_changes_no_neighbour(sir, monkeypatch):
    calls = []

    def counting(solve, block, *arguments):
        calls.append((int(block.size), arguments[-1]))
        return solve(block, *arguments)

    for name in ("trajectories", "fused_trajectories"):
        monkeypatch.setattr(kernels, name, functools.partial(counting, getattr(kernels, name)))
    calm = {"beta": np.linspace(0.3, 1, 40), "gamma": np.full(40, 0.25)}
    mixed = {"beta": np.r_[3e4, calm["beta"][1:]], "gamma": np.r_[1e4, calm["gamma"][1:]]}
    together = covjax.sweep(sir, draws=mixed, measures=ALONG)
    assert calls == [(40, False), (1, True)]
    apart = covjax.sweep(sir, draws=calm, measures=ALONG)
    for measure in ALONG:
        np.testing.assert_array_equal(together[measure][1:], apart[measure][1:])
    assert together["peak:I"][0] == pytest.approx(1000 - 1000 / 3 * (1 + np.log(2.997)), rel=1e-6)
    assert together["final:S"][0] == pytest.approx(by_scipy(3e4, 1e4).y[0, -1], rel=1e-6)


def test_results_are_the_same_however_the_runs_are_cut_into_parts(sir, monkeypatch):
    vary = {"beta": [0.3, 3e4], "gamma": np.r_[np.linspace(0.1, 0.3, 150), np.linspace(1e4, 2e4, 50)]}
    whole = covjax.sweep(sir, vary=vary, measures=ALONG).to_pandas()
    monkeypatch.setattr(workers, "least_part", lambda *_: 37)
    monkeypatch.setattr(evaluation, "least_part", lambda *_: 37)
    monkeypatch.setattr(workers, "_MAX_PART_RUNS", 37)
    assert covjax.sweep(sir, vary=vary, measures=ALONG).to_pandas().equals(whole)


def test_each_failure_has_its_own_status(load_text):
    study = load_text(
        """
        horizon = 1
        compartments = { x = "1 - shift" }
        parameters = { a = 0.5, shift = 0 }
        equations = { x = "a * x^2" }
        """
    )
    draws = {"a": [0.5, 4, 0.5, np.nan, 0.25], "shift": [0, 0, 2, 0, 0]}
    result = covjax.sweep(study, draws=draws, measures=["final:x", "final:log(x - 1.5)"])
    assert list(result["status"]) == ["ok", "not-integrated", "invalid", "invalid", "undefined"]
    assert result.failed == 4
    np.testing.assert_allclose(result["final:x"], [2, np.nan, np.nan, np.nan, 4 / 3], rtol=1e-7)


def test_each_run_stops_at_its_own_jumps(load_text):
    study = load_text(
        """
        compartments = { x = 1 }
        parameters = { opens = 10 }
        definitions = { inflow = "where(abs(t - opens) < 0.005, 100, 0)" }
        equations = { x = "inflow - 0.01 * x" }
        """
    )
    opens = np.array([10.1, 33.33, 97.0])
    result = covjax.sweep(study, vary={"opens": opens}, measures=["total:inflow", "peak:x", "peak_time:x"])
    np.testing.assert_allclose(result["total:inflow"], 1, rtol=1e-9)
    np.testing.assert_allclose(result["peak_time:x"], opens + 0.005, rtol=1e-12)
    np.testing.assert_allclose(
        result["peak:x"], np.exp(-0.01 * (opens + 0.005)) - 1e4 * np.expm1(-1e-4), rtol=1e-7
    )


def test_the_highest_of_many_nearly_equal_peaks_is_found(load_text):
    study = load_text(
        """
        horizon = 1000
        compartments = { x = 2, y = 3 }
        parameters = { a = 0 }
        equations = { x = "a * (x - 2) + (y - 2)", y = "a * (y - 2) - (x - 2)" }
        """
    )
    growth = np.array([-1e-6, 1e-6])
    result = covjax.sweep(
        study.model, vary={"a": growth}, measures=["peak:x", "peak_time:x"], horizon=1000, tolerance=1e-9
    )
    times = np.pi / 2 + np.arctan(growth) + 2 * np.pi * np.array([0, 158])
    np.testing.assert_allclose(result["peak_time:x"], times, rtol=1e-6)
    np.testing.assert_allclose(result["peak:x"], 2 + np.exp(growth * times) * np.sin(times), rtol=1e-8)


class Decay(covjax.Model):
    rate: float = 0.1

    def start(self):
        return {"x": 1.0}

    def flows(self, t, x):
        return {"loss": covjax.Flow("x", None, self.rate * x.x)}


def test_a_python_model_its_start_value_and_a_function():
    measures = {"left": "final:x", "half_life": lambda model: jnp.log(2) / model.rate}
    result = covjax.sweep(Decay(), vary={"rate": [0.1, 0.2], "x": [1, 5]}, measures=measures, horizon=10)
    np.testing.assert_allclose(result["left"], [1, 5, 1, 5] * np.exp([-1, -1, -2, -2]), rtol=1e-7)
    np.testing.assert_allclose(result["half_life"], np.log(2) / result["rate"])


def test_a_parameter_with_knots_stays_in_place():
    model = Decay().replace(rate=covjax.Knots([0, 4], [0.1, 0.3]))
    result = covjax.sweep(model, vary={"x": [1, 2]}, measures="final:x", horizon=10)
    np.testing.assert_allclose(result["final:x"], np.array([1, 2]) * np.exp(-2.6), rtol=1e-7)


def test_other_values_and_sizes_compile_nothing():
    traces = []

    def rate(model):
        traces.append(1)
        return model.rate

    covjax.sweep(Decay(), vary={"x": [1, 2]}, measures=rate)
    before = len(traces)
    result = covjax.sweep(Decay(0.7), vary={"x": (1, 2, 3000)}, measures=rate)
    assert len(traces) <= before + 1  # the check that it returns one number
    assert set(result["rate"]) == {0.7}


@pytest.mark.parametrize("stiff", [False, True])
def test_the_kernels_lower_for_cuda_without_host_callbacks(sir, stiff):
    block = kernels.Block(sir.model, ("beta",), np.ones((1, 1024)), np.int64(1024), 1024)
    wanted = Wanted((Expression("S"),), (Expression("infection"),), (Expression("I"),))
    programs = [kernels.trajectories.lower(block, wanted, 100.0, 1e-7, 1e3, stiff, platform="cuda")]
    if stiff:
        programs.append(kernels.function_values.lower(block, r0_of, 1, platform="cuda"))
    for program in programs:
        text = program.as_text()
        assert "stablehlo.while" in text
        assert "callback" not in text
        assert "lapack" not in text


def test_an_accelerator_gets_as_many_runs_as_fit_in_its_memory():
    class Card:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 8 * 2**30}

    small, large = (evaluation.sizes_for(Card(), compartments) for compartments in (5, 500))
    assert small.chunk == small.block > evaluation.sizes_for(jax.devices("cpu")[0], 5).block
    assert large.block * 500**2 * 8 * 4 < 8 * 2**30


@pytest.mark.slow
@pytest.mark.parametrize("name", ["seir", "speihr", "seiqr", "seirw", "seihr"])
def test_the_published_studies_match_a_single_solve(name):
    study = covjax.load(name)
    alone = covjax.simulate(study.model, horizon=study.horizon, tolerance=1e-11)
    measures = [f"final:{state}" for state in alone.states]
    result = covjax.sweep(study, vary={"mu": [float(study.model["mu"])]}, measures=measures)
    finals = [values[-1] for values in alone.states.values()]
    np.testing.assert_allclose([result[measure][0] for measure in measures], finals, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_a_long_chain_matches_the_erlang_distribution(load_text):
    from scipy.stats import poisson

    starts = "\n".join(f"x{i} = {int(i == 0)}" for i in range(40))
    flows = "\n".join(f'f{i} = {{ from = "x{i}", to = "x{i + 1}", rate = "k * x{i}" }}' for i in range(39))
    study = load_text(f"horizon = 10\n[parameters]\nk = 1\n[compartments]\n{starts}\n[flows]\n{flows}")
    rates = np.array([3.0, 5.0, 1e5])
    result = covjax.sweep(study, vary={"k": rates}, measures=["total:f38", "peak:x20"])
    np.testing.assert_allclose(result["total:f38"], poisson.sf(38, 10 * rates), rtol=1e-6)
    np.testing.assert_allclose(result["peak:x20"], poisson.pmf(20, 20), rtol=1e-6)


@pytest.mark.slow
def test_endemic_levels(load_text):
    study = load_text(
        """
        infected = ["I"]
        compartments = { S = 0.99, I = 0.01 }
        parameters = { beta = 2, gamma = 0.5, mu = 0.01 }
        equations = { S = "mu * (1 - S) - beta * S * I", I = "beta * S * I - (mu + gamma) * I" }
        new_infections = { I = "beta * S * I" }
        """
    )
    result = covjax.sweep(study, vary={"beta": (0.1, 3, 20)}, measures=["endemic:S", "endemic:I"])
    r0 = result["beta"] / 0.51
    np.testing.assert_allclose(result["endemic:S"], np.minimum(1, 1 / r0), rtol=1e-8)
    np.testing.assert_allclose(
        result["endemic:I"], np.maximum(0, 0.01 * (r0 - 1) / result["beta"]), rtol=1e-8
    )


@pytest.mark.slow
def test_the_loss_is_that_of_the_boarding_school_fit(load_text, sir_text, tmp_path):
    counts = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
    (tmp_path / "school.csv").write_text(
        "day,in_bed\n" + "".join(f"{d + 1},{c}\n" for d, c in enumerate(counts))
    )
    fit = '[fit]\ndata = "other.csv"\nlikelihood = "least-squares"\nobserve = { in_bed = { level = "I" } }\n'
    study = load_text(sir_text + fit + "estimate = { beta = { min = 0.1, max = 5 } }").replace({"N": 763})
    vary = {"beta": [1.6, 1.669226, 1.7], "gamma": [0.443450]}
    losses = covjax.sweep(study, vary=vary, measures="loss", data=tmp_path / "school.csv")["loss"]
    assert losses[1] == pytest.approx(4121.941, rel=1e-6)
    assert np.argmin(losses) == 1


@pytest.mark.slow
def test_the_optimal_objective_follows_a_cost_weight(load_text):
    study = load_text(
        """
        horizon = 2
        compartments = { x = 1 }
        parameters = { w = 1 }
        equations = { x = "-u" }
        controls = { u = { max = 5 } }
        objective = { burden = "x^2", cost = "w * u^2" }
        """
    )
    weights = np.array([0.25, 1, 4])
    result = covjax.sweep(study, vary={"w": weights}, measures="objective", tolerance=1e-4)
    np.testing.assert_allclose(
        result["objective"], np.sqrt(weights) * np.tanh(2 / np.sqrt(weights)), rtol=1e-4
    )
    idle = covjax.sweep(study, vary={"w": weights}, measures="objective", strategy="none", tolerance=1e-4)
    np.testing.assert_allclose(idle["objective"], 2, rtol=1e-6)
