"""The intervals on which controls are constant, and their refinement.

All of it works on NumPy arrays, which need no compiling, and on JAX's under `optimal_objective`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from covjax.control.task import Schedule
from covjax.core.compilation import Buffer, is_traced

# The weights of where controls move, where states move, where a limit is near, and of time alone.
_SHARES = (0.65, 0.1, 0.4, 0.25)
SAME_TIME = 1e-9  # of the span
OVERFLOW = 8  # a mesh that outgrows its capacity gets this many times as much, and compiles again


def library_of(*trees: Any) -> Any:
    return jnp if is_traced(trees) else np


class Mesh(NamedTuple):
    """`count` intervals, then empty ones at the end time: meshes of any size share one compilation."""

    edges: Buffer
    count: Buffer  # type: ignore[assignment]

    @property
    def unpadded(self) -> "Mesh":
        return Mesh(self.edges[: self.count + 1], self.count)

    @property
    def widths(self) -> Buffer:
        return self.edges[1:] - self.edges[:-1]

    @property
    def shares(self) -> Buffer:
        return self.widths / (self.edges[-1] - self.edges[0])

    @property
    def middles(self) -> Buffer:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def used(self) -> Buffer:
        return np.arange(self.edges.size - 1) < self.count


class Timetable(NamedTuple):
    """When each control may change."""

    begin: Buffer
    end: Buffer
    pins: Buffer  # times that every mesh has an edge at: sorted, then padded with infinity
    every: Buffer  # for each column: 0 where it changes freely, and infinite where it never does
    active: Buffer

    @property
    def is_stepwise(self) -> Buffer:
        """Whether a finer mesh gives no control more freedom."""
        return ((self.every > 0) | ~self.active).all()

    def constant(self) -> "Timetable":
        return self._replace(every=self.every + np.inf)

    def durations(self, mesh: Mesh) -> Schedule:
        """How long each level that is chosen at an edge lasts; 0 where the one before is kept."""
        xp = library_of(self, mesh)
        if xp is np and not self.every.any():
            return mesh.widths[:, None] * self.active
        if xp is np and mesh.count < mesh.widths.size:
            return padded(self.durations(mesh.unpadded), mesh.widths.size, 0.0)
        repeats = (self.every > 0) & (self.every < np.inf)
        every = xp.where(repeats, self.every, 1.0)
        period = xp.where(repeats, xp.floor(mesh.middles[:, None] / every), 0.0)
        is_new = xp.diff(period, axis=0, prepend=period[:1] - 1) > 0
        until = xp.where(repeats, xp.minimum((period + 1) * every, self.end), self.end)
        lasts = xp.where(self.every > 0, is_new * (until - mesh.edges[:-1, None]), mesh.widths[:, None])
        return xp.where(mesh.used[:, None] & self.active, lasts, 0.0)

    def even_mesh(self, count: Any, capacity: int) -> Mesh:
        """Of at least `count` intervals, and at least one between any two pins."""
        xp = library_of(self)
        whole = Mesh(xp.asarray([self.begin, self.end]), np.asarray(1))
        return self.spread(whole, np.ones(1), xp.maximum(count, xp.sum(self.pins < np.inf) + 1), capacity)

    def spread(self, mesh: Mesh, mass: Buffer, count: Any, capacity: int) -> Mesh:
        """A mesh of `count` intervals with about equal `mass`, which is given for those of `mesh`."""
        xp = library_of(self, mesh, mass, count)
        reached = xp.append(0.0, xp.cumsum(xp.where(mesh.used, mass, 0.0)))
        if xp is np and count < capacity:  # which need not work on the padding
            return Mesh(
                padded(self.spread(mesh, mass, count, int(count)).edges, capacity + 1), np.asarray(count)
            )
        index = np.arange(capacity + 1)
        if not self.pins.size:
            edges = xp.interp(index / count * reached[-1], reached, mesh.edges)
            return Mesh(xp.where(index < count, edges, self.end), xp.asarray(count))
        # Each stretch between pins gets one interval, and its share of the rest.
        pins = xp.concatenate([self.begin[None], xp.minimum(self.pins, self.end), self.end[None]])
        is_inner, spare = pins < self.end, count - xp.sum(pins < self.end)
        at_pins = xp.where(is_inner, xp.interp(pins, mesh.edges, reached), reached[-1])
        places = xp.where(is_inner, xp.round(spare * at_pins / reached[-1]) + np.arange(pins.size), count)
        edges = xp.interp(xp.interp(index, places, at_pins), reached, mesh.edges)
        nearest = xp.minimum(xp.searchsorted(places, index), pins.size - 1)
        edges = xp.where(places[nearest] == index, pins[nearest], edges)
        return Mesh(xp.where(index < count, edges, self.end), xp.asarray(count))

    def refine(
        self,
        mesh: Mesh,
        levels: Schedule,
        curvature: Schedule,
        states: Buffer,
        near_limit: Buffer,
        loss: Buffer = 0.0,
    ) -> Mesh:
        """A mesh of twice as many intervals, which each lose about as much of the objective.

        Holding a control constant over a width h loses `curvature * slope^2 * h^3 / 24`, so the intervals
        are spread by the cube root of that. `curvature` is already integrated over each interval.
        `loss` is any that falls only with h^2, in units of the tolerance.
        """
        xp, capacity = library_of(self, mesh, levels), len(levels)
        if xp is np:  # which need not keep to one shape
            count = int(mesh.count)
            mesh, states = mesh.unpadded, states[: count + 1]
            levels, curvature, near_limit = levels[:count], curvature[:count], near_limit[:count]
            loss = loss[:count] if np.ndim(loss) else loss
        used, widths = mesh.used, mesh.widths
        gaps = xp.where(used[1:], xp.diff(mesh.middles), np.inf)
        slopes = (xp.diff(levels, axis=0) * (self.every == 0) / gaps[:, None]) ** 2
        flat = np.zeros((1, slopes.shape[1]))
        slopes = xp.concatenate([flat, slopes, flat])
        control = xp.cbrt(xp.sum(curvature * (slopes[1:] + slopes[:-1]), axis=1) * widths**2)
        sizes = xp.max(xp.abs(states), axis=0) + 1e-300
        state = xp.max(xp.abs(xp.diff(states, axis=0)) / sizes, axis=1)
        parts = xp.asarray([control, state, near_limit * widths, widths])
        parts = xp.where(used & (parts < np.inf), parts, 0.0)
        mass = xp.sum(np.array(_SHARES)[:, None] * parts / (xp.sum(parts, axis=1)[:, None] + 1e-300), axis=0)
        roots = xp.sqrt(xp.abs(loss))
        mass += xp.minimum(xp.sum(loss) / 3, 2.0) * roots / (xp.sum(roots) + 1e-300)
        return self.spread(mesh, mass, 2 * mesh.count, capacity)

    def transfer_levels(self, levels: Schedule, old: Mesh, new: Mesh) -> Schedule:
        """As `transfer`, but a control with `every` keeps its steps."""
        xp = library_of(self, levels, old, new)
        if xp is np and not self.every.any():
            return transfer(levels, old, new)
        within = xp.clip(xp.searchsorted(old.edges, new.middles) - 1, 0, old.count - 1)
        return xp.where(self.every > 0, levels[within], transfer(levels, old, new))


def transfer(values: Buffer, old: Mesh, new: Mesh) -> Buffer:
    """Values of one mesh's intervals on those of another, by straight lines between their middles."""
    xp, middles, wanted = library_of(values, old, new), old.middles, new.middles
    if xp is np:
        rows = np.empty((new.count, values[0].size))
        for column, known in zip(
            rows.T, values[: old.count].reshape(old.count, rows.shape[1]).T, strict=True
        ):
            column[:] = np.interp(wanted[: new.count], middles[: old.count], known)
        return padded(rows, wanted.size).reshape(wanted.size, *values.shape[1:])
    right = xp.clip(xp.searchsorted(middles, wanted), 1, xp.maximum(old.count - 1, 1))
    share = xp.clip((wanted - middles[right - 1]) / (middles[right] - middles[right - 1]), 0.0, 1.0)
    share = (share * (old.count > 1)).reshape(-1, *[1] * (values.ndim - 1))
    return values[right - 1] + share * (values[right] - values[right - 1])


