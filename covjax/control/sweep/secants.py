"""The sweep's next move: towards the Hamiltonian's minimum, with limited-memory BFGS's corrections."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.control.task import Schedule
from covjax.core.tables import Block, over_blocks, row, set_row


class Slopes(NamedTuple):
    """What a move is chosen from."""

    levels: Schedule
    gradient: Schedule
    compliance: Schedule  # the inverse of the curvature


class Secants(NamedTuple):
    """The last moves and what each did to the gradient, one schedule after another in a ring."""

    moves: Float[Array, "memory*intervals controls"]
    changes: Float[Array, "memory*intervals controls"]
    newest: Array
    remembered: Array

    @classmethod
    def empty(cls, memory: int, like: Schedule) -> "Secants":
        ring, zero = jnp.zeros((memory * len(like), like.shape[1])), jnp.zeros((), dtype=int)
        return cls(ring, ring, zero, zero)


def remember(
    secants: Secants, old: Slopes, new: Slopes, relaxation: Array, count: Array
) -> tuple[Secants, Array]:
    """With the move from `old` to `new`, unless `count` is 0; and the relaxation that it suggests, if any."""
    capacity = len(new.levels)
    memory = len(secants.moves) // capacity
    newest = jax.lax.rem(secants.newest + (count > 0), memory)

    def visit(block: Block, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (ring, bend, length), before, now = carry, block.of(old), block.of(new)
        move, change = now.levels - before.levels, now.gradient - before.gradient
        free_change = _is_free(now, relaxation) * change
        return (
            block.shifted(newest * capacity).into(ring, (move, change)),
            bend + jnp.sum(move * free_change),
            length + jnp.sum(now.compliance * free_change**2),
        )

    ring, bend, length = over_blocks(count, capacity, visit, (secants[:2], jnp.zeros(()), jnp.zeros(())))
    remembered = jnp.minimum(secants.remembered + (count > 0), memory)
    return Secants(*ring, newest, remembered), jnp.where(bend > 0, bend / length, jnp.nan)


def next_direction(
    secants: Secants, point: Slopes, relaxations: tuple[Array, Array], count: Array, last: Schedule
) -> Schedule:
    """A control whose Hamiltonian is least at a bound goes straight there; the others get corrections.

    The first relaxation tells which those are, and the second scales their move. With a `count` of 0,
    `last` stands.
    """
    capacity, (before, relaxation) = len(last), relaxations
    memory, pairs = len(secants.moves) // capacity, secants.remembered

    def pair(block: Block, age: Array) -> tuple[Array, Array]:
        return block.shifted(jax.lax.rem(secants.newest + memory - age, memory) * capacity).of(secants[:2])

    def begin(block: Block, tables: tuple[Array, Array]) -> tuple[Array, Array]:
        free = 1.0 * _is_free(block.of(point), before)
        return block.into(tables, (free, free * block.of(point.gradient)))

    free, vector = over_blocks(count, capacity, begin, (jnp.zeros_like(last), last))

    def recurse(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Both loops of the recursion: from the newest pair to the oldest, and back."""
        (vector, amounts), is_back = carry, turn >= pairs
        age = jnp.where(is_back, 2 * pairs - 1 - turn, turn)

        def current(block: Block, vector: Array) -> Array:
            return block.of(vector) * jnp.where(turn == pairs, relaxation * block.of(point.compliance), 1.0)

        def multiply(block: Block, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            move, change = pair(block, age)
            product = jnp.sum(jnp.where(is_back, change, move) * current(block, vector))
            return sums[0] + product, sums[1] + jnp.sum(block.of(free) * move * change)

        product, bend = over_blocks(count, capacity, multiply, (jnp.zeros(()), jnp.zeros(())))
        amount = jnp.where(bend > 1e-300, product / bend, 0.0)

        def add(block: Block, vector: Array) -> Array:
            move, change = pair(block, age)
            term = jnp.where(is_back, (row(amounts, age) - amount) * move, -amount * change)
            return block.into(vector, current(block, vector) + block.of(free) * term)

        return over_blocks(count, capacity, add, vector), set_row(amounts, age, amount)

    vector = jax.lax.fori_loop(0, 2 * pairs, recurse, (vector, jnp.zeros(memory)))[0]

    def finish(block: Block, vector: Array) -> Array:
        here = block.of(point)
        corrected = block.of(vector) * jnp.where(pairs == 0, relaxation * here.compliance, 1.0)
        to_bound = jnp.clip(-before * here.compliance * here.gradient, -here.levels, 1 - here.levels)
        return block.into(vector, jnp.where(block.of(free) > 0, -corrected, to_bound))

    return over_blocks(count, capacity, finish, vector)


def _is_free(point: Slopes, relaxation: Array) -> Array:
    target = point.levels - relaxation * point.compliance * point.gradient
    return (target > 0) & (target < 1)
