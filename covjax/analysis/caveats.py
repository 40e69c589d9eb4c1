"""What a user must be told beside R0: the time that it stands at, or why there is none."""

from collections.abc import Mapping

import numpy as np

from covjax.analysis.stability.evidence import joined
from covjax.analysis.system import System
from covjax.analysis.threshold.routes import flows_make_up_f
from covjax.analysis.threshold.schedule import lasting_events
from covjax.analysis.threshold.variation import uses_time, varying_parameters
from covjax.model.base import Model
from covjax.model.file_model import FileModel

NO_DISEASE_FREE = (
    "There is no disease-free state: without infection the population does not settle, as when "
    "births outrun deaths. Give the state to use in [disease_free] (in Python, disease_free())."
)


def time_notes(
    model: Model, system: System, varied: str | None = None, period: float | None = None
) -> list[str]:
    notes = []
    if varying := [name for name in varying_parameters(model) if name != varied]:
        held = joined(f"{name} = {system[name]:.4g}" for name in varying)
        notes.append(f"What varies over time is held at its value at t = {system.time:g}: {held}.")
    if uses_time(model, system):
        notes.append(
            f"Some rates depend on t. R0 and the equilibria are those of the rates at t = {system.time:g}, "
            "which need not be the threshold of the changing model."
            + " If the rates repeat, give `period` for that threshold."
            * (period is None)
        )
    if events := lasting_events(model):
        notes.append(
            f"R0 and the equilibria leave out the event{'s' * (len(events) > 1)} {joined(events)}, so "
            "they need not be those of the whole model."
            + " If the events repeat, give `period` for its threshold."
            * (period is None)
        )
    return notes


def import_notes(system: System) -> list[str]:
    return describe_imports(system.imports)


def describe_imports(imports: Mapping[str, float]) -> list[str]:
    rates = joined(f"{name} at the rate {rate:.4g}" for name, rate in imports.items())
    return [
        f"Infections are imported: with no one infected, they enter {rates}. So no disease-free state "
        "exists. R0 is that of local transmission, at the state that the population would have without them."
    ] * bool(rates)


def choice_notes(model: Model, system: System) -> list[str]:
    """Which flows count as new infections, where another choice would give another R0."""
    structure = system.structure
    slopes = system.jacobians(system.free.state).flows[:, system.infected]
    entering = [
        arrow
        for arrow, slope in zip(structure.arrows, slopes, strict=True)
        if arrow.target in structure.infected
        and (arrow.infection or (not arrow.source and np.any(slope > 0)))
    ]
    # A pathogen that is listed as such is shed, and that is no open choice.
    if all(a.source or (not a.infection and a.target in structure.not_people) for a in entering):
        return []
    formulas = model.formulation.formulas if isinstance(model, FileModel) else {}

    def named(infection: bool) -> str:
        names = [arrow.name for arrow in entering if arrow.infection == infection]
        return joined(f"{name} ({formulas[name].text[:80]})" if name in formulas else name for name in names)

    if not flows_make_up_f(system):
        return []
    others = f", and not {named(False)}" if named(False) else ""
    return [
        f"R0 counts as new infections {named(True)}{others}. Another "
        "choice, in [new_infections] or with `infection = true`, may change R0 but not its side of 1."
    ]


def start_notes(system: System) -> list[str]:
    """Where R0 is below 1 only once the population has moved on from its start, as by vaccination."""
    infected = system.infected
    if not system.free.r0 < 1:
        return []
    slopes = system.jacobians(np.where(infected, 0.0, system.start)).derivatives[np.ix_(infected, infected)]
    grows = np.all(np.isfinite(slopes)) and np.linalg.eigvals(slopes).real.max() > 1e-9 * np.abs(slopes).max()
    return [
        "R0 is below 1 at the disease-free state that the population tends to. From the start values a few "
        "cases still grow, so an outbreak can come first. For R0 at the start, give those values in "
        "[disease_free]."
    ] * bool(grows)


def people_from_nowhere(system: System) -> list[str]:
    """Inflows that only infection drives: most often a term that is missing from another equation."""
    structure = system.structure
    everyone = system.start + 0.1 * (system.start.sum() or 1.0)
    healthy = everyone * ~np.isin(structure.compartments, structure.infected)
    with_infection, without = system.rates(np.stack([everyone, healthy])).flows
    found = (
        (name.partition("[")[0], str(target).partition("[")[0])
        for (name, source, target, infection), rate, idle in zip(
            structure.arrows, with_infection, without, strict=True
        )
        if not (source or infection or target in structure.not_people) and rate > 0 and idle == 0
    )
    return [
        f"The flow {name} adds people to {target} from no compartment, and only while there is infection. "
        f"Unless these are births, a term is missing or has the wrong sign; or list {target} in `not_people`."
        for name, target in dict.fromkeys(found)
    ]


def why_no_r0(system: System) -> str | None:
    """What to tell the user if R0 is not a number."""
    free = system.free
    if np.isfinite(free.r0):
        return None
    if not free.converged:
        return NO_DISEASE_FREE
    if not (np.all(np.isfinite(free.F)) and np.all(np.isfinite(free.V))):
        state = joined(f"{name} = {value:.4g}" for name, value in system.named(free.state).items())
        return (
            f"R0 is undefined, because a rate has no derivative at the disease-free state ({state}). "
            "If the population dies out, give the state to use in [disease_free]."
        )
    slowest, rounding = np.linalg.eigvals(free.V).real.min(), 1e-14 * np.abs(free.V).max()
    if slowest < -rounding:
        return (
            "R0 is undefined, because infection grows even without the flows that count as new infections. "
            "Give every term that transmits in [new_infections], or mark its flow with `infection = true`."
        )
    if slowest <= rounding:
        return (
            "R0 is infinite or undefined, because infection never ends in some infected compartment. "
            "Give it a way out, take it off the `infected` list, or say in [new_infections] what is new."
        )
    return "R0 is undefined, because a rate of infection or of progress is negative. Check the parameters."
