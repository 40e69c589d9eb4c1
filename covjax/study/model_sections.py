"""Building a model from a study file's tables."""

import dataclasses
import re
from collections.abc import Collection, Mapping

import numpy as np

from covjax.core import limits
from covjax.core.errors import InputError, located, unknown, unknown_whole
from covjax.model import syntax
from covjax.model.file_model import FileModel
from covjax.model.formulation import Formulation, evaluation_order
from covjax.model.knots import Knots, as_float
from covjax.model.stoichiometry import Formulas, all_infections
from covjax.model.strata import Strata
from covjax.study.checks import check_start
from covjax.study.dynamics_sections import read_dynamics
from covjax.study.events_section import read_events, refuse_instants
from covjax.study.infected import infer_infected
from covjax.study.schema import StudyFile, constant, parse_all
from covjax.study.strata_section import by_group, read_strata


def build_model(
    file: StudyFile, stages: Mapping[str, tuple[str, ...]], varying: Mapping[str, Knots]
) -> FileModel:
    """`varying` has the parameters that follow tables."""
    known = _check_names(file)
    _check_tables(file)
    strata = read_strata(file)
    numbers, start_formulas = _starts(file, known, strata)
    formulation, inputs = _formulate(file, start_formulas, known, strata), _inputs(file, strata, varying)
    if file.infected:
        typical = {name: float(np.mean(value)) for name, value in inputs.items()}
        for name in infer_infected(formulation.pooled(), typical):
            if name not in file.infected:
                raise InputError(
                    f"infected: {name} lies on the path of infection, so R0 needs it. Add it here."
                )
    # Every parameter counts here, even one that is zero today.
    elif infected := infer_infected(formulation.pooled(), dict.fromkeys(inputs, 0.3)):
        return build_model(file.model_copy(update={"infected": list(infected)}), stages, varying)
    model = FileModel(
        {name: varying[name] if name in varying else as_float(inputs[name]) for name in sorted(inputs)},
        dataclasses.replace(formulation, stages=stages),
        start_values={name: as_float(numbers[name]) for name in sorted(numbers)},
    )
    check_start(model)
    return model


def _formulate(
    file: StudyFile, start_formulas: Formulas, known: Collection[str], strata: Strata
) -> Formulation:
    definitions = parse_all("definitions", file.definitions, known)
    routes, formulas, equations, reactions, strata = read_dynamics(file, definitions, known, strata)
    formulas = {**formulas, "infections": all_infections(equations.new_infections, file.not_people, strata)}
    with located("definitions"):
        formulas = {name: formulas[name] for name in evaluation_order(formulas)}
    refuse_instants(formulas, equations.derivatives)
    events, strata = read_events(file, formulas, known, strata)
    return Formulation(
        compartments=tuple(file.compartments),
        infected=tuple(file.infected),
        not_people=tuple(file.not_people),
        parameters=tuple(file.parameters),
        controls=tuple(name for name in file.controls if name not in file.parameters),
        definitions=(*definitions, *reactions),
        outputs=tuple(dict.fromkeys(file.outputs)),
        strata=strata,
        routes=routes,
        formulas=formulas,
        **equations._asdict(),
        start_formulas=start_formulas,
        disease_free=parse_all("disease_free", file.disease_free, known),
        events=events,
        reactions=reactions,
    )


def _starts(
    file: StudyFile, known: Collection[str], strata: Strata
) -> tuple[dict[str, np.ndarray], Formulas]:
    """Those that are numbers, and those that depend on other names."""
    texts = {name: table.start for name, table in file.compartments.items() if isinstance(table.start, str)}
    formulas = {name: one for name, one in parse_all("compartments", texts, known).items() if one.names}
    numbers = {}
    for name, table in file.compartments.items():
        with located(f"compartments.{name}"):
            if name not in formulas:
                numbers[name] = by_group(table.start, strata.of(name), strata)
    return numbers, formulas


def _inputs(file: StudyFile, strata: Strata, varying: Mapping[str, Knots]) -> dict[str, np.ndarray]:
    """Each as a constant. One that varies is given at its largest."""
    inputs = {name: np.abs(np.asarray(knots.values)).max() for name, knots in varying.items()}
    for name, table in file.parameters.items():
        with located(f"parameters.{name}"):
            if name not in varying:
                inputs[name] = by_group(table.values, strata.of(name), strata)
    for name, control in file.controls.items():
        with located(f"controls.{name}.baseline"):
            if name not in inputs:
                inputs[name] = np.full(strata.shape(strata.of(name)), constant(control.baseline or "0"))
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
    for table in ("compartments", "parameters", "definitions", "flows", "controls", "events", "strata"):
        for name in getattr(file, table):
            with located(f"{table}.{name[:80]}"):
                if not syntax.NAME.fullmatch(name) or len(name) > 100:
                    raise InputError(
                        "a name has up to 100 letters, digits and _, with no digit first. Rename it."
                    )
                if name in syntax.RESERVED:
                    raise InputError(f"{name!r} is reserved. Choose another name.")
                if table == "strata":
                    continue
                if name in known and (known[name], table) != ("parameters", "controls"):
                    raise InputError(f"this name is already used in [{known[name]}]. Rename one of the two.")
            known[name] = table
    return {**{name: table for name, table in known.items() if table != "events"}, "t": "", "infections": ""}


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
    for name in file.outputs:
        if name not in file.definitions and name not in file.parameters:
            with located("outputs"):
                raise unknown("definition or parameter", name, [*file.definitions, *file.parameters])
    for name in file.new_infections if file.infected else ():
        if name not in file.infected:
            raise InputError(f"new_infections.{name}: {name} is not listed in `infected`. Add it there.")
    for name in file.compartments if file.equations else ():
        if name not in file.equations:
            raise InputError(f'equations: {name} has no equation. Add one, even if it is {name} = "0".')


def _check_compartments(names: Collection[str | None], compartments: Collection[str]) -> None:
    for name in names:
        if name is not None and name not in compartments:
            raise unknown_whole("compartment", name, compartments)
