"""diffrax's own loop and step, with quicker versions of a few of the functions that they call.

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

from covjax.simulation.runge_kutta import DenseOutput, Step, combine, tsit5

_FEW_ROWS = 4  # up to which stages compile as quickly written out, and then run twice as fast


@jax.jit
def previous_float(x: Array) -> Array:
    """Exact for finite numbers far from underflow (Rump, Zimmermann, Boldo and Melquiond, BIT 49, 2009)."""
    limits = jnp.finfo(x.dtype)
    return x - (limits.eps / 2 * (1 + limits.eps) * jnp.abs(x) + limits.tiny)


def _copy(function: Any, of_equinox: dict[str, Any], **own: Any) -> Callable[..., Any]:
    """With other meanings for some global names, and no other user of diffrax touched."""
    if not isinstance(function, types.FunctionType):
        return function
    names = {**function.__globals__, **own, "eqxi": types.SimpleNamespace(**vars(eqxi) | of_equinox)}
    copy = types.FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


@functools.cache
def _quicker(loop: Any) -> Callable[..., Any]:
    return _copy(loop, {"prevbefore": previous_float}, is_okay=_is_okay)


def _is_okay(result: Any) -> Any:
    """diffrax's own compiles two small programs to answer for a result that is known while tracing."""
    code, successful, event = jax.tree.leaves(
        (result, diffrax.RESULTS.successful, diffrax.RESULTS.event_occurred)
    )
    return (code == successful) | (code == event)


def tsit5_step(field: Callable[..., Array], start: Array, end: Array, y: Array, args: Any) -> Step:
    """With a plain scan over the stages, a gradient takes half the time."""

    def every_stage(_: Any, advance: Any, first: Any, *, max_steps: int, **__: Any) -> Any:
        return jax.lax.scan(
            lambda stage, _: (advance(stage), None), first, length=max_steps, unroll=y.size <= _FEW_ROWS
        )[0]

    step = _copy(
        diffrax.Tsit5.step, {"while_loop": every_stage}, vector_tree_dot=combine, is_okay=lambda _: True
    )
    solver, arguments = diffrax.Tsit5(), (diffrax.ODETerm(field), start, end, y, args)
    state, error, dense, *_ = step(solver, *arguments, solver.init(*arguments), made_jump=True)
    return Step(state, error, DenseOutput(dense["k"], jnp.asarray(tsit5().powers)))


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
