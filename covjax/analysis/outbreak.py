"""An outbreak's peaks and size, their sensitivity, and the effective reproduction number along it."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.analysis.reproduction import effective_reproduction_number
from covjax.analysis.system import System
from covjax.core.compilation import quick_kernel
from covjax.model import dynamics, vectorised
from covjax.model.base import Model
from covjax.model.knots import Knots
from covjax.simulation.solve import MOST_STEPS, TOLERANCE, integrate

ALL_INFECTED = "all infected"
_TIMES = 400
_MOST_PEAKS = 6


@dataclass(frozen=True)
class Peak:
    """The highest value within the horizon, and its normalised index for each parameter."""

    value: float
    time: float
    sensitivity: dict[str, float]


@dataclass(frozen=True)
class Outbreak:
    """From the model's start values to the horizon. `peaks` has each infected compartment, and their sum."""

    time: np.ndarray
    effective_r: np.ndarray
    peaks: dict[str, Peak]
    infections: float
    infections_sensitivity: dict[str, float]

    def to_dict(self) -> dict[str, Any]:
        lists = {"time": self.time.tolist(), "effective_r": self.effective_r.tolist()}
        return {**vars(self), **lists, "peaks": {name: vars(peak) for name, peak in self.peaks.items()}}


def follow_outbreak(model: Model, horizon: float) -> Outbreak | None:
    """None if the solver cannot reach the horizon."""
    names = _scalable(model)

    def run(times: np.ndarray, by: str | None = None) -> list[np.ndarray]:
        padded = np.concatenate([times, np.full(_TIMES - len(times), horizon)])
        direction = np.array([float(name == by) for name in names])
        unused = np.zeros(len(dynamics.structure(model).compartments))
        return [
            np.asarray(part)
            for part in _run(model, direction, padded, unused, np.False_, unused > 0, TOLERANCE)
        ]

    # A stiff outbreak can be over before the first of evenly spaced times.
    even = np.linspace(0, horizon, 301)
    grid = np.sort(
        np.concatenate([even, np.geomspace(1e-9 * horizon, even[1], _TIMES - 301, endpoint=False)])
    )
    rows, _, converged = run(grid)
    if not converged:
        return None
    labels, weights = _peak_weights(model)
    times, values = grid, rows @ weights
    for _ in range(3):
        best = times[np.argmax(values[: len(times)], axis=0)]
        before, after = np.searchsorted(times, best) - 1, np.searchsorted(times, best, side="right")
        ends = times[np.maximum(before, 0)], times[np.minimum(after, len(times) - 1)]
        times = np.unique(np.linspace(*ends, (_TIMES - 1) // len(labels)))
        values = run(times)[0] @ weights
    best, columns = np.argmax(values[: len(times)], axis=0), np.arange(len(labels))
    heights, total = values[best, columns], rows[-1, -1]
    # At a peak the derivative by time is zero, so the peak's own movement does not count.
    slopes = {name: run(times, name)[1] for name in names}
    with np.errstate(all="ignore"):
        indices = {name: (slope @ weights)[best, columns] / heights for name, slope in slopes.items()}
        of_total = {name: float(slope[-1, -1] / total) for name, slope in slopes.items()}
    peaks = {
        label: Peak(
            float(heights[k]), float(times[best[k]]), {name: float(indices[name][k]) for name in names}
        )
        for k, label in enumerate(labels)
    }
    effective = np.asarray(_effective(model, grid, rows[:, :-1]))
    return Outbreak(grid, effective, peaks, float(total), of_total)


def long_run(model: Model, system: System, start: np.ndarray, length: float, positive: np.ndarray) -> Any:
    """The state after `length` with the parameters of `system`, or None if the solver gave up.

    The `positive` compartments are followed by their logarithms, so that a deep trough is not extinction.
    """
    # Constant knots in place of numbers keep the model's shape, and so its compiled code.
    held = {
        name: Knots(value.times, np.full(value.times.shape, system[name]), log=value.log)
        for name, value in dynamics.inputs(model).items()
        if isinstance(value, Knots)
    }
    direction, times = np.zeros(len(_scalable(model))), np.full(_TIMES, length)
    rows, _, converged = _run(model.replace(held), direction, times, start, np.True_, positive, 1e-7)
    return np.asarray(rows)[-1, :-1] if converged else None


def _scalable(model: Model) -> list[str]:
    return [
        name
        for name, value in model.parameters.items()
        if isinstance(value, Knots) or (eqx.is_inexact_array(value) and value.ndim == 0)
    ]


def _peak_weights(model: Model) -> tuple[list[str], np.ndarray]:
    structure = dynamics.structure(model)
    people = [name for name in structure.infected if name not in structure.not_people]
    groups = {ALL_INFECTED: people or list(structure.infected)}
    groups.update({name: [name] for name in structure.infected if len(structure.infected) <= _MOST_PEAKS})
    columns = [np.isin([*structure.compartments, ""], members) for members in groups.values()]
    return list(groups), np.array(columns, dtype=float).T


def _scaled(value: Any, factor: Array) -> Any:
    return (
        Knots(value.times, value.values * factor, log=value.log)
        if isinstance(value, Knots)
        else value * factor
    )


@quick_kernel
def _run(
    model: Model, direction: Any, times: Any, start: Any, use_start: Any, in_logs: Any, tolerance: Any
) -> tuple[Array, Array, Array]:
    """Rows of the state and total infections, and their change as parameters grow in proportion."""

    structure = dynamics.structure(model)
    is_infected = np.isin(structure.compartments, structure.infected)
    # Rounding must not seed an infection that the start leaves out.
    infected, absent = in_logs & is_infected, use_start & (start == 0) & is_infected

    def plain(x: Array) -> Array:
        # In a trough too deep for floats, the infected equations are linear: only their ratios count.
        lift = jnp.maximum(-200.0 - jnp.max(jnp.where(infected, x, -1e300)), 0.0)
        x = x + jnp.where(infected, lift, 0.0)
        return jnp.where(in_logs, jnp.exp(jnp.clip(x, -600.0, 100.0)), jnp.where(absent, 0.0, x))

    def rows(step: Array) -> tuple[Array, Array]:
        factors = zip(_scalable(model), 1 + step * direction, strict=True)
        moved = model.replace({name: _scaled(model.parameters[name], factor) for name, factor in factors})

        def field(t: Array, y: Array) -> Array:
            state = plain(y[:-1])
            change, new = vectorised.rates(moved, t, state, "derivatives", "new_infections")
            return jnp.append(
                change / jnp.where(in_logs, state, 1.0), jnp.where(use_start, 0.0, jnp.sum(new))
            )

        first = jnp.where(use_start, jnp.where(in_logs, jnp.log(start), start), dynamics.initial_state(moved))
        solution = integrate(
            field,
            jnp.append(first, 0.0),
            jnp.zeros(()),
            times,
            coupled=start.size,
            jumps=dynamics.jump_times(moved),
            tolerance=tolerance,
            differentiation="forward",
            most_steps=MOST_STEPS // 4,
        )
        return jnp.hstack([plain(solution.states), solution.totals]), solution.converged

    return jax.jvp(rows, (0.0,), (1.0,), has_aux=True)


@quick_kernel
def _effective(model: Model, times: Any, states: Any) -> Array:
    return jax.lax.map(lambda pair: effective_reproduction_number(model, *pair), (times, states))
