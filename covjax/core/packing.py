"""A whole kernel as one loop from one vector to another, for those that run often and for microseconds.

XLA compiles a loop of small operations into one function. What stands before and after the loop is shared out
between threads, operation by operation, and each argument and result gets a buffer, for which JAX lets go of
Python's lock. That can take longer than the loop. Counts and flags are exact as floats.
"""

import itertools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.core.tables import only_if

# Of each array: where it starts and ends in the vector, its shape, and its type unless that is float.
Layout = tuple[tuple[int, int, tuple[int, ...], Any], ...]
_ALIGNMENT = 8  # numbers: XLA reads a vector that starts on a multiple in place


def layout_of(arrays: Sequence[Any]) -> Layout:
    ends = itertools.pairwise([0, *itertools.accumulate(math.prod(each.shape) for each in arrays)])
    return tuple(
        (first, last, each.shape, None if each.dtype == float else each.dtype)
        for (first, last), each in zip(ends, arrays, strict=True)
    )


def unpack(vector: Any, layout: Layout) -> list[Any]:
    """For NumPy's vectors or JAX's."""
    return [
        vector[first:last].reshape(shape) if kind is None else vector[first:last].reshape(shape).astype(kind)
        for first, last, shape, kind in layout
    ]


def in_one_loop(compute: Callable[[], list[Array]]) -> tuple[Float[Array, " all"], Layout]:
    traced = jax.jit(compute)
    layout = layout_of(traced.eval_shape())
    vector = only_if(
        jax.lax.optimization_barrier(jnp.asarray(True)),
        lambda _: jnp.concatenate([jnp.ravel(each).astype(float) for each in traced()]),
        jnp.zeros(layout[-1][1]),
    )
    return vector, layout


class Packer(threading.local):
    """One kernel's arguments, in a vector that each thread keeps. A model's are mostly there already."""

    def __init__(self, layout: Layout) -> None:
        room = np.empty(layout[-1][1] + _ALIGNMENT)
        self._vector = room[-room.ctypes.data // room.itemsize % _ALIGNMENT :][: layout[-1][1]]
        self._places = [self._vector[first:last].reshape(shape) for first, last, shape, _ in layout]
        self._last: list[Any] = [None] * len(layout)

    def __call__(self, arrays: list[Any]) -> np.ndarray:
        """The kernel must have finished with it before the next call."""
        last, self._last = self._last, [None] * len(arrays)  # in case this is interrupted
        for place, array, known in zip(self._places, arrays, last, strict=True):
            if array is not known or isinstance(array, np.ndarray):  # JAX's cannot change
                place[...] = array
        self._last = arrays
        return self._vector
