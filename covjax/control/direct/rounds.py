"""The direct method on one set of knots: descend, and move the multipliers until the constraints hold."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from covjax.control.constraints import PerConstraint, equalities, violations
from covjax.control.direct.descent import Penalty, Reached, descend, lbfgs
from covjax.control.direct.integration import Integrator
from covjax.control.direct.knots import KnotLayout
from covjax.control.problem import Problem
from covjax.control.task import Task, workload
from covjax.core.compilation import Buffer, kernel_for

_STIFFEST = 1e9


class Standing(NamedTuple):
    """Between two rounds. The multipliers have a leading axis for the draws."""

    angles: Buffer
    limits: Buffer
    ends: Buffer
    penalties: Buffer  # for each constraint, relative to `unit`
    unit: Any  # follows the size of the objective, but falls slowly
    size: Any
    violation: Any
    before: Buffer  # each constraint's violation in the last round on these knots
    rounds: Buffer


class Goal(NamedTuple):
    slack: Any  # for the violation, and for the penalty relative to the objective
    gains: Buffer  # at which a descent stops: the least, the most, and the share of the violation
    evaluations: Buffer  # the most in a round
    rounds: Buffer


class Outcome(NamedTuple):
    standing: Standing
    reached: Reached
    is_done: Array
    gave_up: Array  # whether these steps too often did
    is_relieved: Array


@kernel_for(workload)
def improve(task: Task, knots: KnotLayout, start: Standing, integrator: Integrator, goal: Goal) -> Outcome:
    """Without constraints there is seldom a second round, so one is all that is compiled."""

    def one_round(old: Standing, memory: Any = None) -> tuple[Outcome, Any]:
        is_settling = (old.violation < 0.1) | (old.rounds == 0)
        unit = jnp.maximum(old.size, jnp.where(is_settling, 0.3, 1.0) * old.unit)
        # A constraint that is far from met will soon change the problem, so precision would be wasted.
        least, most, share = goal.gains
        gain = jnp.clip(share * jnp.minimum(old.violation, jnp.max(old.before, initial=0.0)), least, most)
        penalty = Penalty(old.limits, old.ends, old.penalties * unit)
        descent = descend(task, knots, old.angles, penalty, integrator, gain, goal.evaluations, memory)
        reached, is_done = descent.lowest, descent.evaluations < goal.evaluations
        new = old._replace(unit=unit, size=jnp.mean(reached.consequences.size), rounds=old.rounds + 1)
        if task.problem.constraints:
            is_done &= (old.rounds > 0) & (new.size > 0.5 * descent.first_size)
            new, is_done = _with_new_multipliers(task.problem, new, reached, goal.slack, is_done)
        often_fails = (2 * descent.failures >= descent.evaluations) & (not integrator.stiff)
        gave_up = ~(reached.merit < jnp.inf) | often_fails
        new = jax.tree.map(lambda kept, moved: jnp.where(gave_up, kept, moved), old, new)
        is_done |= new.rounds >= goal.rounds
        new = new._replace(angles=reached.angles)
        return Outcome(new, reached, is_done, gave_up, descent.is_relieved), descent.memory

    if not task.problem.constraints:
        return one_round(start)[0]
    no, blank = jnp.asarray(False), Reached.untried(task, start.angles, start.limits, start.ends)
    return jax.lax.while_loop(
        lambda last: ~(last[0].is_done | last[0].gave_up | last[0].is_relieved),
        lambda last: one_round(last[0].standing, last[1]),
        (Outcome(start, blank, no, no, no), lbfgs(task).init(start.angles.ravel())),
    )[0]


def _with_new_multipliers(
    problem: Problem, old: Standing, reached: Reached, slack: Array, has_stalled: Array
) -> tuple[Standing, Array]:
    """Also says whether to stop: the descent has stalled and the constraints hold, or they never will."""
    found, parameters = reached.consequences, old.penalties * old.unit
    each = violations(problem, PerConstraint(found.limits, found.ends))
    paid = jnp.abs(reached.merit - jnp.mean(found.objective))
    holds = (jnp.max(each) <= slack) & (paid <= slack * old.size)
    is_done = (has_stalled & holds) | (jnp.max(old.penalties) > _STIFFEST)
    is_slow, ends = (
        ~is_done & (each > jnp.maximum(slack, 0.4 * old.before)),
        old.ends + parameters * found.ends,
    )
    new = old._replace(
        limits=jnp.maximum(old.limits + parameters[: len(problem.limits)] * found.limits, 0.0),
        ends=jnp.where(equalities(problem), ends, jnp.maximum(ends, 0.0)),
        penalties=jnp.where(is_slow, 5, 1) * old.penalties,
        violation=jnp.max(each),
        before=each,
    )
    return new, is_done
