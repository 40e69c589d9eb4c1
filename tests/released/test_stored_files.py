"""The files that version 0.1.0 read and wrote still open."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import covjax
from covjax.sweeps import identity
from tests.released.surface import STORED, SWEEPS


@pytest.fixture(scope="module")
def study():
    return covjax.load(STORED / "flu.toml")


def copied(name, folder):
    return shutil.copytree(STORED / name, folder)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.parquet")}


def test_a_study_file_says_what_it_said(study):
    assert (study.horizon, study.assumed, study.strategies) == (60, ("gamma",), {"distancing": ("u",)})
    assert (float(study.model["S"]), float(study.problem.controls["u"].max)) == (9990, 0.5)


def test_parameters_may_be_named_like_later_functions():
    model = covjax.load(STORED / "printed.toml").model
    assert list(model.infected) == ["I", "W"]
    assert covjax.r0(model) == pytest.approx(1000 * (0.0004 + 0.0001 * 0.5 / 0.25) / 0.2)


def test_a_stored_fit_applies(study):
    estimate = json.loads((STORED / "results.json").read_text())["estimates"]["beta"]["value"]
    fitted = covjax.apply_fit(study, STORED / "results.json")
    assert float(fitted.model["beta"]) == float(fitted.problem.model["beta"]) == estimate != 0.5


def test_a_finished_sweep_opens_as_it_is(study, tmp_path):
    folder = copied("finished", tmp_path / "sweep")
    before = contents(folder)
    result = covjax.sweep(study, **SWEEPS["finished"], output=folder)
    assert result.reused == result.runs == 100
    assert contents(folder) == before
    np.testing.assert_allclose(result["r0"], result["beta"] / result["gamma"])


def test_an_unfinished_sweep_resumes(study, tmp_path):
    folder = copied("unfinished", tmp_path / "sweep")
    kept = pd.read_parquet(folder / "runs.parts")
    result = covjax.sweep(study, **SWEEPS["unfinished"], output=folder)
    assert 0 < result.reused == len(kept) < result.runs
    table, fresh = result.to_pandas(), covjax.sweep(study, **SWEEPS["unfinished"]).to_pandas()
    pd.testing.assert_frame_equal(table, fresh, rtol=1e-5, check_categorical=False)
    assert len(table.merge(kept)) == len(kept)
    assert covjax.sweep(study, **SWEEPS["unfinished"], output=folder).reused == result.runs


def test_a_sweep_is_found_under_the_name_that_its_version_gave_it(study, tmp_path):
    copied("unfinished", tmp_path / "00000000")
    folder = copied("finished", tmp_path / "0123abcd")
    assert covjax.sweep(study, **SWEEPS["finished"], output=tmp_path.joinpath).file.parent == folder
    other = covjax.sweep(study.replace({"I0": 11}), **SWEEPS["finished"], output=tmp_path.joinpath)
    assert other.reused == 0


@pytest.mark.parametrize("name", SWEEPS)
def test_another_sweep_is_refused_and_nothing_is_lost(study, tmp_path, name):
    folder = copied(name, tmp_path / "sweep")
    before = contents(folder)
    others = [
        ("came out otherwise", study.replace({"omega": 0.01001}), {}),
        ("other measures", study, {"measures": "r0"}),
        ("what differs: horizon", study, {"horizon": 61}),
        ("what differs: design", study, {"vary": {"beta": (0.3, 1), "gamma": (0.1, 0.4)}}),
    ]
    for cause, subject, changes in others:
        with pytest.raises(covjax.InputError, match=cause):
            covjax.sweep(subject, **{**SWEEPS[name], **changes}, output=folder)
    assert contents(folder) == before


def test_todays_sweep_opens_under_a_later_version_with_other_internals(study, tmp_path, monkeypatch):
    covjax.sweep(study, **SWEEPS["finished"], output=tmp_path)
    monkeypatch.setattr(covjax, "__version__", "99.0.0")
    monkeypatch.setattr(identity, "_model", lambda model: "described in another way")
    assert covjax.sweep(study, **SWEEPS["finished"], output=tmp_path).reused == 100
    with pytest.raises(covjax.InputError, match="what differs: model"):
        covjax.sweep(study.replace({"omega": 0.01 + 1e-12}), **SWEEPS["finished"], output=tmp_path)
