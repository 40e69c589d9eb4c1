"""The direct method's unknowns: unbounded angles, of which the levels are a wave, and their scales."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.core.compilation import Buffer

TRIALS = 2  # evaluations that only set the scales: at the start, and a small shift away
_SHIFT, _NUDGE = 0.012, 0.009
_RIGHT = np.pi / 2


class Scaling(NamedTuple):
    """Curvatures span many orders of magnitude, so each angle is scaled by the root of a guess at its own."""

    scales: Array
    unit: Array  # the size of the objective at the start
    angles: Array  # there too, as is the gradient by the levels
    gradient: Array

    def after(
        self, trial: Array, angles: Array, gradient: Array, size: Array, shares: Array
    ) -> tuple["Scaling", Array]:
        """With what this trial has shown, and the scaled angles to evaluate next. `angles` are folded."""
        is_first = trial == 0
        unit = jnp.where(is_first, size, self.unit)
        start, slopes = jnp.where(is_first, angles, self.angles), jnp.where(is_first, gradient, self.gradient)
        inside = start * (1 - start / _RIGHT)
        # Near a bound, the gradient by a level is the curvature by its angle. Elsewhere the shift shows it.
        curvature = jnp.abs(slopes) + 0.36 * jnp.abs(gradient - slopes) / _SHIFT
        scales = jnp.sqrt(jnp.minimum(curvature / unit, 1e12) + (1e-2 + 2 * inside**2) * shares)
        # At a bound the angle has no gradient, so a level that wants to leave one is nudged off it.
        nudged = jnp.clip(start, _NUDGE * (slopes < 0), _RIGHT - _NUDGE * (slopes > 0))
        return Scaling(scales, unit, start, slopes), jnp.where(
            is_first, start + _SHIFT * inside, nudged
        ) * scales


def fold(angles: Array) -> Array:
    """Those from minus to plus a right angle that give the same levels."""
    return angles - np.pi * jnp.floor(angles / np.pi + 0.5)


def wave(folded: Buffer) -> tuple[Buffer, Buffer]:
    """Levels and their slopes. It is close to `sin(angle)^2`, but a cubic, which a CPU takes in vectors."""
    rise = folded / _RIGHT
    return (rise**2 * (3 - 2 * abs(rise))).clip(0.0, 1.0), 6 / _RIGHT * rise * (1 - abs(rise))


def angles_of(levels: np.ndarray) -> np.ndarray:
    """The root of the cubic, in a form that keeps a level on a bound exactly there."""
    third = np.arcsin(np.sqrt(levels.clip(0.0, 1.0))) / 3
    return _RIGHT * 2 * np.sin(third) * np.cos(np.pi / 6 - third)
