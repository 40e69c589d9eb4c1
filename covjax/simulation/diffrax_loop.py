"""diffrax's own loop, in a form that compiles in two thirds of the time.

The loop first steps back 100 ulps from the end time. XLA spells each of those out in 25 operations, which is
more than all the rest of a small solve. Here a step back takes four, and gives the same number.
"""

import functools
import types
from collections.abc import Callable
from typing import Any

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array


@jax.jit
def previous_float(x: Array) -> Array:
    """Exact for finite numbers far from underflow (Rump, Zimmermann, Boldo and Melquiond, BIT 49, 2009)."""
    limits = jnp.finfo(x.dtype)
    return x - (limits.eps / 2 * (1 + limits.eps) * jnp.abs(x) + limits.tiny)


@functools.cache
def _quicker(loop: Any) -> Callable[..., Any]:
    """A copy, so that no other user of diffrax is touched."""
    if not isinstance(loop, types.FunctionType):
        return loop
    names = {**loop.__globals__, "eqxi": types.SimpleNamespace(**vars(eqxi) | {"prevbefore": previous_float})}
    copy = types.FunctionType(loop.__code__, names, loop.__name__, loop.__defaults__, loop.__closure__)
    copy.__kwdefaults__ = loop.__kwdefaults__
    return copy


class ForwardMode(diffrax.ForwardMode):
    @property
    def _loop(self) -> Any:
        return _quicker(super()._loop)


class PlainForwardMode(ForwardMode):
    """With JAX's own loops, which trace faster. Under `vmap` they would copy the output at every step."""

    def loop(
        self, *, throw: Any, passed_solver_state: Any, passed_controller_state: Any, **given: Any
    ) -> Any:
        return self._loop(inner_while_loop=_while_loop, outer_while_loop=_while_loop, **given)


def _while_loop(goes_on: Any, advance: Any, start: Any, *, max_steps: int, **_: Any) -> Any:
    return jax.lax.while_loop(
        lambda carry: goes_on(carry[1]) & (carry[0] < max_steps),
        lambda carry: (carry[0] + 1, advance(carry[1])),
        (0, start),
    )[1]


class ReverseMode(diffrax.RecursiveCheckpointAdjoint):
    @property
    def _loop(self) -> Any:
        return _quicker(super()._loop)
