"""`compare_strategies`: the optimum of each strategy, ranked by cost-effectiveness."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from covjax.control import groups
from covjax.control.cost_effectiveness import Ranking, rank_by_cost_effectiveness
from covjax.control.optimum import second_opinions, solve_task
from covjax.control.policy import score_policies
from covjax.control.problem import Problem
from covjax.control.results import Optimum, PolicyRun
from covjax.control.task import Task, make_task
from covjax.core.errors import InputError, located, unknown
from covjax.core.result import Result
from covjax.core.user_code import follows_edits
from covjax.model.placement import on_suitable_device

if TYPE_CHECKING:
    import pandas as pd

_MAX_CONTROLS_IN_SUBSETS = 8


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Result):
    """The optimum of each strategy, `none` included, and the result of each given policy.

    `comparison["A"]` picks a strategy. Only what is feasible competes in `cost_effectiveness`. The effect
    of each is the total of `effect` that it averts, relative to `none`.

    Examples:
        >>> problem = covjax.load("seir").problem
        >>> list(covjax.compare_strategies(problem).to_pandas().index)
        ['none', 'all']
    """

    strategies: dict[str, Optimum]
    policies: dict[str, PolicyRun]
    cost_effectiveness: Ranking
    effect: str
    problem: Problem

    def __getitem__(self, strategy: str) -> Optimum:
        if strategy not in self.strategies:
            raise unknown("strategy", strategy, self.strategies)
        return self.strategies[strategy]

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {run!r}" for name, run in {**self.strategies, **self.policies}.items())

    @property
    def verified(self) -> bool:
        """Whether every strategy is, and every policy was integrated with nobody negative.

        `none` and the policies are allowed to break the constraints.
        """
        return all(policy._is_sound for policy in self.policies.values()) and all(
            optimum.verified or (not optimum.active and not optimum.feasible and optimum._is_sound)
            for optimum in self.strategies.values()
        )

    @property
    def best(self) -> str | None:
        """The feasible strategy with the lowest objective; of a tie, that with the fewest controls."""
        ranked = (row.strategy for row in self.cost_effectiveness)
        usable = {name: self.strategies[name] for name in ranked if name in self.strategies}
        if not usable:
            return None
        lowest = min(usable.values(), key=lambda optimum: optimum.objective)
        tied = [name for name, optimum in usable.items() if _tie(optimum, lowest, self["none"])]
        return min(tied, key=lambda name: (len(usable[name].active), usable[name].objective))

    def to_dict(self) -> dict[str, Any]:
        return {
            "verified": self.verified,
            "best": self.best,
            "effect": self.effect,
            **self.cost_effectiveness.to_dict(),
            "strategies": {name: optimum.to_dict() for name, optimum in self.strategies.items()},
            "policies": {name: policy.to_dict() for name, policy in self.policies.items()},
        }

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each strategy, then for each policy."""
        import pandas as pd

        columns = ("objective", "burden", "cost", "infections", "direct_objective", "verified", "feasible")
        rows = {
            name: {"controls": " ".join(optimum.active), **{key: getattr(optimum, key) for key in columns}}
            for name, optimum in self.strategies.items()
        }
        for name, policy in self.policies.items():
            rows[name] = {
                "controls": " ".join(groups.wholes(policy._names)),
                **{key: getattr(policy, key, None) for key in columns},
            }
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("strategy")
        return table.join(self.cost_effectiveness.to_pandas().drop(columns="cost"))


@follows_edits
@on_suitable_device
def compare_strategies(
    problem: Problem,
    strategies: Mapping[str, Sequence[str]] | Literal["subsets"] | None = None,
    *,
    policies: Mapping[str, Mapping[str, Any]] | None = None,
    effect: str = "infections",
    progress: Callable[[str], None] | None = None,
) -> Comparison:
    """Optimise each strategy, score each policy, and rank them all.

    Args:
        problem: What to minimise, such as `study.problem`.
        strategies: The controls that each may use. The default is one strategy with all controls, and
            "subsets" is one for every subset of them. `none` is always added.
        policies: Rules and scenarios by name, each a mapping as in `evaluate_policy`.
        effect: What each averts: "infections", "burden", or any flow or expression.
        progress: Called with a few words as each step starts.

    Returns:
        The optima, the policies' results and the ranking. Read `verified` before using them.

    Raises:
        InputError: For an unknown name, or a policy that is named like a strategy.

    Examples:
        >>> problem = covjax.load("seir").problem
        >>> result = covjax.compare_strategies(problem, {"A": ["u1", "u2"], "B": ["u1", "u3"]})
        >>> result.best, result.verified
        ('B', True)
    """
    return compare_tasks(problem, strategies, policies, effect, progress, make_task)


