"""Incremental cost-effectiveness ratios, with dominance and extended dominance."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from covjax.core.errors import InputError, unknown
from covjax.core.result import Result

if TYPE_CHECKING:
    import pandas as pd


class Ranked(NamedTuple):
    """`icer` is the extra cost for each extra unit of effect over the efficient strategy before it."""

    strategy: str
    cost: float
    effect: float
    icer: float | None
    status: str  # "efficient", "dominated" or "extended-dominated"


@dataclasses.dataclass(frozen=True)
class Ranking(Result):
    """Strategies from the cheapest up. Iterate over it, or pick a row by its name.

    Examples:
        >>> ranking = covjax.rank_by_cost_effectiveness({"A": (100, 10), "B": (300, 20), "C": (400, 15)})
        >>> list(ranking.efficient)
        ['A', 'B']
    """

    rows: tuple[Ranked, ...]

    def __iter__(self) -> Iterator[Ranked]:
        return iter(self.rows)

    def __getitem__(self, strategy: str) -> Ranked:
        rows = {row.strategy: row for row in self.rows}
        if strategy not in rows:
            raise unknown("strategy", strategy, rows)
        return rows[strategy]

    @property
    def efficient(self) -> list[str]:
        return [row.strategy for row in self.rows if row.status == "efficient"]

    def to_dict(self) -> dict[str, Any]:
        return {"cost_effectiveness": [row._asdict() for row in self.rows]}

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.rows, columns=list(Ranked._fields)).set_index("strategy")


def rank_by_cost_effectiveness(strategies: Mapping[str, tuple[float, float]]) -> Ranking:
    """Rank strategies by their incremental cost-effectiveness ratios (ICERs).

    Args:
        strategies: The cost and the effect of each, by name. Of two that are equal, the first given wins.

    Returns:
        The strategies from the cheapest up, with those that are dominated marked.

    Raises:
        InputError: If a cost or an effect is not a finite number.

    Examples:
        >>> ranking = covjax.rank_by_cost_effectiveness({"A": (100, 10), "B": (300, 20), "C": (400, 15)})
        >>> ranking["B"].icer
        20.0
    """
    for name, pair in strategies.items():
        if len(pair) != 2 or not all(map(math.isfinite, pair)):
            raise InputError(f"strategy {name!r} needs a finite (cost, effect), not {pair}.")

    def ratio(cheaper: str, dearer: str) -> float:
        (cost, effect), (more_cost, more_effect) = strategies[cheaper], strategies[dearer]
        return (more_cost - cost) / (more_effect - effect)

    order = sorted(strategies, key=lambda name: (strategies[name][0], -strategies[name][1]))
    status, frontier = dict.fromkeys(order, "dominated"), list[str]()
    for name in order:
        if frontier and strategies[name][1] <= strategies[frontier[-1]][1]:
            continue
        # A mix of its two neighbours would buy more effect for the same cost.
        while len(frontier) > 1 and ratio(frontier[-2], frontier[-1]) > ratio(frontier[-1], name):
            status[frontier.pop()] = "extended-dominated"
        frontier.append(name)
        status[name] = "efficient"
    icers = {dearer: ratio(cheaper, dearer) for cheaper, dearer in itertools.pairwise(frontier)}
    return Ranking(tuple(Ranked(name, *strategies[name], icers.get(name), status[name]) for name in order))