def averaged(edges: np.ndarray, levels: np.ndarray, mesh: Mesh, timetable: Timetable) -> Schedule:
    """The mean of a stepwise policy over the time that each level on `mesh` lasts."""
    own = mesh.unpadded
    starts = timetable.durations(own) > 0
    areas = np.zeros((edges.size, levels.shape[1]))
    np.cumsum(levels[: edges.size - 1] * (edges[1:] - edges[:-1])[:, None], axis=0, out=areas[1:])
    result = np.full(starts.shape, 0.5)
    for column in np.flatnonzero(starts.any(axis=0)):
        cuts = own.edges[np.append(starts[:, column], True)]
        reached = np.interp(cuts, edges, areas[:, column])
        means = (reached[1:] - reached[:-1]) / (cuts[1:] - cuts[:-1])
        result[:, column] = means[starts[:, column].cumsum() - 1]
    # Differences of sums blur a bound, and a stiff model can tell 1 from 1 - 1e-13.
    return padded(result.round(10).clip(0.0, 1.0), mesh.edges.size - 1)


def room_for(count: int, capacity: int) -> int:
    return capacity if count <= capacity else OVERFLOW * capacity


def padded(rows: np.ndarray, length: int, filling: float | None = None) -> np.ndarray:
    """Filled up with the last row, unless a `filling` is given."""
    table = np.empty((length, *rows.shape[1:]), rows.dtype)
    table[: len(rows)], table[len(rows) :] = rows, rows[-1] if filling is None else filling
    return table
