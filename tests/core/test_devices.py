import os
import subprocess
import sys
import threading

import jax
import pytest

from covjax.core import devices

# Prints the devices on which kernels were asked for, in any thread.
PROGRAM = """
import sys
from covjax.cli import app
from covjax.core import code_cache
seen, load = set(), code_cache.load
code_cache.load = lambda path, device: seen.add(device.id) or load(path, device)
assert app.run(["control", "seir", "--strategy", "A", "--device", "cpu:1"]) == 0
print(seen)
"""


@pytest.mark.parametrize(("states", "expected"), [(10, "cpu"), (10_400, None)])
def test_beside_a_gpu_only_a_large_model_leaves_the_cpu(monkeypatch, states, expected):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with devices.sized_for(states), devices.Threads(1) as pool:
        chosen = pool.submit(lambda: jax.default_device.value).result()
    assert getattr(chosen, "platform", None) == expected


@pytest.mark.slow
def test_every_kernel_of_a_command_runs_on_the_device_named():
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "2"}
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment, text=True)
    assert printed.splitlines()[-1] == "{1}"


def test_an_idle_thread_serves_again_and_a_busy_one_holds_up_no_one():
    def thread():
        with devices.beside(name="test") as pool:
            return pool.submit(threading.current_thread).result(timeout=60)

    first, release = thread(), threading.Event()
    assert thread() is first
    with devices.beside(name="test") as pool:
        pool.submit(release.wait, 60)
        queued = pool.submit(int)
    assert thread() is not first and queued.cancelled()
    release.set()
