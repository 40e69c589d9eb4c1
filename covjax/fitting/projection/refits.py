"""The study's model, fitted to one vintage. Arrays are padded, so that all origins share one compilation."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from covjax.data.repairs import Reports
from covjax.fitting.coordinates import Axes, Axis, Box, lay_out, spans
from covjax.fitting.observations import Observations, arrange
from covjax.fitting.optimisation import given_roughness, optimise
from covjax.fitting.projection.vintages import Vintage
from covjax.fitting.search import FitProblem
from covjax.fitting.specification import FitSpec
from covjax.model.base import Model


class Refit(NamedTuple):
    """The estimates `box.start` on `axes`, whose last real knots are at the model time `end`."""

    axes: Axes
    box: Box
    end: float
    solved: bool
    converged: bool


class Capacity(NamedTuple):
    """Room for the rows and the model time of several vintages."""

    rows: int
    time: float

    @classmethod
    def of(cls, vintages: Sequence[Vintage], least_time: float) -> "Capacity":
        rows = max(sum(len(column.rows.values) for column in one.columns) for one in vintages)
        return cls(rows, max(least_time, *(one.end - one.zero for one in vintages)))


def refit(model: Model, spec: FitSpec, vintage: Vintage, capacity: Capacity, seed: int) -> Refit:
    """Each search starts from the study's own values: an earlier origin's fit would tie it to that run."""
    end = vintage.end - vintage.zero
    axes, box = _lay_out_backwards(model, spec, end, capacity.time)
    seen = padded(spec, [column.rows for column in vintage.columns], vintage.zero, capacity.rows)
    task, given = FitProblem(model, axes, seen, np.zeros((box.start.size,) * 2)), given_roughness(spec, axes)
    # Knots make each start costly, and let the first bend its way to the data. The others wait in reserve.
    flexible = any(axis.knots is not None for axis in axes)
    best = optimise(task, box, given, starts=1 if flexible else spec.starts, seed=seed).optimum
    misses = (
        np.sum(seen.used * np.abs(best.point.mean - seen.values)) > np.sum(seen.used * seen.values) / 2 + 100
    )
    if flexible and spec.starts > 1 and (misses or not best.converged):
        best = optimise(task, box, given, starts=spec.starts, seed=seed).optimum
    solved = bool(np.isfinite(best.point.objective))
    return Refit(axes, box._replace(start=best.point.x), end, solved, bool(best.converged))


def padded(spec: FitSpec, columns: Sequence[Reports], zero: float, rows: int = 0) -> Observations:
    """Observations from the model's time 0 at `zero`, with unused rows up to a power of two."""
    seen = arrange(spec, [(np.maximum(s - zero, 0), np.maximum(e - zero, 0), v) for s, e, v in columns])
    size = max(16, 1 << (max(rows, seen.values.size) - 1).bit_length())

    def pad(array: np.ndarray, length: int = size) -> np.ndarray:
        return np.pad(array, (0, length - array.size), mode="edge")

    return eqx.tree_at(
        lambda o: (o.times, o.first, o.last, o.column, o.values, o.used),
        seen,
        (
            pad(seen.times, 2 * size + 1),
            *map(pad, (seen.first, seen.last, seen.column, seen.values)),
            np.arange(size) < seen.values.size,
        ),
    )


def _lay_out_backwards(model: Model, spec: FitSpec, end: float, longest: float) -> tuple[Axes, Box]:
    """Knots are counted back from `end`, so that the last reports have one. Spare knots lie at infinity."""
    axes, boxes = [], []
    for name, unknown in spec.estimate.items():
        every = unknown.knots_every
        (axis,), box = lay_out(model, {name: unknown}, every * _intervals(longest, every) if every else end)
        if every:
            place = np.arange(axis.size) - _intervals(end, every)
            axis = Axis(axis.unit, np.where(place > 0, np.inf, end + every * place), name, axis.log)
            box = Box(*(np.where(place > 0, box.start, part) for part in box))
        axes.append(axis)
        boxes.append(box)
    return tuple(axes), Box(*(np.concatenate(part) for part in zip(*boxes, strict=True)))


def _intervals(length: float, every: float) -> int:
    return max(1, int(np.ceil(length / every - 1e-9)))


def latest_places(axes: Axes) -> dict[str, int]:
    """Where each estimate is in the vector; for one that varies, its last real knot."""
    return {
        axis.name: span.start + (0 if axis.knots is None else int(np.isfinite(axis.knots).sum()) - 1)
        for axis, span in spans(axes)
    }
