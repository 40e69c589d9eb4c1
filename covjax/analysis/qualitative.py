"""`analyze`: the qualitative analysis of a paper, for any model."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from covjax.analysis import caveats, global_stability
from covjax.analysis.bifurcation import Bifurcation, Bounds, bifurcation_at, by_preference, critical_value
from covjax.analysis.equilibria import (
    Equilibrium,
    disease_free_equilibrium,
    endemic_equilibrium,
    endemic_states,
)
from covjax.analysis.global_stability import DiseaseFreeStability, EndemicStability
from covjax.analysis.outbreak import Outbreak, follow_outbreak, long_run
from covjax.analysis.region import Region, find_region
from covjax.analysis.reproduction import sensitivity_indices
from covjax.analysis.routes import Route, split_by_route
from covjax.analysis.symbolic.description import Untranslatable
from covjax.analysis.symbolic.process import Worker, check_time_limit
from covjax.analysis.symbolic.translation import control_bounds, describe
from covjax.analysis.system import System
from covjax.analysis.well_posedness import WellPosedness, check_well_posedness
from covjax.core.errors import InputError
from covjax.core.result import Result
from covjax.model.base import Model
from covjax.simulation.trajectory import check_horizon

if TYPE_CHECKING:
    import pandas as pd

    from covjax.control.problem import Problem

_MOST_CRITICAL = 40


@dataclass(frozen=True, kw_only=True, repr=False)
class Analysis(Result):
    """What `analyze` found. If R0 could not be found it is NaN, and `failures` says why.

    `equilibria` has the disease-free one first, then endemic ones by falling infection. `critical_values`
    has the value of each parameter or control that alone brings R0 to 1, or None. `values` are
    those used: if `rates_vary`, their values at `time`.
    """

    r0: float
    time: float
    rates_vary: bool
    values: dict[str, float]
    well_posedness: WellPosedness
    disease_free: dict[str, float] = field(default_factory=dict)
    sensitivity: dict[str, float] = field(default_factory=dict)
    routes: list[Route] = field(default_factory=list)
    critical_values: dict[str, float | None] = field(default_factory=dict)
    equilibria: list[Equilibrium] = field(default_factory=list)
    bifurcation: Bifurcation = field(default_factory=Bifurcation)
    disease_free_stability: DiseaseFreeStability | None = None
    endemic_stability: EndemicStability | None = None
    outbreak: Outbreak | None = None
    infected: list[str] = field(default_factory=list)
    not_people: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    @property
    def endemic(self) -> list[Equilibrium]:
        return [equilibrium for equilibrium in self.equilibria if equilibrium.kind == "endemic"]

    def to_dict(self) -> dict[str, Any]:
        return {name: _plain(value) for name, value in vars(self).items()}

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
        return f"Analysis(r0={self.r0:.6g}, {len(self.endemic)} endemic equilibria)"


def analyze(
    model: Model,
    *,
    horizon: float | None = None,
    problem: "Problem | None" = None,
    parameter: str | None = None,
    time: float = 0.0,
    seed: int = 0,
    time_limit: float = 15.0,
    progress: Callable[[str], None] | None = None,
) -> Analysis:
    """Well-posedness, R0 with its routes and indices, equilibria, their stability, and the bifurcation.

    With a `horizon` it also follows the outbreak, and with a `problem` it checks the controls within their
    bounds. `parameter` is the bifurcation parameter. Rates that vary are held at `time`. Symbolic checks
    that outlast `time_limit` seconds are left to sampling.
    """
    system, bounds = System.of(model, time), control_bounds(problem)
    system.structure.require_infection()
    horizon = None if horizon is None else check_horizon(horizon)
    for name in [*bounds, *([] if parameter is None else [parameter])]:
        system.slot(name)
    step, random = progress or (lambda message: None), np.random.default_rng(seed)
    with Worker(check_time_limit(time_limit)) as worker:
        step("Finding R0")
        failure, notes = caveats.why_no_r0(system), caveats.time_notes(model, system)
        notes += caveats.people_from_nowhere(system)
        region = find_region(system, random)
        try:
            worker.start("proofs", describe(model, system, problem), _claims(system, region))
        except Untranslatable as error:
            notes.append(f"Nothing was checked symbolically, because {error}.")
        parts = {} if failure else _numbers(model, system, region, bounds, parameter, random)
        if horizon is not None and not failure:
            step("Following the outbreak")
            parts["outbreak"] = follow_outbreak(model, horizon)
            if parts["outbreak"] is None:
                failure = (
                    "The simulation did not reach the horizon, so there is no peak or total. Try `simulate`."
                )
        step("Testing stability")
        run = None if caveats.uses_time(system) else functools.partial(long_run, model, system)
        equilibria = parts.get("equilibria", [])
        if len(equilibria) > 1:
            parts["endemic_stability"] = global_stability.endemic_stability(
                system, region, equilibria, run, random
            )
        shown, interruption = worker.finish()
    if interruption:
        notes.append(f"Some checks rest on sampling alone, because {interruption}.")
    if equilibria:
        stability = global_stability.disease_free_stability(system, region, equilibria, shown, run, random)
        parts["disease_free_stability"] = stability
    elif math.isfinite(system.free.r0):
        notes.append(_not_at_rest(system))
    return Analysis(
        r0=float(system.free.r0),
        time=system.time,
        rates_vary=bool(caveats.time_notes(model, system)),
        values=dict(zip(system.names, system.values.tolist(), strict=True)),
        well_posedness=check_well_posedness(system, region, bounds, shown, random),
        infected=list(system.structure.infected),
        not_people=list(system.structure.not_people),
        notes=notes,
        failures=[*filter(None, [failure]), *_disagreements(equilibria)],
        **parts,
    )


def _numbers(
    model: Model, system: System, region: Region, bounds: Bounds, parameter: str | None, random: Any
) -> dict[str, Any]:
    free = system.free
    parameters = [name for name in model.parameters if name in system.names]
    with np.errstate(all="ignore"):
        indices = {
            name: float(system[name] * system.threshold(name).r0_slope / free.r0) + 0.0 for name in parameters
        }
    states = region.sample(random, 256)
    critical = functools.cache(lambda name: critical_value(system, name, bounds, states))
    # A parameter at zero has index zero, yet may move R0.
    movers = [name for name in system.names if abs(system.threshold(name).r0_slope) > 0]
    ranked = by_preference(system, {name: indices.get(name, 0.0) for name in movers})
    ranked.sort(key=lambda name: name not in indices)
    strongest = sorted(movers, key=lambda name: -abs(indices.get(name, math.inf)))[:_MOST_CRITICAL]
    if parameter is None:
        parameter = next((name for name in ranked[:_MOST_CRITICAL] if critical(name) is not None), None)
    elif critical(parameter) is None:
        able = [name for name in strongest if critical(name) is not None]
        advice = f"Choose from {', '.join(able)}." if able else "No other parameter can either."
        raise InputError(f"no value of {parameter!r} brings R0 from {float(free.r0):.4g} to 1. {advice}")
    if parameter is None:
        bifurcation = Bifurcation(reason="No single parameter can bring R0 to 1.")
    else:
        bifurcation = bifurcation_at(system, parameter, critical(parameter))  # type: ignore[arg-type]
    equilibria = []
    if free.steady:
        endemic = endemic_states(system, system.constraints, random)
        equilibria = [
            disease_free_equilibrium(system),
            *(endemic_equilibrium(system, x, parameters) for x in endemic),
        ]
    return {
        "disease_free": system.named(free.state),
        "sensitivity": {**indices, **_indices_of_arrays(model, system)},
        "routes": split_by_route(system),
        "critical_values": {name: critical(name) for name in movers if name in strongest},
        "equilibria": equilibria,
        "bifurcation": bifurcation,
    }


def _indices_of_arrays(model: Model, system: System) -> dict[str, float]:
    """An index for each entry of a Python model's array, named like `contacts[0, 1]`."""
    names = [name for name, value in model.parameters.items() if eqx.is_inexact_array(value) and value.ndim]
    indices = sensitivity_indices(model.at(system.time)) if names else {}
    entries = ((name, *entry) for name in names for entry in np.ndenumerate(np.asarray(indices[name])))
    return {f"{name}{list(place)}": float(index) for name, place, index in entries}


