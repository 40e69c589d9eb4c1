"""A free end time among fixed times: reviews, jumps and events.

The solvers choose the end by stretching the last part of their mesh, so that part may hold no fixed time.
The range of the end is cut at each of these, and the piece with the best optimum is found first.
"""

import numpy as np

from covjax.control.indirect.candidate import Start, default_accuracy
from covjax.control.indirect.search import meshes
from covjax.control.mesh import SAME_TIME
from covjax.control.survey import Survey, survey
from covjax.control.task import Task

_ALL_TRIED = 12  # pieces; of more, this many are tried, then the neighbours of the best


def narrowed(task: Task) -> Survey:
    """The survey of the task, with any free end kept to the piece of its range that does best."""
    if task.problem.end_time is None:
        return survey(task)
    shortest, longest = map(float, task.problem.end_time)
    whole = survey(task._replace(anchor=longest))
    assert whole.task.stops is not None
    fixed = np.append(whole.task.stops.jumps, task.problem.reviews) - whole.timetable.begin
    fixed, margin = np.sort(fixed[fixed < np.inf]), SAME_TIME * longest
    inner = fixed[(fixed > shortest + margin) & (fixed < longest - margin)]
    cuts = np.array([shortest, *inner[np.diff(inner, prepend=-np.inf) > margin], longest])

    def piece(index: int) -> Survey:
        problem = task.problem.replace(end_time=tuple(cuts[index : index + 2]))
        return survey(
            task._replace(
                problem=problem, anchor=float(np.max(fixed[fixed <= cuts[index] + margin], initial=0.0))
            )
        )

    def score(index: int) -> float:
        surveyed = piece(index)
        accuracy = default_accuracy(surveyed.task.problem)
        return next(meshes(surveyed, Start.constant(surveyed.timetable, 0.5, accuracy), accuracy)).score(
            accuracy.tolerance
        )

    if cuts.size == 2:
        return piece(0)
    scores, low, high = dict[int, float](), 0, cuts.size - 2
    while untried := sorted(set(np.linspace(low, high, _ALL_TRIED).round().astype(int)) - set(scores)):
        scores.update({index: score(index) for index in untried})
        best = min(scores, key=scores.__getitem__)
        low = max((index for index in scores if index < best), default=best)
        high = min((index for index in scores if index > best), default=best)
    return piece(min(scores, key=scores.__getitem__))
