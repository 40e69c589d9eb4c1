"""Where a time falls in a long sorted table, for use at every stage of a solver."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.core.tables import row

_ROW, _SHORT = 8, 128


def rank_in(table: Float[Array, " times"]) -> Callable[[Array], Array]:
    """The function `sum(table <= t)`. It finds the row first: a bisection's loop would cost more."""
    still = jax.lax.stop_gradient(table)
    if table.size < 2 * _ROW:
        return lambda t: jnp.sum(still <= t)
    rows = jnp.pad(still, (0, _ROW - table.size % _ROW), constant_values=np.inf).reshape(-1, _ROW)
    find_row = rank_in(rows[:-1, -1])

    def rank(t: Array) -> Array:
        found = find_row(t)
        return _ROW * found + jnp.sum(row(rows, found)[:-1] <= t)

    return rank


def next_in(times: Float[Array, " times"], *, is_sorted: bool = False) -> Callable[[Array], Array]:
    """The function that gives the first of these after `t`, or infinity."""
    if times.size <= _SHORT:
        return lambda t: jnp.min(jnp.where(times > t, times, np.inf), initial=np.inf)
    table = jnp.append(times if is_sorted else jnp.sort(times), np.inf)
    rank = rank_in(table)
    return lambda t: jax.lax.dynamic_index_in_dim(table, rank(t), keepdims=False)
