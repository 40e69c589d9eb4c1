"""The main method from several starts: all on a first mesh, then those that may win on finer ones."""

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from covjax.control.indirect.candidate import FIRST_INTERVALS, Accuracy, Candidate, Start
from covjax.control.mesh import Timetable, averaged
from covjax.control.newton.interior_point import InteriorPoint
from covjax.control.newton.refinement import newton_meshes, suits_newton
from covjax.control.starts import DISAGREEMENT, LEVELS, distinct_levels, random_policies
from covjax.control.survey import Survey
from covjax.control.sweep.refinement import sweep_meshes
from covjax.core.devices import on_all_cores
from covjax.model.vectorised import is_small

# The fewest and the most random starts.
_RANDOM_STARTS, _THOROUGH_STARTS, _SEASONAL_STARTS = (8, 48), (24, 64), (32, 160)
_BATCH, _SEED = 4, 0
_UNSEEN = 0.1  # the share of starts that may be expected to lead to an optimum not yet seen
_MAX_RIVALS, _FEW_CONTROLS = 4, 6


class Search(NamedTuple):
    best: Candidate
    ends: dict[str, Candidate]  # where each start was left
    optima: int  # how many distinct ones were seen
    arrivals: int  # how many starts reached the best
    is_wide: bool = False  # whether random starts were tried
    is_stiff: bool = False  # whether the start in the middle was


def meshes(
    survey: Survey, start: Start, accuracy: Accuracy, *, first_order: bool = False
) -> Iterator[Candidate]:
    method = newton_meshes if suits_newton(survey.task) and not first_order else sweep_meshes
    return method(survey, start, accuracy)


def compile_meshes(survey: Survey, start: Start, accuracy: Accuracy) -> None:
    """Run the main method for as long as it takes to call each of its kernels."""
    next(meshes(survey, start, accuracy._replace(tolerance=1e6)))


def solve_from(survey: Survey, start: Start, accuracy: Accuracy, *, first_order: bool = False) -> Candidate:
    *_, last = meshes(survey, start, accuracy, first_order=first_order)
    return last


