"""`analyze` for a model with many groups: what scales is done without matrices, and the rest is named."""

import dataclasses
import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.analysis import caveats, checks
from covjax.analysis.equilibria.balance import FOLLOW, NEWTON
from covjax.analysis.equilibria.bifurcation import Bifurcation
from covjax.analysis.equilibria.search import Equilibrium, endemic_equilibrium
from covjax.analysis.outbreak import UNFINISHED, follow_outbreak
from covjax.analysis.results import Analysis
from covjax.analysis.stability.evidence import Check, joined
from covjax.analysis.stability.well_posedness import WellPosedness
from covjax.analysis.system import System
from covjax.analysis.threshold import matrix_free
from covjax.analysis.threshold.disease_free import NEGLIGIBLE, find_disease_free
from covjax.analysis.threshold.first_guess import prior_immunity_notes
from covjax.analysis.threshold.groups import by_entry, split_by_group
from covjax.analysis.threshold.reproduction import r0_without_matrices
from covjax.core import limits
from covjax.core.compilation import kernel, to_numpy
from covjax.core.errors import InputError
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.structure import reachable

_LEFT_OUT = ["routes", "critical_values", "bifurcation", "global_stability", "well_posedness"]


class _LargeThreshold(NamedTuple):
    r0: Any
    indices: dict[str, Any]
    free: Any  # a DiseaseFree
    vectors: Any  # a matrix_free.Perron


class _Response(NamedTuple):
    """To some cases beside the disease-free state. All are over the infected compartments."""

    new: Any
    transitions: Any
    diagonal: Any
    change: Any  # by the equations themselves
    fed: Any  # the slope along a change in the uninfected


def analyze_large(
    model: Model,
    system: System,
    *,
    horizon: float | None,
    parameter: str | None,
    period: float | None,
    step: Callable[[str], None],
) -> Analysis:
    names, structure, held = dynamics.formulation(model), system.structure, system.model
    step("Finding R0")
    found: _LargeThreshold = to_numpy(_threshold(held, system.time))
    r0, state, left_out = float(found.r0), found.free.state, list(_LEFT_OUT)
    notes = caveats.time_notes(model, system, period=period)
    varies, parts, imports = bool(notes), dict[str, Any](), dict[str, float]()
    size = f"{len(structure.compartments):,} compartments and {len(structure.arrows):,} flows"
    notes.append(
        f"With its groups the model has {size}. Past {limits.DENSE_STATES} or {limits.DENSE_FLOWS:,}, these "
        f"are left out: {'the periodic R0, ' * (period is not None)}routes, the bifurcation, all but one "
        "critical value, global stability and well-posedness. Use fewer groups to see them."
    )
    left_out += ["periodic"] * (period is not None)

    def respond(cases: np.ndarray) -> _Response:
        return to_numpy(_response(held, system.time, state, np.asarray(cases, dtype=float)))

    failures = [] if math.isfinite(r0) else [_why_no_r0(found)]
    r0_holds = not failures
    if r0_holds:
        idle, vectors = respond(0 * found.vectors.right), found.vectors
        fills = idle.change > NEGLIGIBLE * (state.max() or 1.0)
        imports = dict(itertools.compress(zip(structure.infected, idle.change.tolist(), strict=True), fills))
        notes += caveats.describe_imports(imports) + prior_immunity_notes(model)
        step("Checking R0")
        failures = _check(system, found, respond, bool(imports))
        r0_holds = not failures
        failures += _check_indices(system, found)
        parts = {
            "disease_free": system.named(state),
            "sensitivity": by_entry(
                names.strata, {x: found.indices[x] for x in model.parameters if x in found.indices}
            ),
            "groups": split_by_group(
                names,
                value=vectors.left,
                cases=np.maximum(respond(vectors.right).new, 0.0),
                secondary=vectors.secondary,
                entered=respond(np.ones_like(vectors.right)).new > 1e-100,
            ),
            **_critical(system, found, parameter),
        }
        step("Seeking equilibria")
        stable = r0 < 1 if r0_holds and abs(r0 - 1) > 1e-9 else None
        equilibria = [Equilibrium("disease-free", system.named(state), stable, np.zeros(0, complex), 0, None)]
        equilibria = equilibria if found.free.steady else []
        if not (found.free.steady or imports):
            notes.append("R0 is taken at a state that is not at rest, so no equilibria are given.")
        elif _is_replenished(model):
            endemic, note = _endemic(system, state, r0 > 1 or bool(imports))
            equilibria, notes = [*equilibria, *endemic], [*notes, note]
            left_out += ["endemic"] * (not endemic)
        parts["equilibria"] = [dataclasses.replace(x, stable=None) if varies else x for x in equilibria]
        if horizon is not None:
            step("Following the outbreak")
            outbreak = parts["outbreak"] = follow_outbreak(model, horizon)
            failures += outbreak.failed_checks if outbreak else [UNFINISHED]
    return Analysis(
        r0=r0,
        time=system.time,
        rates_vary=varies,
        r0_verified=r0_holds,
        imports=imports,
        new_infections=[route.name for route in names.routes if route.infection],
        values=system.all_values,
        well_posedness=WellPosedness(Check("undecided", "Signs were not tested at this size."), [], [], []),
        infected=list(structure.infected),
        not_people=list(structure.not_people),
        strata=names.strata,
        outbreak_probability_note="The model is too large for it. Use `covjax stochastic`.",
        left_out=left_out,
        notes=notes,
        failures=failures,
        **parts,
    )


