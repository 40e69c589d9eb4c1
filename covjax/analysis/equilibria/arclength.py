"""Following one endemic branch by pseudo-arclength steps.

A position holds the logarithms of the occupied compartments and, last, the place in the parameter's range.
A branch that meets the disease-free one thus runs on towards minus infinity, and no step can jump across.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from covjax.analysis.equilibria.balance import Constraints
from covjax.analysis.system import System

SPAN = 25.0  # the parameter's whole range counts as much as this change in a logarithm
_LONGEST, _SHORTEST = 0.2, 1e-9
_MAX_STEPS = 4000
_STRAIGHT = math.cos(0.15)
_STALLED = 1e-9


@dataclass(frozen=True)
class ParameterAxis:
    """A parameter's range, on a log scale if it is wide."""

    name: str
    lower: float
    upper: float

    @property
    def log(self) -> bool:
        return self.lower > 0 and self.upper > 50 * self.lower

    def value(self, place: float) -> float:
        share = place / SPAN
        if self.log:
            return self.lower ** (1 - share) * self.upper**share
        return self.lower * (1 - share) + self.upper * share

    def slope(self, place: float) -> float:
        width = self.value(place) * math.log(self.upper / self.lower) if self.log else self.upper - self.lower
        return width / SPAN


class ArclengthStep(NamedTuple):
    position: np.ndarray
    tangent: np.ndarray


@dataclass(frozen=True)
class Curve:
    """The equilibria in which the `present` compartments are occupied."""

    system: System
    axis: ParameterAxis
    constraints: Constraints
    present: np.ndarray

    def at(self, position: np.ndarray) -> tuple[System, np.ndarray]:
        state = np.zeros(self.present.size)
        state[self.present] = np.exp(position[:-1])
        return self.system.replace({self.axis.name: self.axis.value(position[-1])}), state

    def corrected(self, guess: np.ndarray, normal: np.ndarray) -> ArclengthStep | None:
        """The point of the curve on the plane through `guess`, with its tangent on the side of `normal`."""
        position, last = guess, np.eye(guess.size)[-1]
        for _ in range(12):
            system, state = self.at(position)
            error, by_state, by_parameter = system.imbalance(state, self.constraints, self.axis.name)
            slopes = np.column_stack(
                [by_state[:, self.present], by_parameter * self.axis.slope(position[-1])]
            )
            sides = np.column_stack([np.append(-error[self.present], 0.0), last])
            try:
                change, tangent = np.linalg.solve(np.vstack([slopes[self.present], normal]), sides).T
            except np.linalg.LinAlgError:
                return None
            position = position + change
            if not np.abs(change).max() < 1:
                return None
            if np.abs(change).max() < 1e-8 and np.abs(error[self.present]).max() < 1e-7:
                return ArclengthStep(position, tangent / np.linalg.norm(tangent))
        return None

    def between(self, first: ArclengthStep, second: ArclengthStep, share: float) -> ArclengthStep:
        chord = second.position - first.position
        nearest = first if share < 0.5 else second
        return self.corrected(first.position + share * chord, chord / np.linalg.norm(chord)) or nearest

    def through(self, seed: np.ndarray) -> tuple[list[ArclengthStep], bool]:
        """The whole branch through an equilibrium, and whether it was followed to both its ends."""
        first = self.corrected(seed, np.eye(seed.size)[-1])
        if first is None:
            return [], False
        ahead, finished = self._follow(first)
        if len(ahead) > 1 and ahead[-1] is first:
            return ahead, True
        behind, also_finished = self._follow(ArclengthStep(first.position, -first.tangent))
        return [*(ArclengthStep(p, -t) for p, t in behind[:0:-1]), *ahead], finished and also_finished

    def _follow(self, first: ArclengthStep) -> tuple[list[ArclengthStep], bool]:
        steps, length = [first], _LONGEST / 4
        while length > _SHORTEST and len(steps) < _MAX_STEPS:
            position, tangent = steps[-1]
            guess = position + length * tangent / np.abs(tangent).max()
            leaves = not 0 <= guess[-1] <= SPAN
            if leaves:
                end = 0.0 if tangent[-1] < 0 else SPAN
                if abs(position[-1] - end) < 1e-12:
                    return steps, True
                guess = position + tangent * (end - position[-1]) / tangent[-1]
                guess[-1] = end
            step = self.corrected(guess, np.eye(guess.size)[-1] * np.sign(tangent[-1]) if leaves else tangent)
            if (
                step is None
                or step.tangent @ tangent < _STRAIGHT
                or not -1e-12 <= step.position[-1] <= SPAN + 1e-12
            ):
                length /= 2
                continue
            steps.append(step)
            if leaves or (has_stalled(step) and has_stalled(steps[-2])):
                return steps, True
            if len(steps) > 8 and distance(first.position, steps[-2:]) < 0.1 * length:
                return [*steps[:-1], first], True
            length = min(1.5 * length, _LONGEST)
        return steps, False


def has_stalled(step: ArclengthStep, tolerance: float = _STALLED) -> bool:
    """Whether the parameter has stopped moving, as it does when a compartment runs down to zero."""
    return bool(abs(step.tangent[-1]) < tolerance)


def distance(position: np.ndarray, steps: list[ArclengthStep]) -> float:
    """From a position to the broken line through the steps."""
    corners = np.array([step.position for step in [*steps, steps[-1]]])
    chords, offsets = np.diff(corners, axis=0), position - corners[:-1]
    shares = np.sum(chords * offsets, axis=1) / np.maximum(np.sum(chords**2, axis=1), 1e-300)
    return float(np.linalg.norm(offsets - np.clip(shares, 0, 1)[:, None] * chords, axis=1).min())
