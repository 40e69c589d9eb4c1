import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import covjax
from covjax.sweeps import identity, storage, workers

VARY = {"beta": (0.3, 1, 50), "gamma": (0.1, 0.3, 40)}


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(workers, "_MAX_PART_RUNS", 100)


def sweep(study, folder, **changes):
    return covjax.sweep(study, **{"vary": VARY, "measures": "r0", "output": folder, **changes})


def interrupt(study, folder):
    def stop(_):
        if len(list(folder.glob("runs.parts/*.parquet"))) >= 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(study, folder, progress=stop)
    return sorted(folder.glob("runs.parts/*.parquet"))


def assert_whole(result):
    table = pd.read_parquet(result.file)
    beta, gamma = np.meshgrid(*(np.linspace(*axis) for axis in VARY.values()), indexing="ij")
    np.testing.assert_array_equal(table[["beta", "gamma"]].T, [beta.ravel(), gamma.ravel()])
    np.testing.assert_allclose(table.r0, table.beta / table.gamma)
    assert os.listdir(result.file.parent) == ["runs.parquet"]


def test_an_interrupted_sweep_resumes_and_a_finished_one_is_not_run_again(sir, tmp_path):
    interrupt(sir, tmp_path)
    kept = len(pd.read_parquet(tmp_path / "runs.parts"))
    result = sweep(sir, tmp_path)
    assert 0 < result.reused == kept < 2000
    assert_whole(result)
    assert sweep(sir, tmp_path).reused == 2000


def test_damaged_missing_and_half_written_parts_are_made_again(sir, tmp_path):
    parts = interrupt(sir, tmp_path)
    parts[0].write_bytes(parts[0].read_bytes()[:200])
    parts[2].unlink()
    (tmp_path / "runs.parts" / ".0123.partial").write_bytes(b"PAR1")
    assert_whole(sweep(sir, tmp_path))


@pytest.mark.parametrize("finished", [False, True])
def test_another_sweep_is_never_mixed_in(sir, sir_text, load_text, tmp_path, finished):
    (sweep if finished else interrupt)(sir, tmp_path)
    others = [
        ("model", sir.replace({"I0": 2}), {}),
        ("model", load_text(sir_text.replace("gamma * I", "2 * gamma * I")), {}),
        ("design", sir, {"vary": {**VARY, "beta": (0.3, 2, 50)}}),
        ("measures", sir, {"measures": "peak:I"}),
        ("horizon", sir, {"horizon": 50}),
        ("tolerance", sir, {"tolerance": 1e-5}),
    ]
    for part, study, changes in others:
        with pytest.raises(covjax.InputError, match=rf"what differs: {part}\)"):
            sweep(study, tmp_path, **changes)
    assert sweep(load_text("# a comment\n" + sir_text), tmp_path).reused
    assert sweep(sir.replace({"I0": 2}), tmp_path, restart=True).reused == 0


def test_a_change_in_what_a_function_reads_makes_another_sweep(sir, tmp_path):
    weights = np.arange(2000.0)

    def weighted(model):
        return (model.beta * weights).sum()

    sweep(sir, tmp_path, measures=weighted)
    assert sweep(sir, tmp_path, measures=weighted).reused == 2000
    weights = np.where(weights == 1000, 0, weights)
    with pytest.raises(covjax.InputError, match="what differs: measures"):
        sweep(sir, tmp_path, measures=weighted)


def test_an_edited_event_makes_another_sweep(tmp_path):
    day = 10.0

    class Campaign(covjax.Model):
        doses: float = 1.0

        def start(self):
            return {"S": 10.0}

        def flows(self, t, x):
            return {"death": covjax.Flow("S", None, x.S / 100)}

        def events(self, t, x):
            return {"campaign": covjax.Event(at=day, source="S", amount=self.doses)}

    options = {"vary": {"doses": [1, 2]}, "measures": "final:S", "horizon": 50}
    sweep(Campaign(), tmp_path, **options)
    day = 30.0
    with pytest.raises(covjax.InputError, match="what differs: model"):
        sweep(Campaign(), tmp_path, **options)


def test_runs_of_another_build_are_checked_and_kept(sir, tmp_path, monkeypatch):
    first = sweep(sir, tmp_path)
    monkeypatch.setattr(identity.code_cache, "source_digest", lambda: "edited")
    with storage.Store(tmp_path, identity.identify(first._plan, first._design), 2000) as unchecked:
        assert not unchecked.missing()
    monkeypatch.setattr(identity, "_model", lambda model: "hashed in another way")
    assert sweep(sir, tmp_path).reused == 2000


def test_a_users_own_file_is_never_replaced(sir, tmp_path):
    pd.DataFrame({"mine": [1]}).to_parquet(tmp_path / "runs.parquet")
    with pytest.raises(covjax.InputError, match="not written by covjax"):
        sweep(sir, tmp_path, restart=True)
    assert list(pd.read_parquet(tmp_path / "runs.parquet")) == ["mine"]


def test_two_sweeps_cannot_share_a_folder(sir, tmp_path):
    with storage.Store(tmp_path, {}, 1), pytest.raises(covjax.InputError, match="another sweep is writing"):
        sweep(sir, tmp_path)


@pytest.mark.parametrize("room", [3, None])
def test_a_full_disk_keeps_what_was_done(sir, tmp_path, monkeypatch, room):
    sweep(sir, None)
    calls = []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) > room if room else (tmp_path / "runs.parts" / ".whole.partial").exists():
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match=r"no room .* of 2,000 runs are kept"):
            sweep(sir, tmp_path)
    result = sweep(sir, tmp_path)
    assert result.reused > 0 if room else result.reused == 2000
    assert_whole(result)


@pytest.mark.slow
def test_the_command_survives_being_killed(sir, tmp_path):
    command = [sys.executable, "-m", "covjax", "sweep", str(sir.path), "--measure", "final:S"]
    command += ["--vary", "beta=0.3:1:1500", "--vary", "gamma=0.1:0.3:1000"]
    environment = {**os.environ, "PYTHONPATH": str(Path(covjax.__file__).parents[1])}
    for parts in (2, 9):
        with subprocess.Popen(command, cwd=tmp_path, env=environment) as process:
            while process.poll() is None and len(list(tmp_path.rglob("0*.parquet"))) < parts:
                time.sleep(0.002)
            process.kill()
        assert process.returncode == -signal.SIGKILL
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=300)
    (file,) = tmp_path.rglob("*.parquet")
    whole = covjax.sweep(sir, vary={"beta": (0.3, 1, 1500), "gamma": (0.1, 0.3, 1000)}, measures="final:S")
    pd.testing.assert_frame_equal(pd.read_parquet(file), whole.to_pandas(), check_exact=True)
