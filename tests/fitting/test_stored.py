"""The command, its JSON, and using a fit afterwards."""

import json

import jax
import numpy as np
import pytest
from scipy import stats

import covjax
from covjax.cli.app import run
from covjax.fitting.distribution import Distribution
from covjax.report.output import to_json
from covjax.study.fitted import apply_fit, read_calibration


def test_the_command_prints_the_documented_json(school_file, capsys):
    assert run(["fit", str(school_file), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["format"] == 1 and printed["converged"] is True
    assert printed["loss"] == pytest.approx(4121.941) and printed["r0"] == pytest.approx(3.76418, rel=1e-5)
    beta = printed["estimates"]["beta"]
    assert beta["lower"] < beta["value"] < beta["upper"] and "time" not in beta
    for key in ("time", "observed", "mean", "lower", "upper"):
        assert len(printed["fitted"]["in_bed"][key]) == 14


def test_the_command_reads_other_data_and_writes_a_page(school_file, sir, tmp_path, capsys):
    values = sir(2.0, 0.6, np.arange(1.0, 15))[1]
    rows = [
        f"{place};{day};{value * share:.6f}"
        for place, share in (("A", 1), ("B", 2))
        for day, value in enumerate(values, 1)
    ]
    (tmp_path / "two.csv").write_text("\n".join(["place;day;in_bed", *rows]).replace(".", ","))
    arguments = [
        "--data",
        str(tmp_path / "two.csv"),
        "--where",
        "place=A",
        "--decimal",
        ",",
        "--backtest",
        "1",
    ]
    assert run(["fit", str(school_file), *arguments, "--output", str(tmp_path / "out")]) == 0
    assert "R0 is 3.33" in capsys.readouterr().out
    assert {"fit.svg", "fit-residuals.svg", "fit-backtest.svg"} <= {
        f.name for f in (tmp_path / "out/figures").iterdir()
    }
    assert apply_fit(covjax.load(school_file), tmp_path / "out").model.beta == pytest.approx(2.0, rel=1e-5)


def test_a_search_that_is_cut_short_says_so(school_file, monkeypatch, capsys):
    monkeypatch.setattr("covjax.fitting.optimisation._SCREENING_ITERATIONS", 1)
    monkeypatch.setattr("covjax.fitting.optimisation.MAX_ITERATIONS", 1)
    assert run(["fit", str(school_file), "--json"]) == 1
    printed = capsys.readouterr()
    assert json.loads(printed.out)["converged"] is False and "did not converge" in printed.err


@pytest.mark.parametrize(
    ("change", "status", "warning"),
    [
        (lambda fit: fit["estimates"]["gamma"].update(determined=False), 0, "did not determine gamma"),
        (lambda fit: fit.update(posterior={"converged": False}), 1, "chains did not converge"),
        (
            lambda fit: fit.update(posterior={"estimates": {"beta": {"value": 3, "lower": 2, "upper": 4}}}),
            0,
            'rules out those of beta. For the posterior\'s medians, add --set "beta=3"',
        ),
    ],
)
def test_later_commands_repeat_the_doubts_of_a_fit(
    school_file, school_fit, tmp_path, capsys, change, status, warning
):
    stored = school_fit.to_dict()
    change(stored)
    (tmp_path / "results.json").write_text(json.dumps(stored))
    assert run(["simulate", str(school_file), "--fitted", str(tmp_path), "--json"]) == status
    assert warning in " ".join(json.loads(capsys.readouterr().out)["warnings"])


def test_a_fit_reaches_the_model_and_the_problem(school, school_fit, sir):
    study = apply_fit(school, school_fit)
    assert study.model.beta == study.problem.model.beta == pytest.approx(1.669226, rel=1e-5)
    assert study.problem.start_time == 0
    later = apply_fit(school, school_fit, control_from="end")
    end = sir(float(study.model.beta), float(study.model.gamma), [14.0])[:, 0]
    assert [later.problem.model[name] for name in "SIR"] == pytest.approx(end, rel=1e-6)
    assert later.problem.start_time == 14 and later.model["I"] == 1


def test_a_stored_fit_draws_again_and_keeps_what_was_set(school, tmp_path):
    result = covjax.fit(school.replace({"I0": 2}))
    (tmp_path / "results.json").write_text(to_json({"fit": result.to_dict()}))
    stored = read_calibration(tmp_path, school)
    assert apply_fit(school, stored).model.I0 == 2
    assert stored.draws(200, seed=3).beta.tolist() == result.draws(200, seed=3).beta.tolist()
    assert stored.draws(200, seed=4).beta.tolist() != result.draws(200, seed=3).beta.tolist()


def test_draws_match_the_intervals_and_carry_their_own_end_states(school_fit, sir):
    models = school_fit.draws(4000, at_end=True)
    assert {leaf.shape for leaf in jax.tree.leaves(models)} == {(4000,)}
    beta = school_fit["beta"]
    assert np.quantile(models.beta, [0.025, 0.975]) == pytest.approx([beta.lower, beta.upper], rel=3e-3)
    last = jax.tree.map(lambda leaf: np.asarray(leaf)[-1], models)
    assert last["I"] == pytest.approx(sir(last.beta, last.gamma, [14.0])[1, 0], rel=1e-6)


def test_draws_within_bounds_follow_the_truncated_normal():
    factor = np.array([[1.0, 0.0], [1.0, 0.01]])
    x = Distribution(np.zeros(2), factor, np.array([0.0, -9]), np.array([1.5, 9])).draw(3000, 0)
    assert stats.kstest(x[:, 0], stats.truncnorm(0, 1.5).cdf).pvalue > 0.01
    assert np.std(x[:, 1] - x[:, 0]) == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize(
    ("text", "message"), [("{", "not JSON"), ("[]", "no whole fit"), ('{"format": 2}', "Upgrade")]
)
def test_other_files_are_refused(school, tmp_path, text, message):
    (tmp_path / "other.json").write_text(text)
    with pytest.raises(covjax.InputError, match=message):
        apply_fit(school, tmp_path / "other.json")
