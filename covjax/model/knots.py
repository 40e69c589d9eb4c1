"""A parameter that varies over time."""

from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from covjax.core.compilation import is_traced
from covjax.core.errors import InputError
from covjax.core.literals import Constant
from covjax.model.jaxprs import opaque


class Knots(eqx.Module):
    """A parameter that varies over time: linear between knots, and constant before and after them.

    Args:
        times: Of the knots, increasing.
        values: At each time.
        log: Interpolate the logarithm, for a rate that must stay positive.
        steps: Hold each value from its own time until the next.

    Raises:
        InputError: If the lists differ in length, or the times do not increase.

    Examples:
        >>> beta = covjax.Knots([0, 30], [0.5, 0.25])
        >>> float(beta(15.0))
        0.375
        >>> model = covjax.load("seir").model.replace(beta=beta)
    """

    times: Float[Array, " knots"]
    values: Float[Array, " knots"]
    _log: bool | Constant = eqx.field(static=True)  # a `Constant` where a fit's lower bound has decided it
    steps: bool = eqx.field(static=True)

    def __init__(self, times: object, values: object, *, log: bool = False, steps: bool = False) -> None:
        self.times, self.values, self._log = as_float(times), as_float(values), log
        self.steps = steps
        if self.times.ndim != 1 or self.times.shape != self.values.shape or not self.times.size:
            raise InputError("Knots needs two lists of equal length: the times and their values.")
        if not is_traced(self.times) and not np.all(np.diff(np.asarray(self.times)) > 0):
            raise InputError("the times of Knots must increase. Sort them and remove repeats.")
        if not is_traced(self.values) and log and not np.all(np.asarray(self.values) > 0):
            raise InputError("Knots with log=True needs positive values. Use log=False for others.")

    @property
    def log(self) -> bool:
        return bool(self._log)

    def __call__(self, t: ArrayLike) -> Array:
        return _value_at(self, t)

    def with_values(self, values: object) -> "Knots":
        """Other values at the same times, joined in the same way."""
        return Knots(self.times, values, log=cast(bool, self._log), steps=self.steps)

    def since(self, time: float) -> "Knots":
        """The same course, on a clock that starts at `time`."""
        return Knots(np.asarray(self.times) - time, self.values, log=cast(bool, self._log), steps=self.steps)

    def _interpolated(self, t: ArrayLike) -> Array:
        times, given = jnp.asarray(self.times), jnp.asarray(self.values)
        if times.size == 1:
            return jnp.broadcast_to(self.values[0], jnp.shape(t))
        if self.steps:
            return given[jnp.sum(times[1:] <= jnp.asarray(t)[..., None], axis=-1)]
        # Counting beats `jnp.interp`, whose search is a loop inside the solver's loop.
        left = jnp.sum(times[1:-1] <= jnp.asarray(t)[..., None], axis=-1)
        share = jnp.clip((t - times[left]) / (times[left + 1] - times[left]), 0.0, 1.0)
        values = applied_if(self._log, jnp.log, given)
        return applied_if(self._log, jnp.exp, values[left] + share * (values[left + 1] - values[left]))


# The solver is told the times of the knots, and so need not look for them.
_value_at = opaque(Knots._interpolated)


def applied_if(flag: bool | Constant, function: Callable[[Any], Any], x: Any) -> Any:
    """`function(x)`, or else `x`. The side not taken cannot spoil a derivative."""
    if isinstance(flag, Constant) and is_traced(flag.value):
        return jnp.where(flag.value != 0, function(jnp.where(flag.value != 0, x, 1.0)), x)
    return function(x) if flag else x


def as_float(value: object) -> Array:
    """A float64 array. A Python number would be static under equinox, and compile for each value."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    return jax.device_put(np.array(value, dtype=float))  # `jnp.asarray` would compile
