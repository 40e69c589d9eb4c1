import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import covjax
from covjax.core import code_cache, compilation, settings
from covjax.simulation import runge_kutta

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
        return code_cache.path_for(covjax.r0, arguments, jax.devices()[0])

    assert key(study.model) == key(study.model.replace(beta=1.0))
    assert key(study.model) != key(load_text(study.text.replace("- mu*S", "- 2*mu*S")).model)
    assert key(np.zeros(3)) != key(np.zeros(4))
    assert key(study.problem) != key(study.problem.replace(burden="E"))
    assert key(study.problem.replace(burden=lambda x: x.E)) is None


def test_nothing_is_stored_once_the_source_has_changed(tmp_path, monkeypatch):
    (tmp_path / "module.py").write_text("old")
    monkeypatch.setattr(settings, "_SOURCE", tmp_path)
    monkeypatch.setattr(settings, "_AT_IMPORT", settings._installed_state())
    assert code_cache.path_for(covjax.r0, (), jax.devices()[0]) is not None
    (tmp_path / "module.py").write_text("upgraded")
    assert code_cache.path_for(covjax.r0, (), jax.devices()[0]) is None


def test_kernels_run_when_the_libraries_have_moved_their_internals(monkeypatch, tmp_path):
    monkeypatch.setenv("COVJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(compilation, "eqx", object())
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    monkeypatch.delattr(jax.experimental, "serialize_executable", raising=False)
    assert compilation.kernel(runge_kutta.total)([np.ones(2), np.ones(2)]).tolist() == [2, 2]
    assert not list(tmp_path.rglob("*.bin"))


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


@pytest.mark.parametrize(("variable", "expected"), [("0", "False"), ("1", "True")])
def test_a_cpu_computes_in_the_calling_thread_unless_told_not_to(variable, expected):
    program = (
        "import covjax, jax; covjax.load('seir'); print(jax.config.read('jax_cpu_enable_async_dispatch'))"
    )
    environment = {**os.environ, "COVJAX_ASYNC_DISPATCH": variable}
    assert (
        subprocess.check_output([sys.executable, "-c", program], env=environment, text=True).strip()
        == expected
    )
