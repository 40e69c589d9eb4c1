"""What a user must be told beside R0: the time that it stands at, or why there is none."""

import numpy as np

from covjax.analysis.evidence import joined
from covjax.analysis.system import System
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.knots import Knots

_LATER = (0.37, 3.1, 17.3, 61.7, 233.9, 1e5 + 0.7)


def uses_time(system: System) -> bool:
    """Whether `t` itself changes a rate."""
    state = (system.start + 0.1 * (system.start.sum() or 1.0))[None]
    now = system.rates(state).derivatives
    others = (system.replace(time=time).rates(state).derivatives for time in (0.0, *_LATER))
    return not all(np.array_equal(now, other, equal_nan=True) for other in others)


def time_notes(model: Model, system: System, varied: str | None = None) -> list[str]:
    inputs = dynamics.inputs(model)
    varying = [name for name, value in inputs.items() if isinstance(value, Knots) and name != varied]
    notes = []
    if varying:
        held = joined(f"{name} = {system[name]:.4g}" for name in varying)
        notes.append(f"What varies over time is held at its value at t = {system.time:g}: {held}.")
    if uses_time(system):
        notes.append(
            f"Some rates depend on t. R0 and the equilibria are those of the rates at t = {system.time:g}, "
            "which need not be the threshold of the changing model."
        )
    return notes


def people_from_nowhere(system: System) -> list[str]:
    """Inflows that only infection drives: most often a term that is missing from another equation."""
    structure = system.structure
    everyone = system.start + 0.1 * (system.start.sum() or 1.0)
    healthy = everyone * ~np.isin(structure.compartments, structure.infected)
    with_infection, without = system.rates(np.stack([everyone, healthy])).flows
    return [
        f"The flow {name} adds people to {target} from no compartment, and only while there is infection. "
        f"Unless these are births, a term is missing or has the wrong sign; or list {target} in `not_people`."
        for (name, source, target, _), rate, idle in zip(
            structure.arrows, with_infection, without, strict=True
        )
        if source is None and target not in structure.not_people and rate > 0 and idle == 0
    ]


def why_no_r0(system: System) -> str | None:
    """What to tell the user if R0 is not a number."""
    free = system.free
    if np.isfinite(free.r0):
        return None
    if not free.converged:
        return (
            "There is no disease-free state: without infection the population does not settle, as when "
            "births outrun deaths. Give the state to use in [disease_free] (in Python, disease_free())."
        )
    if not (np.all(np.isfinite(free.F)) and np.all(np.isfinite(free.V))):
        state = joined(f"{name} = {value:.4g}" for name, value in system.named(free.state).items())
        return (
            f"R0 is undefined, because a rate has no derivative at the disease-free state ({state}). "
            "If the population dies out, give the state to use in [disease_free]."
        )
    if np.linalg.eigvals(free.V).real.min() <= 1e-14 * np.abs(free.V).max():
        return (
            "R0 is infinite or undefined, because infection never ends in some infected compartment. "
            "Give it a way out, or take it off the `infected` list."
        )
    return "R0 is undefined, because a rate of infection or of progress is negative. Check the parameters."
