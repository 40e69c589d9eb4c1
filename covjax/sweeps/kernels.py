"""The compiled programs of a sweep. Each takes a block of runs of fixed size, and solves the first `size`.

`values` has a row for each varied name and a column for each run. Results have a row for each output.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.core.compilation import fusing_kernel, kernel, wide_kernel
from covjax.model.base import Model
from covjax.model.vectorised import has_small_matrices
from covjax.sweeps.lockstep import Wanted, integrate_chunk


class Block(NamedTuple):
    model: Model
    names: tuple[str, ...]
    values: Any
    size: Any
    chunk: int  # how many runs advance together


def _has_small_matrices(block: Block, *options: Any) -> bool:
    is_stiff = options[-1]
    return not is_stiff and has_small_matrices(block.model)


@wide_kernel(_has_small_matrices)
def trajectories(
    block: Block, wanted: Wanted, horizon: Any, tolerance: Any, max_steps: Any, stiff: bool
) -> Float[Array, "outputs runs"]:
    """The rows of a `lockstep.Outcome`, in its order."""
    return _outcomes(block, wanted, horizon=horizon, tolerance=tolerance, max_steps=max_steps, stiff=stiff)


@fusing_kernel
def fused_trajectories(
    block: Block, wanted: Wanted, horizon: Any, tolerance: Any, max_steps: Any, stiff: bool
) -> Float[Array, "outputs runs"]:
    """The same, with each explicit step in one loop over the runs where the model allows."""
    options = {"horizon": horizon, "tolerance": tolerance, "max_steps": max_steps, "stiff": stiff}
    return _outcomes(block, wanted, fuse=True, **options)


def _outcomes(block: Block, wanted: Wanted, **options: Any) -> Array:
    solve = functools.partial(integrate_chunk, block.model, wanted=wanted, **options)
    return _by_chunks(block, solve, len(wanted.finals) + len(wanted.totals) + 2 * len(wanted.peaks) + 3)


@kernel
def function_values(
    block: Block, function: Callable[[Model], Any], outputs: int
) -> Float[Array, "outputs runs"]:
    """Any JAX function of a model that returns `outputs` numbers."""

    def one(changes: dict[str, Array]) -> Any:
        return function(block.model.replace(changes))

    def alone(changes: dict[str, Array]) -> Any:
        # Without `vmap`, a condition runs only the branch that is taken.
        return one({name: values[0] for name, values in changes.items()})

    return _by_chunks(block, alone if block.chunk == 1 else jax.vmap(one), outputs)


def _by_chunks(block: Block, solve: Callable[[dict[str, Array]], Any], outputs: int) -> Array:
    def fill(index: Array, results: Array) -> Array:
        values = jax.lax.dynamic_slice_in_dim(block.values, index * block.chunk, block.chunk, axis=1)
        rows = jax.tree.leaves(solve(dict(zip(block.names, values, strict=True))))
        stacked = jnp.stack([jnp.asarray(row, dtype=float).reshape(block.chunk) for row in rows])
        return jax.lax.dynamic_update_slice_in_dim(results, stacked, index * block.chunk, axis=1)

    chunks = (block.size + block.chunk - 1) // block.chunk
    return jax.lax.fori_loop(0, chunks, fill, jnp.zeros((outputs, block.values.shape[1])))
