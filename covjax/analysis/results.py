"""What `analyze` returns."""

import dataclasses
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from covjax.analysis.equilibria.bifurcation import Bifurcation
from covjax.analysis.equilibria.search import (
    Equilibrium,
)
from covjax.analysis.outbreak import Outbreak
from covjax.analysis.stability.global_stability import DiseaseFreeStability, EndemicStability
from covjax.analysis.stability.well_posedness import WellPosedness
from covjax.analysis.threshold.groups import Groups
from covjax.analysis.threshold.periodic import Periodic
from covjax.analysis.threshold.routes import TransmissionRoute
from covjax.core.result import Result
from covjax.model.strata import Strata

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True, repr=False)
class Analysis(Result):
    """What `analyze` found. If R0 could not be found it is NaN, and `failures` says why.

    `equilibria` has the disease-free one first, then endemic ones by falling infection. `critical_values`
    has the value of each parameter or control that alone brings R0 to 1, or None. `values` are
    those used: if `rates_vary`, their values at `time`.

    `new_infections` names the flows that R0 counts. `imports` has the rate at which infections enter each
    compartment when no one is infected; with any, there is no disease-free equilibrium. `r0_verified` is
    false if R0 is missing, or the leading eigenvalue contradicts it.

    With `strata`, `groups` says which drive transmission, and `sensitivity` has each entry of an array, as
    `C[0-4,5-9]`, after their sum, `C`. `left_out` names the parts for which the model is too large.

    `outbreak_probability` is the chance that the cases at the start lead to a major outbreak. Its note says
    why it is None, or what it leaves out.

    Examples:
        >>> model = covjax.load("seir").model
        >>> round(covjax.analyze(model).sensitivity["beta"], 6)
        1.0
    """

    r0: float
    time: float
    rates_vary: bool
    values: dict[str, float]
    well_posedness: WellPosedness
    r0_verified: bool
    periodic: Periodic | None = None
    imports: dict[str, float] = field(default_factory=dict)
    new_infections: list[str] = field(default_factory=list)
    disease_free: dict[str, float] = field(default_factory=dict)
    sensitivity: dict[str, float] = field(default_factory=dict)
    routes: list[TransmissionRoute] = field(default_factory=list)
    critical_values: dict[str, float | None] = field(default_factory=dict)
    equilibria: list[Equilibrium] = field(default_factory=list)
    bifurcation: Bifurcation = field(default_factory=Bifurcation)
    disease_free_stability: DiseaseFreeStability | None = None
    endemic_stability: EndemicStability | None = None
    outbreak: Outbreak | None = None
    outbreak_probability: float | None = None
    outbreak_probability_note: str = ""
    infected: list[str] = field(default_factory=list)
    not_people: list[str] = field(default_factory=list)
    strata: Strata | None = None
    groups: Groups | None = None
    left_out: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    @property
    def endemic(self) -> list[Equilibrium]:
        return [equilibrium for equilibrium in self.equilibria if equilibrium.kind == "endemic"]

    @property
    def periodic_r0(self) -> float | None:
        return self.periodic.r0 if self.periodic else None

    @property
    def verified(self) -> bool:
        return not self.failures

    @property
    def warnings(self) -> list[str]:
        return [*self.failures, *self.notes]

    def to_dict(self) -> dict[str, Any]:
        fields = {name: _plain(value) for name, value in vars(self).items()}
        return {"verified": self.verified, "periodic_r0": self.periodic_r0, **fields}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each parameter: its value, its index and the value that brings R0 to 1."""
        import pandas as pd

        names = list(self.sensitivity)
        columns: dict[str, Any] = {
            "value": self.values,
            "sensitivity": self.sensitivity,
            "critical_value": self.critical_values,
        }
        rows = {heading: [column.get(name) for name in names] for heading, column in columns.items()}
        return pd.DataFrame(rows, index=pd.Index(names, name="parameter"), dtype=float)

    def __repr__(self) -> str:
        periodic = f", periodic_r0={self.periodic.r0:.6g}" if self.periodic else ""
        status = "" if self.verified else ", NOT verified"
        return f"Analysis(r0={self.r0:.6g}{periodic}, {len(self.endemic)} endemic equilibria{status})"


def _plain(value: Any) -> Any:
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.asdict(value)
    return [_plain(item) for item in value] if isinstance(value, list) else value
