"""Decisions under uncertainty: each strategy over many plausible models, and the policy best on average."""

import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from covjax.control.comparison import Comparison, compare_strategies
from covjax.control.newton.refinement import suits_newton
from covjax.control.optimum import optimal_control, prepare
from covjax.control.policy import totals_by_draw
from covjax.control.problem import Problem
from covjax.control.results import PolicyRun
from covjax.control.task import Task, make_task, pick_draws
from covjax.core.compilation import to_numpy
from covjax.core.devices import Threads
from covjax.core.errors import InputError, unknown
from covjax.core.user_code import follows_edits
from covjax.core.wording import listed
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.file_model import FileModel
from covjax.model.strata import Strata
from covjax.model.vectorised import is_small
from covjax.sweeps.acceptability import Consequences, Decision
from covjax.sweeps.designs import LatinHypercube

if TYPE_CHECKING:
    from covjax.fitting.calibration import Calibration
    from covjax.sweeps.subject import StudyLike

_MAX_DRAWS = 100_000
_POLICY_DRAWS = 8


@follows_edits
def compare_under_uncertainty(
    study: "StudyLike",
    *,
    fit: "Calibration | None" = None,
    comparison: Comparison | None = None,
    strategy: str | None = None,
    draws: int = 200,
    policy_draws: int = _POLICY_DRAWS,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Decision:
    """Fix each strategy's policy at the best estimate, and follow it in many plausible models.

    Args:
        study: A study with a control problem.
        fit: A fit of this study, whose draws are used. The study's `[uncertainty]` gives the other values.
        comparison: The strategies at the best estimate, if `compare_strategies` has already found them.
        strategy: Whose controls the policy that is best on average may use. The default is the best one's.
        draws: The number of plausible models.
        policy_draws: How many of them stand for all in the search for that policy.
        seed: For the draws.
        progress: Called with a few words as each step starts.

    Returns:
        Each strategy's consequences in every draw, and the policy that is best on average.

    Raises:
        InputError: If nothing is uncertain, or too few of the draws can be solved.

    Examples:
        >>> study = covjax.load("ethiopia")
        >>> decision = covjax.compare_under_uncertainty(study, fit=covjax.fit(study))
        >>> decision.draws, decision.verified
        (200, True)
    """
    say = progress or (lambda _: None)
    for name, count in (("draws", draws), ("policy_draws", policy_draws)):
        if not (isinstance(count, numbers.Integral) and 2 <= count <= _MAX_DRAWS):
            raise InputError(f"{name} is {count!r}. Give a whole number from 2 to {_MAX_DRAWS:,}.")
    if getattr(study, "problem", None) is None:
        raise InputError("decisions need a study with [controls] and an [objective].")
    problem, models, sources = _plausible_models(study, fit, draws, seed)
    if comparison is None:
        comparison = compare_strategies(problem, study.strategies or None, effect=study.effect, progress=say)
    candidates = {name: optimum for name, optimum in comparison.strategies.items() if optimum.active}
    if strategy is not None and strategy not in candidates:
        raise unknown("strategy", strategy, candidates)
    strategy = strategy or (comparison.best if comparison.best in candidates else None)
    strategy = strategy or max(candidates, key=lambda name: len(candidates[name].active))
    width = min(policy_draws, draws)

    def follow(policy: PolicyRun) -> dict[str, np.ndarray]:
        return totals_by_draw(problem, policy, models, width, comparison.effect)

    say(f"Following each strategy in {draws:,} plausible models")
    controls = comparison[strategy].active
    with Threads(1) as beside:
        beside.submit(prepare, make_task(problem, controls, pick_draws(models, np.zeros(width, dtype=int))))
        totals = {name: follow(optimum) for name, optimum in comparison.strategies.items()}
    solved = np.all([np.isfinite(each["objective"] + each["outcome"]) for each in totals.values()], axis=0)
    _require_some(solved, draws)
    say("Finding the policy that is best on average")
    chosen = _representatives(totals[strategy], np.flatnonzero(solved), width)
    average = optimal_control(
        problem, controls=controls, draws=pick_draws(models, chosen), effect=comparison.effect
    )
    average_totals = follow(average)
    solved &= np.isfinite(average_totals["objective"])

    def consequences(of: dict[str, np.ndarray]) -> Consequences:
        effect = totals["none"]["outcome"] - of["outcome"]
        return Consequences(
            of["cost"][solved], effect[solved], of["objective"][solved], of["violation"][solved]
        )

    return Decision(
        strategies={name: consequences(each) for name, each in totals.items()},
        strategy=strategy,
        average_policy=average,
        average=consequences(average_totals),
        comparison=comparison,
        sources=sources,
        policy_draws=width,
        failed=int(draws - solved.sum()),
        warnings=() if fit is None else _not_refitted(fit, list(sources)),
    )


def task_before_decision(problem: Problem, controls: Sequence[str] | None) -> Task:
    """A strategy at the best estimate. Where the method is the same, it compiles what the draws will need."""
    task = make_task(problem, controls)
    return task.as_draws(_POLICY_DRAWS) if is_small(problem.model) and not suits_newton(task) else task


def _not_refitted(fit: "Calibration", drawn: list[str]) -> tuple[str, ...]:
    """A warning if a value from `[uncertainty]` moves the epidemic that was fitted."""
    model, estimated = fit.model.at(0.0), {axis.name for axis in fit._axes}
    if not isinstance(model, FileModel):
        return ()
    names, given = model.formulation, to_numpy({**model.input_values, **(model.start_values or {})})

    def rates(given: dict[str, Any]) -> np.ndarray:
        start = names.values_at_start(given, np)
        state = {name: start[name] + 0.1 for name in names.compartments}
        now = names.values_at({**given, **state, "t": np.float64(fit.end_time)}, np)
        return np.concatenate([np.ravel(now[name]) for name in (*names.compartments, *names.flows)])

    wholes = dict.fromkeys(name.partition("[")[0] for name in drawn if name not in estimated)
    moving = [
        x for x in wholes if x in given and np.any(rates({**given, x: 1.1 * given[x] + 0.01}) != rates(given))
    ]
    return (
        f"The fit is not repeated for the draws of {listed(moving, 8)}, so some models no longer fit "
        "the data. Estimate such values, with priors, in place of listing them in [uncertainty].",
    ) * bool(moving)


def _plausible_models(
    study: "StudyLike", fit: "Calibration | None", count: int, seed: int
) -> tuple[Problem, Model, dict[str, str]]:
    """The problem at the best estimate, its models with a leading axis, and where each value comes from."""
    assert study.problem is not None
    problem, values, sources = study.problem, {}, {}
    strata = dynamics.formulation(problem.model).strata
    if fit is not None:
        at_end = study.fit is not None and study.fit.control_from == "end"
        estimated = [axis.name for axis in fit._axes]
        best, drawn = fit.at_end() if at_end else fit.model, fit.draws(count, seed=seed, at_end=at_end)
        ends = fit._end_starts if at_end else {}
        model = problem.model.replace({**fit._set(), **fit._estimated(best)}).replace(ends)
        problem = problem.replace(model=model, start_time=fit.end_time if at_end else problem.start_time)
        given = {**(drawn.start_values or {}), **dynamics.inputs(drawn)}
        for name in (*estimated, *ends):
            array = strata.split(name)[0]
            key = array if array in ends or array in dynamics.inputs(drawn) else _as_one(name, strata)
            values[key] = given[key]
        sources = dict.fromkeys(estimated, "the fit" if fit.converged else "a fit that did not converge")
    settled = [
        *sources,
        *(name for name in values if name in dynamics.formulation(problem.model).compartments),
    ]
    if ranges := {
        name: known
        for name, known in (study.uncertainty or {}).items()
        if not any(strata.overlap(name, other) for other in settled)
    }:
        drawn_values = LatinHypercube(ranges, count, seed).values(0, count)
        values.update(zip((_as_one(name, strata) for name in ranges), drawn_values, strict=True))
        sources.update({name: str(known) for name, known in ranges.items()})
    if not values:
        raise InputError("nothing is uncertain. Give a fit, or add an [uncertainty] table to the study.")
    # A fit's draw that does not reach the end of the data is NaN.
    values = to_numpy(values)
    whole = np.all(
        [np.isfinite(leaf).reshape(count, -1).all(axis=1) for leaf in jax.tree.leaves(values)], axis=0
    )
    _require_some(whole, count)
    single = problem.model.replace(pick_draws(values, np.argmax(whole)))

    def spread(one: Any, many: Any) -> Any:
        return np.broadcast_to(many, (whole.sum(), *np.shape(one))) if eqx.is_array(one) else one

    return problem, jax.tree.map(spread, single, problem.model.replace(pick_draws(values, whole))), sources


def _as_one(name: str, strata: Strata) -> str:
    """With `[]`, a batch of numbers cannot be taken for an array over the groups."""
    return f"{name}[]" if strata.of(name) else name


def _require_some(solved: np.ndarray, count: int) -> None:
    if solved.sum() < 2:
        raise InputError(
            f"{count - solved.sum()} of the {count} models cannot be solved. Narrow what is uncertain."
        )


def _representatives(totals: dict[str, np.ndarray], usable: np.ndarray, count: int) -> np.ndarray:
    """From each of `count` equal bands of the objective, the draw nearest the band's mean.

    The draw that breaks a constraint worst takes its band's place, so that the policy is held to it.
    """
    objective, violation = totals["objective"], totals["violation"]
    order = usable[np.argsort(objective[usable])]
    worst = usable[np.argmax(violation[usable])]
    chosen = [
        worst
        if violation[worst] > 0 and worst in band
        else band[np.argmin(np.abs(objective[band] - objective[band].mean()))]
        for band in np.array_split(order, min(count, order.size))
    ]
    return np.resize(chosen, count)
