import numpy as np
import pytest

import covjax
from covjax.simulation.small_matrices import invert

NOBODY_INFECTED = """
horizon = 400
[compartments]
S = 1000
I = 0
Mosquitoes = 10
Infectious = 0
[flows]
births = { to = "Mosquitoes", rate = "1e9" }
deaths = { from = "Mosquitoes", rate = "3000 * Mosquitoes" }
infection = { from = "S", to = "I", rate = "0.37 * S * Infectious", infection = true }
biting = { from = "Mosquitoes", to = "Infectious", rate = "0.13 * Mosquitoes * I", infection = true }
loss = { from = "Infectious", rate = "3000 * Infectious" }
recovery = { from = "I", to = "S", rate = "I / 7" }
"""


def test_pivoting_inverts_a_matrix_with_a_zero_diagonal():
    matrix = np.random.default_rng(0).normal(size=(5, 5)) * (1 - np.eye(5))
    assert np.asarray(invert(matrix)) == pytest.approx(np.linalg.inv(matrix), rel=1e-10)


def test_implicit_steps_seed_no_infection(load_text):
    """R0 is in the thousands, so any rounding error would grow to an epidemic."""
    run = covjax.simulate(load_text(NOBODY_INFECTED).model, horizon=400)
    assert run.verified
    assert not np.any(run["I"]) and not np.any(run["Infectious"])
