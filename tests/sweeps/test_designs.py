import numpy as np
import pytest
from scipy import stats

import covjax
from covjax.sweeps.choices import choose_design, read_draws
from covjax.sweeps.distributions import Range, Spread

UNIT = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}


def test_a_grid_holds_every_combination_with_the_last_name_fastest():
    design = choose_design({"a": "1:100:3:log", "b": "1/4, 0.5"}, None, None, 0)
    np.testing.assert_allclose(design.values(0, 6), [[1, 1, 10, 10, 100, 100], [0.25, 0.5] * 3])


@pytest.mark.parametrize("runs", [1, 2, 17, 1000, 4096])
def test_a_latin_hypercube_has_one_run_in_each_interval(runs):
    values = choose_design(UNIT, "lhs", runs, 3).values(0, runs)
    np.testing.assert_array_equal(np.sort(np.floor(values * runs)), [np.arange(runs)] * 3)


def test_a_latin_hypercube_is_as_uncorrelated_as_a_random_one():
    samples = [choose_design(UNIT, "lhs", 400, seed).values(0, 400) for seed in range(200)]
    correlations = [np.corrcoef(sample)[0, 1] for sample in samples]
    assert stats.kstest(correlations, stats.norm(0, 399**-0.5).cdf).pvalue > 0.01


def test_a_sobol_design_is_scipys():
    values = choose_design(UNIT, "sobol", 64, 5).values(0, 64)
    np.testing.assert_array_equal(values.T, stats.qmc.Sobol(3, rng=5).random(64))


@pytest.mark.parametrize("kind", ["lhs", "sobol", "saltelli"])
def test_a_run_is_the_same_in_whatever_stretch_it_is_made(kind):
    whole, design = choose_design(UNIT, kind, 160, 1).values(0, 160), choose_design(UNIT, kind, 160, 1)
    for start, stop in [(0, 7), (7, 8), (8, 9), (9, 33), (100, 160), (41, 77)]:
        np.testing.assert_array_equal(design.values(start, stop), whole[:, start:stop])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Range(1, 100, log=True), stats.loguniform(1, 100)),
        (Range(1, 5, mode=2), stats.triang(0.25, 1, 4)),
        (Spread(6, 3), stats.gamma(4, scale=1.5)),
        (Spread(0.25, (3 / 80) ** 0.5, "beta"), stats.beta(1, 3)),
        (Spread(-1, 2, "normal"), stats.norm(-1, 2)),
        (Spread(stats.lognorm(0.5).mean(), stats.lognorm(0.5).std(), "lognormal"), stats.lognorm(0.5)),
    ],
)
def test_distributions_match_scipy(ours, theirs):
    shares = np.linspace(0.01, 0.99, 25)
    np.testing.assert_allclose(ours.quantile(shares), theirs.ppf(shares), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n0.5,2\n1.5,3\n",
        "\ufeffa;b\r\n0,5;2\r\n1,5;3\r\n",
        ",a,b\n0,0.5,2\n1,1.5,3\n",
        "a,b\n0.5,2\n1.5,3\n,\n",
        "a\tb\n0.5\t2\n1.5\t3",
    ],
)
def test_draws_are_read_as_people_save_them(tmp_path, text):
    (tmp_path / "draws.csv").write_text(text, encoding="utf-8")
    design = read_draws(tmp_path / "draws.csv")
    assert design.names == ("a", "b")
    np.testing.assert_array_equal(design.values(0, 2), [[0.5, 1.5], [2, 3]])


def test_a_studys_ranges_are_the_default_design(load_text, sir_text):
    study = load_text(sir_text + '[uncertainty]\nbeta = [0.4, "3/5"]\ngamma = { mean = 0.25, sd = 0.05 }')
    result = covjax.sweep(study, measures="r0", runs=2000)
    assert result.design == "lhs"
    assert [result["beta"].min(), result["beta"].max()] == pytest.approx([0.4, 0.6], abs=1e-4)
    assert [result["gamma"].mean(), result["gamma"].std()] == pytest.approx([0.25, 0.05], rel=0.01)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("betta = [0, 1]", "Did you mean 'beta'"),
        ("beta = 0.3", "expected a range"),
        ("beta = { min = 2, max = 1 }", "Swap them"),
        ("beta = { min = 0, maximum = 1 }", "uncertainty.beta.maximum: unknown key"),
        ("beta = { min = 0, sd = 1 }", "either min and max"),
        ("beta = { min = 0, max = 1, log = true }", "must be positive"),
        ('beta = { mean = 0.5, sd = 0.4, distribution = "normal" }', "would run backwards"),
        ('beta = { mean = 0.5, sd = 0.6, distribution = "beta" }', "needs a mean below 1"),
    ],
)
def test_mistakes_in_the_uncertainty_table(load_text, sir_text, entry, message):
    with pytest.raises(covjax.InputError, match=message):
        load_text(f"{sir_text}[uncertainty]\n{entry}")


@pytest.mark.parametrize("text", ["beta\n0,4\n0,5\n", "beta,gamma\n1,2,\n2,3,\n"])
def test_draws_with_more_fields_than_headings_are_refused(tmp_path, text):
    (tmp_path / "draws.csv").write_text(text, encoding="utf-8")
    with pytest.raises(covjax.InputError, match="more fields than it has headings"):
        read_draws(tmp_path / "draws.csv")
