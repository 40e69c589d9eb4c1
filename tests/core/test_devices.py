import os
import subprocess
import sys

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
