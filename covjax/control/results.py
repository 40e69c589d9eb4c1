"""What a policy leads to, and the evidence that it is optimal."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from covjax.control.arcs import Switch
from covjax.control.merit import Schedule
from covjax.control.mesh import Mesh
from covjax.core.errors import unknown
from covjax.core.result import Result

if TYPE_CHECKING:
    import pandas as pd


class Plan(NamedTuple):
    """A control in the solvers' own terms."""

    active: np.ndarray
    mesh: Mesh
    levels: Schedule


class ConstraintReport(NamedTuple):
    """`violation` is relative to the bound, and 0 where the constraint holds."""

    text: str
    kind: str  # "limit" or "budget"
    violation: float
    time: float | None  # at which a limit is nearest to its bound, or furthest past it
    spent: float | None  # of a budget
    shadow_price: float | None  # the fall in the objective for one more unit of the bound


class StartReport(NamedTuple):
    """Where one start of the sweep ended."""

    name: str
    objective: float
    converged: bool


class ConstantPolicy(NamedTuple):
    """The best policy found that never changes."""

    controls: dict[str, float]
    objective: float


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PolicyRun(Result):
    """A policy and its consequences, integrated with diffrax. `run["I"]` picks a state or a control.

    Controls are constant on short intervals. `time` holds the start of each and the instant before its
    end, so that straight lines between the rows give the policy exactly. With draws, the totals and
    states have a leading axis. `outcome` is the total of what the effect is measured in.
    """

    objective: Any
    burden: Any
    cost: Any
    terminal: Any
    infections: Any
    outcome: Any
    violation: Any
    time: np.ndarray
    controls: dict[str, np.ndarray]
    states: dict[str, np.ndarray]
    _plan: Plan

    def __getitem__(self, name: str) -> np.ndarray:
        columns = {**self.states, **self.controls}
        if name not in columns:
            raise unknown("compartment or control", name, columns)
        return columns[name]

    def __repr__(self) -> str:
        return f"PolicyRun(objective={np.mean(self.objective):.7g})"

    def to_dict(self) -> dict[str, Any]:
        totals = ("objective", "burden", "cost", "terminal", "infections", "violation")
        return {
            **{name: np.asarray(getattr(self, name)).tolist() for name in totals},
            "time": self.time.tolist(),
            "controls": _lists(self.controls),
            "states": _lists(self.states),
        }

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each time; with draws, their mean."""
        import pandas as pd

        columns = {name: np.atleast_2d(values).mean(axis=0) for name, values in self._columns().items()}
        return pd.DataFrame(columns, index=pd.Index(self.time, name="t"))

    def _columns(self) -> dict[str, np.ndarray]:
        return {**self.controls, **self.states}


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Optimum(PolicyRun):
    """The best policy that the sweep found, which may be a local optimum. With draws, totals are means.

    `verified` says that the sweep, direct optimisation and a fresh integration agree to `tolerance`, and
    that the constraints hold as closely. `warnings` says what is wrong otherwise.
    """

    active: tuple[str, ...]
    verified: bool
    converged: bool
    feasible: bool
    tolerance: float
    sweep_objective: float
    direct_objective: float
    residual: float
    adjoints: dict[str, np.ndarray]
    history: dict[str, np.ndarray]
    starts: tuple[StartReport, ...]
    constraints: tuple[ConstraintReport, ...]
    switches: dict[str, tuple[Switch, ...]]
    best_constant: ConstantPolicy | None
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        status = "verified" if self.verified else "NOT verified" if self.feasible else "breaks a constraint"
        return f"Optimum({', '.join(self.active) or 'no controls'}: objective {self.objective:.7g}, {status})"

    def to_dict(self) -> dict[str, Any]:
        plain = (
            "verified",
            "converged",
            "feasible",
            "tolerance",
            "sweep_objective",
            "direct_objective",
            "residual",
        )
        return {
            "active": list(self.active),
            **{name: getattr(self, name) for name in plain},
            "warnings": list(self.warnings),
            "starts": [start._asdict() for start in self.starts],
            "constraints": [constraint._asdict() for constraint in self.constraints],
            "switches": {name: [each._asdict() for each in found] for name, found in self.switches.items()},
            "best_constant": self.best_constant._asdict() if self.best_constant else None,
            **super().to_dict(),
            "adjoints": _lists(self.adjoints),
            "history": _lists(self.history),
        }

    def _columns(self) -> dict[str, np.ndarray]:
        return {**super()._columns(), **{f"adjoint:{name}": values for name, values in self.adjoints.items()}}


def _lists(columns: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return {name: values.tolist() for name, values in columns.items()}
