"""`load`, and the `Study` that it returns."""

import dataclasses
import datetime as dt
import functools
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.control.problem import Problem
from covjax.core.compilation import is_traced
from covjax.core.errors import InputError, located, suggest, unknown
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.expression import Expression
from covjax.model.file_model import FileModel
from covjax.sbml.files import is_sbml
from covjax.simulation.trajectory import check_horizon, check_period
from covjax.study import schema
from covjax.study.builtin import builtin_paths
from covjax.study.checks import check_start
from covjax.study.contacts import Contacts, contacts_of, group_sizes, make_reciprocal
from covjax.study.control_sections import read_control
from covjax.study.from_sbml import translate
from covjax.study.group_tables import GroupTables, read_group_tables
from covjax.study.model_sections import build_model
from covjax.study.schema import constant
from covjax.study.stages import with_stages
from covjax.study.strata_section import counted_twice
from covjax.study.table_parameters import read_covariates
from covjax.study.text import parse_toml, read_document

if TYPE_CHECKING:
    from covjax.study.fit_section import FitSpec
    from covjax.study.uncertainty_section import Ranges


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Study:
    """All that a study file says. Get one from `load`.

    Attributes:
        model: The equations and their values.
        horizon: The length of simulations, in `time_unit`.
        problem: The control problem, or None without `[controls]` and `[objective]`.
        strategies: The controls that each strategy may use.
        policies: The rules and scenarios of `[policies]`.
        fit: What `[fit]` says, or None.
        uncertainty: What `[uncertainty]` says, or None.
        assumed: The names whose values are guesses.
        labels: The words for each name.

    Examples:
        >>> study = covjax.load("seir").replace({"beta": 0.02}, horizon=30)
        >>> study.horizon, list(study.strategies)
        (30.0, ['A', 'B', 'C', 'D'])
    """

    name: str
    title: str
    model: Model
    horizon: float
    description: str = ""
    source: str = ""
    time_unit: str = "day"
    problem: Problem | None = None
    strategies: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    policies: Mapping[str, Mapping[str, str]] = dataclasses.field(default_factory=dict)
    scoring: Problem | None = None  # what the policies are scored by, where there is no optimum to find
    effect: str = "infections"
    cost_unit: str = ""
    fit: "FitSpec | None" = None
    uncertainty: "Ranges | None" = None
    assumed: tuple[str, ...] = ()
    basis: Mapping[str, str] = dataclasses.field(default_factory=dict)
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)
    data_end: float = 0.0  # the time at which the data end, once a fit has been applied
    origin: dt.date | None = None  # the date whose morning is time 0, if the study or its fit gives one
    doubts: tuple[str, ...] = ()  # failed checks that its values rest on, which every result inherits
    cautions: tuple[str, ...] = ()  # likely slips, which every result repeats but which fail nothing
    path: Path | None = None
    text: str = ""
    period_formula: Expression | None = None
    tables: GroupTables = dataclasses.field(default_factory=GroupTables, repr=False)

    @functools.cached_property
    def contacts(self) -> tuple[Contacts, ...]:
        """The contact matrices, as they are used."""
        return contacts_of(self.model, self.tables)

    @property
    def notes(self) -> dict[str, str]:
        """How each table by group was read, and whether a contact matrix is reciprocal."""
        notes = dict(self.tables.notes)
        for one in self.contacts:
            if one.name in notes:
                notes[one.name] = f"{notes[one.name]} {one.remark}".strip()
        return notes

    @property
    def warnings(self) -> tuple[str, ...]:
        """A sentence or two for each contact matrix that looks transposed."""
        return tuple(one.warning for one in self.contacts if one.warning)

    @property
    def period(self) -> float | None:
        """The time after which the rates repeat, if the study says that they do."""
        if self.period_formula is None:
            return None
        with located("period"):
            return check_period(self.period_formula(self.model.at(0.0).parameters, np))

    def replace(self, values: Mapping[str, Any] | None = None, /, *, horizon: float | None = None) -> "Study":
        """A copy with other parameters, start values or horizon. A value set here is no longer estimated.

        A value by group may be a table's path, or a dict of the keys that go with `file` in a study.
        """
        tables, values = self.tables.replace(values or {})
        values = {name: _value(name, value) for name, value in values.items()}
        model = self.model.replace(values)
        if isinstance(model, FileModel) and not is_traced(model):
            check_start(model)
            model, tables = make_reciprocal(model, tables, filter(tables.notes.__contains__, values))
            values.update({name: model[name] for name in values if name in tables.notes})
        horizon = self.horizon if horizon is None else check_horizon(horizon)
        problem, scoring = (
            each and each.replace(model=each.model.replace(values), horizon=horizon)
            for each in (self.problem, self.scoring)
        )
        strata = dynamics.formulation(model).strata
        fit = self.fit.fixing(values, strata) if self.fit and values else self.fit
        ranges = {
            name: each
            for name, each in (self.uncertainty or {}).items()
            if not any(strata.overlap(name, other) for other in values)
        }
        cut = [
            f"{name} is no longer uncertain in any group, since some were set. To keep the others, give them "
            "entries of their own in [uncertainty]."
            for name in self.uncertainty or {}
            if name not in ranges and not strata.covered(name, values)
        ]
        return dataclasses.replace(
            self,
            cautions=(*self.cautions, *cut),
            model=model,
            horizon=horizon,
            problem=problem,
            scoring=scoring,
            fit=fit,
            uncertainty=ranges or None,
            tables=tables,
        )

    def to_sbml(self) -> str:
        """The model as SBML level 3 version 2, with strata written out and controls at their baselines.

        Returns:
            The text of the file. Save it as UTF-8.

        Raises:
            InputError: If the model is a Python class, whose rates are not formulas.
        """
        from covjax.sbml.writing import to_sbml

        if not isinstance(self.model, FileModel):
            raise InputError("only a model from a study file can be written as SBML. State it as one.")
        assumed = [name for name in self.assumed if name != "horizon"]
        notes = [self.description, self.source and f"Source: {self.source}", *self.doubts]
        notes += [f"Assumed values: {', '.join(assumed)}."] * bool(assumed)
        return to_sbml(
            self.model, title=self.title, notes=notes, time_unit=self.time_unit, labels=self.labels
        )

    def __repr__(self) -> str:
        return f"Study({self.name!r}: {self.title})"


