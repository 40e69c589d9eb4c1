"""Parameters that follow a column of a table over time."""

import datetime as dt
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from covjax.core.errors import InputError, located
from covjax.data.options import ReadOptions
from covjax.model.knots import Knots
from covjax.study.schema import ParameterTable, ReadingKeys, StudyFile, validate

if TYPE_CHECKING:
    from covjax.data.table import Data


class Covariates(NamedTuple):
    """`basis` says how each table was read. `start` is the time 0 that they share with the fit, if any."""

    knots: dict[str, Knots]
    basis: dict[str, str]
    start: dt.date | str | float | None


def read_covariates(file: StudyFile, folder: Path) -> Covariates:
    entries = {name: entry for name, entry in file.parameters.items() if entry.file is not None}
    if not entries:
        return Covariates({}, {}, None)
    from covjax.data.covariates import covariate, time_zero
    from covjax.data.timeline import OF_THE_CALENDAR

    tables = {}
    for name, entry in entries.items():
        with located(f"parameters.{name}"):
            tables[name] = _over_time(folder, entry, entry.column or name, stratified=bool(file.strata))
    fit = {key: value for key, value in (file.fit or {}).items() if key in ReadingKeys.model_fields}
    reading = validate(ReadingKeys, fit, "fit")
    start = reading.start
    zeros = {name: time_zero(table, file.time_unit) for name, table in tables.items()}
    if start is None and any(zeros.values()):
        observed = _observed(file, reading, folder)
        own = [entries[name].start or zero for name, zero in zeros.items() if zero]
        start = own[0] if observed is None else time_zero(observed, file.time_unit)
    knots, basis = {}, {}
    for name, entry in entries.items():
        table, column, zero = (
            tables[name],
            entry.column or name,
            start if entry.start is None else entry.start,
        )
        with located(f"parameters.{name}"):
            if table.period and not isinstance(zero, dt.date | str):
                raise InputError(
                    "this table has dates, but the data of [fit] have none. Add `start`, the date of time 0."
                )
            times, values = covariate(table, column, start=zero, time_unit=file.time_unit, steps=entry.steps)
            if times[-1] < 0 and not entry.steps:
                raise InputError(f"the table ends at {table.time[-1]}, before time 0. Check `start`.")
        knots[name] = Knots(times, values, steps=entry.steps)
        basis[name] = _basis(table, column, entry, zero if zeros[name] else None)
    depends = any(zeros[name] or table.unit in OF_THE_CALENDAR for name, table in tables.items())
    return Covariates(knots, basis, start if depends else None)


def _over_time(folder: Path, entry: ParameterTable, column: str, *, stratified: bool) -> "Data":
    """In a study with strata, the table may be by group, with `by` forgotten. Ages can pass for times."""
    fix = " If the file has a value for each group, add `by`." * stratified
    try:
        table = _read(folder, str(entry.file), entry, column)
    except InputError as error:
        raise InputError(f"{error}{fix}") from None
    if stratified and any(note.startswith("No heading names a time") for note in table.notes):
        raise InputError(f"no heading names a time. Name its column with `time_column`.{fix}")
    return table


def _read(folder: Path, file: str, keys: ReadingKeys, column: str) -> "Data":
    from covjax.data.reading import read_data

    if file.lower().startswith("jhu:") or "://" in file:
        raise InputError("give the path of a file. Nothing is downloaded for a parameter.")
    return read_data(
        folder / Path(file).expanduser(), where=keys.where, columns=[column], options=_options(keys)
    )


def _options(keys: ReadingKeys) -> ReadOptions:
    return ReadOptions(**{key: getattr(keys, key) for key in ReadOptions.__dataclass_fields__})


def _observed(file: StudyFile, keys: ReadingKeys, folder: Path) -> "Data | None":
    """The table that the study fits, whose first day is time 0. `None` unless it is a file that is there."""
    fit: dict[str, Any] = file.fit or {}
    path, columns = fit.get("data"), fit.get("observe")
    if not (isinstance(path, str) and isinstance(columns, dict) and columns):
        return None
    with located("fit.data, whose first day is time 0 unless [fit] has `start`"):
        is_there = (folder / Path(path).expanduser()).is_file()
        return _read(folder, path, keys, next(iter(columns))) if is_there else None


def _basis(table: "Data", column: str, entry: ParameterTable, zero: object) -> str:
    how = "constant" if entry.steps else "linear"
    first, last = (time if table.period else f"{time:.10g}" for time in table.time[[0, -1]])
    sentences = [
        f"Follows {column!r} in {table.source} from {first} to {last}, "
        f"{how} between rows and constant outside."
    ]
    sentences += [f"Time 0 is {zero}."] * (zero is not None)
    return " ".join([*sentences, *(note for note in table.notes if not note.startswith("Columns not read"))])
