"""Prior distributions, for sampling the posterior."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array

from covjax.core.errors import InputError, unknown

_ARGUMENTS = {
    "normal": "mean, standard deviation",
    "lognormal": "median, standard deviation of the log",
    "gamma": "shape, rate",
    "beta": "a, b",
}


@dataclass(frozen=True)
class Prior:
    """A distribution of a parameter's value, cut off at the parameter's bounds."""

    family: str
    first: float = 0.0
    second: float = 0.0

    @classmethod
    def read(cls, given: Any, lower: float, upper: float) -> Self:
        if given == "uniform":
            if upper == math.inf:
                raise InputError("a uniform prior needs an upper bound. Add `max`.")
            return cls("uniform")
        if not isinstance(given, Mapping) or len(given) != 1:
            raise InputError('give "uniform", or one distribution such as { lognormal = [0.5, 0.3] }.')
        ((family, arguments),) = given.items()
        if family not in _ARGUMENTS:
            raise unknown("distribution", str(family), _ARGUMENTS)
        try:
            first, second = map(float, arguments)
        except (TypeError, ValueError):
            raise InputError(f"{family} takes two numbers: [{_ARGUMENTS[family]}].") from None
        if not (math.isfinite(first + second) and second > 0 and (first > 0 or family == "normal")):
            raise InputError(f"{family} takes [{_ARGUMENTS[family]}], finite and (but for a mean) positive.")
        if (family != "normal" and lower < 0) or (family == "beta" and upper > 1):
            support = "0 and 1" if family == "beta" else "0 and infinity"
            raise InputError(f"a {family} prior lies between {support}. Set `min` and `max` within that.")
        return cls(family, first, second)

    def log_density(self, value: Array) -> Array:
        """Up to a constant."""
        match self.family:
            case "normal":
                return -0.5 * ((value - self.first) / self.second) ** 2
            case "lognormal":
                return -0.5 * (jnp.log(value / self.first) / self.second) ** 2 - jnp.log(value)
            case "gamma":
                return (self.first - 1) * jnp.log(value) - self.second * value
            case "beta":
                return (self.first - 1) * jnp.log(value) + (self.second - 1) * jnp.log1p(-value)
        return jnp.zeros_like(value)
