"""A packed kernel gives what the function does, whatever it was given before."""

from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

from covjax.control.constraints import PerConstraint
from covjax.core.compilation import Workload, kernel_for
from covjax.core.tables import set_row


@pytest.fixture(scope="module")
def packed():
    return kernel_for(lambda *_: Workload.FREQUENT)(set_row)


@pytest.mark.parametrize("kind", [float, int, bool])
def test_types_and_shapes_survive(packed, kind):
    table, new = np.zeros((3, 2), kind), np.array([2**52 + 1, 0]).astype(kind)
    found = packed(table, np.asarray(1), new)
    assert isinstance(found, np.ndarray) and found.dtype == kind
    np.testing.assert_array_equal(found, [table[0], new, table[0]])


def test_empty_arrays_and_infinities_survive():
    given = np.zeros((4, 0)), np.array([np.nan, -np.inf, -0.0])
    found = kernel_for(lambda *_: Workload.FREQUENT)(PerConstraint)(*given)
    assert found.limits.shape == (4, 0) and found.ends.tobytes() == given[1].tobytes()


def test_an_argument_that_was_changed_or_replaced_is_read_again(packed):
    table, index = np.zeros((3, 2)), np.asarray(0)
    first = packed(table, index, jnp.ones(2))
    table[2] = 7
    second = packed(table, index, jnp.full(2, 5.0))
    assert (first[:, 0].tolist(), second[:, 0].tolist()) == ([1, 0, 0], [5, 0, 7])


def test_threads_do_not_see_each_others_arguments(packed):
    def total(number):
        return packed(np.full((2000, 2), float(number)), np.asarray(0), np.zeros(2)).sum()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(total, range(400))) == [3998 * number for number in range(400)]