def _why_no_r0(found: _LargeThreshold) -> str:
    if not found.free.converged:
        return caveats.NO_DISEASE_FREE
    if not found.vectors.ends:
        return (
            "R0 is undefined: infection does not end in some group even with no new infections, or a rate "
            "has no derivative there. Give each infected compartment a way out, mark every flow that "
            "transmits, and look for an empty group. With imports, keep the susceptibles as a compartment."
        )
    return (
        "R0 was not found: a rate of infection is negative, or the search for the eigenvalue did not settle."
    )


def _check(
    system: System, found: _LargeThreshold, respond: Callable[..., _Response], imports: bool
) -> list[str]:
    r0, cases = float(found.r0), found.vectors.right / found.vectors.right.sum()
    linear = respond(cases)

    def balanced(x: np.ndarray) -> np.ndarray:
        response = respond(x)
        return response.new / r0 - response.transitions

    failures = checks.r0_against_growth(r0, balanced, linear.diagonal)
    if found.free.steady and np.any(linear.fed != 0):
        names = joined(itertools.compress(system.structure.infected, linear.fed != 0))
        failures.append(
            f"Infection in {names} also arises from a compartment that is not in `infected`. List it."
        )
    # Too few cases can be lost to rounding, and too many meet saturation.
    counts = np.array([1e-30, 1e-12, 1e-9]) * (found.free.state.sum() or 1.0)
    gaps = (
        np.abs(respond(count * cases).change / count - linear.new + linear.transitions) for count in counts
    )
    if not imports and not any(
        gap.sum() <= 1e-4 * (linear.new + linear.diagonal * cases).sum() for gap in gaps
    ):
        failures.append(
            "With very few cases, the rates are not in proportion to their number, so R0 is not this model's "
            "threshold. Make each rate fall smoothly to zero, as min(limit, rate * I) does."
        )
    return failures


def _check_indices(system: System, found: _LargeThreshold) -> list[str]:
    """Against a central difference, in which each parameter moves by a share of its own."""
    model, random = system.model, np.random.default_rng(0)
    shares = {name: random.uniform(0.5, 1) for name in found.indices}
    terms = np.array([share * found.indices[name].sum() for name, share in shares.items()])

    def moved(step: float) -> float:
        changes = {name: np.asarray(model[name]) * (1 + step * share) for name, share in shares.items()}
        return float(_threshold(model.replace(changes), system.time).r0)

    if not found.r0 > 0:
        return []
    slope = (moved(1e-4) - moved(-1e-4)) / (2e-4 * found.r0)
    if np.isfinite(terms.sum()) and not abs(slope - terms.sum()) > 1e-4 * (1 + np.abs(terms).sum()):
        return []
    return ["The indices of R0 were not found, or disagree with finite differences: do not use them."]