def search(survey: Survey, accuracy: Accuracy, *, widely: bool = False) -> Search:
    """From constant controls; and where these disagree or rates are seasonal, from seeded random ones too."""
    timetable, tolerance = survey.timetable, float(accuracy.tolerance)
    if not timetable.active.any():
        start = Start.constant(timetable, 0.0, accuracy, min(8 * FIRST_INTERVALS, accuracy.capacity))
        only = next(meshes(survey, start, accuracy, first_order=True))
        only = only._replace(stationary=np.isfinite(only.objective), settled=True)
        return Search(only, {"baselines": only}, 1, 1)
    # A coarse mesh cannot tell seasonal optima apart. The sweep never refines a stepwise one, which is drawn.
    is_fine = survey.is_seasonal or (timetable.is_stepwise and not suits_newton(survey.task))
    intervals = min(4 * FIRST_INTERVALS, accuracy.capacity // 2) if is_fine else FIRST_INTERVALS

    middle = Start.constant(timetable, 0.5, accuracy, intervals)

    def constant(level: float) -> Start:
        return middle._replace(levels=np.full_like(middle.levels, level))

    def violation(level: float) -> float:
        return InteriorPoint(survey, accuracy, constant(level)._replace(is_close=True)).integrate()

    levels = distinct_levels(violation) if suits_newton(survey.task) else LEVELS
    runs = {name: meshes(survey, constant(level), accuracy) for name, level in levels.items()}
    firsts = _first_meshes(runs, survey.is_brief)
    is_stiff = firsts["middle"].stiff
    # Controls that change in steps often have narrow optima that no constant start finds, and in a small
    # model looking for them is cheap.
    has_reviews = np.any(timetable.active & (timetable.every > 0) & (timetable.every < np.inf))
    is_thorough = (widely or has_reviews) and is_small(survey.task.problem.model)
    widely |= bool(survey.is_seasonal or is_thorough) or _count_optima(firsts, tolerance) > 1
    if widely:
        usual = _THOROUGH_STARTS if is_thorough else _RANDOM_STARTS
        fewest, most = _SEASONAL_STARTS if survey.is_seasonal else usual
        policies = _random_starts(timetable, middle._replace(is_stiff=is_stiff), most)
        for first, last in itertools.pairwise([0, *range(fewest, most + 1, _BATCH)]):
            more = {
                f"random policy {k + 1}": meshes(survey, next(policies), accuracy) for k in range(first, last)
            }
            runs |= more
            firsts |= _first_meshes(more, False)
            if _is_explored(firsts, tolerance):
                break
    ends, leaders, finished = _race(runs, firsts, tolerance)
    best = best_of([ends[name] for name in finished], tolerance)
    winner = next(name for name in finished if ends[name] is best)
    arrivals = max(_arrivals(firsts[winner], firsts, tolerance), list(leaders.values()).count(winner))
    found = {name: firsts[name] for name in set(leaders.values()) if ends[name].stationary}
    optima = max(_count_optima(found, tolerance), 1)
    return Search(best, {name: ends[leaders[name]] for name in ends}, optima, arrivals, widely, is_stiff)


def _first_meshes(runs: Mapping[str, Iterator[Candidate]], is_brief: bool) -> dict[str, Candidate]:
    return dict(zip(runs, on_all_cores(next, list(runs.values()), is_brief=is_brief), strict=True))


def _count_optima(ends: Mapping[str, Candidate], tolerance: float) -> int:
    return len({_label(each, ends, tolerance) for each in ends.values()})


def _is_explored(ends: Mapping[str, Candidate], tolerance: float) -> bool:
    """Whether two starts have reached the best optimum, and few more would find a new one.

    With w optima from n starts, w(w + 1) / n(n - 1) estimates the share of starts that lead elsewhere.
    """
    optima, starts = _count_optima(ends, tolerance), len(ends)
    lowest = min(ends.values(), key=lambda each: each.score(tolerance))
    is_repeated = not lowest.score(tolerance) < 1e150 or _arrivals(lowest, ends, tolerance) > 1
    return is_repeated and optima * (optima + 1) <= _UNSEEN * starts * (starts - 1)


def _arrivals(candidate: Candidate, among: Mapping[str, Candidate], tolerance: float) -> int:
    gaps = (abs(each.score(tolerance) - candidate.score(tolerance)) for each in among.values())
    return sum(gap <= 0.3 * DISAGREEMENT * candidate.size for gap in gaps)


def best_of(candidates: list[Candidate], tolerance: float) -> Candidate:
    """The lowest, except that within the tolerance one that converged beats one that did not."""
    lowest = min(candidates, key=lambda each: each.score(tolerance))
    rivals = [
        each
        for each in candidates
        if each.score(tolerance) <= lowest.score(tolerance) + 2 * tolerance * lowest.size
    ]
    return min(rivals, key=lambda each: (not each.converged, each.score(tolerance)))


def best_constant(survey: Survey, accuracy: Accuracy, near: Candidate, is_stiff: bool) -> Candidate:
    """From the mean of a good policy, then from corners, which a large model tries only if it must."""
    timetable, problem = survey.timetable.constant(), survey.task.problem
    # A limit is kept at the edges, so it needs a fine mesh. Newton's method gets there from a coarse one.
    intervals = int(accuracy.min_intervals) if problem.limits else 2
    first = min(intervals, FIRST_INTERVALS) if suits_newton(survey.task) else intervals
    survey, accuracy = (
        survey._replace(timetable=timetable),
        accuracy._replace(min_intervals=np.asarray(intervals)),
    )
    start = Start.constant(timetable, 0.5, accuracy, first)
    tolerance = float(accuracy.tolerance)
    is_one_mesh = not problem.limits if suits_newton(survey.task) else not problem.constraints
    mean = Start(start.mesh, averaged(*near.policy, start.mesh, timetable), is_stiff=near.stiff)
    runs = [meshes(survey, mean, accuracy)]
    firsts = [next(runs[0])]
    if is_small(problem.model) or not problem.constraints or not firsts[0].score(tolerance) < 1e150:
        for corner in _corners(timetable.active, bool(problem.constraints)):
            there = Start(start.mesh, 0 * start.levels + corner, is_stiff=is_stiff)
            if is_one_mesh:  # most corners lead to the same policy, or to a much worse one
                found = solve_from(survey, there._replace(is_rough=True), accuracy)
                if _adds_nothing(found, firsts[0], timetable.active, tolerance):
                    continue
                there = there._replace(levels=found.levels, is_stiff=found.stiff)
            runs.append(meshes(survey, there, accuracy))
            firsts.append(next(runs[-1]))
    best = best_of(firsts, tolerance)
    finer = next(run for run, each in zip(runs, firsts, strict=True) if each is best)
    while best.mesh.count < intervals and (refined := next(finer, None)):
        best = refined
    return best


def _adds_nothing(rough: Candidate, known: Candidate, active: np.ndarray, tolerance: float) -> bool:
    """Whether it is the same policy, as good to within the tolerance, or plainly worse."""
    is_same = np.all(np.abs(rough.levels[0] - known.levels[0])[active] < 1e-3)
    is_tied = abs(rough.objective - known.objective) <= tolerance * known.size
    return bool(known.stationary and rough.stationary and (is_same or is_tied or rough.is_above(known)))


def _corners(active: np.ndarray, is_constrained: bool) -> np.ndarray:
    """No control and all. Constraints can cut off either from where one of a few controls does the work."""
    alone = np.eye(active.size)[active] if is_constrained and 1 < active.sum() <= _FEW_CONTROLS else []
    return np.array([np.zeros(active.size), np.ones(active.size), *alone])


def _race(
    runs: Mapping[str, Iterator[Candidate]], firsts: Mapping[str, Candidate], tolerance: float
) -> tuple[dict[str, Candidate], dict[str, str], list[str]]:
    """Where each start was left, the start that went on for it, and those that reached their last mesh.

    Starts that meet go on as one. One that is further behind than a finer mesh could make up is left.
    """
    ends, leaders, finished = dict(firsts), {name: name for name in runs}, []
    alive, reach = list(runs), 0.1
    while alive:
        size = min(ends.values(), key=lambda each: each.score(tolerance)).size
        # Of two that meet, the one that needs no implicit steps is faster.
        alive.sort(key=lambda name: ends[name].score(tolerance) + tolerance * size * ends[name].stiff)
        kept: list[str] = []
        for name in alive:
            if twin := next((other for other in kept if _meet(ends[name], ends[other], tolerance)), None):
                leaders = {start: twin if leader == name else leader for start, leader in leaders.items()}
            else:
                kept.append(name)
        ceiling = ends[kept[0]].score(tolerance) + max(reach, 10 * tolerance) * size
        alive, changes = [], [0.0]
        for name in [
            kept[0],
            *(name for name in kept[1:_MAX_RIVALS] if ends[name].score(tolerance) < ceiling),
        ]:
            if (finer := next(runs[name], None)) is None:
                finished.append(name)
                continue
            changes.append(np.nan_to_num(abs(finer.objective - ends[name].objective) / finer.size))
            ends[name] = finer
            alive.append(name)
        reach = 0.5 * max(changes)
    return ends, leaders, finished


def _meet(first: Candidate, second: Candidate, tolerance: float) -> bool:
    if first.violation > 10 * tolerance:
        return bool(np.isclose(first.violation, second.violation, rtol=1e-3))
    return abs(first.score(tolerance) - second.score(tolerance)) <= tolerance * second.size


def _label(candidate: Candidate, among: Mapping[str, Candidate], tolerance: float) -> int:
    """The number of gaps between optima below this one. All that are infeasible count as one."""
    if not candidate.score(tolerance) < 1e150:
        return -1
    lower = sorted(
        (each for each in among.values() if each.score(tolerance) <= candidate.objective),
        key=lambda each: each.objective,
    )
    label, base = 0, lower[0]
    for each in lower:
        if each.objective > base.objective + DISAGREEMENT * max(base.size, each.size):
            label, base = label + 1, each
    return label


def _random_starts(timetable: Timetable, like: Start, count: int) -> Iterator[Start]:
    edges = like.mesh.edges[: like.mesh.count + 1]
    policies = random_policies(edges, timetable.active.size, count, _SEED)
    return (like._replace(levels=averaged(edges, levels, like.mesh, timetable)) for levels in policies)
