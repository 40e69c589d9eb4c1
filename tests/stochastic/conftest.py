from pathlib import Path

import pytest

import covjax


@pytest.fixture(scope="session")
def sir():
    """One case among 1,000 people, with R0 = 2."""
    return covjax.load(Path(__file__).with_name("sir.toml"))


@pytest.fixture(scope="session")
def agrees():
    """Whether an estimate is within four of its standard errors of the truth."""
    return lambda estimate, truth: abs(estimate.value - truth) <= 4 * estimate.error