def compare_tasks(
    problem: Problem,
    strategies: Mapping[str, Sequence[str]] | str | None,
    policies: Mapping[str, Mapping[str, Any]] | None,
    effect: str,
    progress: Callable[[str], None] | None,
    task_of: Callable[[Problem, Sequence[str] | None], Task],
) -> Comparison:
    """`compare_strategies`, with each strategy's task as `task_of` states it."""
    make_task(problem, None)
    chosen = {"none": (), **_named(problem, strategies)}
    if shared := [name for name in policies or () if name in chosen]:
        raise InputError(f"policy {shared[0]!r}: a strategy has this name too. Rename the policy.")
    tasks = {}
    for name, controls in chosen.items():
        with located(f"strategy {name!r}"):
            tasks[name] = task_of(problem, controls)
    say = progress or (lambda _: None)
    if policies:
        say("Scoring the policies")
    scored = score_policies(problem, policies or {}, effect)
    optima: dict[str, Optimum] = {}
    # The direct method needs nothing from the other strategies, so it compiles and runs beside them all.
    with second_opinions(tasks) as opinions:
        for name in sorted(tasks, key=lambda name: tasks[name].active.sum()):
            say(f"Optimising strategy {name} ({len(optima) + 1} of {len(tasks)})")
            used = set(itertools.compress(problem.names, tasks[name].active))
            rivals: dict[str, PolicyRun] = {
                **{
                    f"optimum of {other}": found
                    for other, found in optima.items()
                    if set(found._names) < used
                },
                **{f"policy {other}": run for other, run in scored.items() if set(run._names) <= used},
            }
            optima[name] = solve_task(tasks[name], effect, rivals, opinions.get(name))
            _ = optima[name].continuous  # solved now, so that showing the result solves nothing
    return Comparison(
        strategies={name: optima[name] for name in chosen},
        policies=scored,
        cost_effectiveness=_rank({**optima, **scored}),
        effect=effect,
        problem=problem,
    )


def _named(
    problem: Problem, strategies: Mapping[str, Sequence[str]] | str | None
) -> Mapping[str, Sequence[str]]:
    if strategies is None:
        return {"all": problem.names} if problem.names else {}
    if not isinstance(strategies, str):
        if strategies.get("none"):
            raise InputError("`none` is the strategy with every control at its baseline. Rename yours.")
        return strategies
    if strategies != "subsets":
        raise InputError('strategies are a table such as {"A": ["u1", "u2"]}, or the word "subsets".')
    return all_subsets(problem)


def all_subsets(problem: Problem) -> dict[str, tuple[str, ...]]:
    """A strategy for each subset of the controls, named like "u1+u3"."""
    names = groups.wholes(problem.names)
    if len(names) > _MAX_CONTROLS_IN_SUBSETS:
        raise InputError(
            f"{len(names)} controls have {2 ** len(names):,} subsets. Name the strategies you want."
        )
    return {
        "+".join(subset): subset
        for size in range(len(names))
        for subset in itertools.combinations(names, size + 1)
    }


def _tolerance(run: PolicyRun) -> float:
    """A given policy has only the error of its integration."""
    return run.tolerance if isinstance(run, Optimum) and run.active else 1e-7


def _tie(first: PolicyRun, second: PolicyRun, baseline: PolicyRun) -> bool:
    """Equal as far as the solver can tell. Its error in a part is larger than in the whole it minimises."""
    tolerance = max(_tolerance(first), _tolerance(second))
    return (
        math.isclose(first.objective, second.objective, rel_tol=tolerance)
        and math.isclose(first.cost, second.cost, rel_tol=30 * tolerance)
        and math.isclose(
            baseline.outcome - first.outcome, baseline.outcome - second.outcome, rel_tol=30 * tolerance
        )
    )


def _rank(optima: Mapping[str, PolicyRun]) -> Ranking:
    """`optima` has those with fewer controls first, so that they win ties."""
    baseline = optima["none"]
    usable = {name: each for name, each in optima.items() if each.feasible and math.isfinite(each.objective)}
    if not math.isfinite(baseline.outcome):
        return Ranking(())
    actual = {name: (each.cost, baseline.outcome - each.outcome) for name, each in usable.items()}
    # Rank on figures with the solver's noise taken out, or rounding would decide who is efficient.
    rounded: dict[str, tuple[float, float]] = {}
    for name, optimum in usable.items():
        cost, effect = actual[name]
        noise = _tolerance(optimum) * abs(optimum.outcome) + 1e-7 * abs(baseline.outcome)
        twin = next((other for other in rounded if _tie(optimum, usable[other], baseline)), None)
        effect = next((same for _, same in rounded.values() if abs(same - effect) <= noise), effect)
        rounded[name] = rounded[twin] if twin else (cost, effect)
    rows = rank_by_cost_effectiveness(rounded)
    return Ranking(
        tuple(row._replace(cost=actual[row.strategy][0], effect=actual[row.strategy][1]) for row in rows)
    )
