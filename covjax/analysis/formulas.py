"""`derive_formulas`: the formulas of a paper, derived from the model and checked against autodiff."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from covjax.analysis import caveats
from covjax.analysis.symbolic.description import Description, Untranslatable
from covjax.analysis.symbolic.formula import Formula, TooLong, substituted
from covjax.analysis.symbolic.indexed import indexed_formula, letters
from covjax.analysis.symbolic.latex import name_latex
from covjax.analysis.symbolic.process import Worker, check_time_limit
from covjax.analysis.symbolic.translation import describe
from covjax.analysis.system import System
from covjax.analysis.threshold.reproduction import has_new_infections
from covjax.control.problem import Problem, adjoint_names
from covjax.core.result import Result
from covjax.core.user_code import follows_edits
from covjax.core.wording import listed
from covjax.model import dynamics, syntax
from covjax.model.base import Model
from covjax.model.file_model import FileModel
from covjax.model.structure import Structure

if TYPE_CHECKING:
    import pandas as pd


_OF_INFECTION = ("disease_free", "next_generation", "r0", "sensitivity", "endemic")
_OF_CONTROL = ("hamiltonian", "adjoint", "controls")
_BY_NAME = ("disease_free", "sensitivity", "adjoint", "end_conditions", "stationarity", "controls")
_AGREEMENT = 1e-6


@dataclass(frozen=True, kw_only=True, repr=False)
class Formulas(Result):
    """Each `Formula` that could be derived. `missing` says why any other could not.

    `adjoint["S"]` is the derivative of `lambda_S`, and `end_conditions["S"]` its value at the horizon.
    `stationarity` has the Hamiltonian's derivative by each control. `controlled_r0` keeps the controls
    as constants, where `r0` has them at their baselines. `endemic` lists solutions of the equations,
    which are equilibria only where they are positive. `verified` says whether R0 and its indices agree
    with autodiff, and is None if there was nothing to compare.

    With strata, the equations, definitions and flows are written for one group, and `indices` has the letter
    of each stratum.

    Examples:
        >>> model = covjax.load("seir").model
        >>> formulas = covjax.derive_formulas(model)
        >>> formulas.disease_free["S"].text
        'Pi/mu'
    """

    structure: Structure
    equations: dict[str, Formula] = field(default_factory=dict)
    definitions: dict[str, Formula] = field(default_factory=dict)
    flows: dict[str, Formula] = field(default_factory=dict)
    indices: dict[str, str] = field(default_factory=dict)
    disease_free: dict[str, Formula] = field(default_factory=dict)
    F: list[list[Formula]] | None = None
    V: list[list[Formula]] | None = None
    r0: Formula | None = None
    controlled_r0: Formula | None = None
    sensitivity: dict[str, Formula] = field(default_factory=dict)
    endemic: list[dict[str, Formula]] = field(default_factory=list)
    hamiltonian: Formula | None = None
    adjoint_names: dict[str, str] = field(default_factory=dict)
    adjoint: dict[str, Formula] = field(default_factory=dict)
    end_conditions: dict[str, Formula] = field(default_factory=dict)
    stationarity: dict[str, Formula] = field(default_factory=dict)
    controls: dict[str, Formula] = field(default_factory=dict)
    verified: bool | None = None
    missing: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        texts = {name: _texts(value) for name, value in vars(self).items() if name != "structure"}
        checks = {"verified": self.verified is not False, "r0_verified": self.verified}
        return {**texts, **checks, "latex": self.to_latex()}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each formula."""
        import pandas as pd

        rows = [(place, formula.text, formula.latex) for place, formula in _flattened(vars(self), "")]
        return pd.DataFrame(rows, columns=["formula", "text", "latex"]).set_index("formula")

    def to_latex(self, *, title: str = "Formulas") -> str:
        """A whole document, for pdflatex."""
        return Result._display().latex_document(self, title)

    def __repr__(self) -> str:
        return f"Formulas(r0={self.r0 and self.r0.text}, missing={list(self.missing)})"


