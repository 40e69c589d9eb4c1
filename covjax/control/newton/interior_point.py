"""Problems with constraints, by a primal-dual interior-point method with exact second derivatives.

It is a sweep of second order: backwards by Riccati's recursion, forwards with feedback. Only the passes
are compiled. Barrier terms are weighted by their share of the horizon, so `mu` means the same on any mesh.
"""

import numpy as np

from covjax.control.constraints import PerConstraint, equalities
from covjax.control.indirect.candidate import Accuracy, Candidate, Start
from covjax.control.indirect.steps import Stepping
from covjax.control.mesh import Mesh, padded, transfer
from covjax.control.newton.barrier import Elastic, bound_multipliers, near
from covjax.control.newton.expansion import Expansion, Trial, expand, try_step
from covjax.control.newton.riccati import Barrier, NewtonStep, newton_step
from covjax.control.starts import bring_within_reach
from covjax.control.survey import Survey
from covjax.control.task import Schedule
from covjax.core.compilation import to_numpy

MAX_ITERATIONS = 200  # on one mesh
# Relative to the objective: the first weight of the barrier, and the first and the highest penalty. A heavier
# barrier saves steps, but draws all starts to one optimum, and so hides the others.
_FIRST_MU, _CLOSE_MU, _FIRST_RHO, _MAX_RHO = 3e-2, 1e-4, 100.0, 1e9
_CORRECTIONS, _OVERSHOOT = 2, 1.2  # the most for one step, and the reach that calls for one
_MAX_STUMBLES = 15  # very short steps in a row


