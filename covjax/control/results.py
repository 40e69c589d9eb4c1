"""What a policy leads to, and the evidence that it is optimal."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from covjax.control import groups
from covjax.control.replay import ControlPath
from covjax.control.task import Rule
from covjax.control.verification.arcs import Switch
from covjax.core.errors import unknown
from covjax.core.result import Result

if TYPE_CHECKING:
    import pandas as pd


class ConstraintReport(NamedTuple):
    """`violation` is relative to the bound, and 0 where the constraint holds."""

    text: str
    kind: str  # "limit", "budget" or "end condition"
    violation: float
    time: float | None  # at which a limit is nearest to its bound, or furthest past it
    spent: float | None  # of a budget
    shadow_price: float | None  # the fall in the objective for one more unit of the bound


class StartReport(NamedTuple):
    """Where one start of the main method was left. One that fell far behind stays on a coarse mesh."""

    name: str
    objective: float
    converged: bool


class ConstantPolicy(NamedTuple):
    """The best policy found that never changes."""

    controls: dict[str, float]
    objective: float


class ContinuousPolicy(NamedTuple):
    """The best policy found if `every` is dropped. The direct method has not checked it."""

    objective: float
    loss: float  # what the stepwise optimum's objective is above it
    converged: bool


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PolicyRun(Result):
    """A policy and its consequences, integrated with diffrax. `run["I"]` picks a state or a control.

    Controls are constant on short intervals. `time` holds the start of each and the instant before its
    end, so that straight lines between the rows give the policy exactly. With draws, the totals and
    states have a leading axis. `outcome` is the total of what the effect is measured in. A policy is
    `feasible` if it keeps to the bounds, meets the constraints and makes nobody negative; `warnings` says
    where it does not.

    Examples:
        >>> problem = covjax.load("seir").problem
        >>> run = covjax.evaluate_policy(problem, {})
        >>> round(run.objective), run.feasible
        (10051, True)
    """

    objective: Any
    burden: Any
    cost: Any
    terminal: Any
    infections: Any
    outcome: Any
    violation: Any
    feasible: Any
    end_time: float
    warnings: tuple[str, ...]
    time: np.ndarray
    controls: dict[str, np.ndarray]
    states: dict[str, np.ndarray]
    _plan: ControlPath
    _rule: Rule
    _stepwise: tuple[str, ...]  # the planned controls that have `every`
    _is_sound: bool  # whether the integration finished, with nobody negative
    _caps: dict[str, float]  # the limits that hold one compartment to a fixed number

    def __getitem__(self, name: str) -> np.ndarray:
        columns = groups.with_totals({**self.states, **self.controls})
        if name not in columns:
            raise unknown("compartment or control", name, columns)
        return columns[name]

    def __repr__(self) -> str:
        note = "" if np.all(self.feasible) else ", NOT feasible"
        return f"PolicyRun(objective={np.mean(self.objective):.7g}{note})"

    def to_dict(self) -> dict[str, Any]:
        totals = (
            "objective",
            "burden",
            "cost",
            "terminal",
            "infections",
            "violation",
            "feasible",
            "end_time",
        )
        return {
            **{name: np.asarray(getattr(self, name)).tolist() for name in totals},
            "warnings": list(self.warnings),
            "time": self.time.tolist(),
            "controls": _lists(groups.with_totals(self.controls)),
            "states": _lists(groups.with_totals(self.states)),
        }

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each time; with draws, their mean."""
        import pandas as pd

        columns = {name: np.atleast_2d(values).mean(axis=0) for name, values in self._columns().items()}
        return pd.DataFrame(columns, index=pd.Index(self.time, name="t"))

    @property
    def _names(self) -> list[str]:
        """The controls and parameters that it sets."""
        planned = (name for name, active in zip(self.controls, self._plan.active, strict=True) if active)
        ruled = ([x for x in self.controls if groups.whole(x) == name] or [name] for name, _ in self._rule)
        return [*planned, *itertools.chain.from_iterable(ruled)]

    def _columns(self) -> dict[str, np.ndarray]:
        return groups.with_totals({**self.controls, **self.states})


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Optimum(PolicyRun):
    """The best policy found, which may be a local optimum. With draws, totals are means.

    `verified` says that the main `method` converged; that it, the direct method and a fresh integration
    agree to `tolerance`; that the policy is feasible; and that none of `probes` finite changes did better.
    `warnings` says what is wrong otherwise. `restarted` names the method, "sweep" or "direct", that started
    again from the other's answer, if one did. `optima` counts the distinct local optima seen.

    Examples:
        >>> problem = covjax.load("seir").problem
        >>> best = covjax.optimal_control(problem, controls=["u1", "u2"])
        >>> best.method, best.active
        ('sweep', ('u1', 'u2'))
    """

    active: tuple[str, ...]
    verified: bool
    converged: bool
    tolerance: float
    method: str  # "sweep", or "newton" for its second-order form
    sweep_objective: float
    direct_objective: float
    residual: float
    restarted: str | None
    optima: int
    probes: int
    adjoints: dict[str, np.ndarray]
    history: dict[str, np.ndarray]
    starts: tuple[StartReport, ...]
    constraints: tuple[ConstraintReport, ...]
    switches: dict[str, tuple[Switch, ...]]
    best_constant: ConstantPolicy | None
    _relax: Callable[[float], ContinuousPolicy] | None

    @functools.cached_property
    def continuous(self) -> ContinuousPolicy | None:
        """What `every` costs, if a control has it. This takes a second solve, made when first asked for."""
        return self._relax(self.objective) if self._relax and self.feasible else None

    def __repr__(self) -> str:
        status = "verified" if self.verified else "NOT verified" if self.feasible else "NOT feasible"
        return f"Optimum({', '.join(self.active) or 'no controls'}: objective {self.objective:.7g}, {status})"

    def to_dict(self) -> dict[str, Any]:
        plain = (
            "verified",
            "converged",
            "method",
            "tolerance",
            "sweep_objective",
            "direct_objective",
            "residual",
            "restarted",
            "optima",
            "probes",
        )
        return {
            "active": list(self.active),
            **{name: getattr(self, name) for name in plain},
            "starts": [start._asdict() for start in self.starts],
            "constraints": [constraint._asdict() for constraint in self.constraints],
            "switches": {name: [each._asdict() for each in found] for name, found in self.switches.items()},
            "best_constant": self.best_constant._asdict() if self.best_constant else None,
            "continuous": self.continuous._asdict() if self.continuous else None,
            **super().to_dict(),
            "adjoints": _lists(self.adjoints),
            "history": _lists(self.history),
        }

    def _columns(self) -> dict[str, np.ndarray]:
        return {**super()._columns(), **{f"adjoint:{name}": values for name, values in self.adjoints.items()}}


def _lists(columns: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return {name: values.tolist() for name, values in columns.items()}
