"""What the sweep and Newton's method have in common: their accuracy, where they start, what they find."""

import math
from typing import Any, NamedTuple

import numpy as np

from covjax.control.constraints import PerConstraint, weighted_sums
from covjax.control.indirect.steps import Stepping
from covjax.control.mesh import Mesh, Timetable, averaged, library_of
from covjax.control.problem import Problem
from covjax.control.starts import DISAGREEMENT
from covjax.control.task import Schedule
from covjax.model import dynamics

FIRST_INTERVALS = 32
_LARGE_MODEL = 40  # compartments and controls
_LONG_TAPE = 30_000
MOST_EASING = 64.0
_ROUGHEST = 1e-2  # the most that a tolerance is eased to


class Accuracy(NamedTuple):
    tolerance: Any  # on the objective and the constraints, relative
    min_intervals: Any
    capacity: int  # the most intervals

    def steppings(self) -> tuple[Stepping, ...]:
        """From the cheapest, to that for a stiff and long trajectory."""
        # Rougher steps go unstable, which would pass for stiffness.
        tolerance = library_of(self.tolerance).minimum(self.tolerance, _ROUGHEST)
        # The explicit estimate is an order below its step, so it overstates the error.
        explicit, implicit = 0.1 * tolerance, 0.01 * tolerance
        return Stepping(explicit), Stepping(implicit, True), Stepping(implicit, True, _LONG_TAPE)

    def easing(self, count: int) -> float:
        """How much rougher its steps may be on a mesh of `count` intervals, which only prepares the next."""
        easing = 1.0 if count >= self.min_intervals else 8.0 if count > FIRST_INTERVALS else MOST_EASING
        return min(max(_ROUGHEST / float(self.tolerance), 1.0), easing)


def default_accuracy(problem: Problem, tolerance: float | None = None, *, stepwise: bool = True) -> Accuracy:
    """Ten times finer than the agreement that verification asks for. Without `stepwise`, ignore `every`."""
    constrained = bool(problem.constraints)
    tolerance = tolerance or (1e-4 if constrained else 1e-5)
    fewest, capacity = (64, 256) if tolerance >= 1e-4 and not constrained else (128, 1024)
    # Newton's method keeps matrices for each interval, used or not.
    if (
        constrained
        and len(dynamics.structure(problem.model).compartments) + len(problem.names) > _LARGE_MODEL
    ):
        stepwise &= all(bounds.every is not None for bounds in problem.bounds)
        fewest, capacity = (64, 128) if stepwise else (64, 256)
    return Accuracy(tolerance, np.asarray(fewest), max(capacity, 4 * problem.reviews.size))


class Start(NamedTuple):
    mesh: Mesh
    levels: Schedule
    is_close: bool = False  # whether it is already near an optimum
    is_stiff: bool = False  # whether others like it were, so that explicit steps are not worth a try
    is_rough: bool = False  # whether the result is only a first look, which needs no fine steps or polish

    @classmethod
    def constant(
        cls, timetable: Timetable, level: float, accuracy: Accuracy, intervals: int = FIRST_INTERVALS
    ) -> "Start":
        mesh = timetable.even_mesh(intervals, accuracy.capacity)
        return cls(mesh, np.full((accuracy.capacity, timetable.active.size), level))

    @classmethod
    def at(cls, timetable: Timetable, edges: np.ndarray, levels: np.ndarray, accuracy: Accuracy) -> "Start":
        """At a given policy, on a mesh like its own that leaves room to be refined."""
        given, fewest = edges.size - 1, int(timetable.even_mesh(FIRST_INTERVALS, accuracy.capacity).count)
        count = given
        while 2 * count > accuracy.capacity:
            count //= 2
        mesh = timetable.spread(
            Mesh(edges, np.asarray(given)), np.ones(given), max(count, fewest), accuracy.capacity
        )
        return cls(mesh, averaged(edges, levels, mesh, timetable), is_close=True)


class Candidate(NamedTuple):
    """The best control that one start reached on one mesh, as NumPy values."""

    mesh: Mesh
    levels: Schedule
    objective: float  # NaN if the model could not be integrated
    size: float  # what tolerances on the objective are relative to
    violation: float
    residual: float
    stationary: bool  # whether the conditions of optimality hold on this mesh
    settled: bool  # whether the last refinement left the objective as it was
    stiff: bool
    adjoints: np.ndarray
    multipliers: PerConstraint  # of the relative excesses
    history: np.ndarray  # for each iteration: the objective, the residual and the number of intervals
    is_blocked: bool = False  # whether a constraint stayed broken at any price

    @property
    def converged(self) -> bool:
        return self.stationary and self.settled

    @property
    def policy(self) -> tuple[np.ndarray, np.ndarray]:
        """The edges and the levels, without their padding."""
        return self.mesh.edges[: self.mesh.count + 1], self.levels[: self.mesh.count]

    def prices(self, sizes: PerConstraint) -> np.ndarray:
        """The multiplier of each constraint in its own units, in all. `sizes` has an axis for the draws."""
        each = weighted_sums(self.mesh, PerConstraint(*map(np.divide, self.multipliers, sizes)))
        return np.mean(each, axis=0)

    def is_above(self, other: "Candidate") -> bool:
        """Whether it is another, higher optimum."""
        return bool(self.stationary and self.objective > other.objective + DISAGREEMENT * other.size)

    def score(self, tolerance: float) -> float:
        return score(self.objective, self.violation, 10 * tolerance)


def score(objective: float, violation: float, allowed: float) -> float:
    """Lower is better. Whatever meets the constraints beats whatever does not."""
    if not math.isfinite(objective + violation):
        return np.inf
    return float(objective) if violation <= allowed else 1e200 * min(float(violation), 1e100)
