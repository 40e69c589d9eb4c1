"""A division that is rounded once, for where the last bit decides a jump.

XLA divides an array by one number by multiplying with its reciprocal, so that `floor(49 / 49)` would be 0.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def exact_quotient(dividend: Any, divisor: Any) -> Any:
    if not (isinstance(dividend, jax.Array) or isinstance(divisor, jax.Array)):
        return dividend / divisor
    return _quotient_p.bind(*jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in (dividend, divisor))))


def _divide(dividend: Array, divisor: Array) -> Array:
    """The choice changes no result. It keeps XLA from seeing one number in the divisor."""
    return dividend / jnp.where(jnp.isnan(dividend) | jnp.isnan(divisor), dividend + divisor, divisor)


# Named as JAX's own is, since all that reads a jaxpr should take it for a division.
_quotient_p = Primitive("div")
_quotient_p.def_impl(jax.jit(_divide))
_quotient_p.def_abstract_eval(lambda a, b: ShapedArray(jnp.broadcast_shapes(a.shape, b.shape), a.dtype))
ad.defjvp(_quotient_p, lambda change, a, b: change / b, lambda change, a, b: -change * a / (b * b))
batching.defbroadcasting(_quotient_p)
mlir.register_lowering(_quotient_p, mlir.lower_fun(_divide, multiple_results=False))