def _claims(system: System, region: Region) -> dict[str, Any]:
    def names(mask: np.ndarray) -> list[str]:
        return list(itertools.compress(system.structure.compartments, mask))

    groups = [(names(group.members), group.bound, group.conserved) for group in region.groups]
    return {"groups": groups, "susceptible": names(global_stability.susceptible(system))}


def _not_at_rest(system: System) -> str:
    if system.free.state[system.constraints.acting].sum() < 1e-20 * system.start.sum():
        return (
            "The population dies out even without infection, so R0 is that of an empty one. "
            "Add births, or give the state to use in [disease_free]."
        )
    change = system.rates(system.free.state[None]).derivatives[0]
    name = system.structure.compartments[int(np.argmax(np.abs(change)))]
    return f"R0 is taken at a state where {name} still changes, so no equilibria are given."


def _disagreements(equilibria: list[Equilibrium]) -> list[str]:
    """Where a second method contradicts the eigenvalues."""
    return [
        f"The eigenvalues and the Routh-Hurwitz conditions disagree on the {one.kind} state, so its "
        "stability is not verified."
        for one in equilibria
        if one.routh_hurwitz and one.stable is not None and one.routh_hurwitz.satisfied != one.stable
    ]


def _plain(value: Any) -> Any:
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.asdict(value)
    return [_plain(item) for item in value] if isinstance(value, list) else value
