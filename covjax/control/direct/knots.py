"""The direct method's knots, and which ends of the lines between them share one unknown: a slot."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.control.direct.integration import Lines
from covjax.control.mesh import Timetable, padded
from covjax.control.task import Task
from covjax.core.compilation import Buffer
from covjax.core.tables import Block, over_blocks


class KnotLayout(NamedTuple):
    times: Buffer  # padded with the end time
    sources: Buffer  # for each end of each interval and each control: the slot whose value it takes
    origins: Buffer  # for each slot and each control: the first end that takes its value
    shares: Buffer  # of the horizon that each slot stands for

    @classmethod
    def of(
        cls, task: Task, timetable: Timetable, knots: np.ndarray, capacity: int, joined: bool
    ) -> "KnotLayout":
        """Lines are `joined`, except at a pin. A control with `every` has one value for each period."""
        problem, ends = task.problem, np.arange(2 * knots.size - 2)
        is_joined = np.zeros(ends.size, dtype=bool)
        is_joined[2::2] = joined & (knots[1:-1, None] != timetable.pins).all(axis=1)
        # Stepwise controls need few slots, and the optimiser's work is in proportion to these.
        is_stepwise = all(bounds.every is not None for bounds in problem.bounds)
        slots = problem.reviews.size + 1 if is_stepwise else 2 * capacity
        sources = np.zeros((2 * capacity, task.columns), dtype=int)
        shares, origins = np.ones((slots, task.columns)), np.zeros((slots, task.columns), dtype=int)
        halves = ((knots[1:] - knots[:-1]) / (2 * (knots[-1] - knots[0]))).repeat(2)
        for every in set(timetable.every.tolist()):
            columns, is_new = timetable.every == every, ~is_joined
            if every:
                periods = ((knots[:-1] + knots[1:]) / 2 // every).repeat(2) * (every < np.inf)
                is_new = np.append(True, periods[1:] != periods[:-1])
            firsts, own = ends[is_new], is_new.cumsum() - 1
            sources[: ends.size, columns], origins[: firsts.size, columns] = own[:, None], firsts[:, None]
            shares[: firsts.size, columns] = np.bincount(own, halves)[:, None]
        return cls(padded(knots, capacity + 1), sources.reshape(capacity, 2, -1), origins, shares)

    def lines(self, slots: Array) -> Lines:
        def visit(block: Block, lines: Lines) -> Lines:
            return block.into(lines, slots.at[self._places(block)].get(mode="promise_in_bounds"))

        return self._fold(visit, jnp.zeros(self.sources.shape))

    def by_slot(self, by_end: Lines) -> Array:
        def visit(block: Block, sums: Array) -> Array:
            return sums.at[self._places(block)].add(block.of(by_end), mode="promise_in_bounds")

        return self._fold(visit, jnp.zeros(self.shares.shape))

    def _places(self, block: Block) -> tuple[Array, Array]:
        return block.of(self.sources), jnp.arange(self.sources.shape[-1])

    def _fold(self, visit: Callable[[Block, Array], Array], start: Array) -> Array:
        return over_blocks(jnp.sum(self.times < self.times[-1]), len(self.sources), visit, start)


def first_knots(timetable: Timetable, count: int) -> np.ndarray:
    pins = np.concatenate([[timetable.begin], timetable.pins[timetable.pins < np.inf], [timetable.end]])
    pieces = np.maximum(np.round(count * np.diff(pins) / np.ptp(pins)), 1).astype(int)
    return split(pins, np.zeros((pieces.size, 2, 1)), pieces)[0]


def split(knots: np.ndarray, lines: Lines, pieces: np.ndarray) -> tuple[np.ndarray, Lines, np.ndarray]:
    """The same lines, each cut into equal pieces, and the interval that each piece came from."""
    parents = np.repeat(np.arange(pieces.size), pieces)
    place = np.arange(parents.size) - np.searchsorted(parents, parents)
    shares = np.stack([place, place + 1], axis=1) / pieces[parents, None]
    first, last = lines[parents, :1], lines[parents, 1:]
    starts = knots[parents] + shares[:, 0] * np.diff(knots)[parents]
    return np.append(starts, knots[-1]), np.clip(first + shares[:, :, None] * (last - first), 0, 1), parents
