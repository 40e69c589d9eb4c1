import json

import jax
import numpy as np
import pandas as pd
import pytest

import covjax
from covjax.cli.app import run
from covjax.sweeps import workers

GRID = ["--vary", "beta=0.1:1:10", "--vary", "gamma=0.2:0.4:3"]


@pytest.fixture
def command(sir, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(*arguments, study=sir):
        status = run(["sweep", str(study.path), *arguments])
        return status, *capsys.readouterr()

    return call


def test_json_and_parquet(command):
    status, out, _ = command(*GRID, "--measure", "r0", "--json")
    printed = json.loads(out)
    assert (status, printed["format"], printed["runs"], printed["failed"]) == (0, 1, 30, 0)
    table = pd.read_parquet(printed["file"])
    assert list(table) == ["beta", "gamma", "r0", "status"]
    np.testing.assert_allclose(table.r0, table.beta / table.gamma)
    other = json.loads(command(*GRID, "--measure", "r0", "--json", "--set", "I0=2")[1])
    assert other["file"] != printed["file"]


def test_failed_runs_are_written_and_give_status_1(command):
    status, out, err = command("--vary", "beta=1,2", "--vary", "gamma=0,1", "--measure", "r0", "--json")
    assert (status, json.loads(out)["failed"]) == (1, 2)
    assert "2 of 4 runs have the status undefined" in err
    assert list(pd.read_parquet(json.loads(out)["file"]).status) == ["undefined", "ok"] * 2


def test_a_sample_gives_a_page_with_its_indices(command, tmp_path):
    status, out, _ = command(
        "--vary", "beta=0.1:1", "--vary", "gamma=0.2:0.4", "--measure", "r0", "-o", "out"
    )
    assert status == 0
    assert "r0 rises most steadily with beta" in out
    assert (tmp_path / "out" / "figures" / "sweep-prcc.svg").is_file()
    assert json.loads((tmp_path / "out" / "results.json").read_text())["prcc"]["r0"]["gamma"]["upper"] < -0.8


def test_the_heat_map_marks_where_r0_is_1_though_it_was_not_measured(sir):
    result = covjax.sweep(
        sir, vary={"beta": (0.1, 1, 30), "gamma": (0.2, 0.4, 20)}, measures={"n": lambda m: m.beta}
    )
    mesh, contour = result.plot().axes[0].collections
    np.testing.assert_allclose(mesh.get_array(), np.tile(np.linspace(0.1, 1, 30), (20, 1)))
    beta, gamma = contour.get_paths()[0].vertices.T
    np.testing.assert_allclose(beta, gamma, rtol=1e-3)


def test_a_name_that_collides_gets_a_suffix(load_text, sir_text):
    study = load_text(sir_text.replace("beta", "r0"))
    assert list(covjax.sweep(study, vary={"r0": [1]}, measures="r0").to_pandas()) == [
        "r0_varied",
        "r0",
        "status",
    ]


def test_progress_gives_the_time_left(monkeypatch):
    clock, times = workers._Clock(), iter([0, 10])
    monkeypatch.setattr(workers, "time", type("Time", (), {"monotonic": lambda: next(times)}))
    assert [clock.time_left(1900), clock.time_left(1800)] == ["", ", about 3 min left"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "say what to vary"),
        (["--vary", "betta=0:1:3"], "Did you mean 'beta'?"),
        (["--vary", "beta=1:0:3"], "Swap them"),
        (["--vary", "beta=0:1:0.1"], "not a step"),
        (["--vary", "beta=0:inf:3"], "not a finite number"),
        (["--vary", "beta=-1:1:3"], "would run backwards"),
        (["--vary", "beta=0:1:3", "--vary", "gamma=0:1"], "needs a count for 'gamma'"),
        (["--vary", "beta=0:1:1e5", "--vary", "gamma=0:1:1e5"], "over the limit"),
        (["--vary", "beta=0:1", "--runs", "0"], "positive whole number"),
        ([*GRID, "--design", "lhs"], "samples ranges"),
        ([*GRID, "--set", "beta=1"], "both --set and --vary"),
        ([*GRID, "--measure", "peek:I"], "Did you mean 'peak'?"),
        ([*GRID, "--measure", "I"], "Did you mean peak:I"),
        ([*GRID, "--measure", "total:infectoin"], "Did you mean 'infection'?"),
        ([*GRID, "--measure", "objective"], "[objective]"),
        ([*GRID, "--measure", "loss"], "[fit]"),
        ([*GRID, "--tolerance", "0"], "tolerance"),
        ([*GRID, "--device", "cpu:99"], "This machine has cpu:0"),
        ([*GRID, "--device", "gpuu"], "Did you mean 'gpu'?"),
        ([*GRID, "--scheduler", "8786"], "tcp://HOST:8786"),
        (["--draws", "none.csv"], "no such file"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(command, tmp_path, arguments, message):
    status, out, err = command(*arguments)
    assert (status, out) == (2, "")
    assert message in err
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_an_absent_gpu_is_said_plainly(command):
    status, _, err = command(*GRID, "--device", "gpu")
    assert status == 2
    assert "JAX finds no GPU" in err
