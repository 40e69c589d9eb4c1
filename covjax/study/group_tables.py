"""Groups, parameters and start values that a study reads from tables, and `--set C=FILE`."""

import dataclasses
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from covjax.core.errors import InputError, located, unknown
from covjax.data.options import ReadOptions
from covjax.model.strata import COLUMNS, By, Grouped, Strata
from covjax.study.schema import FileKeys, GroupKeys, StudyFile, validate
from covjax.study.strata_section import by_group, read_strata

if TYPE_CHECKING:
    from covjax.data.strata.layouts import Cells, GroupAxis, Labelled

_SUFFIX = re.compile(r"\.(csv|tsv|txt|xlsx?|gz|zip)$", re.IGNORECASE)
_POPULATION = re.compile(r"N|(?i:(total[ _]?)?(pop(ulation)?|people|persons|inhabitants)([ _]?(total|\d+))?)")
# What still holds when another file takes the place of the study's own.
_LASTING = ("population", "regroup", "reciprocal")


class TableSource(NamedTuple):
    """Where a value by group comes from: `keys.file` in `folder`, or else `values`."""

    place: str
    by: By
    keys: GroupKeys
    folder: Path
    values: Any = None
    usual_column: str | None = None  # the study's own, which a file in its place may have too


@dataclasses.dataclass(frozen=True, eq=False)
class GroupTables:
    """Each value by group, and for those from files a few sentences on how they were read."""

    strata: Strata = dataclasses.field(default_factory=Strata)
    sources: Mapping[str, TableSource] = dataclasses.field(default_factory=dict)
    notes: Mapping[str, str] = dataclasses.field(default_factory=dict)
    populations: set[str] = dataclasses.field(default_factory=set)  # among the parameters read so far
    edited: frozenset[str] = frozenset()  # with entries set since they were read, which reading would lose

    def read(self, name: str) -> tuple[np.ndarray, str]:
        """The array over the study's groups, and how it was read."""
        from covjax.data.strata.layouts import as_keys
        from covjax.data.strata.regrouping import regroup

        source, notes = self.sources[name], list[str]()
        keys, axes = source.keys, self._axes(source.by)

        def population(stratum: str, labels: tuple[str, ...]) -> Grouped:
            people, origin = self.population(name, stratum, labels)
            notes.append(f"The population is that of {origin}.")
            return people

        with located(str(keys.file)):
            table = self._labelled(source, notes)
            is_count = source.place.startswith("compartments") or self._is_population(name, table.column)
            if is_count and source.place.startswith("parameters") and not _is_matrix(source.by):
                self.populations.add(name)
            how = keys.regroup or ("sum" if is_count else None)
            values = regroup(table, axes, notes, how=how, population=population, absent=keys.absent)
            if _is_matrix(source.by) and np.min(values) < 0 and keys.reciprocal:
                raise InputError("it has negative entries, so these are not contacts. Remove `reciprocal`.")
        rows = "".join(f" Rows where {key} is {value}." for key, value in keys.where.items())
        said = " ".join(dict.fromkeys(map(as_keys, notes)))
        return values, f"Read from {Path(str(keys.file)).name}.{rows} {said}"

    def population(self, name: str, stratum: str, labels: tuple[str, ...]) -> tuple[Grouped, str]:
        """The people in these groups and any other strata, by which `name` is averaged; and their source."""
        from covjax.data.strata.layouts import GroupAxis
        from covjax.data.strata.regrouping import regroup

        owner = self.sources[name]
        given = owner.keys.population or self._only_population(name, stratum)
        if given is None:
            raise InputError(
                "merging its ages needs the population of each. Add population = { file = "
                '"population.csv" }, or the name of a parameter that is read from such a table.'
            )
        with located("population"):
            if not isinstance(given, str):
                source = TableSource("population", (stratum,), given, owner.folder)
            elif given in self.sources and given != name:
                source = self.sources[given]
            else:
                raise unknown("parameter by group", given, set(self.sources) - {name})
            if len(source.by) > 1 and (stratum not in source.by or _is_matrix(source.by)):
                raise InputError(f"{given} is not a population by {stratum}. Name one that is.")
            place = source.by.index(stratum) if stratum in source.by else 0
            axes = self._axes(source.by)
            axes[place] = GroupAxis(axes[place].stratum, labels)
            with located(source.keys.file or str(given)):
                people = regroup(self._labelled(source, []), axes, [], how="sum", absent=source.keys.absent)
        origin = Path(source.keys.file).name if source.keys.file else str(given)
        return Grouped(people, (*source.by[:place], stratum, *source.by[place + 1 :])), origin

    def default_population(self, stratum: str) -> str | None:
        """The parameter that was read as the people by this stratum, if there is only one."""
        found = [name for name in self.populations if stratum in self.sources[name].by]
        return found[0] if len(found) == 1 else None

    def replace(self, values: Mapping[str, Any]) -> tuple["GroupTables", dict[str, Any]]:
        """The tables with these values set, and the values with each file and list read."""
        sources, notes, values = dict(self.sources), dict(self.notes), dict(values)
        files = []
        for name in filter(sources.__contains__, list(values)):
            with located(name):
                old, given = sources[name], _parsed(values[name])
                if isinstance(given, Mapping) and "file" in given:
                    lasting = {key: getattr(old.keys, key) for key in _LASTING}
                    if isinstance(own := old.keys.population, GroupKeys):
                        lasting["population"] = own.model_copy(
                            update={"file": str(old.folder / str(own.file))}
                        )
                    keys = validate(GroupKeys, {**lasting, **given})
                    usual = old.keys.column or old.usual_column
                    sources[name] = TableSource(old.place, old.by, keys, Path.cwd(), usual_column=usual)
                    files.append(name)
                    continue
                if isinstance(given, Mapping) or (isinstance(given, list) and given is not values[name]):
                    values[name] = given = by_group(given, old.by, self.strata)
                shape = self.strata.shape(old.by)
                if isinstance(given, list | np.ndarray) and np.shape(given) == shape:
                    keys = GroupKeys(**{key: getattr(old.keys, key) for key in _LASTING})
                    sources[name] = old._replace(keys=keys, values=np.asarray(given))
                notes.pop(name, None)
        in_part = {self.strata.split(name)[0] for name in values if name not in sources}
        edited = frozenset(self.edited - set(values) | in_part)
        tables = GroupTables(self.strata, sources, notes, set(self.populations), edited)
        if any(self._is_population(name, sources[name].usual_column) for name in files):
            for name in [name for name in notes if name not in values and name not in self.edited]:
                source = sources[name]
                if source.keys.file and (source.keys.reciprocal or "by population" in notes[name]):
                    files.append(name)
                elif source.keys.reciprocal:
                    values[name], notes[name] = by_group(source.values, source.by, self.strata), ""
        for name in files:
            with located(name):
                values[name], notes[name] = tables.read(name)
        return tables, values

    def _axes(self, by: By) -> "list[GroupAxis]":
        from covjax.data.strata.layouts import GroupAxis

        return [GroupAxis(stratum.removesuffix(COLUMNS), self.strata.labels(stratum)) for stratum in by]

    def _labelled(self, source: TableSource, notes: list[str]) -> "Labelled":
        from covjax.data.strata.layouts import Labelled, read_array, with_key_hints
        from covjax.data.strata.regrouping import with_labels

        keys, axes = source.keys, self._axes(source.by)
        if keys.file is None:
            return Labelled(by_group(source.values, source.by, self.strata), tuple(x.groups for x in axes))
        own = keys.groups
        if isinstance(own, str):
            if own not in self.strata.groups:
                raise InputError(f"groups: {unknown('stratum', own, self.strata.groups)}")
            own = list(self.strata.labels(own))
        if own and len({axis.stratum for axis in axes}) > 1:
            raise InputError("`groups` is for a table over one stratum. Label this one's rows and columns.")
        if keys.transpose and len(axes) != 2:
            raise InputError("only a table over two strata can be transposed. Remove `transpose`.")
        with with_key_hints():
            cells = _open(source.folder, keys, notes)
            usual = source.usual_column if source.usual_column in (cells.headings or ()) else None
            order = -1 if keys.transpose else 1
            table = read_array(cells, axes[::order], keys.column or usual, keys.index)
        if keys.transpose:
            table = table._replace(values=table.values.T, labels=table.labels[::-1])
            notes.append("Transposed, as asked.")
        return with_labels(table, axes, own, notes)

    def _is_population(self, name: str, column: str | None) -> bool:
        is_named = any(source.keys.population == name for source in self.sources.values())
        return is_named or any(_POPULATION.fullmatch(text) for text in (name, column or ""))

    def _only_population(self, name: str, stratum: str) -> str | None:
        found = [
            other
            for other, source in self.sources.items()
            if other != name and source.keys.file and stratum in source.by and not _is_matrix(source.by)
            if self._is_population(other, self._labelled(source, []).column)
        ]
        return found[0] if len(found) == 1 else None


