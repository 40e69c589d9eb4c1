"""Building a model from a study file's tables."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from covjax.core import limits
from covjax.core.errors import InputError, located, unknown
from covjax.model import syntax
from covjax.model.expression import Expression
from covjax.model.formulation import FileModel, Formulation, evaluation_order
from covjax.model.knots import as_float
from covjax.model.structure import Arrow, Structure
from covjax.model.syntax import Name, Number, Sum
from covjax.study.checks import check_start
from covjax.study.infected import infer_infected
from covjax.study.new_infections import flows_of_equations, mark_infections
from covjax.study.schema import StudyFile


def constant(text: str) -> float:
    """The value of a number or of arithmetic on numbers."""
    expression = Expression(text)
    if expression.names:
        raise InputError(
            f"{text[:80]!r} depends on the name {expression.names[0]!r}, but a constant is needed here. "
            "Give a number; what depends on other names belongs in [definitions]."
        )
    return float(expression({}, np))


def build_model(file: StudyFile) -> FileModel:
    known = _check_names(file)
    _check_tables(file)
    definitions = _parse("definitions", file.definitions, known)
    starts = _parse("compartments", file.compartments, known)
    if file.equations:
        arrows, rates, derivatives, new, moved = _from_equations(file, definitions, known)
    else:
        arrows, rates, derivatives, new, moved = _from_flows(file, definitions, known)
    everything = {
        **definitions,
        **rates,
        "infections": _total([(1, formula.tree) for formula in new.values()]),
    }
    with located("definitions"):
        formulas = {name: everything[name] for name in evaluation_order(everything)}
    structure = Structure(
        tuple(starts), tuple(file.infected), tuple(file.not_people), arrows, tuple(definitions)
    )
    formulation = Formulation(
        structure=structure,
        parameters=tuple(file.parameters),
        controls=tuple(name for name in file.controls if name not in file.parameters),
        formulas=formulas,
        derivatives=derivatives,
        new_infections=new,
        transitions=moved,
        start_formulas={name: formula for name, formula in starts.items() if formula.names},
        disease_free=_parse("disease_free", file.disease_free, known),
    )
    inputs = _inputs(file)
    if not file.infected:
        # Every parameter counts here, even one that is zero today.
        if infected := infer_infected(formulation, dict.fromkeys(inputs, 0.3)):
            return build_model(file.model_copy(update={"infected": list(infected)}))
    elif missing := [name for name in infer_infected(formulation, inputs) if name not in file.infected]:
        raise InputError(
            f"infected: {missing[0]} lies on the path of infection, so R0 needs it. Add it here."
        )
    numbers = {
        name: as_float(formula({}, np)) for name, formula in sorted(starts.items()) if not formula.names
    }
    model = FileModel(
        {name: as_float(inputs[name]) for name in sorted(inputs)}, formulation, start_values=numbers
    )
    check_start(model)
    return model


def _inputs(file: StudyFile) -> dict[str, float]:
    inputs = {}
    for name, text in file.parameters.items():
        with located(f"parameters.{name}"):
            inputs[name] = constant(text)
    for name, control in file.controls.items():
        with located(f"controls.{name}.baseline"):
            if name not in inputs:
                inputs[name] = constant(control.baseline or "0")
            elif control.baseline is not None:
                raise InputError(f"the parameter {name} already gives the baseline. Remove one of the two.")
    return inputs


def _check_names(file: StudyFile) -> dict[str, str]:
    """The table that each usable name comes from."""
    if not 0 < len(file.compartments) <= limits.COMPARTMENTS:
        raise InputError(
            f"compartments: there are {len(file.compartments):,}. Give 1 to {limits.COMPARTMENTS:,}."
        )
    known: dict[str, str] = {}
    for table in ("compartments", "parameters", "definitions", "flows", "controls"):
        for name in getattr(file, table):
            with located(f"{table}.{name[:80]}"):
                if not syntax.NAME.fullmatch(name) or len(name) > 100:
                    raise InputError(
                        "a name has up to 100 letters, digits and _, with no digit first. Rename it."
                    )
                if name in syntax.RESERVED:
                    raise InputError(f"{name!r} is reserved. Choose another name.")
                if name in known and (known[name], table) != ("parameters", "controls"):
                    raise InputError(f"this name is already used in [{known[name]}]. Rename one of the two.")
            known[name] = table
    return {**known, "t": "", "infections": ""}


def _check_tables(file: StudyFile) -> None:
    if bool(file.flows) == bool(file.equations):
        cause = "both are given" if file.flows else "neither is given"
        raise InputError(f"the dynamics go in either [flows] or [equations], but {cause}.")
    if file.flows and file.new_infections:
        raise InputError(
            "new_infections: this goes with [equations]. In [flows], mark with infection = true."
        )
    for name in file.equations:
        if printed := re.fullmatch(r"d ?(\w+) ?/ ?dt|(\w+)'", name):
            raise InputError(
                f"equations.{name}: name the compartment alone, as in {printed[1] or printed[2]} = ..."
            )
    for key in ("infected", "not_people", "equations", "new_infections", "disease_free"):
        names = list(getattr(file, key))
        with located(key):
            _check_compartments(names, file.compartments)
            if len(set(names)) < len(names):
                raise InputError("a compartment is listed twice. Remove one.")
    for name in file.new_infections if file.infected else ():
        if name not in file.infected:
            raise InputError(f"new_infections.{name}: {name} is not listed in `infected`. Add it there.")
    for name in file.compartments if file.equations else ():
        if name not in file.equations:
            raise InputError(f'equations: {name} has no equation. Add one, even if it is {name} = "0".')


def _check_compartments(names: Collection[str | None], compartments: Collection[str]) -> None:
    for name in names:
        if name is not None and name not in compartments:
            raise unknown("compartment", name, compartments)


def _parse(table: str, texts: Mapping[str, str], known: Collection[str]) -> dict[str, Expression]:
    parsed = {}
    for name, text in texts.items():
        with located(f"{table}.{name}"):
            parsed[name] = Expression(text).check_names(known)
    return parsed


Formulas = dict[str, Expression]
# The arrows, their rates, and by compartment the derivatives, new infections and transitions.
Dynamics = tuple[tuple[Arrow, ...], Formulas, Formulas, Formulas, Formulas]


def _from_flows(file: StudyFile, definitions: Formulas, known: Collection[str]) -> Dynamics:
    rates, arrows = {}, []
    for name, flow in file.flows.items():
        with located(f"flows.{name}"):
            _check_compartments((flow.source, flow.target), file.compartments)
            if flow.source == flow.target or (flow.infection and not flow.target):
                raise InputError("give `from`, `to` or both, and make them differ. An infection needs `to`.")
        with located(f"flows.{name}.rate"):
            rates[name] = Expression(flow.rate).check_names(known)
        arrows.append(Arrow(name, flow.source, flow.target, flow.infection))
    arrows = list(mark_infections(file, arrows, {**definitions, **rates}))
    terms: dict[str | None, list[tuple[int, Arrow]]] = {name: [] for name in (*file.compartments, None)}
    for arrow in arrows:
        terms[arrow.source].append((-1, arrow))
        terms[arrow.target].append((1, arrow))
    derivatives, new, moved = {}, {}, {}
    for name in file.compartments:
        signed = [(sign, Name(arrow.name), sign > 0 and arrow.infection) for sign, arrow in terms[name]]
        derivatives[name] = _total([(sign, term) for sign, term, _ in signed])
        if any(is_new for _, _, is_new in signed):
            new[name] = _total([(sign, term) for sign, term, is_new in signed if is_new])
            moved[name] = _total([(sign, term) for sign, term, is_new in signed if not is_new])
    return tuple(arrows), rates, derivatives, new, moved


def _from_equations(file: StudyFile, definitions: Formulas, known: Collection[str]) -> Dynamics:
    equations = _parse("equations", {name: file.equations[name] for name in file.compartments}, known)
    new = _parse("new_infections", file.new_infections, known)
    arrows, rates, new, moved = flows_of_equations(file, equations, new, definitions, known)
    return arrows, rates, equations, new, moved


def _total(terms: list[tuple[int, syntax.Node]]) -> Expression:
    if len(terms) == 1 and terms[0][0] > 0:
        return Expression(terms[0][1])
    return Expression(Sum(tuple(terms)) if terms else Number(0.0))
