import jax
import numpy as np
import pytest

from covjax.simulation.lookup import rank_in


@pytest.mark.parametrize("size", [0, 1, 15, 16, 127, 128, 1023, 8191])
def test_a_rank_is_what_a_bisection_finds(size):
    table = np.sort(np.random.default_rng(size).integers(size + 1, size=size)).astype(float)  # with ties
    times = np.arange(-1, size + 2, 0.5)
    np.testing.assert_array_equal(jax.vmap(rank_in(table))(times), np.searchsorted(table, times, "right"))
