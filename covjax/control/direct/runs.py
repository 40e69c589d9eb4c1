"""Direct optimisation with optax through diffrax: the second opinion.

It is told the problem and nothing of the sweep. It has starts, knots, multipliers and a stopping rule of
its own, and knows no Hamiltonian.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from covjax.control.constraints import PerConstraint, equalities, violations
from covjax.control.direct.descent import KnotLayout, Penalty, descend
from covjax.control.direct.integration import Integrator, Lines
from covjax.control.direct.rollout import SAMPLES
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
_SOFTEST, _STIFFEST = 30.0, 1e9
_SHARED = 4.0  # the penalty on a supply that many controls share, once its multiplier is roughly known
_ROUGH_TOLERANCE = 1e-4  # of the steps, while starts are only being compared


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
        return _split(
            self.knots, self.lines, np.full(len(self.lines), np.clip(capacity // len(self.lines), 1, parts))
        )[:2]


def optimise_directly(survey: Survey) -> list[DirectResult]:
    """The result of each start, the best first. Seasons and any disagreement add random starts."""
    task, timetable, size, widely = survey.task, survey.timetable, float(survey.size), survey.is_seasonal
    if not timetable.active.any():
        return []
    knots = _first_knots(timetable, _FIRST_INTERVALS)

    def constant(level: float) -> _Run:
        return _Run(task, timetable, knots, size, np.full((knots.size - 1, 2, task.columns), level))

    levels = distinct_levels(lambda level: constant(level).evaluate()) if task.problem.constraints else LEVELS
    runs = on_all_cores(_Run.begun, [constant(level) for level in levels.values()])
    scores = [run.score for run in runs if run.score < np.inf]
    if widely or (scores and max(scores) - min(scores) > 10 * DISAGREEMENT * abs(min(scores))):
        knots = _first_knots(timetable, 3 * _FIRST_INTERVALS if widely else _FIRST_INTERVALS)
        policies = random_policies(knots, task.columns, _RANDOM_STARTS // (1 if widely else 4), _SEED)
        more = [_Run(task, timetable, knots, size, np.stack([each, each], axis=1)) for each in policies]
        runs += on_all_cores(_Run.begun, more)
    # Within the roughness of a first mesh, one that needs no implicit steps is as good and much faster.
    runs.sort(key=lambda run: run.score + 1e-3 * run.size * run.attempts[0].stiff)
    best = runs[0]
    rivals = [run for run in runs if 10 * DISAGREEMENT * best.size < run.score - best.score < 0.1 * best.size]
    for run in [best, *rivals[:1]]:
        run.finish()
    return [run.result for run in sorted(runs, key=lambda run: (not run.is_finished, run.score))]


def compile_directly(survey: Survey) -> None:
    """One evaluation, which compiles or loads the kernel."""
    knots, task = _first_knots(survey.timetable, _FIRST_INTERVALS), survey.task
    lines = np.full((knots.size - 1, 2, task.columns), 0.5)
    _Run(task, survey.timetable, knots, float(survey.size), lines).evaluate()


def restart_directly(survey: Survey, edges: np.ndarray, levels: np.ndarray) -> DirectResult:
    """From another method's policy, which is then no independent start."""
    task, timetable, size = survey.task, survey.timetable, float(survey.size)
    knots = np.union1d(edges[:: -(-len(levels) // (_CAPACITY // 2))], _first_knots(timetable, 1))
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
    run.improve(rough=False)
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
        self.objective, self.violation, self.size, self.unit = np.nan, np.inf, 0.0, 0.0
        self.is_finished, self.step_tolerance = False, _ROUGH_TOLERANCE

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
        self.improve(rough=True)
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
                self.improve(rough=False)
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
                    return
                self.capacity = self.largest
            before = self.merit
            self._add_knots(min(len(self.lines), self.capacity - len(self.lines)))
            self.improve(rough=False)
            change = abs(self.merit - before)

    def improve(self, *, rough: bool) -> None:
        """Minimise on the present knots, and move the multipliers until the constraints hold."""
        equal, count = equalities(self.task.problem), len(self.task.problem.limits)
        slack, before = (3.0 if rough else 0.15) * self.tolerance, np.array(np.inf)
        self.step_tolerance = _ROUGH_TOLERANCE if rough else 1e-2 * self.tolerance
        if equal.size and not self.unit:
            if rough:
                bring_within_reach(self.lines, self.start_at)
            else:
                self.evaluate()
            self.unit = 0.1 * self.rough_size
        for round_ in range(12 if rough else 25):
            self.unit = max(self.size, (0.3 if self.violation < 0.1 or round_ == 0 else 1.0) * self.unit)
            # A constraint that is far from met will soon change the problem, so precision would be wasted.
            gain = (
                np.clip(
                    1e-2 * min(self.violation, np.max(before)),
                    1e-3 * self.tolerance * (10 if rough else 1),
                    1e-4,
                )
                if equal.size
                else (1e-1 if rough else 2e-3) * self.tolerance
            )
            crowding = 1.0 if rough else self.crowding
            finished = self._descend(gain / crowding**3, round((150 if count else 60) * crowding))
            if not np.isfinite(self.objective):
                return
            limits, ends = self.found.limits[:, : len(self.lines)], self.found.ends
            each = self._violations()
            self.violation = each.max(initial=0.0)
            parameters = self.penalties * self.unit
            self.limits = np.maximum(self.limits + parameters[:count] * limits, 0.0)
            self.ends = np.maximum(self.ends + parameters * ends, np.where(equal, -np.inf, 0.0))
            held = self.violation <= slack and abs(self.merit - self.objective) <= slack * self.size
            if (held and finished and (round_ or not equal.size)) or self.penalties.max(
                initial=0
            ) > _STIFFEST:
                return
            self.penalties = np.where((each > slack) & (each > 0.4 * before), 5, 1) * self.penalties
            before = each

    def start_at(self, lines: Lines) -> float:
        self.lines = lines
        return self.evaluate()

    def evaluate(self) -> float:
        """Integrate once, and return the worst violation."""
        self._descend(1.0, 1)
        return float(self._violations().max(initial=0.0))

    def _violations(self) -> np.ndarray:
        return violations(self.task.problem, PerConstraint(self.found.limits, self.found.ends))

    def _descend(self, gain: float, budget: int) -> bool:
        """Says whether it stopped for lack of gain, with the scales that it chose at its start still apt."""
        count, capacity = len(self.lines), self.capacity
        limits = padded(self.limits.swapaxes(0, 1), capacity, 0.0).swapaxes(0, 1)
        penalty = Penalty(limits, self.ends, self.penalties * (self.unit or 1.0))
        while True:
            stiff, spare = self.attempts[0]
            steps = spare + capacity * (2 if self.task.problem.limits else 1)
            integrator, lines = Integrator(stiff, steps, self.step_tolerance), padded(self.lines, capacity)
            reached, evaluations, failures, first_size = to_numpy(
                descend(self.task, self.layout, lines, penalty, integrator, gain, np.asarray(budget))
            )
            finite = reached.merit < np.inf
            self.lines = reached.lines[:count]
            if len(self.attempts) == 1 or (finite and (stiff or 2 * failures < evaluations)):
                break
            self.attempts.pop(0)
        self.found, self.merit = reached.consequences, float(reached.merit)
        self.objective = float(np.mean(self.found.objective)) if finite else np.nan
        self.size = float(np.mean(self.found.size)) if finite else 1.0
        return bool(evaluations < budget and self.size > 0.5 * first_size)

    def _knots(self) -> KnotLayout:
        """Lines are joined, except at a pin. A control with `every` has one value for each period."""
        timetable, knots, capacity = self.timetable, self.knots, self.capacity
        ends = np.arange(2 * len(self.lines))
        is_joined = (
            np.repeat(self.joined & ~np.isin(knots[:-1], timetable.pins), 2) & (ends % 2 == 0) & (ends > 0)
        )
        # Stepwise controls need few slots, and the optimiser's work is in proportion to these.
        problem = self.task.problem
        is_stepwise = all(bounds.every is not None for bounds in problem.bounds)
        slots = problem.reviews.size + 1 if is_stepwise else 2 * capacity
        sources = np.zeros((2 * capacity, self.task.columns), dtype=int)
        shares, origins = np.ones((slots, self.task.columns)), np.zeros((slots, self.task.columns), dtype=int)
        for every in np.unique(timetable.every):
            columns = timetable.every == every
            periods = np.repeat((knots[:-1] + knots[1:]) / 2 // (every or np.inf), 2) * (every < np.inf)
            firsts, own = np.unique(
                periods if every else ends - is_joined, return_index=True, return_inverse=True
            )[1:]
            widths = np.bincount(own, np.repeat(np.diff(knots), 2)) / (2 * np.ptp(knots))
            sources[: ends.size, columns], origins[: firsts.size, columns] = own[:, None], firsts[:, None]
            shares[: firsts.size, columns] = widths[:, None]
        return KnotLayout(padded(knots, capacity + 1), sources.reshape(capacity, 2, -1), origins, shares)

    def _add_knots(self, count: int) -> None:
        """Where the controls bend or move, where the states move, along a limit, and a few everywhere."""
        widths, lines = (
            np.diff(self.knots),
            self.lines[:, :, self.timetable.active & (self.timetable.every == 0)],
        )
        rises = lines[:, 1] - lines[:, 0]
        turns = (
            np.pad(np.abs(np.diff(rises / widths[:, None], axis=0)).sum(axis=1), 1, mode="edge")
            if widths.size > 1
            else np.zeros(2)
        )
        jumps = np.pad(np.abs(lines[1:, 0] - lines[:-1, 1]).sum(axis=1), 1)
        bends = (turns[1:] + turns[:-1]) * widths + jumps[1:] + jumps[:-1]
        states = self.found.states[0, : self.knots.size]
        moves = np.max(np.abs(np.diff(states, axis=0)) / (np.abs(states).max(axis=0) + 1e-300), axis=1)
        parts = np.nan_to_num(
            [np.cbrt(bends**2 * widths), moves, self.limits.any(axis=(0, 2, 3)) * widths, widths]
        )
        mass = np.array([0.65, 0.1, 0.1, 0.15]) @ (parts / (parts.sum(axis=1, keepdims=True) + 1e-300))
        # One at a time, to the interval whose pieces are heaviest.
        pieces = np.ones(widths.size, dtype=int)
        for _ in range(count):
            pieces[np.argmax(mass / pieces)] += 1
        self.knots, self.lines, parents = _split(self.knots, self.lines, pieces)
        self.penalties = np.maximum(self.penalties / 25, _SOFTEST)
        self.joined &= not self.task.problem.limits  # a control jumps where it meets a limit
        self.limits = np.broadcast_to(self.limits.mean(axis=2, keepdims=True), self.limits.shape)[:, parents]
        self.layout = self._knots()


def _first_knots(timetable: Timetable, count: int) -> np.ndarray:
    pins = np.concatenate([[timetable.begin], timetable.pins[timetable.pins < np.inf], [timetable.end]])
    pieces = np.maximum(np.round(count * np.diff(pins) / np.ptp(pins)), 1).astype(int)
    return _split(pins, np.zeros((pieces.size, 2, 1)), pieces)[0]


def _split(knots: np.ndarray, lines: Lines, pieces: np.ndarray) -> tuple[np.ndarray, Lines, np.ndarray]:
    """The same lines, each cut into equal pieces, and the interval that each piece came from."""
    parents = np.repeat(np.arange(pieces.size), pieces)
    place = np.arange(parents.size) - np.searchsorted(parents, parents)
    shares = np.stack([place, place + 1], axis=1) / pieces[parents, None]
    first, last = lines[parents, :1], lines[parents, 1:]
    starts = knots[parents] + shares[:, 0] * np.diff(knots)[parents]
    return np.append(starts, knots[-1]), np.clip(first + shares[:, :, None] * (last - first), 0, 1), parents
