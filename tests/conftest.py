import json
import os
import signal
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
os.environ.setdefault("COVJAX_CACHE", str(ROOT / ".covjax_cache"))
# No test may reach JHU's server. This address names no host; tests of downloads start a server of their own.
os.environ["COVJAX_JHU_URL"] = "http://"
# Tests spend most of their time compiling. The experiments and CI's reports run with the optimiser on.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import covjax  # noqa: E402


@pytest.fixture(scope="session", autouse=True)
def _ctrl_c_works():
    """A shell starts background jobs with Ctrl-C ignored, which the tests of interruption would inherit."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def reference():
    """Values for the five published studies, from SymPy, SciPy's Radau and CasADi."""
    return json.loads((ROOT / "tests" / "reference.json").read_text())


@pytest.fixture(scope="session")
def shared_data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real surveillance files are not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def load_text(tmp_path_factory):
    """Load a study from TOML text."""

    def load(text, name="study.toml"):
        path = tmp_path_factory.mktemp("study") / name
        path.write_text(textwrap.dedent(text), encoding="utf-8")
        return covjax.load(path)

    return load
