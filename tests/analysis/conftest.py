import functools
from pathlib import Path

import pytest

import covjax

MODELS = Path(__file__).parent / "models"


@functools.cache
def _study(name):
    path = MODELS / f"{name}.toml"
    return covjax.load(path if path.exists() else name)


@functools.cache
def _analysis(name):
    study = _study(name)
    return covjax.analyze(study.model, horizon=study.horizon, problem=study.problem, time_limit=300)


@functools.cache
def _formulas(name):
    study = _study(name)
    return covjax.derive_formulas(study.model, problem=study.problem, time_limit=300)


@pytest.fixture
def study():
    """A built-in study, or one of `models/`, by name."""
    return _study


@pytest.fixture
def analysis():
    return _analysis


@pytest.fixture
def formulas():
    return _formulas
