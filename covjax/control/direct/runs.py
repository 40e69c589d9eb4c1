"""Direct optimisation with optax through diffrax: the second opinion.

It is told the problem and nothing of the sweep. It has starts, knots, multipliers and a stopping rule of
its own, and knows no Hamiltonian.
"""

import dataclasses
import functools
from typing import NamedTuple, Self

import numpy as np

from covjax.control.direct.angles import angles_of, wave
from covjax.control.direct.integration import Integrator, Lines
from covjax.control.direct.knots import KnotLayout, first_knots, split
from covjax.control.direct.rollout import SAMPLES
from covjax.control.direct.rounds import Goal, Standing, improve
from covjax.control.indirect.candidate import default_accuracy, score
from covjax.control.mesh import Timetable, padded
from covjax.control.starts import DISAGREEMENT, LEVELS, bring_within_reach, distinct_levels, random_policies
from covjax.control.survey import Survey
from covjax.control.task import Task
from covjax.core.compilation import to_numpy
from covjax.core.devices import on_all_cores

_FIRST_INTERVALS, _CAPACITY, _LARGEST = 16, 128, 512
_RANDOM_STARTS, _SEED = 8, 1
_MAX_REPEATS = 3
_SOFTEST = 30.0
# Violations to stop at, in units of the tolerance: while starts are compared, on the way, and at the end.
_ROUGH_SLACK, _INTERIM_SLACK, _FINAL_SLACK = 3.0, 1.0, 0.15
_SHARED = 4.0  # the penalty on a supply that many controls share, once its multiplier is roughly known
_ROUGH_STEPS, _FINE_STEPS = 1e-4, 1e-5  # their tolerance while starts are only being compared, and then


class _Attempt(NamedTuple):
    stiff: bool
    spare_steps: int  # beyond those that end on knots


_ATTEMPTS = (_Attempt(False, 384), _Attempt(True, 1536), _Attempt(True, 30_000))  # from the cheapest


