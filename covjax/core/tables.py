"""Tables of a fixed capacity: one compilation serves any number of rows, at the cost of those in use."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jaxtyping import Array

from covjax.core.devices import current_device

T = TypeVar("T")
_BLOCK = 32


def row(table: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def set_row(table: Array, index: Array, values: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(table, values, index, 0, allow_negative_indices=False)


class Block(NamedTuple):
    """Neighbouring rows."""

    first: Array
    size: int

    def of(self, tables: T) -> T:
        return jax.tree.map(
            lambda table: jax.lax.dynamic_slice_in_dim(
                table, self.first, self.size, allow_negative_indices=False
            ),
            tables,
        )

    def into(self, tables: T, rows: Any) -> T:
        return jax.tree.map(
            lambda table, new: jax.lax.dynamic_update_slice_in_dim(
                table, new, self.first, 0, allow_negative_indices=False
            ),
            tables,
            rows,
        )

    def shifted(self, rows: Array | int) -> "Block":
        return self._replace(first=self.first + rows)


def over_blocks(count: Array, capacity: int, visit: Callable[[Block, T], T], start: T) -> T:
    """A fold over the blocks that hold the first `count` rows. The rows after those must be harmless."""
    size = math.gcd(_BLOCK, capacity) if current_device().platform == "cpu" else capacity
    return jax.lax.while_loop(
        lambda carry: carry[0] < count,
        lambda carry: (carry[0] + size, visit(Block(carry[0], size), carry[1])),
        (0 * count, start),
    )[1]


def only_if(is_wanted: Array, change: Callable[[T], T], tables: T) -> T:
    """As a loop of one turn or none, which works in place. XLA copies what passes through a branch."""
    return jax.lax.while_loop(
        lambda carry: carry[0], lambda carry: (~carry[0], change(carry[1])), (is_wanted, tables)
    )[1]
