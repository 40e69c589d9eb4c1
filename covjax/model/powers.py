"""A power whose exponent is a number in an expression, and so is known only when the kernel runs.

JAX's `pow` would do but for two things. A square, which nearly every exponent is, would slow a solve by up
to a fifth. And a whole power would lack derivatives at zero and below, where it has all of them.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

LITERAL_POWER = "literal_power"
_BITS = 4
_WIDE = 64  # entries, as in a chunk of runs


def literal_power(base: Any, exponent: Any) -> Array:
    """`base ** exponent`, with no derivative by the exponent."""
    return _power_p.bind(jnp.asarray(base, dtype=float), exponent, order=0)


def _derivative(base: Array, exponent: Array, order: int) -> Array:
    if not order:
        return base**exponent
    factor = functools.reduce(lax.mul, [exponent - k for k in range(1, order)], exponent)
    return factor * base ** jnp.where(factor == 0, 0.0, exponent - order)


def _by_branches(base: Array, exponent: Array, order: int) -> Array:
    """A branch costs a CPU next to nothing, where a selection would compute both sides."""
    shape = _type_of(base, exponent).shape

    def of_square(base: Array, exponent: Array) -> Array:
        value = base * base if order == 0 else base + base if order == 1 else 2.0 * (order == 2)
        return jnp.broadcast_to(jnp.asarray(value, dtype=float), shape)

    of_any, is_square = functools.partial(_derivative, order=order), jnp.all(exponent == 2)
    if order or math.prod(shape) < _WIDE:
        return lax.cond(is_square, of_square, of_any, base, exponent)
    is_whole = jnp.all((exponent == lax.floor(exponent)) & (exponent >= 0) & (exponent < 2**_BITS))
    return lax.switch(is_whole.astype(int) + is_square, [of_any, _by_squaring, of_square], base, exponent)


def _by_squaring(base: Array, exponent: Array) -> Array:
    """For a whole exponent. This vectorises, and `pow` does not."""
    bits, product = exponent.astype(int), jnp.ones(())
    for bit in range(_BITS):
        product, base = jnp.where(bits & 2**bit, product * base, product), base * base
    return product


def _type_of(base: Any, exponent: Any, order: int = 0) -> ShapedArray:
    return ShapedArray(jnp.broadcast_shapes(base.shape, exponent.shape), base.dtype)


def _tangent(change: Array, base: Array, exponent: Array, order: int) -> Array:
    return change * _power_p.bind(base, exponent, order=order + 1)


# `order` counts how often it has been differentiated by its base.
_power_p = Primitive(LITERAL_POWER)
_power_p.def_impl(_derivative)
_power_p.def_abstract_eval(_type_of)
ad.defjvp(_power_p, _tangent, None)
batching.defbroadcasting(_power_p)
mlir.register_lowering(_power_p, mlir.lower_fun(_derivative, multiple_results=False))
mlir.register_lowering(_power_p, mlir.lower_fun(_by_branches, multiple_results=False), platform="cpu")
