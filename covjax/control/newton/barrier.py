"""The smooth function that Newton's method pays for a constraint, and the multipliers that go with it.

A constraint `g <= 0` is written `g = over - under`, with both parts kept positive by a logarithmic barrier
of weight `mu`, and `over` charged at the rate `rho`; in an equality, `under` is charged too. The best split
has a closed form, so the function is defined for any `g`: a start need not be feasible, and an infeasible
problem ends at its least violation. After Curtis, Mathematical Programming Computation 4, 181 (2012).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

_KEPT = 0.3  # the least share of a multiplier that one step leaves
_DRIFT = 1e8  # how far a multiplier may be from the one that its slack implies


class Elastic(NamedTuple):
    """For each constraint at each point, its multiplier lies between `lowest` and `rho`."""

    mu: Array
    rho: Array
    lowest: Array  # 0, or -rho for an equality

    def split(self, excess: Array) -> tuple[Array, Array]:
        """`under` and `over`."""
        least = self.mu / (self.rho - self.lowest)
        larger = jnp.sqrt((excess / 2) ** 2 + least**2) + jnp.abs(excess) / 2
        smaller = least + least**2 / larger
        return jnp.where(excess < 0, least + larger, smaller), jnp.where(excess < 0, smaller, least + larger)

    def value(self, under: Array, over: Array) -> Array:
        return self.rho * over - self.lowest * under - self.mu * jnp.log(under * over)

    def slope(self, under: Array) -> Array:
        return self.lowest + self.mu / under

    def curvature(self, under: Array, over: Array, multipliers: Array) -> Array:
        """The primal-dual one, which stays right when `mu` falls."""
        below = near(multipliers - self.lowest, self.mu / under)
        above = near(self.rho - multipliers, self.mu / over)
        return 1 / (under / below + over / above)

    def towards(self, multipliers: Array, wanted: Array) -> Array:
        low = self.lowest + _KEPT * (multipliers - self.lowest)
        return jnp.clip(wanted, low, self.rho - _KEPT * (self.rho - multipliers))


def bound_multipliers(mu: Array, room: Array, multipliers: Array, move: Array) -> Array:
    """After a step that changes the `room` to a bound by `move`."""
    return jnp.maximum((mu - multipliers * move) / room, _KEPT * multipliers)


def near(multipliers: Array, implied: Array) -> Array:
    return jnp.clip(multipliers, implied / _DRIFT, implied * _DRIFT)