@follows_edits
def derive_formulas(
    model: Model,
    *,
    problem: Problem | None = None,
    time: float = 0.0,
    time_limit: float = 20.0,
    progress: Callable[[str], None] | None = None,
) -> Formulas:
    """Derive F and V, R0, its indices and the equilibria as formulas, with SymPy.

    Args:
        model: Such as `study.model`.
        problem: With one, the Hamiltonian, the adjoint equations and the controls are derived too.
        time: Rates that vary are held at this time.
        time_limit: Symbolic work stops after this many seconds, and what is finished by then is kept.
        progress: Called with a few words as each step starts.

    Returns:
        The formulas, and why any is `missing`.

    Raises:
        InputError: If the time limit is not a positive number.

    Examples:
        >>> model = covjax.load("seir").model
        >>> round(float(covjax.derive_formulas(model).r0.evaluate()), 2)
        2.81
    """
    system = System.of(model, time)
    structure = system.structure
    wanted = [*(_OF_INFECTION if structure.infected else ()), *(_OF_CONTROL if problem else ())]
    if structure.strata:
        return _indexed(system.model, wanted)
    adjoints = adjoint_names(structure.compartments, set(dynamics.known_names(model))) if problem else {}
    if progress:
        progress("Deriving formulas")
    with Worker(check_time_limit(time_limit)) as worker:
        try:
            description = describe(model, system, problem)
        except Untranslatable as error:
            return Formulas(structure=structure, missing=dict.fromkeys(["equations", *wanted], str(error)))
        worker.start("formulas", description, adjoints)
        results, interruption = worker.finish()
    if structure.infected and len(description.parameters) < len(description.values):
        wanted.append("controlled_r0")
    reasons = {part: reason for (kind, part), reason in results.items() if kind == "missing"}
    unfinished = [part for part in wanted if ("finished", part) not in results]
    missing = {part: reasons.get(part) or str(interruption) for part in unfinished}
    missing.update({part: reason for part, reason in reasons.items() if "." in part})
    parts = _assembled(description, structure, results, adjoints, missing)
    if not structure.infected:
        missing["r0"] = "the model does not say which compartments are infected"
    elif not has_new_infections(model):
        parts.update(F=None, V=None, r0=None, controlled_r0=None, sensitivity={})
        missing["r0"] = "no new infections were found. Give them in [new_infections]"
    notes = [
        *caveats.time_notes(model, system),
        *caveats.import_notes(system),
        *(note for (kind, _), note in results.items() if kind == "note"),
    ]
    notes += _left_out(problem) if problem else []
    verified = _agrees(system, parts["r0"], parts["sensitivity"]) if parts.get("r0") else None
    return Formulas(
        structure=structure, adjoint_names=adjoints, verified=verified, missing=missing, notes=notes, **parts
    )


def _left_out(problem: Problem) -> list[str]:
    """The conditions of optimality that this problem has, and the formulas lack."""
    stepwise = [name for name, control in problem.controls.items() if control.every is not None]
    notes = {
        "The control formulas leave out limits and budgets. Each one that binds adds its multiplier times "
        "its left side to the Hamiltonian.": problem.limits or problem.budgets,
        "The adjoints' end conditions leave out `final`. Each condition that binds adds its multiplier times "
        "the gradient of its left side.": problem.final,
        "With a free end inside its range, the Hamiltonian there also equals minus the terminal cost's "
        "derivative by time.": problem.end_time is not None,
        "The adjoints jump at each event, by the transposed Jacobian of its change of state. The formulas "
        "hold between events.": dynamics.structure(problem.model).events,
        f"The formulas ignore `every`. For {listed(stepwise, 8)}, it is the integral of the Hamiltonian over "
        "each period that is least.": stepwise,
    }
    return [note for note, applies in notes.items() if applies]


def _indexed(model: Model, wanted: list[str]) -> Formulas:
    names = dynamics.formulation(model)
    indices = letters(names.strata, dynamics.known_names(model))
    known = {name: np.asarray(x) for name, x in dynamics.inputs(model).items() if eqx.is_array(x)}
    # A Python model computes its own rates, so they stay as names.
    trees = {name: one.tree for name, one in names.formulas.items() if isinstance(model, FileModel)}
    masked = {route.name: route.masked(syntax.Name(route.name)) for route in names.routes}
    rates = {name: trees[name] for name in (*names.flows, "infections") if name in trees}
    missing = dict.fromkeys(wanted, "the model has strata")

    def stated(table: Mapping[str, syntax.Node]) -> dict[str, Formula]:
        found: dict[str, Formula] = {}
        for name, tree in table.items():
            brief = substituted(tree, rates) if trees else _renamed(tree, masked)
            found[name] = indexed_formula(
                name, brief, substituted(brief, trees), names.strata, indices, known
            )
        return found

    tables = {
        "equations": {name: formula.tree for name, formula in names.derivatives.items()},
        "definitions": {name: trees[name] for name in names.definitions if name in trees},
        "flows": {name: trees[name] for name in names.flows if name in trees},
    }
    parts: dict[str, Any] = {}
    for kind, table in tables.items():
        try:
            parts[kind] = stated(table)
        except (TooLong, RecursionError):
            missing[kind] = "it is too long to write out"
    if not trees:
        missing["flows"] = "the model computes them from arrays, in Python"
    structure = dataclasses.replace(names.pooled().structure, strata=names.strata)
    return Formulas(structure=structure, indices=indices, missing=missing, **parts)


