"""Problems with constraints, by a primal-dual interior-point method with exact second derivatives.

It is a sweep of second order: backwards by Riccati's recursion, forwards with feedback. The iterations on a
mesh are compiled. Here is how they start, and what is carried from one mesh to the next.
"""

import numpy as np

from covjax.control.indirect.candidate import Accuracy, Candidate, Start
from covjax.control.mesh import Mesh, padded, room_for, transfer
from covjax.control.newton.iteration import MAX_ITERATIONS, Estimate, Stop, is_within, minimise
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
        task, problem, columns = survey.task, survey.task.problem, survey.task.columns
        self.survey, self.accuracy, self.slack = survey, accuracy, slack
        self.steppings, self.history = list(accuracy.steppings()), list[np.ndarray]()
        self.terms = float(2 * survey.timetable.active.sum() + len(problem.limits) + len(problem.constraints))
        self.residual, self.limits_depend_on_state, self.is_blocked = np.inf, True, False
        margin, states = 1e-5 if start.is_close else 0.02, sum(survey.acting)
        levels = np.clip(start.levels, margin, 1 - margin)

        adjoints = np.zeros((len(levels), states + columns + 1 + len(problem.budgets)))
        adjoints[:, states + columns] = 1.0
        self._set_mesh(start.mesh)
        rho = np.ones(len(task.problem.constraints))
        self.estimate = Estimate(levels, adjoints, adjoints[0], self.unknown, Weights(1.0, rho), 0.0)
        if start.is_close:
            self._integrate(levels)
        else:
            bring_within_reach(levels, self._integrate)
        size = self.size if start.is_close else max(self.size, 0.01 * float(survey.size))
        mu = (_CLOSE_MU if start.is_close else _FIRST_MU) * size / self.terms
        self.estimate = self.estimate._replace(weights=Weights(mu, _FIRST_RHO * size * rho))

    def _set_mesh(self, mesh: Mesh) -> None:
        survey, self.mesh = self.survey, mesh
        limits, constraints = len(survey.task.problem.limits), len(survey.task.problem.constraints)
        weights = np.zeros((mesh.edges.size - 1, 2 * limits + constraints))
        weights[:, : 2 * limits], weights[0, 2 * limits :] = mesh.shares[:, None] / 2, 1.0
        level_weights = survey.timetable.durations(mesh) / (mesh.edges[-1] - mesh.edges[0])
        self.unknown = Multipliers(weights + np.nan, np.stack([level_weights] * 2, axis=1) + np.nan)
        self.problem = Subproblem(
            *(survey.task, survey.acting, mesh, self.steppings[0], weights, level_weights),
            *(self.slack, self.terms, self.accuracy.tolerance),
        )

    def _run(self, gap: float, iterations: int) -> Stop:
        """With the cheapest steps that can integrate the policy."""
        while True:
            problem = self.problem._replace(
                stepping=self.steppings[0].eased(self.accuracy.easing(self.mesh.count))
            )
            self.found = found = to_numpy(minimise(problem, self.estimate, gap, np.asarray(iterations)))
            is_finite, done = np.isfinite(found.objective), int(found.iterations)
            if done:
                self.estimate, self.residual = found.estimate, float(found.history[done - 1, 1])
                self.history.append(np.column_stack([found.history[:done], np.full(done, self.mesh.count)]))
            if (is_finite and found.stop != Stop.STIFF) or len(self.steppings) == 1:
                break
            self.steppings.pop(0)
            iterations -= done
        self.objective = float(found.objective) if is_finite else np.nan
        self.size, self.violation = float(found.size) if is_finite else 1.0, float(found.violation)
        return Stop(int(found.stop))

    def _integrate(self, levels: Schedule) -> float:
        """Returns the violation."""
        self.estimate = self.estimate._replace(levels=levels)
        self._run(1.0, 0)
        return self.violation

    def minimise(self, gap: float) -> bool:
        """Lower `mu` until the barrier costs at most `gap`, relative. Says whether it got there."""
        if not np.isfinite(self.objective):
            return False
        stop = self._run(gap, MAX_ITERATIONS)
        self.estimate, self.is_blocked = self.found.estimate, stop == Stop.BLOCKED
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
        self.estimate = estimate._replace(
            adjoints=transfer(estimate.adjoints, old, mesh), multipliers=self.unknown
        )
        self._integrate(timetable.transfer_levels(levels, old, mesh))
        # The new edges break the limits a little, and a narrow barrier would make the way back slow.
        excess, equal = self.problem.table(self.found.excess), self.problem.equal
        charged = np.sum(
            self.problem.weights * rho[self.problem.owners] * np.where(equal, abs(excess), excess.clip(0))
        )
        mu = max((1 if keep_barrier else 10) * mu, min(0.1 * charged, 0.01 * self.size) / self.terms)
        known = self.unknown._replace(constraints=transfer(multipliers, old, mesh))
        self.estimate = self.estimate._replace(
            multipliers=self.unknown if keep_barrier else known,
            weights=Weights(mu, rho),
        )
        if keep_barrier:  # another refinement may follow at once, and needs the multipliers
            self._run(1.0, 0)
            self.estimate = self.found.estimate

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
