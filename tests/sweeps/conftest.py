import pytest

SIR = """
horizon = 100
infected = ["I"]

[compartments]
S = "N - I0"
I = "I0"
R = 0

[parameters]
N = 1000
I0 = 1
beta = 0.5
gamma = 0.25

[flows]
infection = { from = "S", to = "I", rate = "beta * I * S / N", infection = true }
recovery = { from = "I", to = "R", rate = "gamma * I" }
"""


@pytest.fixture(scope="session")
def sir_text():
    return SIR


@pytest.fixture(scope="session")
def sir(load_text):
    return load_text(SIR, "sir.toml")
