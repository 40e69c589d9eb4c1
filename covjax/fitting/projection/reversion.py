"""The fitted model run past its data, with transmission reverting to where the outbreak would be steady.

Held at its last estimate, a contact rate carries the latest growth on for ever. Real growth fades within
weeks, as people and policies respond, and that is why such projections overshoot.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.core.compilation import kernel, to_numpy
from covjax.data.repairs import Reports
from covjax.fitting.coordinates import Axes, Axis, Box, apply, spans
from covjax.fitting.paths import effective_r_at, follow
from covjax.fitting.projection.refits import Refit, latest_places, padded
from covjax.fitting.specification import FitSpec
from covjax.model import dynamics
from covjax.model.base import Model

PERSISTENCE = 0.5  # the share of its distance from the steady value that transmission keeps over a period
_FUTURE_KNOTS = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 20])  # in periods
_SMALLEST_POPULATION = 200


def steady_values(model: Model, spec: FitSpec, fit: Refit, period: float) -> tuple[dict[str, float], float]:
    """The coordinates at which R would be 1 at the end of the data, and R itself there.

    Only what varies over time and bears on R moves, along R's gradient. A reporting fraction stays.
    """
    if not dynamics.structure(model).infected or all(axis.knots is None for axis in fit.axes):
        return {}, np.nan
    at_end = Reports(np.zeros(1), np.full(1, fit.end), np.zeros(1))
    axes, x = _extended(fit, {}, period)  # the shapes of `run_on`, which then shares the compilation
    row = follow(model, axes, padded(spec, [at_end] * len(spec.observe), 0.0), x[None]).end_row[0]
    places = latest_places(fit.axes)
    varies = np.array([axis.knots is not None for axis in fit.axes])
    box = Box(*(part[list(places.values())] for part in fit.box))
    constant = tuple(Axis(axis.unit, None, axis.name, axis.log) for axis in fit.axes)
    steady, reproduction = to_numpy(_steady(model, constant, box, varies, fit.end, row))
    moved = zip(places, steady.tolist(), np.abs(steady - box.start) > 0, strict=True)
    return {name: value for name, value, moves in moved if moves}, float(reproduction)


def run_on(
    model: Model,
    spec: FitSpec,
    fit: Refit,
    steady: dict[str, float],
    period: float,
    rows: Sequence[Reports],
    zero: float,
) -> tuple[list[np.ndarray], float]:
    """The model's value for the rows of each column, and its population.

    Values are NaN where it cannot be solved, or if people become negative on the way.
    """
    axes, x = _extended(fit, steady, period)
    paths = follow(model, axes, padded(spec, rows, zero), x[None])
    mean = np.where(fit.solved and not paths.negative[0], np.maximum(paths.mean[0], 0.0), np.nan)
    names, population = dynamics.structure(model), float(paths.end_state.sum())
    # A model in fractions, or of the infected alone, does not say how many people there are.
    if not (0 < len(names.infected) < len(names.compartments) - 1 and population >= _SMALLEST_POPULATION):
        population = np.inf
    return np.split(mean, np.cumsum([len(one.values) for one in rows]))[:-1], population


def _extended(fit: Refit, steady: dict[str, float], period: float) -> tuple[Axes, np.ndarray]:
    axes, parts = [], []
    for axis, span in spans(fit.axes):
        x = fit.box.start[span]
        if axis.knots is not None:
            count = int(np.isfinite(axis.knots).sum())
            last = x[count - 1]
            target = steady.get(axis.name, last)
            x = np.insert(x, count, target + (last - target) * PERSISTENCE**_FUTURE_KNOTS)
            knots = np.insert(axis.knots, count, fit.end + period * _FUTURE_KNOTS)
            axis = Axis(axis.unit, knots, axis.name, axis.log)
        axes.append(axis)
        parts.append(x)
    return tuple(axes), np.concatenate(parts)


@kernel
def _steady(model: Model, axes: Axes, box: Box, varies: Any, time: Any, row: Any) -> tuple[Array, Array]:
    def log_reproduction(x: Array) -> tuple[Array, Array]:
        value = jnp.log(effective_r_at(apply(model, axes, x), time, row))
        return value, value

    def newton_step(x: Array, _: None) -> tuple[Array, Array]:
        slope, value = jax.jacfwd(log_reproduction, has_aux=True)(x)
        slope = jnp.where(varies & (jnp.abs(slope) > 1e-9), slope, 0.0)
        step = jnp.nan_to_num(-value * slope / jnp.sum(slope**2), posinf=0.0, neginf=0.0)
        # Never all the way to a bound, where R may be 0 and its log has no slope.
        return x + jnp.clip(step, 0.9 * (box.lower - x), 0.9 * (box.upper - x)), value

    x, values = jax.lax.scan(newton_step, jnp.asarray(box.start), length=8)
    return x, jnp.exp(values[0])