def _critical(system: System, found: _LargeThreshold, parameter: str | None) -> dict[str, Any]:
    """By Newton's method in the logarithms, for the given parameter or one to which R0 is proportional."""
    reason = "The direction of the bifurcation is left out at this size."
    if parameter is None:
        # Lowering a rate or a share keeps it valid, where raising it may not.
        linear = (x for x in system.names if x in found.indices and abs(found.indices[x] - 1) < 1e-6)
        if (name := next(linear, None) if found.r0 > 1 else None) is None:
            return {"bifurcation": Bifurcation(reason=reason)}
    name = parameter or str(name)
    whole, labels = system.structure.strata.split(name)
    value = system[name]
    for _ in range(20 if whole in found.indices else 0):
        now = to_numpy(_threshold(system.model.replace({name: value}), system.time))
        if abs(now.r0 - 1) < 1e-10:
            return {
                "bifurcation": Bifurcation(None, name, value, reason=reason),
                "critical_values": {name: value},
            }
        index = now.indices[whole][system.structure.strata.mask(whole, labels)].sum()
        if not (now.r0 > 0 and abs(index) > 1e-12):
            break
        value *= math.exp(np.clip(-math.log(now.r0) / index, -3, 3))
    if parameter is None:
        return {"bifurcation": Bifurcation(reason=reason)}
    raise InputError(
        f"no value of {name!r} was found that brings R0 from {found.r0:.4g} to 1. Choose another."
    )


def _is_replenished(model: Model) -> bool:
    """False if no one enters the model and no one can be infected twice, so that infection must end."""
    arrows, links = dynamics.formulation(model).pooled().structure.arrows, defaultdict(list)
    for arrow in arrows:
        links[str(arrow.source)].append(str(arrow.target))
    return any(
        not arrow.source or (arrow.infection and arrow.source in reachable([str(arrow.target)], links))
        for arrow in arrows
    ) or not any(arrow.infection for arrow in arrows)


def _endemic(system: System, free: np.ndarray, expected: bool) -> tuple[list[Equilibrium], str]:
    if not expected:
        return [], "At this size no endemic equilibrium is sought with R0 below 1, though one can exist."
    if free.size > limits.ENDEMIC_STATES or len(system.structure.arrows) > limits.DENSE_FLOWS:
        return [], (
            f"Endemic equilibria are sought for up to {limits.ENDEMIC_STATES:,} compartments and "
            f"{limits.DENSE_FLOWS:,} flows. Simulate over a long horizon to see where infection settles."
        )
    # That of `system.free` would need the dense F and V.
    system.constraints = system.constraints_at(free)
    everywhere = np.ones(free.size, dtype=bool)
    for share, length in ((0.01, NEWTON), (0.3, FOLLOW)):
        guess = (1 - share) * free + share * (free.mean() or 1.0)
        if (state := system.seek(guess, everywhere, length, system.constraints)) is not None:
            note = "At this size the search ends with the first endemic equilibrium. There may be others."
            return [endemic_equilibrium(system, state, [])], note
    return [], "No endemic equilibrium was found, but at this size the search has only two starts."


@kernel
def _threshold(model: Model, time: Any) -> _LargeThreshold:
    def r0(values: dict[str, Array]) -> tuple[Array, Any]:
        moved = model.replace(values)
        free = find_disease_free(moved, time)
        value, vectors = r0_without_matrices(moved, time, free)
        return value, (free, vectors)

    values = {name: value for name, value in model.parameters.items() if eqx.is_inexact_array(value)}
    (value, others), slopes = jax.value_and_grad(r0, has_aux=True)(values)
    return _LargeThreshold(value, {name: values[name] * slopes[name] / value for name in values}, *others)


@kernel
def _response(model: Model, time: Any, state: Any, cases: Any) -> _Response:
    def change(state: Array) -> Array:
        return matrix_free.infected_part(model, dynamics.derivative(model, time, state))

    beside = functools.partial(matrix_free.with_cases, model)
    linear = matrix_free.linearisation(model, time, state)
    others = beside(jnp.sqrt(jnp.arange(2.0, state.size + 2)), 0 * cases)
    fed = jax.jvp(change, (state,), (others,))[1]
    return _Response(
        linear.new(cases), linear.transitions(cases), linear.diagonal, change(beside(state, cases)), fed
    )
