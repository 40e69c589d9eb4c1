"""Several devices, and a real Dask cluster. Every socket here is on the loopback interface."""

import contextlib
import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import covjax
from covjax.cli.app import run
from covjax.sweeps import cluster, evaluation, running, workers

ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(covjax.__file__).parents[1])}
SWEEP = {"vary": {"beta": (0.3, 1, 200), "gamma": (0.1, 0.3, 100)}, "measures": ["peak:I", "r0"]}

ON_THREE_DEVICES = """
import functools, sys, covjax, jax, numpy as np
from covjax.sweeps import kernels, workers
used = set()
def noting(solve, *arguments):
    rows = solve(*arguments)
    used.update(device.id for device in rows.devices())
    return rows
for name in ("trajectories", "fused_trajectories"):
    setattr(kernels, name, functools.partial(noting, getattr(kernels, name)))
workers._MAX_PART_RUNS = 64
options = dict(vary={"beta": (0.3, 1, 2000)}, measures="final:S")
study = covjax.load(sys.argv[1])
everywhere = covjax.sweep(study, **options)["final:S"]
assert used == {0, 1, 2}, used
used.clear()
np.testing.assert_array_equal(covjax.sweep(study, device="cpu:2", **options)["final:S"], everywhere)
assert used == {2}, used
"""

# Hosts are given, so that neither asks the system which interface leads where.
SCHEDULER = """
import asyncio, distributed
async def main():
    options = dict(host="127.0.0.1", port=0, protocol="tcp", dashboard=False, dashboard_address="127.0.0.1:0")
    async with distributed.Scheduler(**options) as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()
asyncio.run(main())
"""
WORKER = """
import asyncio, sys, distributed
distributed.worker.get_ip = lambda *_: "127.0.0.1"
async def main():
    options = dict(host="127.0.0.1", nthreads=1, dashboard=False, dashboard_address="127.0.0.1:0")
    async with distributed.Worker(sys.argv[1], local_directory=sys.argv[2], **options) as worker:
        print(worker.address, flush=True)
        await worker.finished()
asyncio.run(main())
"""


@pytest.mark.slow
def test_every_device_is_used_and_gives_the_same_results(sir):
    environment = {**ENVIRONMENT, "JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    subprocess.run(
        [sys.executable, "-c", ON_THREE_DEVICES, sir.path], env=environment, check=True, timeout=300
    )


@pytest.mark.parametrize(("known", "most_calls"), [(True, 8), (False, 10)], ids=["local", "cluster"])
def test_a_gpu_is_dealt_whole_blocks(known, most_calls, sir, monkeypatch):
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**34})
    calls = []

    def half_a_second_a_block(plan, values):
        runs, block = values.shape[1], evaluation.sizes_for(gpu, 3).block
        calls.append(-(-runs // block))
        columns = {"final:S": np.zeros(runs), "status": np.zeros(runs, np.int8)}
        return evaluation.Part(columns, 0.5 * calls[-1], evaluation.least_part(plan, gpu))

    monkeypatch.setattr(workers, "evaluate", half_a_second_a_block)
    with ThreadPoolExecutor(1) as executor:
        one = workers.Workers(executor, lambda: 1, gpu if known else SimpleNamespace(platform="cpu"))
        monkeypatch.setattr(running, "local_workers", lambda _: contextlib.nullcontext(one))
        result = covjax.sweep(
            sir, vary={"beta": (0.3, 1, 1000), "gamma": (0.1, 0.3, 1000)}, measures="final:S"
        )
    assert result.statuses == {"ok": 10**6}
    assert sum(calls) <= most_calls


@pytest.fixture
def dask(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_MAX_PART_RUNS", 500)
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-c", *arguments]
            process = stack.enter_context(
                subprocess.Popen(command, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True)
            )
            stack.callback(process.kill)
            address = process.stdout.readline().strip()
            assert address.startswith("tcp://127.0.0.1:")
            return process, address

        scheduler, address = start(SCHEDULER)
        scheduler.start = start
        yield address, scheduler, [start(WORKER, address, tmp_path / name)[0] for name in "ab"]


def killing(process, folder):
    def progress(_):
        if process.poll() is None and len(list(folder.glob("runs.parts/*.parquet"))) >= 10:
            process.kill()
            process.wait()

    return progress


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_results(sir, dask, tmp_path):
    (address, _, (first, second)), folder = dask, tmp_path / "out"
    local = covjax.sweep(sir, **SWEEP).to_pandas()
    result = covjax.sweep(sir, **SWEEP, scheduler=address, output=folder, progress=killing(first, folder))
    assert (first.poll() is None, second.poll() is None) == (False, True)
    pd.testing.assert_frame_equal(result.to_pandas(), local, check_exact=True)


@pytest.mark.slow
def test_a_sweep_that_loses_its_scheduler_can_be_finished_locally(sir, dask, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 3)
    (address, scheduler, _), folder = dask, tmp_path / "out"
    with pytest.raises(OSError, match="lost the scheduler"):
        covjax.sweep(sir, **SWEEP, scheduler=address, output=folder, progress=killing(scheduler, folder))
    result = covjax.sweep(sir, **SWEEP, output=folder)
    assert 0 < result.reused < result.runs
    assert result.failed == 0


@pytest.mark.slow
def test_a_worker_of_another_version_that_joins_late_is_refused(sir, dask, tmp_path):
    address, scheduler, others = dask

    def replace_the_workers(_):
        if others:
            while others:
                others.pop().kill()
            scheduler.start(
                f"import covjax; covjax.__version__ = '0.0.1'{WORKER}", address, tmp_path / "late"
            )

    with pytest.raises(covjax.InputError, match=r"a worker that joined has covjax 0\.0\.1"):
        covjax.sweep(sir, **SWEEP, scheduler=address, progress=replace_the_workers)


@pytest.mark.slow
def test_the_commands_in_the_manual(tmp_path, monkeypatch, capsys):
    """As printed, but on a free port and with fewer runs."""
    pytest.importorskip("distributed")
    page = (Path(__file__).parents[2] / "docs" / "scaling.md").read_text(encoding="utf-8")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        script = re.search(r"```sh\n(dask .*?)```", page, re.DOTALL)[1].replace(
            "8786", str(free.getsockname()[1])
        )
    *servers, command = (
        shlex.split(line.removesuffix("&")) for line in script.replace("3000", "30").splitlines()
    )
    # Dask would otherwise ask the system for its route to a public address.
    (tmp_path / "sitecustomize.py").write_text(
        "import distributed.utils\ndistributed.utils._get_ip = lambda *_, **__: '127.0.0.1'"
    )
    environment = {**ENVIRONMENT, "PYTHONPATH": os.pathsep.join([str(tmp_path), ENVIRONMENT["PYTHONPATH"]])}
    monkeypatch.chdir(tmp_path)
    with contextlib.ExitStack() as stack:
        for words in servers:
            server = subprocess.Popen([sys.executable, "-m", *words], env=environment, start_new_session=True)
            stack.enter_context(server)
            stack.callback(os.killpg, server.pid, signal.SIGKILL)
        assert run([*command[1:], "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["statuses"] == {"ok": 900}


def test_an_unreachable_scheduler_is_named(sir, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(covjax.InputError, match="cannot reach a Dask scheduler"):
            covjax.sweep(sir, **SWEEP, scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")


def test_a_missing_extra_is_named(sir, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(covjax.InputError, match=r"\[cluster\]"):
        covjax.sweep(sir, **SWEEP, scheduler="tcp://127.0.0.1:0")
