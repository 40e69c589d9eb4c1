import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import covjax
from covjax.sweeps.choices import choose_design
from covjax.sweeps.sensitivity import partial_rank_correlations, sobol_indices


class Inputs(covjax.Model):
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0

    def start(self):
        return {"x": 1.0}

    def flows(self, t, x):
        return {"loss": covjax.Flow("x", None, x.x)}


def ishigami(model):
    return jnp.sin(model.a) * (1 + 0.1 * model.c**4) + 7 * jnp.sin(model.b) ** 2


CUBE = dict.fromkeys("abc", (-np.pi, np.pi))
ALONE = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0])
JOINT = 0.01 * np.pi**8 * 8 / 225 * np.array([1, 0, 1])
EXACT = {"first": ALONE / (ALONE.sum() + JOINT[0]), "total": (ALONE + JOINT) / (ALONE.sum() + JOINT[0])}


@pytest.fixture(scope="module")
def result():
    return covjax.sweep(Inputs(), vary=CUBE, design="saltelli", runs=5 * 8192, measures=ishigami)


def test_sobol_indices_of_the_ishigami_function(result):
    for kind, exact in EXACT.items():
        value, lower, upper = np.array(list(result.sobol_indices()[kind].values())).T
        np.testing.assert_allclose(value, exact, atol=5e-3)
        assert np.all((lower <= exact) & (exact <= upper) & (upper - lower < 0.1))


def test_sobol_indices_equal_scipys_on_the_same_runs(result):
    runs = result["ishigami"].reshape(-1, 5).T[:, None]
    theirs = stats.sobol_indices(func={"f_A": runs[0], "f_B": runs[1], "f_AB": runs[2:]}, n=8192)
    ours = result.sobol_indices()
    np.testing.assert_allclose(
        [index.value for index in ours["first"].values()], theirs.first_order, atol=1e-12
    )
    np.testing.assert_allclose(
        [index.value for index in ours["total"].values()], theirs.total_order, atol=1e-12
    )


def test_failed_runs_are_left_out_of_sobol_indices():
    a, b = choose_design({"a": (0, 1), "b": (0, 1)}, "saltelli", 4 * 4096, 0).values(0, 4 * 4096)
    output = 1e6 + a + 2 * b
    output[::1001] = np.nan
    first, total = sobol_indices(np.array_split(output, 7), 2, output.size, np.nanmean(output))
    np.testing.assert_allclose([index.value for index in first + total], [0.2, 0.8] * 2, atol=0.01)


def test_prcc_equals_the_correlation_of_scipys_rank_residuals():
    rng = np.random.default_rng(0)
    inputs = rng.random((3, 300))
    inputs[2] = np.round(inputs[2] + inputs[0], 1)
    output = np.exp(3 * inputs[0]) - 4 * inputs[1] + rng.normal(size=300)
    ranks, target = stats.rankdata(inputs, axis=1), stats.rankdata(output)
    for row, index in enumerate(partial_rank_correlations(inputs, output)):
        others = np.column_stack([np.ones(300), *np.delete(ranks, row, axis=0)])
        residuals = [y - others @ np.linalg.lstsq(others, y)[0] for y in (ranks[row], target)]
        assert index.value == pytest.approx(stats.pearsonr(*residuals).statistic, abs=1e-10)


def test_prcc_intervals_cover_the_large_sample_value():
    def first_index(rng, count):
        inputs = rng.random((2, count))
        return partial_rank_correlations(inputs, inputs[0] + inputs[1] ** 2 + 0.2 * rng.normal(size=count))[0]

    rng = np.random.default_rng(1)
    truth = first_index(rng, 400_000).value
    indices = [first_index(rng, 200) for _ in range(400)]
    assert 0.92 <= np.mean([index.lower <= truth <= index.upper for index in indices]) <= 0.99


def test_a_measure_that_never_changes_has_no_index():
    inputs = np.random.default_rng(0).random((2, 64))
    assert np.isnan(partial_rank_correlations(inputs, np.ones(64))).all()
    assert np.isnan(partial_rank_correlations(inputs, 1 + 2e-16 * (np.arange(64) % 3))).all()
    assert np.isnan(sobol_indices([np.full(64, 0.1)], 2, 64, 0.1)).all()
