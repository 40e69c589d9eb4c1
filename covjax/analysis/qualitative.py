"""`analyze`: the qualitative analysis of a paper, for any model."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from covjax.analysis import caveats, checks
from covjax.analysis.equilibria.bifurcation import (
    Bifurcation,
    Bounds,
    bifurcation_at,
    by_preference,
    critical_value,
)
from covjax.analysis.equilibria.search import (
    disease_free_equilibrium,
    endemic_equilibrium,
    endemic_states,
)
from covjax.analysis.large import analyze_large
from covjax.analysis.outbreak import UNFINISHED, follow_outbreak, long_run
from covjax.analysis.results import Analysis
from covjax.analysis.stability import global_stability
from covjax.analysis.stability.evidence import Check
from covjax.analysis.stability.region import Region, find_region
from covjax.analysis.stability.well_posedness import check_well_posedness
from covjax.analysis.symbolic.description import Untranslatable
from covjax.analysis.symbolic.process import Worker, check_time_limit
from covjax.analysis.symbolic.translation import control_bounds, describe
from covjax.analysis.system import System
from covjax.analysis.threshold.branching import outbreak_probability
from covjax.analysis.threshold.first_guess import prior_immunity_notes
from covjax.analysis.threshold.groups import by_entry, groups_of
from covjax.analysis.threshold.matrix_free import is_large
from covjax.analysis.threshold.periodic import NoPeriodicR0, Periodic, periodic_threshold
from covjax.analysis.threshold.reproduction import r0_with_indices, require_new_infections
from covjax.analysis.threshold.routes import split_by_route
from covjax.analysis.threshold.variation import sample_times
from covjax.core.devices import beside
from covjax.core.errors import InputError
from covjax.core.user_code import follows_edits
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.placement import on_suitable_device
from covjax.simulation.trajectory import check_horizon, check_period, simulate

if TYPE_CHECKING:
    from covjax.control.problem import Problem

_MAX_CRITICAL = 40
_NO_ENDEMIC = (
    "An endemic branch begins at R0 = 1, but no equilibrium was found on it. Infection may grow without "
    "bound, or the search missed one, as it does where a compartment's only flow is a net rate. Split such a "
    "flow into a gain and a loss."
)


@follows_edits
@on_suitable_device
def analyze(
    model: Model,
    *,
    horizon: float | None = None,
    problem: "Problem | None" = None,
    parameter: str | None = None,
    time: float = 0.0,
    period: float | None = None,
    seed: int = 0,
    time_limit: float = 15.0,
    progress: Callable[[str], None] | None = None,
) -> Analysis:
    """Well-posedness, R0 with its routes and indices, equilibria, their stability, and the bifurcation.

    Args:
        model: Such as `study.model`.
        horizon: With one, the outbreak is followed to this time.
        problem: With one, the controls are checked within their bounds.
        parameter: The bifurcation parameter. The default is a transmission rate.
        time: Rates that vary are held at this time, for all but the periodic R0 and the outbreak.
        period: The rates repeat after this long. Gives `periodic_r0`, by which stability is then judged.
        time_limit: Symbolic checks that outlast this many seconds are left to sampling.
        seed: For the states that are sampled.
        progress: Called with a few words as each step starts.

    Returns:
        An `Analysis`, which is not `verified` if a check failed.

    Raises:
        InputError: If the model has no new infections, or no value of `parameter` brings R0 to 1.

    Examples:
        >>> model = covjax.load("seir").model
        >>> result = covjax.analyze(model)
        >>> round(result.r0, 2), result.endemic[0].stable, result.verified
        (2.81, True, True)
    """
    system, bounds = System.of(model, time, also=parameter), control_bounds(problem)
    require_new_infections(model)
    horizon = None if horizon is None else check_horizon(horizon)
    period = None if period is None else check_period(period)
    strata = system.structure.strata
    bounds = {name: ends for name, ends in bounds.items() if not strata.of(name.partition("[")[0])}
    for name in [*bounds, *([] if parameter is None else [parameter])]:
        system.slot(name)
    step, random = progress or (lambda message: None), np.random.default_rng(seed)
    if is_large(model):
        return analyze_large(model, system, horizon=horizon, parameter=parameter, period=period, step=step)
    with Worker(check_time_limit(time_limit)) as worker, beside() as pool:
        step("Finding R0")
        no_r0, notes = caveats.why_no_r0(system), caveats.time_notes(model, system, period=period)
        varies = bool(notes)
        # The longest compilation by far, and nothing else waits for it.
        outbreak = None if horizon is None or no_r0 else pool.submit(follow_outbreak, model, horizon)
        at_any_time = system.over(sample_times(model)) if varies else system
        notes += [*caveats.import_notes(system), *caveats.people_from_nowhere(system)]
        notes += [] if no_r0 else caveats.choice_notes(model, system) + prior_immunity_notes(model)
        notes += [] if no_r0 or varies else caveats.start_notes(system)
        region = find_region(at_any_time, random)
        try:
            worker.start("proofs", describe(model, system, problem), _claims(system, region))
        except Untranslatable as error:
            notes += [] if strata else [f"Nothing was checked symbolically, because {error}."]
        parts = {} if no_r0 else _numbers(model, system, region, bounds, parameter, random)
        equilibria = parts.get("equilibria", [])
        failures = [] if no_r0 else checks.of_r0(system)
        r0_holds, periodic = not failures, None
        failures += checks.eigenvalues_against_hurwitz(equilibria)
        if period is not None:
            step("Finding the periodic R0")
            try:
                periodic = periodic_threshold(model, system, period, horizon or 0.0)
            except NoPeriodicR0 as error:
                failures.append(str(error))
        if no_r0 and periodic:
            notes.append(f"With the rates held at t = {time:g}: {no_r0}")
        elif no_r0:
            failures.insert(0, no_r0)
        if r0_holds and not no_r0:
            chance = outbreak_probability(model, system, varies)
            parts["outbreak_probability"], parts["outbreak_probability_note"] = chance
        if outbreak:
            step("Following the outbreak")
            parts["outbreak"] = outbreak.result()
            if parts["outbreak"] is None:
                failures.append(UNFINISHED)
            else:
                failures += parts["outbreak"].failed_checks
        step("Testing stability")
        run = functools.partial(long_run, model, system)
        if not varies and any(one.kind == "endemic" for one in equilibria):
            parts["endemic_stability"] = global_stability.endemic_stability(
                system, region, equilibria, run, random
            )
        shown, interruption = worker.finish()
    if interruption:
        notes.append(f"Some checks rest on sampling alone, because {interruption}.")
    if varies:
        # The algebra took the totals' bounds at one time only.
        shown = {key: value for key, value in shown.items() if key[0] != "invariant"}
        stable = {"disease-free": periodic.stable if periodic and r0_holds and not periodic.imports else None}
        parts["equilibria"] = [dataclasses.replace(one, stable=stable.get(one.kind)) for one in equilibria]
    if verdict := _without_tests(system, varies, periodic, r0_holds):
        parts["disease_free_stability"] = global_stability.not_tested(verdict)
    elif equilibria:
        stability = global_stability.disease_free_stability(system, region, equilibria, shown, run, random)
        parts["disease_free_stability"] = stability
    if not (no_r0 or system.free.steady or system.imports):
        notes.append(_not_at_rest(system))
    if not no_r0 and system.free.r0 > 1 and parts["bifurcation"].direction and len(equilibria) == 1:
        notes.append(_NO_ENDEMIC)
    posedness = check_well_posedness(at_any_time, region, bounds, shown, random)
    if no_r0 and horizon is not None and not posedness.non_negative.holds:
        failures += simulate(model, horizon=horizon).warnings
    if posedness.non_negative.holds and (outbreak := parts.get("outbreak")) and outbreak.failed_checks:
        posedness = dataclasses.replace(posedness, non_negative=Check("refuted", outbreak.failed_checks[0]))
    return Analysis(
        r0=float(system.free.r0),
        time=system.time,
        rates_vary=varies,
        periodic=periodic,
        r0_verified=r0_holds and not (no_r0 and not periodic),
        imports=system.imports,
        new_infections=[route.name for route in dynamics.formulation(model).routes if route.infection],
        values=system.all_values,
        well_posedness=posedness,
        infected=list(system.structure.infected),
        not_people=list(system.structure.not_people),
        strata=strata or None,
        notes=notes,
        failures=failures,
        **parts,
    )


def _without_tests(system: System, varies: bool, periodic: Periodic | None, r0_holds: bool) -> Check | None:
    """The verdict on global stability where the tests for constant rates do not apply."""
    if not r0_holds:
        return Check("undecided", "R0 failed a check, so nothing is concluded from it.")
    if system.imports or (periodic and periodic.imports):
        return Check("refuted", "No disease-free state exists while infections are imported.")
    if not varies:
        return None
    if periodic is None:
        return Check("undecided", "The rates vary, so R0 at one time does not settle the fate of infection.")
    if periodic.stable is False:
        return Check("refuted", "The disease-free cycle is unstable: the periodic R0 is above 1.")
    local = "locally stable, as the periodic R0 is below 1" if periodic.stable else "at its threshold"
    return Check("undecided", f"The disease-free cycle is {local}. Large outbreaks were not tested.")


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
    strongest = sorted(movers, key=lambda name: -abs(indices.get(name, math.inf)))[:_MAX_CRITICAL]
    if parameter is None:
        parameter = next((name for name in ranked[:_MAX_CRITICAL] if critical(name) is not None), None)
    elif critical(parameter) is None:
        able = [name for name in strongest if critical(name) is not None]
        advice = f"Choose from {', '.join(able)}." if able else "No other parameter can either."
        raise InputError(f"no value of {parameter!r} brings R0 from {float(free.r0):.4g} to 1. {advice}")
    if parameter is None:
        bifurcation = Bifurcation(reason="No single parameter can bring R0 to 1.")
    else:
        bifurcation = bifurcation_at(system, parameter, critical(parameter))  # type: ignore[arg-type]
    equilibria = [disease_free_equilibrium(system)] if free.steady else []
    if free.steady or system.imports:
        endemic = endemic_states(system, system.constraints, random)
        equilibria += [endemic_equilibrium(system, x, parameters) for x in endemic]
    return {
        "disease_free": system.named(free.state),
        "sensitivity": {**indices, **_indices_of_arrays(model, system)},
        "groups": groups_of(dynamics.formulation(model), system) if system.structure.strata else None,
        "routes": split_by_route(system),
        "critical_values": {name: critical(name) for name in movers if name in strongest},
        "equilibria": equilibria,
        "bifurcation": bifurcation,
    }


def _indices_of_arrays(model: Model, system: System) -> dict[str, float]:
    names = [name for name, value in model.parameters.items() if eqx.is_inexact_array(value) and value.ndim]
    indices = r0_with_indices(system.model, system.time)[1] if names else {}
    return by_entry(system.structure.strata, {name: indices[name] for name in names})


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
