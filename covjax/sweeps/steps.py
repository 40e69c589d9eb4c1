"""One step for many runs at once, each with its own time and step length.

Arrays are laid out (rows, runs), so that each operation is a loop over runs that fills the CPU's vectors.
The first `coupled` rows are compartments. The rest are running totals, which the field ignores: cutting
them off first would have XLA evaluate it twice.
Sums over a short axis are written out, since XLA does not vectorise a reduction across the other axis.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covjax.simulation import rosenbrock

Runs = Float[Array, " runs"]
Rows = Float[Array, "rows runs"]
Field = Callable[[Runs, Rows], Rows]
Scale = Callable[[Rows], Rows]

# Up to this many compartments the stages are unrolled. Past it, that would take too long to compile.
_SMALL = 16
# Up to this many, matrices are inverted across the runs. Past it, one at a time by a library.
MOST_ELIMINATED = 64


def explicit_step(field: Field, t: Runs, h: Runs, y: Rows, coupled: int, scale: Scale) -> tuple[Rows, Runs]:
    """The next state and the square of its scaled error, by DOP853 with SciPy's coefficients.

    The error is the estimate of order 5 alone. The usual blend with that of order 3 lets a fast, decaying
    mode through, which left peaks and final states up to 100 times outside the tolerance.
    """
    from scipy.integrate import DOP853

    def slope(time: Any, weights: Any, slopes: Any) -> Rows:
        return field(t + time * h, y + h * _combine(weights, slopes))

    slopes = _stages(slope, DOP853.C, DOP853.A, y, coupled <= _SMALL)
    after = y + h * _combine(DOP853.B, slopes)
    return after, _squares(h * _combine(DOP853.E5, slopes) / scale(after))


def implicit_step(field: Field, t: Runs, h: Runs, y: Rows, coupled: int, scale: Scale) -> tuple[Rows, Runs]:
    """The same by Rodas5P, as in `covjax.simulation.rosenbrock`."""
    state = y[:coupled]
    _, linear = jax.linearize(field, t, state)
    directions = jnp.broadcast_to(np.eye(coupled)[:, :, None], (coupled, *state.shape))
    columns = jax.vmap(lambda direction: linear(jnp.zeros_like(t), direction))(directions)
    drift = linear(jnp.ones_like(t), jnp.zeros_like(state))
    length = rosenbrock.GAMMA * h
    solution = _solution_columns(length * columns, coupled)
    is_total = (np.arange(len(y)) >= coupled)[:, None]

    def increment(times: Any, weights: Any, earlier: Any) -> Rows:
        right = field(t + times[0] * h, y + _combine(weights[0], earlier))
        right = (right + _combine(weights[1], earlier) / h + times[1] * h * drift) * length
        return _apply(solution, right[:coupled]) + jnp.where(is_total, right, 0.0)

    times = np.stack([rosenbrock.TIMES, rosenbrock.D], axis=1)
    increments = _stages(
        increment, times, np.stack([rosenbrock.A, rosenbrock.C], axis=1), y, coupled <= _SMALL
    )
    after = y + _combine(rosenbrock.B, increments)
    return after, _squares(increments[-1] / scale(after))


def growth(squared_error: Runs) -> Runs:
    """The next step's factor, from the eighth root of the error: square roots vectorise, and powers do not.

    A bolder rule is slower, as it is rejected again and again where stability limits the step.
    """
    factor = 0.8 / jnp.sqrt(jnp.sqrt(jnp.sqrt(jnp.sqrt(squared_error + 1e-30))))
    return jnp.where(factor > 0.2, jnp.minimum(factor, 6.0), 0.2)


def _stages(stage: Callable[..., Rows], times: Any, weights: Any, like: Rows, unroll: bool) -> list[Rows]:
    if unroll:
        done: list[Rows] = []
        for time, row in zip(times, weights, strict=True):
            done.append(stage(time, row, done))
        return done

    def advance(done: Array, row: Any) -> tuple[Array, None]:
        return jax.lax.dynamic_update_index_in_dim(done, stage(*row[1:], list(done[:-1])), row[0], 0), None

    start = jnp.zeros((len(times), *like.shape))
    return list(jax.lax.scan(advance, start, (np.arange(len(times)), times, weights))[0])


def _solution_columns(columns: Float[Array, "coupled rows runs"], coupled: int) -> Array:
    """From the columns of a matrix J, which has none for the totals, the first columns of inv(1 - J).

    Small matrices are not pivoted. Flows make 1 - J nearly dominant by columns, and a step that a small
    pivot spoils is rejected like any other.
    """
    rows = columns.shape[1]
    if coupled > MOST_ELIMINATED:
        matrices = jnp.moveaxis(columns, 2, 0)
        inverse = jnp.linalg.inv(jnp.eye(coupled) - matrices[:, :, :coupled])
        return jnp.moveaxis(jnp.concatenate([inverse, inverse @ matrices[:, :, coupled:]], axis=2), 0, 2)

    def eliminate(k: Array, work: Array) -> Array:
        is_row, is_column = (jnp.arange(rows) == k)[:, None], (jnp.arange(coupled) == k)[:, None, None]
        column = jax.lax.dynamic_index_in_dim(work, k, 0, keepdims=False)
        row = jax.lax.dynamic_index_in_dim(work, k, 1)
        row = jnp.where(is_column, 1.0, row) / jax.lax.dynamic_index_in_dim(column, k, 0)
        return jnp.where(is_row, row, jnp.where(is_column, 0.0, work) - column * row)

    return jax.lax.fori_loop(0, coupled, eliminate, np.eye(coupled, rows)[:, :, None] - columns)


def _apply(columns: Array, vector: Rows) -> Rows:
    if len(vector) > MOST_ELIMINATED:
        return jnp.sum(columns * vector[:, None], axis=0)
    return _total(column * entry for column, entry in zip(columns, vector, strict=True))


def _combine(weights: Any, parts: list[Rows]) -> Any:
    is_known = isinstance(weights, np.ndarray)
    return _total(weights[i] * part for i, part in enumerate(parts) if not is_known or weights[i])


def _squares(errors: Rows) -> Runs:
    # A sum, not a mean: it bounds the error of every row.
    return jnp.sum(errors**2, axis=0) if len(errors) > MOST_ELIMINATED else _total(row**2 for row in errors)


def _total(terms: Iterable[Any]) -> Any:
    first, *rest = list(terms) or [0.0]
    return sum(rest, first)
