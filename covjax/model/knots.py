"""A parameter that varies over time."""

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
    log: bool = eqx.field(static=True, metadata={"flag": True})
    steps: bool = eqx.field(static=True)

    def __init__(self, times: object, values: object, *, log: bool = False, steps: bool = False) -> None:
        self.times, self.values, self.log = as_float(times), as_float(values), log
        self.steps = steps
        if self.times.ndim != 1 or self.times.shape != self.values.shape or not self.times.size:
            raise InputError("Knots needs two lists of equal length: the times and their values.")
        if not is_traced(self.times) and not np.all(np.diff(np.asarray(self.times)) > 0):
            raise InputError("the times of Knots must increase. Sort them and remove repeats.")
        if not is_traced(self.values) and log and not np.all(np.asarray(self.values) > 0):
            raise InputError("Knots with log=True needs positive values. Use log=False for others.")

    def __call__(self, t: ArrayLike) -> Array:
        return _value_at(self, t)

    def with_values(self, values: object) -> "Knots":
        """Other values at the same times, joined in the same way."""
        return Knots(self.times, values, log=self.log, steps=self.steps)

    def since(self, time: float) -> "Knots":
        """The same course, on a clock that starts at `time`."""
        return Knots(np.asarray(self.times) - time, self.values, log=self.log, steps=self.steps)

    def _interpolated(self, t: ArrayLike) -> Array:
        times, values = jnp.asarray(self.times), jnp.asarray(self.values)
        if times.size == 1:
            return jnp.broadcast_to(self.values[0], jnp.shape(t))
        if self.steps:
            return values[jnp.sum(times[1:] <= jnp.asarray(t)[..., None], axis=-1)]
        # Counting beats `jnp.interp`, whose search is a loop inside the solver's loop.
        left = jnp.sum(times[1:-1] <= jnp.asarray(t)[..., None], axis=-1)
        share = jnp.clip((t - times[left]) / (times[left + 1] - times[left]), 0.0, 1.0)
        piece = values[left], values[left + 1], share
        if isinstance(self.log, Constant):
            return jax.lax.cond(self.log.value != 0, _geometric, _linear, *piece)
        return (_geometric if self.log else _linear)(*piece)


def _linear(first: Array, last: Array, share: Array) -> Array:
    return first + share * (last - first)


def _geometric(first: Array, last: Array, share: Array) -> Array:
    return jnp.exp(_linear(jnp.log(first), jnp.log(last), share))


# The solver is told the times of the knots, and so need not look for them.
_value_at = opaque(Knots._interpolated)


def as_float(value: object) -> Array:
    """A float64 array. A Python number would be static under equinox, and compile for each value."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    return jax.device_put(np.array(value, dtype=float))  # `jnp.asarray` would compile
