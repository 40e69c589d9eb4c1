import numpy as np
import pytest
from scipy.integrate import odeint

import covjax

SCHOOL = """
infected = ["I"]

[compartments]
S = "763 - I0"
I = "I0"
R = 0

[parameters]
beta = 1
gamma = 0.3
I0 = 1
contacts = 1

[flows]
infection = { from = "S", to = "I", rate = "(1 - u) * contacts * beta * S * I / 763", infection = true }
recovery = { from = "I", to = "R", rate = "gamma * I" }

[controls]
u = { max = 0.5 }

[objective]
burden = "I"
cost = "u^2"

[fit]
data = "school.csv"
likelihood = "least-squares"

[fit.observe]
in_bed = { level = "I" }

[fit.estimate]
beta = { min = 0.01, max = 10 }
gamma = { min = 0.01, max = 5 }
"""
# Influenza in a boarding school, BMJ 1978.
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


@pytest.fixture(scope="session")
def school_file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("school")
    rows = "".join(f"{day},{count}\n" for day, count in enumerate(IN_BED, 1))
    (folder / "school.csv").write_text(f"day,in_bed\n{rows}")
    (folder / "school.toml").write_text(SCHOOL)
    return folder / "school.toml"


@pytest.fixture(scope="session")
def school(school_file):
    return covjax.load(school_file)


@pytest.fixture(scope="session")
def school_fit(school):
    return covjax.fit(school)


@pytest.fixture(scope="session")
def sir():
    """S, I and R of the school's model by SciPy. `beta` may be a function of time."""

    def solve(beta, gamma, times, seed=1.0, population=763.0):
        def field(t, y):
            new = (beta(t) if callable(beta) else beta) * y[0] * y[1] / population
            return [-new, new - gamma * y[1], gamma * y[1]]

        start = [population - seed, seed, 0]
        return odeint(field, start, np.append(0, times), tfirst=True, rtol=1e-12, atol=1e-12)[1:].T

    return solve
