"""Problems with constraints, by a primal-dual interior-point method with exact second derivatives.

It is a sweep of second order: backwards by Riccati's recursion, forwards with feedback. The iterations on a
mesh are compiled. Here is how they start, and what is carried from one mesh to the next.
"""

import math

import numpy as np

from covjax.control.indirect.candidate import Accuracy, Candidate, Start
from covjax.control.mesh import Mesh, padded, room_for, transfer
from covjax.control.newton.iteration import MAX_ITERATIONS, Estimate, Opening, Stop, is_within, minimise
from covjax.control.newton.subproblem import Multipliers, Subproblem, Weights
from covjax.control.starts import bring_within_reach
from covjax.control.survey import Survey
from covjax.control.task import Schedule
from covjax.core.compilation import to_numpy

# Relative to the objective: the first weight of the barrier, and the first penalty. A heavier barrier saves
# steps, but draws all starts to one optimum, and so hides the others.
_FIRST_MU, _CLOSE_MU, _FIRST_RHO = 3e-2, 1e-4, 100.0


class InteriorPoint:
    """One start, from mesh to mesh."""

    def __init__(self, survey: Survey, accuracy: Accuracy, start: Start, slack: float = 0.0) -> None:
        """Each inequality is relaxed by `slack`, relative."""
        problem, columns = survey.task.problem, survey.task.columns
        self.survey, self.accuracy, self.slack = survey, accuracy, slack
        self.steppings, self.history = list(accuracy.steppings()[start.is_stiff :]), list[np.ndarray]()
        self.terms = float(2 * survey.timetable.active.sum() + len(problem.limits) + len(problem.constraints))
        self.residual, self.limits_depend_on_state, self.is_blocked = np.inf, True, False
        margin, states = 1e-5 if start.is_close else 0.02, sum(survey.acting)
        levels = np.clip(start.levels, margin, 1 - margin)

        adjoints = np.zeros((len(levels), states + columns + 1 + len(problem.budgets)))
        adjoints[:, states + columns] = 1.0
        self._set_mesh(start.mesh)
        unset = Weights(0.0, np.zeros(len(problem.constraints)))
        self.estimate = Estimate(levels, adjoints, adjoints[0], self.unknown, unset, 0.0)
        self.is_far, least_size = not start.is_close, 0.0 if start.is_close else 0.01 * float(survey.size)
        self.opening = Opening(_CLOSE_MU if start.is_close else _FIRST_MU, _FIRST_RHO, least_size)

    def _set_mesh(self, mesh: Mesh) -> None:
        survey, self.mesh = self.survey, mesh
        limits, constraints = len(survey.task.problem.limits), len(survey.task.problem.constraints)
        weights = np.zeros((mesh.edges.size - 1, 2 * limits + constraints))
        weights[:, : 2 * limits], weights[0, 2 * limits :] = mesh.shares[:, None] / 2, 1.0
        level_weights = survey.timetable.durations(mesh) / (mesh.edges[-1] - mesh.edges[0])
        bounds = np.full((len(weights), 2, level_weights.shape[1]), np.nan)
        self.unknown = Multipliers(np.full(weights.shape, np.nan), bounds)
        self.problem = Subproblem(
            *(survey.task, survey.acting, mesh, self.steppings[0], weights, level_weights),
            *(self.slack, self.terms, self.accuracy.tolerance),
        )

    def _run(self, gap: float, iterations: int, allowed: float = np.inf) -> float:
        """With the cheapest steps that can integrate the policy. Returns its violation, unless it moved."""
        easing, has_moved = self.accuracy.easing(self.mesh.count), False
        while True:
            problem = self.problem._replace(stepping=self.steppings[0].eased(easing))
            opening = Opening() if has_moved else self.opening._replace(allowed=allowed)
            self.found = found = to_numpy(
                minimise(problem, self.estimate, opening, gap, np.asarray(iterations))
            )
            is_finite, done = math.isfinite(found.objective), int(found.iterations)
            if done:
                self.estimate, self.residual = found.estimate, float(found.history[done - 1, 1])
                self.history.append(np.hstack([found.history[:done], np.full((done, 1), self.mesh.count)]))
            if (is_finite and int(found.stop) != Stop.STIFF) or len(self.steppings) == 1:
                break
            self.steppings.pop(0)
            iterations, has_moved = iterations - done, has_moved or done > 0
        self.objective = float(found.objective) if is_finite else np.nan
        self.size, self.violation = float(found.size) if is_finite else 1.0, float(found.violation)
        return 0.0 if has_moved or done else self.violation

    def integrate(self) -> float:
        """Returns the violation."""
        self._run(1.0, 0)
        self.estimate, self.opening = self.found.estimate, Opening()
        return self.violation

    def minimise(self, gap: float) -> bool:
        """Lower `mu` until the barrier costs at most `gap`, relative. Says whether it got there."""

        def start_at(levels: Schedule, allowed: float) -> float:
            self.estimate = self.estimate._replace(levels=levels)
            return self._run(gap, MAX_ITERATIONS, allowed)

        if self.is_far:
            bring_within_reach(self.estimate.levels, start_at, 0.6)
        else:
            self._run(gap, MAX_ITERATIONS)
        stop = Stop(int(self.found.stop))
        self.estimate, self.is_blocked = self.found.estimate, stop == Stop.BLOCKED
        self.is_far, self.opening = False, Opening()
        if stop == Stop.CONVERGED:
            self.limits_depend_on_state = bool(self.found.limits_depend_on_state)
        return stop in (Stop.CONVERGED, Stop.BLOCKED)

    def polish(self) -> bool:
        """Bring levels to their bounds, unless they are there. Says whether it did."""
        gap = 1e-3 * float(self.accuracy.tolerance)
        return not is_within(self.problem, self.estimate.weights.mu, gap, self.size) and self.minimise(gap)

    def refine(self, *, keep_barrier: bool) -> None:
        old, timetable, estimate, limits = (
            self.mesh,
            self.survey.timetable,
            self.estimate,
            self.found.excess.limits,
        )
        multipliers, (mu, rho) = estimate.multipliers.constraints, estimate.weights
        # A limit on a control binds at one end of an interval, so the loss is of first order in its width.
        priced = self.problem.parts(multipliers).limits.mean(axis=1) * np.abs(limits[:, 1] - limits[:, 0])
        loss = old.shares * np.sum(priced, axis=1) / (2 * self.accuracy.tolerance * self.size)
        near_limit = np.any(limits > -0.01, axis=(1, 2))
        levels = padded(estimate.levels, room_for(2 * int(old.count), len(estimate.levels)))
        mesh = timetable.refine(old, levels, old.widths[:, None], self.found.states, near_limit, loss)
        self._set_mesh(mesh)
        known = self.unknown._replace(constraints=transfer(multipliers, old, mesh))
        self.opening, self.estimate = (
            Opening(most_mu=0.01),
            estimate._replace(
                levels=timetable.transfer_levels(levels, old, mesh),
                adjoints=transfer(estimate.adjoints, old, mesh),
                multipliers=self.unknown if keep_barrier else known,
                weights=Weights((1 if keep_barrier else 10) * mu, rho),
            ),
        )
        if keep_barrier:  # another refinement may follow at once, and needs the multipliers
            self.integrate()

    def candidate(self, stationary: bool, settled: bool) -> Candidate:
        estimate, acting, count = self.estimate, self.survey.acting, int(self.mesh.count)
        adjoints = np.zeros((count + 1, len(acting)))
        adjoints[:, acting] = np.vstack([estimate.first_adjoint, estimate.adjoints[:count]])[:, : sum(acting)]
        return Candidate(
            self.mesh,
            self.found.estimate.levels,
            self.objective,
            self.size,
            self.violation,
            self.residual,
            stationary,
            settled,
            self.steppings[0].implicit,
            padded(adjoints, self.mesh.edges.size),
            self.problem.parts(np.where(self.mesh.used[:, None], estimate.multipliers.constraints, 0.0)),
            np.concatenate(self.history or [np.array([[self.objective, self.residual, count]])]),
            self.is_blocked,
        )
