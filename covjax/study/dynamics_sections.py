"""Reading `[flows]`, or `[equations]` in their place."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import NamedTuple

from covjax.core.errors import InputError, located, unknown
from covjax.core.literals import Constant
from covjax.model.expression import Expression
from covjax.model.formulation import evaluation_order
from covjax.model.stoichiometry import Balance, Formulas, Route, balance, pair_off
from covjax.model.strata import By, Strata
from covjax.model.syntax import Name, Number, Product
from covjax.study.new_infections import flows_of_equations, mark_infections
from covjax.study.schema import FlowTable, StudyFile, constant, parse_all


class Dynamics(NamedTuple):
    routes: tuple[Route, ...]
    formulas: Formulas  # the definitions and the rates
    equations: Balance
    reactions: dict[str, dict[str, Constant]]
    strata: Strata  # with those of the formulas


def read_dynamics(file: StudyFile, definitions: Formulas, known: Collection[str], strata: Strata) -> Dynamics:
    if file.equations:
        equations = parse_all("equations", {name: file.equations[name] for name in file.compartments}, known)
        given = parse_all("new_infections", file.new_infections, known)
        strata = _with_formulas(strata, definitions, {})
        for table, formulas in (("equations", equations), ("new_infections", given)):
            for name, formula in formulas.items():
                with located(f"{table}.{name}"):
                    _check_equation(formula, strata.of(name), strata)
        arrows, rates, new, moved = flows_of_equations(file, equations, given, definitions, known)
        routes, formulas = {arrow.name: Route(*arrow) for arrow in arrows}, {**definitions, **rates}
        strata = _with_formulas(strata, formulas, routes)
        return Dynamics(tuple(routes.values()), formulas, Balance(equations, new, moved), {}, strata)

    routes, formulas, reactions = {}, dict(definitions), dict[str, dict[str, Constant]]()
    for name, flow in file.flows.items():
        with located(f"flows.{name}.rate"):
            rate = Expression(flow.rate).check_names(known)
        with located(f"flows.{name}"):
            parts = _routes(name, flow, file, [*known, *formulas])
            for route, _ in parts:
                route.check(list(file.compartments), strata)
        formulas[name] = rate
        for route, count in parts:
            routes[route.name] = route
            if route.name != name:
                formulas[route.name] = Expression(Product(((1, Number(count)), (1, Name(name)))))
                reactions.setdefault(name, {})[route.name] = Constant(count)
    strata = _with_formulas(strata, formulas, routes)
    for name, route in routes.items():
        if route.along or route.between:
            formulas[name] = Expression(route.masked(formulas[name].tree))
    arrows = mark_infections(
        file, [route.pooled().arrows(Strata())[0] for route in routes.values()], formulas
    )
    marked = tuple(dataclasses.replace(routes[arrow.name], infection=arrow.infection) for arrow in arrows)
    return Dynamics(marked, formulas, balance(file.compartments, marked, strata), reactions, strata)


def _routes(name: str, flow: FlowTable, file: StudyFile, taken: Collection[str]) -> list[tuple[Route, float]]:
    """The flow itself, or those that make up a reaction, each with how many it moves."""
    if flow.change is None:
        return [(Route(name, flow.source, flow.target, flow.infection, flow.along, flow.between), 1.0)]
    if flow.source or flow.target or flow.along or flow.between:
        raise InputError("`change` says all that the flow does. Remove `from`, `to`, `along` and `between`.")
    for compartment in flow.change:
        if compartment not in file.compartments:
            raise unknown("compartment", compartment, file.compartments)
    pairs = pair_off({compartment: constant(count) for compartment, count in flow.change.items()})
    if not pairs:
        raise InputError("`change` changes nothing. Write it like { S = -1, I = 1 }.")
    found = []
    for source, target, count in pairs:
        part = f"{name}_{source}_to_{target}" if source and target else f"{name}_{source or target}"
        while part in taken:
            part += "_flow"
        is_new = flow.infection and target is not None and (target in file.infected or not file.infected)
        found.append((Route(name if (len(pairs), count) == (1, 1) else part, source, target, is_new), count))
    return found


def _with_formulas(strata: Strata, formulas: Formulas, routes: Mapping[str, Route]) -> Strata:
    """Add the strata that each formula's value has, and refuse those that do not fit together."""
    by = dict(strata.by)
    strata = Strata(strata.groups, by)
    with located("definitions"):
        order = evaluation_order(formulas)
    for name in order:
        with located(f"flows.{name}" if name in routes else f"definitions.{name}"):
            found = formulas[name].strata(strata)
            if found := routes[name].strata(found, strata) if name in routes else strata.ordered(found):
                by[name] = found
    return strata


def _check_equation(formula: Expression, by: By, strata: Strata) -> None:
    found = formula.strata(strata)
    if formula.names and set(found) != set(by):
        have, wanted = (", ".join(names) or "no stratum" for names in (found, by))
        raise InputError(f"the compartment is by {wanted}, but this is by {have}. Share it out, or use sum.")