class InteriorPoint:
    """Constraints are one flat vector here: the limits at both ends of each interval, then all at the end."""

    def __init__(self, survey: Survey, accuracy: Accuracy, start: Start, slack: float = 0.0) -> None:
        """Each inequality is relaxed by `slack`, relative."""
        task, timetable, size = survey.task, survey.timetable, float(survey.size)
        self.task, self.timetable, self.accuracy, self.acting = task, timetable, accuracy, survey.acting
        self.steppings = list(accuracy.steppings())
        self.states, self.slack = sum(self.acting), slack
        self.terms = (
            2 * int(timetable.active.sum()) + len(task.problem.limits) + len(task.problem.constraints)
        )
        self.history: list[tuple[float, float, int]] = []
        self.residual, self.damping, self.limits_depend_on_state = np.inf, 0.0, True
        margin = 1e-5 if start.is_close else 0.02
        levels = np.clip(start.levels, margin, 1 - margin)

        def violation(levels: Schedule) -> float:
            self._begin(start.mesh, levels)
            return self.violation

        if start.is_close:
            self._begin(start.mesh, levels)
        else:
            bring_within_reach(levels, violation)
        size = self.size if start.is_close else max(self.size, 0.01 * size)
        self.mu = (_CLOSE_MU if start.is_close else _FIRST_MU) * size / self.terms
        self.rho = np.full(len(task.problem.constraints), _FIRST_RHO * size)
        self.adjoints = np.zeros(self.points.shape)
        self.adjoints[:, self.states + task.columns] = 1.0
        self.first_adjoint = self.adjoints[0]
        with np.errstate(all="ignore"):
            self.multipliers, self.bounds = self.elastic.slope(self.excess), self.mu / self.room

    def _begin(self, mesh: Mesh, levels: Schedule) -> None:
        problem, count = self.task.problem, int(mesh.count)
        limits, constraints = len(problem.limits), len(problem.constraints)
        durations = self.timetable.durations(mesh)
        self.mesh, self.changes = mesh, durations > 0
        self.level_weights = durations[self.changes] / (mesh.edges[-1] - mesh.edges[0])
        self.weights = np.append(np.repeat(mesh.shares[:count] / 2, 2 * limits), np.ones(constraints))
        self.owners = np.append(np.tile(np.arange(limits), 2 * count), np.arange(constraints))
        self.equal = equalities(problem)[self.owners]
        self.points = np.pad(levels, ((0, 0), (self.states, 1 + len(problem.budgets))))
        still = np.zeros((*levels.shape, self.points.shape[1] + 1))
        while not np.isfinite((trial := self._try(still, 0.0)).objective) and len(self.steppings) > 1:
            self.steppings.pop(0)
        self._accept(trial)

    def _try(self, gains: np.ndarray, length: float) -> Trial:
        return try_step(
            self.task, self.acting, self.mesh, self.changes, self.stepping, self.points, gains, length
        )

    def _accept(self, trial: Trial) -> None:
        self.trial, self.points = trial, trial.points
        self.objective, self.excess, self.room = self._read(trial)
        self.size = float(trial.size) if np.isfinite(self.objective) else 1.0

    def _read(self, trial: Trial) -> tuple[float, np.ndarray, np.ndarray]:
        """The objective, the constraints, and the distance of each chosen level from its two bounds."""
        levels = np.asarray(trial.forward.levels)[self.changes]
        excess = self._flat(trial.excess) - self.slack * ~self.equal
        return float(trial.objective), excess, np.stack([levels, 1 - levels]).clip(1e-17)

    def _flat(self, parts: PerConstraint) -> np.ndarray:
        return np.concatenate([np.asarray(parts.limits)[: self.mesh.count].ravel(), np.asarray(parts.ends)])

    def _shaped(self, flat: np.ndarray) -> PerConstraint:
        limits, ends = np.zeros(self.trial.excess.limits.shape), flat.size - self.rho.size
        limits.ravel()[:ends] = flat[:ends]
        return PerConstraint(limits, flat[ends:])

    def _by_level(self, values: np.ndarray) -> Schedule:
        table = np.zeros(self.changes.shape)
        table[self.changes] = self.level_weights * values
        return table

    @property
    def stepping(self) -> Stepping:
        return self.steppings[0].eased(self.accuracy.easing(self.mesh.count))

    @property
    def elastic(self) -> Elastic:
        rho = self.rho[self.owners]
        return Elastic(self.mu, rho, -rho * self.equal)

    @property
    def violation(self) -> float:
        return float(np.max(np.where(self.equal, np.abs(self.excess), self.excess), initial=0.0))

    @property
    def prices(self) -> np.ndarray:
        return np.bincount(self.owners, self.weights * self.multipliers, self.rho.size)

    def _merit(self, objective: float, excess: np.ndarray, room: np.ndarray) -> float:
        barrier = self.weights @ self.elastic.value(excess) - self.mu * np.sum(
            np.log(room) @ self.level_weights
        )
        return objective + barrier

    def minimise(self, gap: float) -> bool:
        """Lower `mu` until the barrier costs at most `gap`, relative. Says whether it got there."""
        raised_at, stumbles, self.is_blocked = np.inf, 0, False
        for _ in range(MAX_ITERATIONS * np.isfinite(self.objective)):
            multipliers = self._shaped(self.weights * self.multipliers)
            expansion = expand(
                self.task,
                self.acting,
                self.mesh,
                self.stepping,
                self.trial.forward,
                self.adjoints,
                multipliers,
            )
            step = self._corrected_direction(expansion)
            if step is None:
                return False
            decrement = float(step.decrement)
            self.residual = (decrement / 2 + self.terms * self.mu) / self.size
            self.history.append((self.objective, self.residual, int(self.mesh.count)))
            prices = self.prices
            length = self._line_search(step)
            is_last = self._is_within(gap)
            # Below this, a change in the merit is the integration's noise.
            quiet = decrement <= 0.1 * self.accuracy.tolerance * self.size
            stumbles = stumbles + 1 if length < 0.01 else 0
            if (not length and not quiet) or stumbles > _MAX_STUMBLES:
                return False
            if length and (
                decrement > (1 if is_last else 3) * self.terms * self.mu or self.damping > self.size
            ):
                continue
            broken = (np.abs(self.multipliers) > 0.5 * self.rho[self.owners]) & (np.abs(self.excess) > 1e-8)
            broken &= self.equal | (self.excess > 0)
            if broken.any():
                stuck = self.violation > 0.98 * raised_at and self.rho.max() > 1e4 * self.size
                if stuck or self.rho.max() > _MAX_RHO * self.size:
                    self.is_blocked = True
                    return True
                raised_at = self.violation
                self.rho[np.unique(self.owners[broken])] *= 10
                self.multipliers = np.where(broken, 5 * self.multipliers, self.multipliers)
            elif is_last:
                if length and np.any(np.abs(self.prices - prices) > 0.01 * np.abs(prices) + 1e-3 * self.size):
                    continue
                self.limits_depend_on_state = bool(np.asarray(expansion.limits)[:, 0, :, : self.states].any())
                return True
            else:
                # A penalty far above the multipliers would reject steps for the least curvature of a limit.
                highest = np.zeros(self.rho.size)
                np.maximum.at(highest, self.owners, np.abs(self.multipliers))
                self.rho = np.minimum(self.rho, 10 * np.maximum(highest, self.size))
                self.mu = max(0.1 * self.mu, gap * self.size / self.terms)
        return False

    def polish(self) -> bool:
        """Bring levels to their bounds, unless they are there. Says whether it did."""
        gap = 1e-3 * float(self.accuracy.tolerance)
        return not self._is_within(gap) and self.minimise(gap)

    def _is_within(self, gap: float) -> bool:
        """With a margin, since the size that `mu` was last set by has moved."""
        return self.terms * self.mu <= 1.5 * gap * self.size

    def _corrected_direction(self, expansion: Expansion) -> NewtonStep | None:
        """A step that would run into walls is solved for again, with the multipliers that it calls for.

        That needs no new derivatives, and saves over a third of the iterations under many limits and bounds.
        """
        self.damping = self.damping / 8 if self.damping > 1e-7 * self.size else 0.0
        step = self._direction(expansion)
        for _ in range(_CORRECTIONS):
            if step is None or self._reach(step) < _OVERSHOOT:
                break
            self._move_multipliers(step)
            step = self._direction(expansion)
        return step

    def _direction(self, expansion: Expansion) -> NewtonStep | None:
        """The Newton step, damped until the problem that it solves is convex."""
        elastic, self.bounds = self.elastic, near(self.bounds, self.mu / self.room)
        self.slopes, self.curvatures = (
            elastic.slope(self.excess),
            elastic.curvature(self.excess, self.multipliers),
        )
        shared = (
            self._shaped(self.weights * self.slopes),
            self._shaped(self.weights * self.curvatures),
            self._by_level(self.mu / self.room[1] - self.mu / self.room[0]),
        )
        while self.damping < 1e20 * self.size:
            barrier = Barrier(*shared, self._by_level(np.sum(self.bounds / self.room, axis=0) + self.damping))
            step = newton_step(expansion, barrier, self.changes, self.mesh.count, self.states)
            if step.is_convex:
                return step
            self.damping = max(4 * self.damping, 1e-3 * self.size)
        return None

    def _line_search(self, step: NewtonStep) -> float:
        """Take as much of the step as lowers the merit, and return that share."""
        merit, length, decrement = (
            self._merit(self.objective, self.excess, self.room),
            1.0,
            float(step.decrement),
        )
        while length > 1e-7:
            trial = self._try(step.gains, length)
            read = self._read(trial)
            if (
                self._merit(*read)
                <= merit - 1e-4 * length * decrement + 1e-5 * self.accuracy.tolerance * self.size
            ):
                break
            if not np.isfinite(read[0]) and length < 1e-2 and not self.steppings[0].implicit:
                self.steppings.pop(0)
            length *= 0.4 if length > 0.1 else 0.2
        else:
            return 0.0
        self._move_multipliers(step)
        adjoints = np.asarray(step.adjoints)
        self.adjoints, self.first_adjoint = (
            adjoints[:, 0] + length * adjoints[:, 1],
            np.asarray(step.first_adjoint),
        )
        self._accept(trial)
        return length

    def _level_moves(self, step: NewtonStep) -> np.ndarray:
        moves = np.asarray(step.moves)[:, self.states :][:, : self.task.columns][self.changes]
        return np.stack([moves, -moves])

    def _reach(self, step: NewtonStep) -> float:
        """The most that the step takes of the room to any bound or inequality."""
        under = self.elastic.split(self.excess)[0]
        walls = np.where(self.equal | (self.excess > 0), 0.0, self._flat(step.excess) / under)
        return max(np.max(-self._level_moves(step) / self.room), np.max(walls, initial=0.0))

    def _move_multipliers(self, step: NewtonStep) -> None:
        """By the whole step, so that the next direction knows of a wall that cut this one short."""
        wanted = self.slopes + self.curvatures * self._flat(step.excess)
        self.multipliers = self.elastic.towards(self.multipliers, wanted)
        self.bounds = bound_multipliers(self.mu, self.room, self.bounds, self._level_moves(step))

    def refine(self, *, keep_barrier: bool) -> None:
        old, (levels, states) = (
            self.mesh,
            to_numpy((self.trial.forward.levels, self.trial.forward.states)),
        )
        near_limit = np.any(np.asarray(self.trial.excess.limits) > -0.01, axis=(1, 2))
        multipliers = self._shaped(self.multipliers)
        # A limit on a control binds at one end of an interval, so the loss is of first order in its width.
        slack = np.abs(np.diff(np.asarray(self.trial.excess.limits), axis=1))[:, 0]
        loss = (
            old.shares
            * np.sum(multipliers.limits.mean(axis=1) * slack, axis=1)
            / (2 * self.accuracy.tolerance * self.size)
        )
        mesh = self.timetable.refine(old, levels, old.widths[:, None], states, near_limit, loss)
        self._begin(mesh, self.timetable.transfer_levels(levels, old, mesh))
        self.adjoints = transfer(self.adjoints, old, mesh)
        self.multipliers = self._flat(multipliers._replace(limits=transfer(multipliers.limits, old, mesh)))
        # The new edges break the limits a little, and a narrow barrier would make the way back slow.
        charged = self.weights @ (
            self.elastic.rho * np.where(self.equal, np.abs(self.excess), self.excess.clip(0))
        )
        self.mu = max(
            (1 if keep_barrier else 10) * self.mu, min(0.1 * charged, 0.01 * self.size) / self.terms
        )
        self.bounds = self.mu / self.room
        if keep_barrier:
            self.multipliers = self.elastic.slope(self.excess)

    def candidate(self, stationary: bool, settled: bool) -> Candidate:
        adjoints = np.zeros((self.mesh.count + 1, len(self.acting)))
        adjoints[:, self.acting] = np.vstack([self.first_adjoint, self.adjoints[: self.mesh.count]])[
            :, : self.states
        ]
        return Candidate(
            self.mesh,
            np.asarray(self.trial.forward.levels),
            self.objective if np.isfinite(self.objective) else np.nan,
            self.size,
            self.violation,
            self.residual,
            stationary,
            settled,
            self.steppings[0].implicit,
            padded(adjoints, self.mesh.edges.size),
            self._shaped(self.multipliers),
            np.array(self.history or [(self.objective, self.residual, self.mesh.count)]),
            self.is_blocked,
        )