def read_group_tables(file: StudyFile, folder: Path) -> tuple[StudyFile, GroupTables]:
    """The study as if it listed all that its tables by group hold."""
    groups = {name: _groups(name, given, folder) for name, given in file.strata.items()}
    file = file.model_copy(update={"strata": groups})
    strata, sources, notes = read_strata(file), dict[str, TableSource](), dict[str, str]()
    holders = {"compartments": "start", "parameters": "values"}
    for key, holder in holders.items():
        for name, entry in getattr(file, key).items():
            if entry.by:
                sources[name] = TableSource(
                    f"{key}.{name}", strata.of(name), entry, folder, getattr(entry, holder)
                )
            if entry.reciprocal and not (_is_matrix(strata.of(name)) and len(entry.by) == 2):
                raise InputError(
                    f"{key}.{name}: `reciprocal` is for a matrix over one stratum and no other, as with by = "
                    '["age", "age"]. Remove it.'
                )
    tables = GroupTables(strata, sources, notes)
    for key, holder in holders.items():
        entries = dict(getattr(file, key))
        for name in (name for name in entries if name in sources and sources[name].keys.file):
            with located(f"{key}.{name}"):
                values, notes[name] = tables.read(name)
            entries[name] = entries[name].model_copy(update={holder: values, "file": None})
        file = file.model_copy(update={key: entries})
    return file, tables


