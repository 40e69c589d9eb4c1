"""The result of a decision analysis: what each policy leads to in each draw, and how often each is best."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from covjax.control.comparison import Comparison
from covjax.control.results import Optimum
from covjax.core.errors import InputError
from covjax.core.result import Result
from covjax.sweeps.sensitivity import Index

if TYPE_CHECKING:
    import pandas as pd

_SUMMARISED = ("cost", "effect", "objective")


class Consequences(NamedTuple):
    """Of one policy, with an entry for each draw. The effect is relative to `none` in the same draw."""

    cost: np.ndarray
    effect: np.ndarray
    objective: np.ndarray
    violation: np.ndarray


class Acceptability(NamedTuple):
    """At each price of a unit of effect, the share of draws in which a strategy has the most net benefit."""

    willingness_to_pay: np.ndarray
    probability: dict[str, np.ndarray]
    value_of_information: np.ndarray  # the mean gain from knowing the true model before choosing


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Decision(Result):
    """Strategies under uncertainty.

    Attributes:
        strategies: What each strategy's policy, found at the best estimate, leads to.
        strategy: The one whose controls `average_policy` uses.
        average_policy: The policy with the lowest mean objective over `policy_draws` representative draws.
        average: What that policy leads to, in all the draws.
        comparison: The strategies at the best estimate.
        sources: Where the draws of each uncertain value come from.
        failed: The draws that could not be solved, and are left out.

    Examples:
        >>> study = covjax.load("ethiopia")
        >>> decision = covjax.compare_under_uncertainty(study, fit=covjax.fit(study))
        >>> len(decision.average.objective)
        200
    """

    strategies: dict[str, Consequences]
    strategy: str
    average_policy: Optimum
    average: Consequences
    comparison: Comparison
    sources: dict[str, str]
    policy_draws: int
    failed: int
    warnings: tuple[str, ...] = ()

    @property
    def draws(self) -> int:
        return self.average.cost.size

    @property
    def verified(self) -> bool:
        return self.average_policy.verified and self.comparison.verified

    @property
    def gain(self) -> Index:
        """How far `average_policy` lowers the mean objective, with a 95% interval for the sampling error."""
        change = self.strategies[self.strategy].objective - self.average.objective
        margin = 1.96 * float(np.std(change, ddof=1) / np.sqrt(change.size))
        return Index(float(change.mean()), float(change.mean()) - margin, float(change.mean()) + margin)

    @property
    def probability_best(self) -> dict[str, float]:
        """The share of draws in which each strategy has the lowest objective."""
        objectives = np.stack([self.strategies[name].objective for name in self._competing])
        shares = self._shares_won(-objectives, self.average_policy.tolerance * np.abs(objectives))
        return dict(zip(self._competing, shares.tolist(), strict=True))

    def acceptability(self, willingness_to_pay: Any = None) -> Acceptability:
        """Net benefit is `willingness_to_pay * effect - cost`. The default prices span the ICERs."""
        prices = (
            self._prices() if willingness_to_pay is None else np.atleast_1d(willingness_to_pay).astype(float)
        )
        if not prices.size:
            raise InputError("give at least one price, or leave it out for a range that spans the ICERs.")
        cost, effect = (np.stack([self.strategies[name][k] for name in self._competing]) for k in (0, 1))
        shares, information = [], []
        for price in prices:
            benefit = price * effect - cost
            # As in the ranking at the best estimate, what the solver cannot tell apart is a tie.
            shares.append(self._shares_won(benefit, self.average_policy.tolerance * np.abs(cost)))
            information.append(max(0.0, benefit.max(axis=0).mean() - benefit.mean(axis=1).max()))
        probability = dict(zip(self._competing, np.transpose(shares), strict=True))
        return Acceptability(prices, probability, np.array(information))

    def feasible_share(self, of: Consequences) -> float:
        """The share of draws in which a policy meets every constraint, and makes nobody negative."""
        return float(np.mean(of.violation <= self.average_policy.tolerance))

    def __repr__(self) -> str:
        return f"Decision({', '.join(self.strategies)}; {self.draws} draws of {', '.join(self.sources)})"

    def to_dict(self) -> dict[str, Any]:
        def summary(of: Consequences) -> dict[str, Any]:
            spreads = {key: spread(getattr(of, key))._asdict() for key in _SUMMARISED}
            return {**spreads, "feasible_share": self.feasible_share(of)}

        curves, policy, best = self.acceptability(), self.average_policy, self.probability_best
        return {
            "draws": self.draws,
            "failed": self.failed,
            "sources": self.sources,
            "verified": self.verified,
            "strategies": {
                name: {**summary(each), "probability_best": best.get(name, 0.0)}
                for name, each in self.strategies.items()
            },
            "acceptability": {
                "willingness_to_pay": curves.willingness_to_pay.tolist(),
                "probability": {name: shares.tolist() for name, shares in curves.probability.items()},
                "value_of_information": curves.value_of_information.tolist(),
            },
            "average_policy": {
                "strategy": self.strategy,
                "policy_draws": self.policy_draws,
                "verified": policy.verified,
                **summary(self.average),
                "gain": self.gain._asdict(),
                "time": policy.time.tolist(),
                "controls": {name: values.tolist() for name, values in policy.controls.items()},
            },
        }

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each strategy in each draw."""
        import pandas as pd

        tables = {name: pd.DataFrame(each._asdict()) for name, each in self.strategies.items()}
        return pd.concat(tables, names=["strategy", "draw"]).reset_index()

    @property
    def _competing(self) -> list[str]:
        """Those that meet the constraints at the best estimate, with the fewest controls first."""
        ranked = (row.strategy for row in self.comparison.cost_effectiveness)
        names = [name for name in ranked if name in self.strategies] or [self.strategy]
        order = list(self.strategies)
        return sorted(names, key=lambda name: (len(self.comparison[name].active), order.index(name)))

    @staticmethod
    def _shares_won(scores: np.ndarray, noise: np.ndarray) -> np.ndarray:
        winners = np.argmax(scores + noise >= scores.max(axis=0), axis=0)
        return np.bincount(winners, minlength=len(scores)) / scores.shape[1]

    def _prices(self) -> np.ndarray:
        icers = [row.icer for row in self.comparison.cost_effectiveness if row.icer and 0 < row.icer < np.inf]
        return np.geomspace(min(icers, default=1.0) / 30, max(icers, default=1.0) * 30, 121)


def spread(values: np.ndarray) -> Index:
    """The mean, and the range that holds 95% of the draws."""
    return Index(float(np.mean(values)), *np.quantile(values, [0.025, 0.975]).tolist())