class DirectResult(NamedTuple):
    """Where one start ended."""

    knots: np.ndarray
    lines: Lines
    objective: float
    size: float
    violation: float

    def divided(self, capacity: int, parts: int) -> tuple[np.ndarray, Lines]:
        """The same policy, with each interval cut into `parts` if `capacity` allows."""
        return split(
            self.knots, self.lines, np.full(len(self.lines), np.clip(capacity // len(self.lines), 1, parts))
        )[:2]


def optimise_directly(survey: Survey) -> list[DirectResult]:
    """The result of each start, the best first. Seasons and any disagreement add random starts."""
    task, timetable, size, widely = survey.task, survey.timetable, float(survey.size), survey.is_seasonal
    if not timetable.active.any():
        return []
    knots = first_knots(timetable, _FIRST_INTERVALS)

    @functools.cache
    def constant(level: float) -> _Run:
        return _Run(task, timetable, knots, size, np.full((knots.size - 1, 2, task.columns), level))

    levels = distinct_levels(lambda level: constant(level).evaluate()) if task.problem.constraints else LEVELS
    runs = on_all_cores(_Run.begun, [constant(level) for level in levels.values()], is_brief=survey.is_brief)
    scores = [run.score for run in runs if run.score < np.inf]
    if widely or (scores and max(scores) - min(scores) > 10 * DISAGREEMENT * abs(min(scores))):
        knots = first_knots(timetable, 3 * _FIRST_INTERVALS if widely else _FIRST_INTERVALS)
        policies = random_policies(knots, task.columns, _RANDOM_STARTS // (1 if widely else 4), _SEED)
        more = [_Run(task, timetable, knots, size, np.stack([each, each], axis=1)) for each in policies]
        runs += on_all_cores(_Run.begun, more, is_brief=survey.is_brief)
    # Within the roughness of a first mesh, one that needs no implicit steps is as good and much faster.
    runs.sort(key=lambda run: run.score + 1e-3 * run.size * run.attempts[0].stiff)
    best = runs[0]
    rivals = [run for run in runs if 10 * DISAGREEMENT * best.size < run.score - best.score < 0.1 * best.size]
    for run in [best, *rivals[:1]]:
        run.finish()
    return [run.result for run in sorted(runs, key=lambda run: (not run.is_finished, run.score))]


def compile_directly(survey: Survey) -> None:
    """One evaluation, which compiles or loads the kernel."""
    knots, task = first_knots(survey.timetable, _FIRST_INTERVALS), survey.task
    lines = np.full((knots.size - 1, 2, task.columns), 0.5)
    _Run(task, survey.timetable, knots, float(survey.size), lines).evaluate()


def restart_directly(survey: Survey, edges: np.ndarray, levels: np.ndarray) -> DirectResult:
    """From another method's policy, which is then no independent start."""
    task, timetable, size = survey.task, survey.timetable, float(survey.size)
    knots = np.union1d(edges[:: -(-len(levels) // (_CAPACITY // 2))], first_knots(timetable, 1))
    knots = knots[np.append(np.diff(knots) > 0, True)]
    means = np.stack(
        [
            np.diff(np.interp(knots, edges, np.append(0, np.cumsum(each * np.diff(edges)))))
            for each in levels.T
        ],
        axis=1,
    )
    means = np.clip(np.round(means / np.diff(knots)[:, None], 10), 0, 1)
    run = _Run(task, timetable, knots, size, np.stack([means, means], axis=1), joined=False)
    run.penalties *= 100
    run.improve(_FINAL_SLACK)
    run.finish()
    return run.result


@dataclasses.dataclass
class _Run:
    """One start, on knots that are added to as it goes."""

    task: Task
    timetable: Timetable
    knots: np.ndarray
    rough_size: float
    lines: Lines
    joined: bool = True  # whether lines meet at the knots

    def __post_init__(self) -> None:
        problem, draws = self.task.problem, self.task.draw_count
        self.tolerance = 1e-3 if problem.constraints else 1e-4
        self.limits = np.zeros((draws, len(self.lines), SAMPLES.size, len(problem.limits)))
        self.ends = np.zeros((draws, len(problem.constraints)))
        self.penalties = np.full(len(problem.constraints), _SOFTEST)
        self.capacity = max(_CAPACITY, 4 * problem.reviews.size)
        self.largest = min(_LARGEST, default_accuracy(problem).capacity)
        self.attempts, self.layout = list(_ATTEMPTS), self._knots()
        self.objective, self.size, self.unit = np.nan, 0.0, 0.0
        self.violation = np.inf if problem.constraints else 0.0
        self.is_finished, self.step_tolerance = False, _ROUGH_STEPS
        self.evaluated: float | None = None  # the violation of the start

    @property
    def score(self) -> float:
        return score(self.merit, self.violation, 30 * self.tolerance)

    @property
    def result(self) -> DirectResult:
        return DirectResult(self.knots, self.lines, self.objective, self.size, self.violation)

    @property
    def crowding(self) -> float:
        """Among many controls a step gains little though much is left, since they must move together."""
        return max(1.0, self.timetable.active.sum() / 4)

    def begun(self) -> Self:
        """Roughly minimised on its first knots."""
        self.improve(_ROUGH_SLACK)
        return self

    def finish(self) -> None:
        """Add knots until the objective settles."""
        self.is_finished = True
        # A limit that is level throughout each interval, as one on stepwise controls alone, needs no knots.
        if self.timetable.is_stepwise and np.ptp(self.found.limits, axis=2).max(initial=0.0) < 1e-12:
            if self.crowding > 1:  # they move along the supply's edge, which a stiff penalty makes slow
                self.penalties[: len(self.task.problem.limits) + len(self.task.problem.budgets)] = _SHARED
            for _ in range(_MAX_REPEATS):
                before = self.merit
                self.improve(_FINAL_SLACK)
                if not abs(self.merit - before) > 0.5 * self.tolerance * self.size:
                    break
            return
        change = np.inf
        while np.isfinite(self.objective) and change > 0.5 * self.tolerance * self.size:
            if len(self.lines) >= self.capacity:
                if (
                    self.capacity >= self.largest
                    or change < 3 * self.tolerance * self.size
                    or self.violation > self.tolerance
                ):
                    break
                self.capacity = self.largest
            before = self.merit
            self._add_knots(min(len(self.lines), self.capacity - len(self.lines)))
            self.improve(_INTERIM_SLACK if len(self.lines) < self.capacity else _FINAL_SLACK)
            change = abs(self.merit - before)
        if max(abs(self.merit - self.objective) / self.size, self.violation) > _FINAL_SLACK * self.tolerance:
            self.improve(_FINAL_SLACK)

    def improve(self, slack: float) -> None:
        """Minimise on the present knots, and move the multipliers until the constraints hold."""
        problem, tolerance, rough = self.task.problem, self.tolerance, slack == _ROUGH_SLACK
        self.step_tolerance = _ROUGH_STEPS if rough else _FINE_STEPS
        if problem.constraints and not self.unit:
            if rough:
                bring_within_reach(self.lines, self.start_at, 0.5)
            else:
                self.evaluate()
            self.unit = 0.1 * self.rough_size
        if problem.constraints:
            gains = np.array([(1e-2 if rough else 1e-3) * tolerance, 1e-4, 1e-2])
        else:
            gains = np.full(3, (1.0 if rough else 1e-2) * tolerance)
        crowding = 1.0 if rough else self.crowding
        evaluations = round((150 if problem.limits else 60) * crowding)
        goal = Goal(
            slack * tolerance, gains / crowding**3, np.asarray(evaluations), np.asarray(12 if rough else 25)
        )
        reached = self._pursue(goal)
        self.limits, self.ends = reached.limits[:, : len(self.lines)], reached.ends
        self.penalties, self.unit = reached.penalties.copy(), float(reached.unit)
        self.violation = float(reached.violation)

    def start_at(self, lines: Lines, _: float) -> float:
        if self.evaluated is None or lines is not self.lines:
            self.lines = lines
            return self.evaluate()
        return self.evaluated

    def evaluate(self) -> float:
        """Integrate once, and return the worst violation."""
        self.evaluated = float(self._pursue(Goal(0.0, np.ones(3), np.asarray(1), np.asarray(1))).violation)
        return self.evaluated

    def _pursue(self, goal: Goal) -> Standing:
        """With the cheapest steps that can integrate the policy."""
        count, capacity, columns = len(self.lines), self.capacity, np.arange(self.task.columns)
        standing = Standing(
            angles_of(self.lines).reshape(2 * count, -1)[self.layout.origins, columns],
            padded(self.limits.swapaxes(0, 1), capacity, 0.0).swapaxes(0, 1),
            *(self.ends, self.penalties, self.unit or 1.0, self.size, self.violation),
            *(np.full(self.penalties.size, np.inf), np.asarray(0)),
        )
        while True:
            stiff, spare = self.attempts[0]
            steps = spare + capacity * (2 if stiff and self.task.problem.limits else 1)
            integrator = Integrator(stiff, steps, self.step_tolerance)
            outcome = to_numpy(improve(self.task, self.layout, standing, integrator, goal))
            standing, reached, is_done, gave_up, is_relieved = outcome
            if gave_up and len(self.attempts) > 1:
                self.attempts.pop(0)
            elif gave_up or standing.rounds >= goal.rounds or (is_done and not is_relieved):
                break
            elif is_relieved:
                self.attempts = list(_ATTEMPTS)
        self.lines = wave(standing.angles[self.layout.sources[:count], columns])[0]
        self.found, self.merit = reached.consequences, float(reached.merit)
        self.objective = np.nan if gave_up else float(self.found.objective.mean())
        self.size = 1.0 if gave_up else float(standing.size)
        return standing

    def _knots(self) -> KnotLayout:
        return KnotLayout.of(self.task, self.timetable, self.knots, self.capacity, self.joined)

    def _add_knots(self, count: int) -> None:
        """Where the controls bend or move, where the states move, along a limit, and a few everywhere."""
        widths, lines = (
            np.diff(self.knots),
            self.lines[:, :, self.timetable.active & (self.timetable.every == 0)],
        )
        rises = lines[:, 1] - lines[:, 0]
        turns, jumps = np.zeros((2, self.knots.size))
        turns[1:-1] = np.abs(np.diff(rises / widths[:, None], axis=0)).sum(axis=1)
        turns[0], turns[-1] = turns[1], turns[-2]
        jumps[1:-1] = np.abs(lines[1:, 0] - lines[:-1, 1]).sum(axis=1)
        bends = (turns[1:] + turns[:-1]) * widths + jumps[1:] + jumps[:-1]
        states = self.found.states[0, : self.knots.size]
        moves = np.max(np.abs(np.diff(states, axis=0)) / (np.abs(states).max(axis=0) + 1e-300), axis=1)
        parts = np.nan_to_num(
            [np.cbrt(bends**2 * widths), moves, self.limits.any(axis=(0, 2, 3)) * widths, widths]
        )
        mass = np.array([0.65, 0.1, 0.1, 0.15]) @ (parts / (parts.sum(axis=1, keepdims=True) + 1e-300))
        # Each goes to the interval whose pieces are heaviest.
        claims = (mass[:, None] / np.arange(1, count + 1)).ravel()
        pieces = 1 + np.bincount(np.argpartition(-claims, count - 1)[:count] // count, minlength=widths.size)
        self.knots, self.lines, parents = split(self.knots, self.lines, pieces)
        self.penalties = np.maximum(self.penalties / 5, _SOFTEST)
        self.joined &= not self.task.problem.limits  # a control jumps where it meets a limit
        self.limits = np.broadcast_to(self.limits.mean(axis=2, keepdims=True), self.limits.shape)[:, parents]
        self.layout = self._knots()
