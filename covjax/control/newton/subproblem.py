"""The barrier problem on one mesh: its constraints as one table, and the function that steps must lower.

The table has a row for each interval: the limits at both its ends, then every constraint at the horizon.
Those last are the same in each row, and have their weight in the first. The others are weighted by their
share of the horizon, so `mu` means the same on any mesh.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.control.constraints import PerConstraint, equalities
from covjax.control.indirect.steps import Stepping
from covjax.control.mesh import Mesh, library_of
from covjax.control.newton.barrier import Elastic
from covjax.control.newton.expansion import Acting, Trial
from covjax.control.task import Schedule, Task
from covjax.core.compilation import Buffer
from covjax.core.tables import Block, over_blocks

T = TypeVar("T")


class Multipliers(NamedTuple):
    constraints: Buffer  # as in the table
    bounds: Buffer  # intervals, 2, columns


class Weights(NamedTuple):
    """Of the barrier, and of each constraint's penalty."""

    mu: Any
    rho: Buffer


class Subproblem(NamedTuple):
    task: Task
    acting: Acting
    mesh: Mesh
    stepping: Stepping
    weights: Buffer  # of the constraints' table
    level_weights: Schedule  # 0 where a level is kept from the interval before
    slack: Any  # by which each inequality is relaxed, relative
    terms: Any  # the sum of the barrier's weights, so that it costs `terms * mu`
    tolerance: Any

    @property
    def owners(self) -> np.ndarray:
        """The constraint of each column."""
        limits = np.arange(len(self.task.problem.limits))
        return np.concatenate([limits, limits, np.arange(len(self.task.problem.constraints))])

    @property
    def equal(self) -> np.ndarray:
        return equalities(self.task.problem)[self.owners]

    def table(self, parts: PerConstraint) -> Buffer:
        xp, rows = library_of(parts), len(parts.limits)
        ends = xp.broadcast_to(parts.ends, (rows, parts.ends.size))
        return xp.concatenate([parts.limits.reshape(rows, -1), ends], axis=1)

    def parts(self, table: Buffer) -> PerConstraint:
        count = len(self.task.problem.limits)
        return PerConstraint(table[:, : 2 * count].reshape(len(table), 2, count), table[0, 2 * count :])

    def by_owner(self, combine: Callable[[Array, Array], Array], columns: Array) -> Array:
        """For each constraint, from a value for each column."""
        count = len(self.task.problem.limits)
        first, second, last, rest = jnp.split(columns, count * np.arange(1, 4))
        return jnp.concatenate([combine(combine(first, second), last), rest])

    def elastic(self, weights: Weights) -> Elastic:
        limits = weights.rho[: len(self.task.problem.limits)]
        rho = jnp.concatenate([limits, limits, weights.rho])
        return Elastic(weights.mu, rho, -rho * self.equal)

    def read(self, block: Block, trial: Trial) -> tuple[Array, Array]:
        """The constraints, and the distance of each chosen level from its two bounds."""
        excess = self.table(trial.excess._replace(limits=block.of(trial.excess.limits)))
        levels, is_chosen = block.of(trial.forward.levels), block.of(self.level_weights) > 0
        room = jnp.maximum(jnp.stack([levels, 1 - levels], axis=1), 1e-17)
        return excess - self.slack * ~self.equal, jnp.where(is_chosen[:, None], room, 1.0)

    def fold(self, visit: Callable[[Block, T], T], start: T, wanted: Any = True) -> T:
        return over_blocks(self.mesh.count * wanted, len(self.weights), visit, start)

    def merit(self, trial: Trial, weights: Weights) -> Array:
        elastic = self.elastic(weights)

        def add(block: Block, total: Array) -> Array:
            excess, room = self.read(block, trial)
            walls = block.of(self.weights) * elastic.value(*elastic.split(excess))
            bounds = block.of(self.level_weights) * jnp.log(room[:, 0] * room[:, 1])
            return total + jnp.sum(walls) - weights.mu * jnp.sum(bounds)

        return trial.objective + self.fold(add, jnp.zeros(()))
