"""The estimated values as one vector: the log of what is positive, and the rest in units of its size."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from covjax.core.compilation import is_traced
from covjax.core.errors import InputError, located
from covjax.core.literals import Constant
from covjax.fitting.specification import Unknown
from covjax.model.base import Model
from covjax.model.knots import Knots

MAX_COORDINATES = 500
# A side with no bound ends this factor from the start. A rate for each pair of people can be tiny.
_OPEN_ABOVE, _OPEN_BELOW = 1e8, 1e12


class Axis(eqx.Module):
    """One estimated name: a single coordinate, or one for each knot."""

    unit: np.ndarray
    knots: np.ndarray | None
    name: str = eqx.field(static=True)
    log: bool = eqx.field(static=True, metadata={"flag": True})

    @property
    def size(self) -> int:
        return 1 if self.knots is None else len(self.knots)

    def value(self, x: Any) -> Any:
        if isinstance(self.log, Constant):
            is_log = self.log.value != 0
            return jnp.where(is_log, jnp.exp(jnp.where(is_log, x, 0.0)), x * self.unit)
        return (jnp if is_traced(x) else np).exp(x) if self.log else x * self.unit

    def coordinate(self, value: Any) -> np.ndarray:
        return np.log(value) if self.log else np.asarray(value / self.unit)


Axes = tuple[Axis, ...]


class Box(NamedTuple):
    """A start and its bounds, in coordinates."""

    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def spans(axes: Axes) -> list[tuple[Axis, slice]]:
    """Each axis with its place in the vector."""
    ends = np.cumsum([axis.size for axis in axes]).tolist()
    return [(axis, slice(end - axis.size, end)) for axis, end in zip(axes, ends, strict=True)]


def on_log_scale(axes: Axes) -> Any:
    """For each coordinate."""
    flags = [Constant.of(axis.log).value for axis in axes]
    library = jnp if is_traced(flags) else np
    return library.repeat(library.asarray(flags, dtype=bool), np.array([axis.size for axis in axes]))


def apply(model: Model, axes: Axes, x: Any) -> Model:
    """The model at the point `x`."""
    values = {}
    for axis, span in spans(axes):
        value = axis.value(x[span])
        values[axis.name] = value[0] if axis.knots is None else Knots(axis.knots, value, log=axis.log)
    return model.replace(values)


def differences(axes: Axes) -> dict[str, np.ndarray]:
    """For each axis with knots, the matrix that takes `x` to its changes from knot to knot.

    A knot at infinity only pads its array, and is left out.
    """
    identity = np.eye(sum(axis.size for axis in axes))
    return {
        axis.name: np.diff(identity[span][np.isfinite(axis.knots)], axis=0)
        for axis, span in spans(axes)
        if axis.knots is not None
    }


def lay_out(model: Model, unknowns: Mapping[str, Unknown], end: float) -> tuple[Axes, Box]:
    """The axes for data that end at time `end`, starting from the model's values."""
    axes, boxes = [], []
    for name, unknown in unknowns.items():
        with located(f"fit.estimate.{name}"):
            knots = _knots(unknown.knots_every, end)
            now = model[name]
            start = np.asarray(now(0.0 if knots is None else knots) if isinstance(now, Knots) else now)
            start = np.mean(start) if knots is None else start  # several groups may share the value
            axis, box = _axis(name, unknown, start + np.zeros(1 if knots is None else knots.size), knots)
        axes.append(axis)
        boxes.append(box)
    if (size := sum(axis.size for axis in axes)) > MAX_COORDINATES:
        raise InputError(
            f"fit.estimate: {size} values are over the limit of {MAX_COORDINATES}. Use fewer knots."
        )
    return tuple(axes), Box(*(np.concatenate(part) for part in zip(*boxes, strict=True)))


def _knots(every: float | None, end: float) -> np.ndarray | None:
    if every is None:
        return None
    count = end / every + 1 + 1e-9
    if not 2 <= count <= MAX_COORDINATES:
        raise InputError(
            f"knots_every = {every:g} does not suit data that end at time {end:g}. "
            f"Choose a spacing that gives 2 to {MAX_COORDINATES} knots."
        )
    return every * np.arange(math.floor(count), dtype=float)


def _axis(name: str, unknown: Unknown, start: np.ndarray, knots: np.ndarray | None) -> tuple[Axis, Box]:
    lower, upper = unknown.min, unknown.max
    if lower is None:
        if np.any(start <= 0):
            raise InputError(f"it starts at {start.min():g}, and with no `min` it must be positive. Add min.")
        lower = min(start.min(), upper) / _OPEN_BELOW
    start = np.clip(start, lower, upper)
    unit = np.abs(start).max() or ((upper - lower) / 10 if upper < math.inf else 1.0)
    if lower < 0 and upper < math.inf:
        unit = max(unit, (upper - lower) / 100)
    axis = Axis(np.asarray(unit), knots, name, bool(lower > 0))
    upper = upper if upper < math.inf else unit * _OPEN_ABOVE
    return axis, Box(*(axis.coordinate(part + np.zeros_like(start)) for part in (start, lower, upper)))
