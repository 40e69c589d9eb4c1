"""A study file's new infections: as it gives them, or else inferred."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from covjax.core.errors import located
from covjax.model import infections, inference
from covjax.model.expression import Expression
from covjax.model.formulation import evaluation_order
from covjax.model.structure import Arrow, Structure
from covjax.model.syntax import Sum
from covjax.study.schema import StudyFile

Formulas = dict[str, Expression]


def flows_of_equations(
    file: StudyFile, equations: Formulas, new: Formulas, definitions: Formulas, known: Collection[str]
) -> tuple[tuple[Arrow, ...], Formulas, Formulas, Formulas]:
    """The arrows and their rates; and by compartment, the new infections and the rest of its equation."""
    varying = _depending_on({*file.compartments, "infections"}, definitions)
    arrows, rates = inference.infer_flows(
        equations, varying=varying, infection_targets=new, infected=file.infected or new, taken=known
    )
    if not new:
        arrows, new = mark_infections(file, arrows, {**definitions, **rates}), {}
        for name in file.infected:
            if terms := [rates[a.name].tree for a in arrows if a.infection and a.target == name]:
                new[name] = Expression(Sum(tuple((1, term) for term in terms)) if terms[1:] else terms[0])
    moved = {name: inference.difference(equations[name], new[name], varying) for name in new}
    return arrows, rates, new, moved


def mark_infections(
    file: StudyFile, arrows: Sequence[Arrow], formulas: Mapping[str, Expression]
) -> tuple[Arrow, ...]:
    """The arrows with new infections marked, unless some are already. `formulas` has their rates."""
    if not file.infected or any(arrow.infection for arrow in arrows):
        return tuple(arrows)
    formulas = {name: formula.pooled() for name, formula in formulas.items()}
    driven, order = _depending_on(set(file.infected), formulas), evaluation_order(formulas)
    # Every parameter counts, even one that is zero today, and no two cancel.
    used = sorted({name for formula in formulas.values() for name in formula.names})
    generic = dict(zip(used, np.random.default_rng(0).uniform(0.2, 0.3, len(used)), strict=True))

    def probe(time: float, states: np.ndarray) -> np.ndarray:
        values = {**generic, **dict(zip(file.compartments, states.T, strict=True)), "t": np.float64(time)}
        for name in order:
            values[name] = formulas[name](values, np)
        return np.stack([np.broadcast_to(values[arrow.name], len(states)) for arrow in arrows], axis=1)

    structure = Structure(
        tuple(file.compartments), tuple(file.infected), tuple(file.not_people), tuple(arrows), ()
    )
    return infections.mark_infections(structure, probe, driven) if arrows else ()


def _depending_on(names: set[str], formulas: Mapping[str, Expression]) -> set[str]:
    found = set(names)
    with located("definitions"):
        for name in evaluation_order(formulas):
            if found.intersection(formulas[name].names):
                found.add(name)
    return found
