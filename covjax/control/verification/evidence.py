"""The best policy so far, and what each test has shown of it."""

import dataclasses
import functools
from typing import Any

import numpy as np

from covjax.control.constraints import ROUNDING
from covjax.control.direct.runs import DirectResult, restart_directly
from covjax.control.indirect.candidate import Accuracy, Candidate, Start
from covjax.control.indirect.search import Search, best_of, search, solve_from
from covjax.control.newton.refinement import suits_newton
from covjax.control.replay import ControlPath, Replay, replay_mean
from covjax.control.starts import DISAGREEMENT
from covjax.control.survey import Survey
from covjax.control.verification.arcs import tidy
from covjax.control.verification.discontinuities import Discontinuity, find_step
from covjax.control.verification.feasibility import emptied
from covjax.control.verification.probes import Landscape, changed_policies, landscape
from covjax.core.devices import on_all_cores
from covjax.model.expression import Expression
from covjax.simulation.precision import TOLERANCE

DIRECT, PROBE = "direct method's answer", "finite change"
_ROUGH_TOLERANCE, _CHECK_TOLERANCE = 1e-6, 1e-7
_MAX_PROBE_ROUNDS = 2


@dataclasses.dataclass
class Evidence:
    survey: Survey
    accuracy: Accuracy
    effect: Expression | None
    search: Search
    constant: Candidate | None = None
    direct: Replay | None = None  # the direct method's policy, integrated afresh
    unaided_direct: float | None = None  # its objective before it was restarted from the main method's answer
    direct_starts: int = 0
    direct_arrivals: int = 0  # how many of them reached the best
    probes: int = 0
    beaten_by: float | None = None  # the objective of a finite change that the main method could not match

    def __post_init__(self) -> None:
        self.task, self.restarts = self.survey.task, dict[str, Candidate]()
        self.origin: str | None = None  # the restart that gave the best
        self.is_stiff = False  # once one integration has needed implicit steps, the rest may take them
        self._adopt(self.search.best)

    def _adopt(self, best: Candidate) -> None:
        self.best, self.is_probed = best, False
        self.__dict__.pop("step", None)
        self.plan = self._plan(*best.policy)
        self.fresh = self._follow(self.plan)
        self.landscape: Landscape | None = None
        self.tolerance = 1e-3 if self.task.problem.constraints else 1e-4
        if self.task.active.any() and np.isfinite(self.fresh.objective):
            self.landscape = landscape(self.task, best, self.fresh)
            self.tolerance = 1e-3 if self.landscape.is_linear.any() else self.tolerance
            self._tidy(self.landscape.is_linear & (self.survey.timetable.every[: self.task.active.size] == 0))

    def _plan(self, edges: np.ndarray, levels: np.ndarray) -> ControlPath:
        return ControlPath.of(self.task, edges, levels, self.accuracy.capacity)

    def replay(self, edges: np.ndarray, levels: np.ndarray, tolerance: float = TOLERANCE) -> Replay:
        return self._follow(self._plan(edges, levels[: edges.size - 1]), tolerance)

    def _follow(self, plan: ControlPath, tolerance: float = TOLERANCE) -> Replay:
        run = replay_mean(self.task, plan, self.effect, tolerance, self.is_stiff)
        if tolerance == TOLERANCE:  # the others run side by side, in any order
            self.is_stiff = bool(run.may_be_stiff)
        return run

    def _tidy(self, jumping: np.ndarray) -> None:
        """Sharpen jumps, and close the gap that a barrier leaves to a bound, if that does no harm."""
        edges, levels = self.best.policy
        neat = np.where(
            np.abs(levels - levels.round()) < 1e-4 * suits_newton(self.task), levels.round(), levels
        )
        neat[:, jumping.size :] = levels[:, jumping.size :]
        for column in np.flatnonzero(jumping):
            neat[:, column] = tidy(edges, levels[:, column])
        if np.array_equal(neat, levels):
            return
        plan = self._plan(edges, neat)
        again = self._follow(plan)
        if again.objective <= self.fresh.objective + 0.1 * self.allowed and self.holds(
            again, 0.5 * self.tolerance
        ):
            self.plan, self.fresh = plan, again

    @property
    def allowed(self) -> float:
        """The difference within which two objectives agree."""
        return self.tolerance * self.best.size

    @property
    def leeway(self) -> float:
        """The violation allowed. The tolerance is for the mesh's errors, not for what no policy can meet."""
        return ROUNDING if self.best.is_blocked else self.tolerance

    @property
    def emptied(self) -> list[str]:
        """The compartments that the best policy makes negative."""
        return emptied(self.task, self.fresh)

    def holds(self, run: Replay, violation: float) -> bool:
        return bool(run.violation <= violation and not emptied(self.task, run))

    @functools.cached_property
    def step(self) -> Discontinuity | None:
        if not self.survey.has_steps:
            return None
        return find_step(self.task, self.plan, self.fresh.states)

    @property
    def is_blind(self) -> bool:
        """Whether the problem has something that the passes cannot differentiate."""
        return bool(self.survey.has_triggers or self.survey.too_many_stops or self.step)

    def mend(self) -> None:
        """Go on where Newton's method failed, as it may at a kink, or a limit is broken between edges."""
        best = self.best
        if self.is_blind or not best.violation <= 10 * self.accuracy.tolerance:
            return
        if suits_newton(self.task) and not best.stationary and np.isfinite(best.objective):
            self._restart(None, *best.policy, first_order=True)
        elif (
            self.task.problem.limits
            and not self.holds(self.fresh, 0.5 * self.tolerance)
            and 2 * best.mesh.count <= self.accuracy.capacity
        ):
            finer = self.accuracy._replace(
                min_intervals=np.minimum(4 * best.mesh.count, self.accuracy.capacity)
            )
            self._adopt(solve_from(self.survey, Start.at(self.survey.timetable, *best.policy, finer), finer))

    def restart_if_beaten(self, name: str, score: float, edges: np.ndarray, levels: np.ndarray) -> None:
        tolerance = float(self.accuracy.tolerance)
        if score < 1e150 and score + 3 * tolerance * abs(score) < self.best.score(tolerance):
            self._restart(name, edges, levels)

    def _restart(self, name: str | None, edges: np.ndarray, levels: np.ndarray, **options: Any) -> None:
        start = Start.at(self.survey.timetable, edges, levels, self.accuracy)
        found = solve_from(self.survey, start, self.accuracy, **options)
        if name:
            self.restarts[name] = found
        if best_of([self.best, found], float(self.accuracy.tolerance)) is found:
            if (
                found.score(self.accuracy.tolerance)
                < self.best.score(self.accuracy.tolerance) - 0.5 * self.allowed
            ):
                self.origin = name or self.origin
            self._adopt(found)
            if name:
                self.mend()

    def probe(self) -> None:
        """Try finite changes. From one that does better, start the main method again."""
        for attempt in range(_MAX_PROBE_ROUNDS + 1):
            if self.is_probed or not self.holds(self.fresh, self.tolerance) or self.landscape is None:
                return
            self.is_probed, self.beaten_by, (edges, _) = True, None, self.best.policy
            tried = [(self.fresh.objective - self.allowed, self.best.levels)]
            changed = list(changed_policies(self.survey.timetable, self.best, self.landscape, self.allowed))
            self.probes += len(changed)
            runs = on_all_cores(functools.partial(self._try, edges), changed, is_brief=self.survey.is_brief)
            for levels, run in zip(changed, runs, strict=True):
                if np.isfinite(run.objective) and self.holds(run, max(self.fresh.violation, ROUNDING)):
                    tried.append((float(run.objective), levels))
            objective, levels = min(tried, key=lambda pair: pair[0])
            if levels is self.best.levels:
                return
            better = self.best._replace(levels=levels, objective=objective, stationary=False)
            if attempt < _MAX_PROBE_ROUNDS and not self.is_blind:
                self._restart(PROBE, *better.policy)
            if self.fresh.objective > objective + self.allowed:
                if self.is_blind:
                    self.origin = PROBE
                    self._adopt(better)
                else:
                    self.beaten_by, self.is_probed = objective, True

    def _try(self, edges: np.ndarray, levels: np.ndarray) -> Replay:
        """Roughly, and then finely unless it is plainly no better."""
        rough = self.replay(edges, levels, _ROUGH_TOLERANCE)
        is_worse = rough.objective > self.fresh.objective - 0.5 * self.allowed or rough.violation > 0.01
        return rough if is_worse else self.replay(edges, levels, _CHECK_TOLERANCE)

    def _is_behind(self, direct: Replay) -> bool:
        is_lower = self.fresh.objective <= direct.objective + 0.5 * self.allowed
        return bool(
            direct.violation <= self.tolerance and not (is_lower and self.fresh.violation <= self.tolerance)
        )

    def _search_widely(self) -> None:
        """The methods' starts disagree, though the main method's own did not."""
        self.search = search(self.survey, self.accuracy, widely=True)
        if best_of([self.best, self.search.best], float(self.accuracy.tolerance)) is self.search.best:
            self.origin = None
            self._adopt(self.search.best)
            self.mend()
            self.probe()

    def confront(self, results: list[DirectResult]) -> None:
        """Compare with the direct method. Whichever is behind starts once more, from the other's answer."""
        result, capacity = results[0], self.accuracy.capacity
        self.direct = self._replay_direct(result)
        if self.is_blind:
            return
        if self._is_behind(self.direct) and not self.search.is_wide:
            self._search_widely()
        if self._is_behind(self.direct):
            edges, lines = result.divided(capacity // 2, 4)
            self._restart(DIRECT, edges, lines.mean(axis=1))
            self.probe()
        ceiling = self.best.objective + DISAGREEMENT * self.best.size
        self.direct_starts = len(results)
        self.direct_arrivals = sum(
            each.objective <= ceiling and each.violation <= 10 * self.tolerance for each in results
        )
        agrees = (
            self.direct.objective <= self.fresh.objective + self.allowed
            and self.direct.violation <= self.tolerance
        )
        if not agrees and self.best.converged and self.holds(self.fresh, self.tolerance):
            self.unaided_direct = float(self.direct.objective)
            self.direct = self._replay_direct(restart_directly(self.survey, *self.best.policy))

    def _replay_direct(self, result: DirectResult) -> Replay:
        parts = 2 if self.task.problem.limits else 1
        return self.replay(*result.divided(self.accuracy.capacity, parts), _CHECK_TOLERANCE)
