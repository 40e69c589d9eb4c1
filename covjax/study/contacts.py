"""A study's contact matrices: making them reciprocal, and noticing those that look transposed."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from covjax.core.compilation import is_traced
from covjax.core.errors import InputError, located
from covjax.model import syntax
from covjax.model.base import Model
from covjax.model.file_model import FileModel
from covjax.model.strata import COLUMNS
from covjax.model.structure import reachable
from covjax.study.checks import values_at_start
from covjax.study.group_tables import GroupTables

# Surveys are never quite reciprocal, so the transpose must be clearly the closer.
_CLEARLY = 1.25
_SLIGHT = 0.02


class Contacts(NamedTuple):
    """A matrix on the left of `@`. `people` is None where the groups' sizes are not known."""

    name: str
    stratum: str
    groups: tuple[str, ...]
    matrix: np.ndarray
    people: np.ndarray | None

    @property
    def imbalance(self) -> float:
        """The share of the contacts between groups that the other side does not match: 0 if reciprocal."""
        if self.people is None or np.min(self.matrix) < 0:
            return 0.0
        contacts = self.people[:, None] * self.matrix
        between = contacts.sum() - np.trace(contacts)
        return float(np.abs(contacts - contacts.T).sum() / (2 * between)) if between > 0 else 0.0

    @property
    def warning(self) -> str | None:
        other = self._replace(matrix=self.matrix.T).imbalance
        if self.imbalance <= max(_CLEARLY * other, _SLIGHT):
            return None
        return (
            f"{self.name} may be transposed, and was used as it stands: {self.imbalance:.0%} of its contacts "
            f"between groups are not reciprocated, against {other:.0%} with rows and columns swapped. A row "
            "must be the person who makes the contacts. If it is not, swap them, or beside a `file` add "
            "transpose = true. If it is, reciprocal = true evens the contacts out."
        )

    @property
    def remark(self) -> str:
        if self.imbalance <= _SLIGHT or self.warning:
            return ""
        return (
            f"{self.imbalance:.0%} of its contacts between groups are not reciprocated. It was used as it "
            "stands; reciprocal = true evens them out."
        )


def contacts_of(model: Model, tables: GroupTables) -> tuple[Contacts, ...]:
    if not isinstance(model, FileModel) or not model.strata or is_traced(model):
        return ()
    names = model.formulation
    uses = {name: list(formula.names) for name, formula in names.formulas.items()}
    applied = [
        name
        for formula in names.formulas.values()
        for node in syntax.walk(formula.tree)
        if isinstance(node, syntax.Across) and node.operation == "@"
        for name in syntax.names_in(node.operands[0])
    ]
    found = (_contacts(model, tables, name) for name in reachable(applied, uses) if name in names.parameters)
    return tuple(filter(None, found))


def make_reciprocal(model: Model, tables: GroupTables, names: Iterable[str]) -> tuple[Model, GroupTables]:
    """Of these matrices, those that ask for it get the mean of what the two sides of each pair report."""
    notes = dict(tables.notes)
    for name in names:
        keys = tables.sources[name].keys
        if not (isinstance(model, FileModel) and (keys.reciprocal or keys.population)):
            continue
        given = _contacts(model, tables, name)  # a bad `population` is refused now, not after a long run
        if not keys.reciprocal:
            continue
        with located(f"parameters.{name}.reciprocal"):
            if given is None or given.people is None or np.min(given.matrix) < 0:
                raise InputError(
                    "this needs contacts of 0 or more over one stratum, and the size of each group. Start "
                    "the compartments with people in every group, or add `population`."
                )
        contacts = given.people[:, None] * given.matrix
        model = model.replace({name: (contacts + contacts.T) / (2 * given.people[:, None])})
        said = f"Made reciprocal, as asked: {given.imbalance:.0%} of its contacts between groups were not."
        swapped = " Its transpose was the closer, so check its rows." * bool(given.warning)
        notes[name] = f"{notes.get(name, '')} {said}{swapped}".strip()
    return model, dataclasses.replace(tables, notes=notes)


def _contacts(model: FileModel, tables: GroupTables, name: str) -> Contacts | None:
    strata = model.formulation.strata
    by = strata.of(name)
    if len(by) != 2 or by[1] != by[0] + COLUMNS or np.ndim(model.input_values[name]) != 2:
        return None
    groups = strata.labels(by[0])
    given = tables.sources[name].keys.population if name in tables.sources else None
    given = given or tables.default_population(by[0])
    if given is None:
        people = group_sizes(model, by[:1])[by[0]]
    elif isinstance(given, str) and by[0] in strata.of(given):
        people = _people(model, by[0], [given])
    else:
        with located(f"parameters.{name}"):
            counts = tables.population(name, by[0], groups)[0]
        people = counts.without([stratum for stratum in counts.by if stratum != by[0]], np).array
    # A model in shares of each group starts them all at 1, which says nothing of their sizes.
    is_known = np.all(people > 0) and not np.allclose(people, 1, atol=0.02)
    return Contacts(name, by[0], groups, np.asarray(model.input_values[name]), people if is_known else None)


def group_sizes(model: FileModel, strata: Iterable[str]) -> dict[str, np.ndarray]:
    """The people in each group of these strata, at time 0."""
    names = model.formulation
    counted = [name for name in names.compartments if name not in names.not_people]
    return {stratum: _people(model, stratum, counted) for stratum in strata}


def _people(model: FileModel, stratum: str, names: Iterable[str]) -> np.ndarray:
    strata, values = model.formulation.strata, values_at_start(model)
    people = np.zeros(len(strata.labels(stratum)))
    for name in names if values else ():
        if stratum in (by := strata.of(name)):
            people += np.moveaxis(values[name], by.index(stratum), 0).reshape(people.size, -1).sum(axis=1)
    return people
