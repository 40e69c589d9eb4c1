"""The intervals on which controls are constant, and their refinement."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covjax.core.compilation import Buffer

# The weights of where controls move, where states move, where a limit is near, and of time alone.
_SHARES = (0.65, 0.1, 0.4, 0.25)


class Mesh(NamedTuple):
    """`count` intervals, then empty ones at the end time: meshes of any size share one compilation."""

    edges: Buffer
    count: Buffer  # type: ignore[assignment]

    @property
    def widths(self) -> Buffer:
        return self.edges[1:] - self.edges[:-1]

    @property
    def middles(self) -> Buffer:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def used(self) -> Array:
        return jnp.arange(self.edges.size - 1) < self.count


def refine_mesh(
    mesh: Mesh,
    count: Array,
    levels: Float[Array, "intervals controls"],
    curvature: Float[Array, "intervals controls"],
    states: Float[Array, "edges compartments"],
    near_limit: Array,
) -> Mesh:
    """A mesh of `count` intervals that each lose about as much of the objective.

    Holding a control constant over a width h loses `curvature * slope^2 * h^3 / 24`, so the intervals
    are spread by the cube root of that. `curvature` is already integrated over each interval.
    """
    used, widths = mesh.used, mesh.widths
    gaps = jnp.where(used[1:], jnp.diff(mesh.middles), jnp.inf)
    slopes = jnp.pad((jnp.diff(levels, axis=0) / gaps[:, None]) ** 2, ((1, 1), (0, 0)))
    control = jnp.cbrt(jnp.sum(curvature * (slopes[1:] + slopes[:-1]), axis=1) * widths**2)
    sizes = jnp.max(jnp.abs(states), axis=0) + 1e-300
    state = jnp.max(jnp.abs(jnp.diff(states, axis=0)) / sizes, axis=1)
    parts = jnp.where(
        used, jnp.nan_to_num(jnp.stack([control, state, near_limit * widths, widths]), posinf=0.0), 0.0
    )
    mass = jnp.sum(
        jnp.array(_SHARES)[:, None] * parts / (jnp.sum(parts, axis=1, keepdims=True) + 1e-300), axis=0
    )
    _, reached = jax.lax.scan(lambda total, part: (total + part, total), jnp.zeros(()), jnp.append(mass, 0.0))
    share = jnp.arange(mesh.edges.size) / count
    return Mesh(
        jnp.where(share < 1, jnp.interp(share * reached[-1], reached, mesh.edges), mesh.edges[-1]), count
    )


def transfer(values: Float[Array, "intervals ..."], old: Mesh, new: Mesh) -> Float[Array, "intervals ..."]:
    """Values of one mesh's intervals on those of another, by straight lines between their middles."""
    middles = old.middles
    right = jnp.clip(jnp.searchsorted(middles, new.middles), 1, old.count - 1)
    share = jnp.clip((new.middles - middles[right - 1]) / (middles[right] - middles[right - 1]), 0.0, 1.0)
    return values[right - 1] + share.reshape(-1, *[1] * (values.ndim - 1)) * (
        values[right] - values[right - 1]
    )
