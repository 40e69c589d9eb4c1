import functools
from pathlib import Path

import pytest

import covjax

STUDIES = Path(__file__).parent / "studies"


@pytest.fixture(scope="session")
def case():
    """A study from the folder beside this file."""
    return functools.cache(lambda name: covjax.load(STUDIES / f"{name}.toml"))


@pytest.fixture(scope="session")
def compared():
    """The comparison of a built-in study's strategies, computed once."""

    @functools.cache
    def compare(name):
        study = covjax.load(name)
        return covjax.compare_strategies(study.problem, study.strategies)

    return compare