def load(source: str | os.PathLike[str]) -> Study:
    """Read a study.

    Args:
        source: A study file, an SBML file, or the name of a built-in study.

    Returns:
        The study, with its model and any control problem.

    Raises:
        InputError: If the file cannot be read, or says something that cannot be a study.

    Examples:
        >>> covjax.load("seir").time_unit
        'month'
    """
    path, builtin = Path(source), builtin_paths()
    if isinstance(source, str) and source in builtin and not path.is_file():
        path = builtin[source]
    elif not os.path.exists(path):
        nearby = [str(file) for file in path.parent.glob("*.toml")] if os.path.isdir(path.parent) else []
        raise InputError(
            f"{source} is neither a file nor a built-in study. {suggest(str(source), [*builtin, *nearby])}"
        )
    with located(os.fspath(source)):
        if is_sbml(path):
            text = translate(path, lambda draft: _build(draft, path, "").model)
            return _build(parse_toml(text), path.resolve(), text)
        text, document = read_document(path)
        return _build(document, path.resolve(), text)


def _build(document: dict[str, Any], path: Path, text: str) -> Study:
    if document.get("format", schema.FORMAT) != schema.FORMAT:
        raise InputError(f"format: this covjax reads format {schema.FORMAT}. Upgrade it to open this file.")
    file = schema.validate(schema.StudyFile, document)
    with located("horizon"):
        horizon = check_horizon(constant(file.horizon))
    from_files = [name for name, groups in file.strata.items() if not isinstance(groups, list)]
    file, tables = read_group_tables(file, path.parent)
    covariates = read_covariates(file, path.parent)
    as_read = build_model(*with_stages(file), covariates.knots)
    model, tables = make_reciprocal(as_read, tables, tables.sources)
    known = dynamics.known_names(model)
    for key in ("assumed", "basis", "labels"):
        for name in getattr(file, key):
            if name not in known and name != "horizon":
                with located(key):
                    raise unknown("name", name, [*known, "horizon"])
    fit = uncertainty = period = None
    if file.period is not None:
        with located("period"):
            period = Expression(file.period).check_names(model.parameters)
            check_period(period(model.parameters, np))
    if file.fit is not None:
        from covjax.study.fit_section import read_fit

        fit = read_fit(
            file.fit, model=model, folder=path.parent, time_unit=file.time_unit, shared_start=covariates.start
        )
    if file.uncertainty is not None:
        from covjax.study.uncertainty_section import read_uncertainty

        uncertainty = read_uncertainty(file.uncertainty, model=model)
    control = read_control(file, model, horizon)
    repeated = control["scoring"]._repeated_terms() if control["scoring"] else ()  # an optimum says so itself
    return Study(
        name=path.stem,
        title=file.title or path.stem,
        description=" ".join(file.description.split()),
        source=" ".join(file.source.split()),
        time_unit=file.time_unit,
        horizon=horizon,
        model=model,
        **control,
        fit=fit,
        uncertainty=uncertainty,
        assumed=tuple(file.assumed),
        basis={
            name: f"{file.basis.get(name, '')} {covariates.basis.get(name, '')}".strip()
            for name in {**file.basis, **covariates.basis}
        },
        labels=file.labels,
        origin=as_date(fit.start if fit else covariates.start),
        cautions=(
            *_misplaced(document, text),
            *repeated,
            *counted_twice(tables.strata, group_sizes(as_read, from_files)),
        ),
        path=path,
        text=text,
        period_formula=period,
        tables=tables,
    )


def _misplaced(document: dict[str, Any], text: str) -> tuple[str, ...]:
    """A key typed below a heading joins that table, where it would do nothing."""
    return tuple(
        f"`{key}` stands under [{table}], where nothing uses it. To set the study's {key}, move that line "
        "above the first table."
        for key in ("horizon", "period")
        for table in ("compartments", "parameters", "definitions")
        if key in document.get(table, ()) and len(re.findall(rf"\b{key}\b", re.sub(r"#.*", "", text))) == 1
    )


def as_date(moment: object) -> dt.date | None:
    """None for a model time, and for text that is no date: reading the data refuses that."""
    try:
        date = dt.date.fromisoformat(moment) if isinstance(moment, str) else moment
    except ValueError:
        return None
    return date if isinstance(date, dt.date) else None


def _value(name: str, value: Any) -> Any:
    with located(name):
        return constant(value) if isinstance(value, str) else value
