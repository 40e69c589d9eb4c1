"""`continue_equilibria`: every branch of equilibria as one parameter varies."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.analysis import caveats
from covjax.analysis.equilibria.arclength import SPAN, ArclengthStep, Curve, ParameterAxis, distance
from covjax.analysis.equilibria.branches import (
    BifurcationPoint,
    Branch,
    as_branch,
    as_points,
    disease_free_samples,
    endemic_samples,
)
from covjax.analysis.equilibria.search import endemic_states
from covjax.analysis.system import System
from covjax.analysis.threshold.first_guess import prior_immunity_notes
from covjax.analysis.threshold.matrix_free import require_dense
from covjax.analysis.threshold.reproduction import require_new_infections
from covjax.core.errors import InputError
from covjax.core.result import Result
from covjax.core.user_code import follows_edits
from covjax.model.base import Model
from covjax.model.placement import on_suitable_device

if TYPE_CHECKING:
    import pandas as pd

_SEARCHES = 9


@dataclass(frozen=True, kw_only=True, repr=False)
class Continuation(Result):
    """The branches, the disease-free one first, and their bifurcation points by rising value.

    `current` is the parameter's value in the model. If a branch was lost, `converged` is false.
    If `rates_vary`, all is of the model with its rates held at `time`.

    Examples:
        >>> model = covjax.load("seir").model
        >>> covjax.continue_equilibria(model, "beta", 0.001, 0.02).converged
        True
    """

    parameter: str
    lower: float
    upper: float
    current: float
    time: float
    branches: list[Branch]
    points: list[BifurcationPoint]
    infected: list[str]
    not_people: list[str]
    converged: bool
    rates_vary: bool
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        def listed(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: listed(item) for name, item in value.items()}
            return value.tolist() if isinstance(value, np.ndarray) else value

        branches = [listed(vars(branch)) for branch in self.branches]
        return {**vars(self), "branches": branches, "points": [asdict(point) for point in self.points]}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each equilibrium. A compartment's column is named `state:NAME`."""
        import pandas as pd

        return pd.DataFrame(self.columns())

    def columns(self) -> dict[str, list[Any]]:
        """The table of `to_pandas`, as lists."""
        table: dict[str, list[Any]] = {}
        for index, branch in enumerate(self.branches):
            size = len(branch.value)
            states = {f"state:{name}": values for name, values in branch.state.items()}
            parts = {
                "branch": [index] * size,
                "kind": [branch.kind] * size,
                "value": branch.value,
                "r0": branch.r0,
            }
            for heading, values in {**parts, "stable": branch.stable, **states}.items():
                table.setdefault(heading, []).extend(np.asarray(values).tolist())
        return table

    def __repr__(self) -> str:
        points = ", ".join(f"{point.kind} at {point.value:.6g}" for point in self.points)
        return f"Continuation({self.parameter}: {len(self.branches)} branches; {points or 'no bifurcation'})"


@follows_edits
@on_suitable_device
def continue_equilibria(
    model: Model,
    parameter: str,
    lower: float,
    upper: float,
    *,
    time: float = 0.0,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Continuation:
    """Follow the equilibria as a parameter varies, by pseudo-arclength continuation.

    Args:
        model: Such as `study.model`.
        parameter: The parameter or control to vary.
        lower: Its lowest value.
        upper: Its highest.
        time: Rates that vary are held at this time.
        seed: For the starts from which branches are sought.
        progress: Called with a few words as each step starts.

    Returns:
        The branches, with their transcritical, fold and Hopf points.

    Raises:
        InputError: For an unknown name or an empty range.

    Examples:
        >>> model = covjax.load("seir").model
        >>> diagram = covjax.continue_equilibria(model, "beta", 0.001, 0.02)
        >>> [(point.kind, round(point.value, 5)) for point in diagram.points]
        [('transcritical', 0.00509)]
    """
    system = System.of(model, time, also=parameter)
    require_new_infections(model)
    require_dense(model, "a bifurcation diagram")
    current = system[parameter]
    if not -math.inf < lower < upper < math.inf:
        raise InputError(
            f"the range of {parameter} is {lower:g} to {upper:g}. Give finite ends, the lower first."
        )
    axis, step = ParameterAxis(parameter, float(lower), float(upper)), progress or (lambda message: None)
    step("Following the disease-free branch")
    free = disease_free_samples(system, axis)
    if not free:
        middle = system.replace({parameter: axis.value(SPAN / 2)})
        cause = "the disease-free state is not an equilibrium in this range."
        if middle.imports:
            cause = "infections are imported, so there is no disease-free branch. Set the imports to 0."
        raise InputError(caveats.why_no_r0(middle) or cause)
    step("Following the endemic branches")
    thresholds = [sample for sample in free if sample.kind == "transcritical"]
    beside = [sample.place + side for sample in thresholds for side in (0.02, -0.02)]
    # Conserved totals are found inside the range: at an end, a rate of zero may add one.
    inside = system.replace({parameter: axis.value(free[len(free) // 2].place)})
    # Off the round values, at which a model's bifurcations tend to lie.
    searched = np.linspace(0, SPAN, _SEARCHES + 2)[1:-1] + SPAN * np.sqrt(2) / 1000
    places = [*searched, 1e-3, SPAN - 1e-3, *beside]
    traced, converged = _trace_all(inside, axis, places, np.random.default_rng(seed))
    endemic = [endemic_samples(curve, steps, thresholds) for curve, steps in traced]
    held = caveats.time_notes(model, system, varied=parameter)
    notes = held + prior_immunity_notes(model)
    if (
        free[0].place > 1e-9
        or free[-1].place < SPAN - 1e-9
        or np.diff([one.place for one in free]).max() > 0.3
    ):
        notes.append("Part of the range has no disease-free equilibrium, or no R0, and is left out.")
    return Continuation(
        parameter=parameter,
        lower=axis.lower,
        upper=axis.upper,
        current=current,
        time=system.time,
        branches=[
            as_branch("disease-free", free, system, axis),
            *(as_branch("endemic", samples, system, axis) for samples in endemic),
        ],
        points=as_points([*free, *(sample for samples in endemic for sample in samples)], system, axis),
        infected=list(system.structure.infected),
        not_people=list(system.structure.not_people),
        converged=converged,
        rates_vary=bool(held),
        notes=notes,
    )


def _trace_all(
    system: System, axis: ParameterAxis, places: list[float], random: np.random.Generator
) -> tuple[list[tuple[Curve, list[ArclengthStep]]], bool]:
    """Search for equilibria at each place, and follow any that lies on no branch so far."""
    traced: list[tuple[Curve, list[ArclengthStep]]] = []
    converged = True
    for place in (place for place in places if 0 < place < SPAN):
        moved = system.replace({axis.name: axis.value(place)})
        if not (moved.free.steady and np.isfinite(moved.free.r0)):
            continue
        for state in endemic_states(moved, system.constraints._replace(anchor=moved.free.state), random, 18):
            present = state > 0
            seed = np.append(np.log(state[present]), place)
            alike = (steps for curve, steps in traced if np.array_equal(curve.present, present))
            if all(distance(seed, steps) > 0.03 for steps in alike):
                curve = Curve(system, axis, system.constraints, present)
                steps, finished = curve.through(seed)
                converged &= finished
                traced += [(curve, steps)] * bool(steps)
    return traced, converged
