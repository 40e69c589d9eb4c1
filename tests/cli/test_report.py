"""The main job, on small studies. tests/report/test_browser.py runs it on `ethiopia`."""

import json

import numpy as np
import pytest

import covjax
from covjax.cli.app import run

DECAY = """
title = "Recovery <alone>"
horizon = 10
assumed = ["A", "k"]
[compartments]
A = 100
[parameters]
k = 0.1
[flows]
loss = { from = "A", rate = "k * A" }
[fit]
data = "levels.csv"
likelihood = "least-squares"
observe = { left = { level = "A" } }
estimate = { k = { min = 0.01, max = 1 } }
"""


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("COVJAX_DEBUG", raising=False)
    (tmp_path / "decay.toml").write_text(DECAY)
    for name, rate in (("levels.csv", 0.3), ("other.csv", 0.2)):
        rows = "".join(f"{day},{100 * np.exp(-rate * day):.6f}\n" for day in range(1, 9))
        (tmp_path / name).write_text(f"day,left\n{rows}")


def broken(*arguments, **options):
    raise RuntimeError("no luck")


def written(folder):
    return json.loads((folder / "results.json").read_text()), (folder / "report.html").read_text()


def test_later_parts_use_the_fitted_values(tmp_path, capsys):
    assert run(["report", "decay.toml", "--data", "other.csv", "--seed", "7", "--json"]) == 0
    results, page = written(tmp_path / "covjax-decay")
    assert json.loads(capsys.readouterr().out) == results
    assert results["fit"]["estimates"]["k"]["value"] == pytest.approx(0.2, rel=1e-5)
    assert results["simulation"]["states"]["A"][-1] == pytest.approx(100 * np.exp(-2), rel=1e-4)
    assert (results["analysis"], results["control"]) == (None, None)
    assert (results["seed"], results["assumed"]) == (7, ["A"])
    assert results["versions"]["covjax"] == covjax.__version__
    for text in ("Recovery &lt;alone&gt;", "Random seed: 7", "[fit]", "assumed, not measured: A."):
        assert text in page


def test_setting_every_estimate_skips_the_fit(tmp_path):
    assert run(["report", "decay.toml", "--set", "k=0.5", "--output", "out"]) == 0
    results, _ = written(tmp_path / "out")
    assert results["fit"] is None
    assert results["simulation"]["states"]["A"][-1] == pytest.approx(100 * np.exp(-5), rel=1e-6)


def test_a_part_that_fails_leaves_the_others(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("covjax.pipeline.parts.derive_formulas", broken)
    assert run(["report", "decay.toml", "--output", "out"]) == 1
    results, page = written(tmp_path / "out")
    assert results["not_reached"] == ["formulas"] and results["formulas"] is None
    assert results["fit"]["converged"] and results["simulation"]["converged"]
    assert "incomplete or unverified" in page[: page.index("</header>")].split("<body")[1]
    assert "no luck" in page and "no luck" in capsys.readouterr().out


def test_what_rests_on_a_failed_fit_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("covjax.fitting.estimation.fit", broken)
    report = covjax.write_report("decay.toml", "out")
    results, page = written(tmp_path / "out")
    assert not report.reached and results["not_reached"] == ["fit", "simulation"]
    assert report.parts["simulation"]["A"][-1] == pytest.approx(100 * np.exp(-1), rel=1e-6)
    assert "as the fit failed" in page


def test_an_interrupted_run_leaves_the_earlier_report(tmp_path):
    def interrupt(message):
        if message.startswith("Writing"):
            raise KeyboardInterrupt

    covjax.write_report("decay.toml", "out")
    before = written(tmp_path / "out")
    with pytest.raises(KeyboardInterrupt):
        covjax.write_report("decay.toml", "out", data="other.csv", progress=interrupt)
    assert written(tmp_path / "out") == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [("decay.toml --data absent.csv", "absent.csv"), ("seir --data other.csv", "no [fit] table")],
)
def test_bad_data_writes_nothing(arguments, message, tmp_path, capsys):
    assert run(["report", *arguments.split(), "--output", "out"]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
