"""How far a step may go without passing over a smooth pulse.

A pulse is made of functions that are flat but for a short range of their argument. So a step may move each
such argument only within its *reach*: little where the function bends, and more the further from there.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from covjax.model.jaxprs import Operation, Traits
from covjax.model.powers import LITERAL_POWER

# From an operation's operands to its argument and that argument's reach.
Reach = Callable[..., tuple[Any, Any]]

_BENDING_AT_ZERO = ("exp", "expm1", "exp2", "tanh", "logistic", "sinh", "cosh", "atan", "erf", "erfc")
_PERIODIC = ("sin", "cos", "tan")


def reach_of(operation: Operation, operands: list[Traits]) -> Reach | None:
    """None where the operation can make no pulse, as `exp(-m * I)` and `S / N` cannot."""

    def could_peak(argument: Traits) -> bool:
        return argument.time or argument.centred

    def follows_time(argument: Traits) -> bool:
        return argument.time and not argument.state

    match operation.name, operands:
        case name, [argument] if name in _BENDING_AT_ZERO and could_peak(argument):
            return _bending
        case name, [argument] if name in _PERIODIC and (argument.time or argument.state):
            return lambda angle: (angle, 1.5)
        case "pow", [_, exponent] if could_peak(exponent):
            return lambda base, exponent: _bending(exponent * jnp.log(jnp.abs(base)))
        case name, [base, _] if name in ("pow", LITERAL_POWER) and follows_time(base):
            return _power
        case "integer_pow", [base] if follows_time(base) and not 0 <= operation.parameters["y"] <= 4:
            return lambda base: _power(base, operation.parameters["y"])
        case ("div", [_, divisor]) | ("rsqrt", [divisor]) if follows_time(divisor):
            return lambda *operands: _power(operands[-1], -1)
    return None


def without_overflow(operation: Operation, operands: list[Any]) -> Any:
    """Far from `1 / (1 + exp(-k * t))` or `1 / cosh(t)^2` the value is 0, but the slope would be inf / inf.

    This changes only what is over 1e299. None leaves the operation as it is.
    """
    if operation.name in ("exp", "cosh"):
        lowest = -np.inf if operation.name == "exp" else -690.0
        argument = jnp.asarray(operands[0])
        return operation.bind(
            [jnp.where(argument > 690, 690.0, jnp.where(argument < lowest, lowest, argument))]
        )[0]
    if operation.name == "div":
        top, bottom = operands
        return top / jnp.where(jnp.abs(bottom) < 1e150, bottom, jax.lax.stop_gradient(bottom))
    return None


def _bending(argument: Any) -> tuple[Any, Any]:
    return argument, 2 + jnp.abs(jax.lax.stop_gradient(argument)) / 2


def _power(base: Any, power: Any) -> tuple[Any, Any]:
    """A share of the base, except where the result is below 1e-17, or a divisor above 1e30."""
    size, power = jnp.abs(jax.lax.stop_gradient(base)), jax.lax.stop_gradient(power)
    steepness = jnp.maximum(jnp.abs(power), 1.0)
    rising = jnp.maximum(4 * size / steepness, 1e-17 ** (1 / steepness) - size)
    falling = jnp.where(size < 1e30, size / steepness, jnp.inf)
    return base, jnp.where(power < 0, falling, jnp.where(power > 4, rising, jnp.inf))
