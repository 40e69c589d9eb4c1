"""The keys of a study file and the type of each, with mistakes put into plain words."""

import datetime as dt
import typing
from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
import pydantic
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, StrictBool

from covjax.core import limits
from covjax.core.errors import InputError, located, suggest
from covjax.model.expression import Expression

FORMAT = 1


def as_formula(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError('expected a number, or an expression in quotes such as "1/4"')
    if isinstance(value, float) and not abs(value) < float("inf"):
        raise ValueError(f"{value} is not finite. Give a finite number")
    return str(value)


def _moment(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, dt.date | str | int | float):
        raise ValueError("expected a date such as 2020-03-13, or a model time")
    return value.date() if isinstance(value, dt.datetime) else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _one_or_more(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _groups(value: Any) -> Any:
    if isinstance(value, str):
        return value
    if not isinstance(value, list) or not all(type(label) in (str, int) for label in value):
        raise ValueError('expected a list of labels, such as ["0-19", "20+"]')
    return [str(label) for label in value]


def _stratum(value: Any) -> Any:
    return _nested(FileKeys, value) if isinstance(value, dict) else _groups(_listed(value))


def _population(value: Any) -> Any:
    if value is None or isinstance(value, str | GroupKeys):
        return value
    if not isinstance(value, dict) or "file" not in value:
        raise ValueError('expected the name of a parameter, or { file = "population.csv" }')
    return _nested(GroupKeys, value)


def _nested(table: type["TomlTable"], value: dict[str, Any]) -> Any:
    try:
        return validate(table, value)
    except InputError as error:
        raise ValueError(str(error).rstrip(".")) from None


def _stages(value: Any) -> int:
    if type(value) is not int or not 1 <= value <= limits.STAGES:
        raise ValueError(f"expected a whole number from 1 to {limits.STAGES}: the gamma distribution's shape")
    return value


def _or_just(key: str) -> BeforeValidator:
    """A number or an expression stands for a table that has only `key`."""
    return BeforeValidator(lambda value: value if isinstance(value, dict) else {key: as_formula(value)})


Formula = Annotated[str, BeforeValidator(as_formula)]
Moment = Annotated[Any, BeforeValidator(_moment)]
Unit = Annotated[str, AfterValidator(lambda unit: unit.strip(" .").lower())]
Names = Annotated[list[str], BeforeValidator(_listed)]


class TomlTable(BaseModel):
    """A TOML table that refuses keys it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class CellKeys(TomlTable):
    """Which cells of a table to read, and how."""

    where: dict[str, Any] = Field(default_factory=dict)
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    absent: str | None = None


class FileKeys(CellKeys):
    """A table, and which of its cells to read."""

    file: str | None = None
    column: str | None = None


class ReadingKeys(CellKeys):
    """How to read a table over time, and when its time 0 is."""

    time_column: str | None = None
    date_order: str | None = None
    calendar: str | None = None
    weeks: str | None = None
    dates: str | None = None
    count: StrictBool = False
    start: Moment = None


class GroupKeys(FileKeys):
    """How a table's groups become the study's."""

    index: Names = Field(default_factory=list)
    groups: Annotated[Any, BeforeValidator(_groups)] = Field(default_factory=list)
    transpose: StrictBool = False
    regroup: Literal["sum", "mean"] | None = None
    population: Annotated[Any, BeforeValidator(_population)] = None
    reciprocal: StrictBool = False


class CompartmentTable(GroupKeys):
    by: Names = Field(default_factory=list)
    start: Any = 0

    @pydantic.model_validator(mode="after")
    def _has_one_source(self) -> "CompartmentTable":
        if self.file is None and (stray := sorted(self.model_fields_set - {"by", "start"})):
            raise ValueError(f"`{stray[0]}` applies to a `file`. Remove it")
        if self.file is not None and (not self.by or "start" in self.model_fields_set):
            raise ValueError("a `file` gives the start value of each group. It needs `by`, and no `start`")
        return self


class ParameterTable(GroupKeys, ReadingKeys):
    """A `file` holds a value for each group of `by`, or without `by` a value for each time."""

    by: Names = Field(default_factory=list)
    values: Any = None
    steps: StrictBool = False

    @pydantic.model_validator(mode="after")
    def _has_one_source(self) -> "ParameterTable":
        if (self.values is None) == (self.file is None):
            raise ValueError('give either `values` or a table, as in { file = "rain.csv", column = "mm" }')
        inline = {"by", "values", "population", "reciprocal"}
        if self.file is None and (stray := sorted(self.model_fields_set - inline)):
            raise ValueError(f"`{stray[0]}` applies to a `file`. Remove it")
        own = GroupKeys.model_fields if self.by else {*ReadingKeys.model_fields, "file", "column", "steps"}
        if self.file is not None and (stray := sorted(self.model_fields_set - {"by", *own})):
            kind, fix = ("over time", "Remove it, or `by`") if self.by else ("by group", "Add `by`")
            raise ValueError(f"`{stray[0]}` applies to a table {kind}. {fix}")
        return self


class FlowTable(TomlTable):
    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    rate: Formula
    infection: StrictBool = False
    change: dict[str, Formula] | None = None
    along: str | None = None
    between: str | None = None
    stages: Annotated[int, BeforeValidator(_stages)] = 1


class EventTable(TomlTable):
    at: Annotated[list[Formula], BeforeValidator(_one_or_more), Field(min_length=1)] | None = None
    every: Formula | None = None
    until: Formula | None = None
    when: Formula | None = None
    once: StrictBool = False
    at_start: StrictBool = False
    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    amount: Formula | None = None
    set: dict[str, Formula] = Field(default_factory=dict)


class ControlTable(TomlTable):
    by: Names = Field(default_factory=list)
    min: Formula = "0"
    max: Formula = "1"
    baseline: Formula | None = None
    every: Formula | None = None


class EndTimeTable(TomlTable):
    min: Formula = "0"
    max: Formula | None = None


class ObjectiveTable(TomlTable):
    burden: Formula = "0"
    cost: Formula = "0"
    terminal: Formula = "0"
    limits: Names = Field(default_factory=list)
    budgets: Names = Field(default_factory=list)
    final: Names = Field(default_factory=list)
    end_time: EndTimeTable | None = None
    effect: str = "infections"
    cost_unit: str = ""


class StudyFile(TomlTable):
    format: int = FORMAT
    title: str | None = None
    description: str = ""
    source: str = ""
    time_unit: Unit = "day"
    horizon: Formula = "100"
    period: Formula | None = None
    infected: Names = Field(default_factory=list)
    not_people: Names = Field(default_factory=list)
    outputs: Names = Field(default_factory=list)
    assumed: Names = Field(default_factory=list)
    strata: dict[str, Annotated[Any, BeforeValidator(_stratum)]] = Field(default_factory=dict)
    compartments: dict[str, Annotated[CompartmentTable, _or_just("start")]]
    parameters: dict[str, Annotated[ParameterTable, _or_just("values")]] = Field(default_factory=dict)
    definitions: dict[str, Formula] = Field(default_factory=dict)
    flows: dict[str, FlowTable] = Field(default_factory=dict)
    equations: dict[str, Formula] = Field(default_factory=dict)
    events: dict[str, EventTable] = Field(default_factory=dict)
    new_infections: dict[str, Formula] = Field(default_factory=dict)
    disease_free: dict[str, Formula] = Field(default_factory=dict)
    controls: dict[str, ControlTable] = Field(default_factory=dict)
    objective: ObjectiveTable | None = None
    strategies: dict[str, Names] = Field(default_factory=dict)
    policies: dict[str, dict[str, Formula]] = Field(default_factory=dict)
    basis: dict[str, str] = Field(default_factory=dict)
    labels: dict[str, str] = Field(default_factory=dict)
    fit: dict[str, Any] | None = None
    uncertainty: dict[str, Any] | None = None


T = TypeVar("T", bound=BaseModel)

_EXPECTED = {
    "dict_type": "a table, such as [name] or { key = value }",
    "model_type": "a table, such as { key = value }",
    "list_type": 'a list, such as ["a", "b"]',
    "string_type": "text in quotes",
    "bool_type": "true or false, without quotes",
}


def validate(table: type[T], document: Mapping[str, Any], place: str = "") -> T:
    """The document as `table`, or an `InputError` for its first mistake. `place` is the table's own key."""
    try:
        return table.model_validate(document)
    except pydantic.ValidationError as failure:
        # A misspelt key also shows up as a missing one, and the misspelling is the better clue.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    keys = [str(key)[:80] for key in error["loc"]]
    if error["type"] == "extra_forbidden":
        cause = f"unknown key. {suggest(keys[-1], _keys_at(table, keys[:-1]))}"
    elif error["type"] == "missing":
        cause = "this key is required. Add it."
    elif error["type"] in _EXPECTED:
        cause = f"expected {_EXPECTED[error['type']]}, but found {str(error['input'])[:60]!r}."
    else:
        cause = error["msg"].removeprefix("Value error, ") + "."
    if (
        len(keys) > 1
        and not place
        and keys[-1] in ("title", "horizon", "period", "infected", "time_unit", "not_people")
    ):
        cause += f" If this is the study's {keys[-1]}, move it above the first [table]."
    raise InputError(f"{'.'.join([place, *keys] if place else keys)}: {cause}")


def constant(text: str) -> float:
    """The value of a number or of arithmetic on numbers."""
    expression = Expression(text)
    if expression.names:
        raise InputError(
            f"{text[:80]!r} depends on the name {expression.names[0]!r}, but a constant is needed here. "
            "Give a number; what depends on other names belongs in [definitions]."
        )
    return float(expression({}, np))


def parse_all(table: str, texts: Mapping[str, str], known: Collection[str]) -> dict[str, Expression]:
    parsed = {}
    for name, text in texts.items():
        with located(f"{table}.{name}"):
            parsed[name] = Expression(text).check_names(known)
    return parsed


def _keys_at(annotation: Any, path: list[str]) -> list[str]:
    """The keys allowed in the table that `path` leads to."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = {field.alias or name: field.annotation for name, field in annotation.model_fields.items()}
        return _keys_at(fields.get(path[0]), path[1:]) if path else list(fields)
    options = typing.get_args(annotation)
    if typing.get_origin(annotation) is dict:
        return _keys_at(options[1], path[1:])
    return [key for option in options for key in _keys_at(option, path)]
