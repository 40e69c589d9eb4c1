"""Pseudo-transient continuation (Kelley and Keyes, 1998).

Implicit Euler steps of growing length follow the dynamics at first, and end as Newton's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

Field = Callable[[Array], Array]


class Relaxation(NamedTuple):
    x: Array
    length: Any  # of the next step
    memory: Any  # what the rule for steps keeps
    done: Any = False


def pseudo_transient_continuation(
    field: Field, advance: Callable[[Relaxation, Array, Field], Relaxation], start: Relaxation, max_steps: int
) -> Relaxation:
    """`advance` takes one step, given the field's value and the product with its Jacobian."""

    def once(carry: tuple[Array, Relaxation]) -> tuple[Array, Relaxation]:
        count, here = carry
        return count + 1, advance(here, *jax.linearize(field, here.x))

    first = jax.tree.map(jnp.asarray, (0, start))
    return jax.lax.while_loop(lambda carry: (carry[0] < max_steps) & ~carry[1].done, once, first)[1]


def with_the_flow(
    here: Relaxation, step: Array, rate: Array, size: Array, longest: float
) -> tuple[Array, Array]:
    """Whether a step may be taken, and the length of the next.

    Too long a step runs against the flow, towards an unstable state such as extinction.
    """
    x = here.x
    collapses = ((x + step < 0.1 * x - 1e-9 * size) & (rate > 0)) | (x + step < -1e-3 * size)
    good = ~jnp.any(collapses) & jnp.all(jnp.isfinite(step))
    return good, jnp.where(good, jnp.minimum(here.length * 10, longest), here.length / 4)
