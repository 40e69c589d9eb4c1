"""One model, so that these share two compilations."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import covjax
from covjax.cli.app import run
from covjax.stochastic import dealing, running
from covjax.sweeps import workers


def final_sizes(size, r0):
    """The chance of each number of new infections, from the jump chain."""
    chance = np.zeros((size, size + 2))
    chance[size - 1, 1] = 1
    for s in range(size - 1, -1, -1):
        infection = r0 * s / (r0 * s + size)
        for i in range(size - s, 0, -1):
            chance[s - 1, i + 1] += chance[s, i] * infection
            chance[s, i - 1] += chance[s, i] * (1 - infection)
    return chance[::-1, 0]


def test_exact_final_sizes_are_those_of_the_jump_chain(sir, agrees):
    result = covjax.simulate_stochastic(sir.replace({"N": 30}), runs=50_000)
    expected = final_sizes(30, 2.0)
    counts = np.bincount(result["total:infections"].astype(int), minlength=30)
    assert result.method == "exact" and result.verified
    assert stats.chisquare(counts, 50_000 * expected).pvalue > 1e-3
    assert stats.chisquare(counts, 50_000 * final_sizes(30, 2.1)).pvalue < 1e-6
    assert agrees(result.summary["all"]["total:infections"]["mean"], expected @ np.arange(30))


def test_birth_and_death_has_its_mean_variance_and_extinction_at_every_time(sir, agrees):
    # So many susceptibles that none are missed, and rates that leave most runs unfinished.
    birth, death, runs = 0.04, 0.025, 40_000
    result = covjax.simulate_stochastic(sir.replace({"N": 1e9, "beta": birth, "gamma": death}), runs=runs)
    growth = np.exp((birth - death) * result.time)
    variance = (birth + death) / (birth - death) * growth * (growth - 1)
    extinct = death * (growth - 1) / (birth * growth - death)
    assert agrees(result.mean["I"], growth).all()
    np.testing.assert_allclose(runs * result.mean["I"].error[10:] ** 2, variance[10:], rtol=0.07)
    ends = result["extinction_time"]
    assert np.abs(np.mean(ends[:, None] <= result.time, axis=0) - extinct).max() < 1.95 / runs**0.5
    assert agrees(result.extinction_probability, extinct[-1])
    assert np.array_equal(result.paths("I") == 0, result.time[:, None] >= ends[:4096])


@pytest.mark.parametrize(("size", "cases", "method"), [(5000, 3, "exact"), (1e6, 1, "leap")])
def test_major_outbreaks_have_the_branching_processs_chance(sir, agrees, size, cases, method):
    result = covjax.simulate_stochastic(sir.replace({"N": size, "I": cases}), runs=12_000 // cases)
    assert result.method == method
    assert agrees(result.outbreak_probability, 1 - 2.0**-cases)
    # A minor outbreak is a branching process with R0 turned over, so each case has one descendant.
    assert result.summary["minor"]["total:infections"]["mean"].value == pytest.approx(cases, rel=0.2)
    assert result.summary["major"]["total:infections"]["quantiles"][0.5].value == pytest.approx(
        0.797 * size, rel=0.01
    )


def test_the_leaps_bias_falls_with_the_square_of_its_size(sir):
    # Rates so fast that the output times do not shorten the leaps.
    study = sir.replace({"N": 1e12, "I": 1e10, "beta": 8, "gamma": 4})
    escaped = optimize.brentq(lambda s: s - 0.99 * np.exp(-2 * (1 - s)), 0, 0.9)
    sizes = [
        covjax.simulate_stochastic(study, runs=50, leap_size=size)["total:infections"]
        for size in (0.4, 0.2, 0.1)
    ]
    bias = np.abs(np.mean(sizes, axis=1) / 1e12 / (0.99 - escaped) - 1)
    assert np.all(bias[:-1] / bias[1:] > 3) and bias[-1] < 1e-3


def test_large_populations_approach_the_deterministic_curve(sir):
    gaps = []
    for size in (1e3, 1e5, 1e7):
        result = covjax.simulate_stochastic(sir.replace({"N": size, "I": size / 50}), runs=200)
        gaps.append(np.abs(result.paths("I") - result.deterministic["I"][:, None]).max(axis=0).mean() / size)
    assert gaps[0] > 7 * gaps[1] > 49 * gaps[2]


def test_long_leaps_keep_counts_whole_and_non_negative(sir):
    study = sir.replace({"N": 20, "I": 2.25, "beta": 9, "gamma": 2})
    result = covjax.simulate_stochastic(study, runs=4000, leap_size=1)
    paths = np.stack([result.paths(name) for name in "SIR"])
    assert paths.min() == 0 and np.array_equal(paths, paths.round())
    assert np.all(paths.sum(axis=0) == paths[:, 0].sum(axis=0))
    assert paths[1, 0].mean() == pytest.approx(2.25, abs=0.03)
    assert any("rounded" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", ["exact", "leap"])
def test_a_seed_gives_the_same_runs_on_any_cores_and_among_any_number(sir, monkeypatch, method):
    def table(cores, runs=9000, seed=3):
        monkeypatch.setattr(workers, "core_count", lambda: cores)
        result = covjax.simulate_stochastic(sir.replace({"N": 40}), runs=runs, seed=seed, method=method)
        return result.to_pandas(), result.mean["I"].value

    (one, mean), (three, same_mean) = table(1), table(3)
    assert one.equals(three) and np.array_equal(mean, same_mean)
    assert table(2, runs=100)[0].equals(one[:100])
    assert not table(2, runs=100, seed=4)[0].equals(one[:100])


def test_what_is_kept_does_not_grow_with_the_runs(sir, tmp_path):
    def kept(runs):
        result = covjax.simulate_stochastic(
            sir.replace({"beta": 0.0}), runs=runs, output=tmp_path / str(runs)
        )
        assert result.summary["all"]["peak:I"]["runs"] == runs and result.major_threshold is None
        return result.paths("I").size + result.sample("peak:I").size

    assert kept(101_000) == kept(120_000)


def test_a_negative_rate_is_not_verified(sir):
    result = covjax.simulate_stochastic(sir.model.replace(beta=-0.1), horizon=120, runs=10)
    assert not result.verified and result.failed == 10 and "negative" in result.warnings[0]
    assert set(result["status"]) == {"not-integrated"}


def test_the_command_writes_json_and_a_table(sir, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run(["stochastic", str(sir.path), "--runs", "300", "--measure", "peak:I", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    table = pd.read_parquet(found["file"])
    assert (found["runs"], found["method"], found["verified"], len(table)) == (300, "exact", True, 300)
    assert len(found["time"]) == len(found["mean"]["I"]) == len(found["major"]["quantiles"]["I"]["0.5"])
    assert found["mean"]["S"][-1] == pytest.approx(999 - table["total:infections"].mean())
    assert run(["stochastic", str(sir.path), "--runs", "300", "--measure", "peak:I"]) == 0
    assert "chance of a major outbreak" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--runs 0", "whole number"),
        ("--method gillespie", "Choose from exact, leap"),
        ("--measure r0", "use a sweep"),
        ("--measure peak:J", "unknown name"),
        ("--limit I", "one comparison"),
        ("--strategy A", "unknown strategy"),
        ("--method exact --leap-size 0.1", "takes no leaps"),
        ("--method exact --set N=1e10", "Use leaps"),
        ("--set N=1 --set I=0.01", "fractions of a population"),
    ],
)
def test_bad_input_is_refused(sir, capsys, options, words):
    assert run(["stochastic", str(sir.path), *options.split()]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "leap"])
def test_the_kernels_lower_for_cuda(sir, monkeypatch, method):
    texts, kernel = [], dealing.run_block

    def lower_and_run(*arguments):
        texts.append(kernel.lower(*arguments, platform="cuda").as_text())
        return kernel(*arguments)

    monkeypatch.setattr(dealing, "run_block", lower_and_run)
    running.simulate_stochastic(sir, runs=1, method=method)
    assert "stablehlo.while" in texts[0] and "custom_call" not in texts[0]


@pytest.mark.slow
def test_a_cluster_makes_the_same_runs(sir):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 1,
        "processes": False,
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster:
        there = covjax.simulate_stochastic(sir, runs=5000, scheduler=cluster.scheduler_address)
    assert there.to_pandas().equals(covjax.simulate_stochastic(sir, runs=5000).to_pandas())
