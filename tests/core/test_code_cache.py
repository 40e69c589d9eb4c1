import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import covjax
from covjax.core import code_cache

# Prints R0, and how many times the model was traced for it.
PROGRAM = """
import covjax
from covjax.model import dynamics
calls, evaluate = [], dynamics.evaluate
dynamics.evaluate = lambda *arguments: calls.append(1) or evaluate(*arguments)
model = covjax.load("seir").model
assert covjax.simulate(model, horizon=20).to_dict()["converged"]
print(float(covjax.r0(model)), len(calls))
"""


@pytest.mark.slow
def test_a_second_process_traces_nothing_and_a_bad_cache_only_costs_time(tmp_path, reference):
    def traces(cache):
        environment = {**os.environ, "COVJAX_CACHE": str(cache)}
        printed = subprocess.run(
            [sys.executable, "-c", PROGRAM], env=environment, capture_output=True, check=True
        )
        value, count = printed.stdout.split()
        assert float(value) == pytest.approx(reference["seir"]["r0"])
        return int(count)

    assert traces(tmp_path) > 0
    assert traces(tmp_path) == 0
    (stored,) = tmp_path.glob("compiled/r0*.bin")
    content = bytearray(stored.read_bytes())
    content[len(content) // 2] ^= 0xFF
    stored.write_bytes(content)
    assert traces(tmp_path) > 0
    assert traces(stored / "not-a-folder") > 0


def test_the_key_follows_the_equations_and_shapes_but_not_the_values(load_text):
    study = covjax.load("seir")

    def key(*arguments):
        return code_cache.path_for(covjax.r0, arguments)

    assert key(study.model) == key(study.model.replace(beta=1.0))
    assert key(study.model) != key(load_text(study.text.replace("- mu*S", "- 2*mu*S")).model)
    assert key(np.zeros(3)) != key(np.zeros(4))
    assert key(study.problem) != key(study.problem.replace(burden="E"))
    assert key(study.problem.replace(burden=lambda x: x.E)) is None


def test_equinox_checks_stay_on_for_the_users_own_code():
    import equinox as eqx

    covjax.r0(covjax.load("seir").model)
    assert "callback" in jax.jit(lambda x: eqx.error_if(x, x < 0, "negative")).lower(1.0).as_text()


@pytest.mark.parametrize("flags", ["", "--xla_backend_extra_options=mine=1"])
def test_importing_loads_no_jax_and_keeps_the_users_flags(flags):
    program = "import covjax, os, sys; print('jax' in sys.modules, os.environ['XLA_FLAGS'])"
    printed = subprocess.check_output(
        [sys.executable, "-c", program], env={**os.environ, "XLA_FLAGS": flags}, text=True
    )
    assert printed.startswith("False")
    assert not flags or printed.split()[1:] == [flags]
