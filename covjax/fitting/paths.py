"""What follows from points of the coordinates: states, expected values and reproduction numbers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.analysis.perron import spectral_radius
from covjax.analysis.reproduction import linearise, r0_and_state
from covjax.core.compilation import kernel
from covjax.fitting.approximation import NORMAL_QUANTILE, TAILS
from covjax.fitting.coordinates import Axes, apply
from covjax.fitting.distribution import Distribution
from covjax.fitting.observations import Observations, expect
from covjax.fitting.search import on_all_cores
from covjax.model import dynamics
from covjax.model.base import Model

DRAWS = 1000
_CHUNK = 8
_MOST_TIMES = 120


class Paths(NamedTuple):
    """A row for each point. `reproduction` is R0, then the effective number at each chosen time."""

    mean: Any
    end_state: Any
    reproduction: Any


class Spread(NamedTuple):
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def follow(
    model: Model, axes: Axes, observations: Observations, points: np.ndarray, picks: Any = None
) -> Paths:
    """Solve at each point. Reproduction numbers are taken only if `picks` gives the indices of times."""
    padded = np.resize(points, (-(-len(points) // _CHUNK), _CHUNK, points.shape[1]))
    chunks = on_all_cores(
        lambda chunk: jax.device_get(_follow(model, axes, observations, chunk, picks)), padded
    )  # type: ignore[arg-type]
    return Paths(*(np.concatenate(part)[: len(points)] for part in zip(*chunks, strict=True)))


def reproduction_numbers(
    model: Model, axes: Axes, observations: Observations, distribution: Distribution, *, seed: int | None
) -> tuple[np.ndarray, Spread, np.ndarray]:
    """The times, R0 followed by the effective number at those times, and the state at the last.

    Without a `seed` the intervals come from the delta method on the log, and with one from draws.
    """
    size, centre = observations.times.size, distribution.centre
    picks = np.unique(np.linspace(0, size - 1, min(size, _MOST_TIMES)).round().astype(int))
    has_infection = bool(dynamics.structure(model).infected)
    nudges = 0.01 * distribution.factor.T
    others = [centre + nudges, centre - nudges] if seed is None else [distribution.draw(DRAWS, seed)]
    points = np.vstack([centre, *others]) if has_infection else centre[None]
    paths = follow(model, axes, observations, points, picks if has_infection else None)
    value, rest = paths.reproduction[0], paths.reproduction[1:]
    if not has_infection:
        value = lower = upper = np.full(picks.size + 1, np.nan)
    elif seed is None:
        with np.errstate(all="ignore"):
            slopes = np.subtract(*np.split(rest, 2)) / (0.02 * np.maximum(value, 1e-300))
            half = NORMAL_QUANTILE * np.linalg.norm(slopes, axis=0)
            lower, upper = value * np.exp(-half), value * np.exp(half)
    else:
        lower, upper = quantiles(rest, TAILS)
    return observations.times[picks], Spread(value, lower, upper), paths.end_state[0]


def quantiles(draws: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    """By column, over the draws that could be solved. NaN if over one in twenty could not."""
    solved = np.isfinite(draws)
    found = np.nanquantile(
        np.where(solved | ~solved.any(axis=0), np.nan_to_num(draws), np.nan), levels, axis=0
    )
    return np.where(solved.mean(axis=0) >= 0.95, found, np.nan)


@kernel
def _follow(model: Model, axes: Axes, observations: Observations, points: Any, picks: Any) -> Paths:
    def one(x: Array) -> Paths:
        here = apply(model, axes, x)
        mean, solution = expect(here, observations, differentiation="forward")
        if picks is None:
            return Paths(mean, solution.states[-1], jnp.zeros(0))
        effective = jax.lax.map(
            lambda pick: spectral_radius(
                jnp.maximum(
                    linearise(here, jnp.asarray(observations.times)[pick], solution.states[pick]).K, 0.0
                )
            ),
            picks,
        )
        return Paths(mean, solution.states[-1], jnp.append(r0_and_state(here)[0], effective))

    return jax.lax.map(one, points)