def _groups(name: str, given: list[str] | FileKeys, folder: Path) -> list[str]:
    if isinstance(given, list):
        return given
    from covjax.data.strata.layouts import groups_in, with_key_hints

    if given.file is None:
        raise InputError(
            f'strata.{name}: list its groups, or give {{ file = "regions.csv", column = "name" }}.'
        )
    with located(f"strata.{name}: {given.file}"), with_key_hints():
        return groups_in(_open(folder, given, []), given.column or name)


def _open(folder: Path, keys: FileKeys, notes: list[str]) -> "Cells":
    from covjax.data.strata.layouts import open_cells

    if "://" in str(keys.file):
        raise InputError("addresses are not fetched. Download the file, and give its path.")
    options = ReadOptions(decimal=keys.decimal, encoding=keys.encoding, sheet=keys.sheet, absent=keys.absent)
    return open_cells(folder / os.path.expanduser(str(keys.file)), options, keys.where, notes)


def _is_matrix(by: By) -> bool:
    return any(stratum.endswith(COLUMNS) for stratum in by)


def _parsed(value: Any) -> Any:
    """A path as the keys of a file, and a list or table in TOML as itself."""
    if isinstance(value, str) and value.lstrip().startswith(("{", "[")):
        try:
            return tomllib.loads(f"value = {value}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            raise InputError(
                'write it as in a study file, such as [1, 2] or { file = "table.csv" }.'
            ) from None
    is_path = isinstance(value, str) and (
        _SUFFIX.search(value) or (os.path.isfile(value) and not _is_arithmetic(value))
    )
    return {"file": os.fspath(value)} if is_path or isinstance(value, os.PathLike) else value


def _is_arithmetic(text: str) -> bool:
    return re.fullmatch(r"[-+*/^().\deE ]+", text) is not None