def _renamed(tree: syntax.Node, meanings: Mapping[str, syntax.Node]) -> syntax.Node:
    """Like `substituted`, where a meaning holds its own name."""
    if isinstance(tree, syntax.Name):
        return meanings.get(tree.name, tree)
    return syntax.with_children(tree, [_renamed(part, meanings) for part in syntax.children(tree)])


def _assembled(
    description: Description, structure: Structure, results: dict, adjoints: dict[str, str], missing: dict
) -> dict[str, Any]:
    """The fields of `Formulas`. A part that is too long to write is added to `missing`."""
    known = {**description.values, "t": description.time}
    typeset = {name: rf"\lambda_{{{name_latex(compartment)}}}" for compartment, name in adjoints.items()}
    flows = {name: description.formulas[name] for name in (*structure.flows, "infections")}

    def stated(names: Iterable[str], trees: Mapping[str, syntax.Node]) -> dict[str, Formula]:
        return {
            name: Formula.of(substituted(trees[name], flows), known, expanding=description.formulas)
            for name in names
        }

    def derived(kind: str) -> dict[Any, Formula]:
        return {
            place: Formula.of(tree, known, typeset) for (key, place), tree in results.items() if key == kind
        }

    def matrix(kind: str) -> list[list[Formula]] | None:
        entries, size = derived(kind), range(len(structure.infected))
        whole = ("finished", "next_generation") in results
        return [[entries[row, column] for column in size] for row in size] if whole else None

    builders: dict[str, Callable[[], Any]] = {
        "equations": lambda: stated(structure.compartments, description.derivatives),
        "definitions": lambda: stated(structure.definitions, description.formulas),
        "flows": lambda: stated(structure.flows, description.formulas),
        "endemic": lambda: _endemic(results, known) if ("finished", "endemic") in results else [],
    }
    parts: dict[str, Any] = {"sensitivity": {}}
    for kind in (*builders, *_BY_NAME, "F", "V", "r0", "controlled_r0", "hamiltonian"):
        try:
            if kind in builders:
                parts[kind] = builders[kind]()
            elif kind in ("F", "V"):
                parts[kind] = matrix(kind)
            else:
                parts[kind] = derived(kind) if kind in _BY_NAME else derived(kind).get(None)
        except (TooLong, RecursionError):
            missing[kind] = "it is too long to write out"
    return parts


def _endemic(results: dict, known: Mapping[str, float]) -> list[dict[str, Formula]]:
    solutions: dict[int, dict[str, syntax.Node]] = {}
    for (kind, place), tree in results.items():
        if kind == "endemic":
            solutions.setdefault(place[0], {})[place[1]] = tree
    return [
        {
            name: Formula.of(tree, known, {x: f"{{{name_latex(x)}}}^{{*}}" for x in trees}, expanding=trees)
            for name, tree in trees.items()
        }
        for trees in solutions.values()
    ]


def _agrees(system: System, r0: Formula, indices: Mapping[str, Formula]) -> bool | None:
    expected = float(system.free.r0)
    if not expected > 0:
        return False if math.isnan(expected) and system.free.converged else None
    slopes = (system[name] * system.threshold(name).r0_slope / expected for name in indices)
    return math.isclose(r0.evaluate(), expected, rel_tol=_AGREEMENT) and bool(
        np.allclose([index.evaluate() for index in indices.values()], list(slopes), _AGREEMENT, _AGREEMENT)
    )


def _texts(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _texts(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_texts(item) for item in value]
    return value.text if isinstance(value, Formula) else value


def _flattened(value: Any, place: str) -> Iterable[tuple[str, Formula]]:
    if isinstance(value, Formula):
        yield place, value
    elif isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flattened(item, f"{place}[{key}]" if place else str(key))
