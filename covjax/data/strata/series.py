"""A series for each group, from a long table that has a column to name the group."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from covjax.core.errors import InputError, located, unknown
from covjax.data import jhu
from covjax.data.header import Sheet
from covjax.data.options import ReadOptions
from covjax.data.reading import open_sheet, read_data
from covjax.data.selection import NoRowsError, Selection
from covjax.data.strata.labels import OLDEST, age_spans, match
from covjax.data.table import Data
from covjax.data.wording import counted, find_name, fold_name, listed, quoted


class GroupSeries(NamedTuple):
    """The rows of `column` that have each of these groups, by the heading of the column that names it."""

    column: str
    groups: tuple[tuple[str, str], ...] = ()
    is_cumulative: bool = False


def read_parts(
    source: Any,
    parts: Mapping[str, GroupSeries],
    *,
    where: Mapping[str, object],
    options: ReadOptions,
    replaces: Any,
) -> Data:
    """One table, with a column for each part. Ages that are finer than the groups are added up."""
    if jhu.country_of(source):
        raise InputError("a download has one series for the country. For `by`, give a table with --data.")
    notes: list[str] = []
    wanted: dict[str, dict[str, None]] = {}
    for heading, group in (pair for part in parts.values() for pair in part.groups):
        wanted.setdefault(heading, {})[group] = None
    place = str(source) if isinstance(source, str | os.PathLike) else "the table"
    with located(place):
        sheet = open_sheet(source, options, notes)
        labels = {name: _labels(sheet, name, list(groups), options, notes) for name, groups in wanted.items()}
    tables = {}
    for name, part in parts.items():
        chosen = {heading: labels[heading][group] for heading, group in part.groups}
        others = {key: value for key, value in where.items() if fold_name(key) not in map(fold_name, chosen)}
        # A running total with no row is not 0, and in a sum over ages nothing would show that it was missing.
        is_sum = part.is_cumulative and any(len(merged) > 1 for merged in chosen.values())
        if all(chosen.values()):
            with (
                located(f"{place}: {name}"),
                suppress(*[NoRowsError] * bool(options.count or options.absent)),
            ):
                tables[name] = read_data(
                    sheet,
                    where={**others, **chosen},
                    columns=[part.column],
                    options=replace(options, absent=None) if is_sum else options,
                    replaces=replaces,
                )
    if not tables:
        raise InputError(f"{place}: none of the chosen rows has any of the groups. Check `where`.")
    return replace(_joined(tables, parts, notes), source=os.path.basename(place).removeprefix("the "))


def _labels(
    sheet: Sheet, heading: str, groups: Sequence[str], options: ReadOptions, notes: list[str]
) -> dict[str, list[str]]:
    """The table's own labels for each group."""
    name = find_name(heading, sheet.names)
    if name is None:
        raise InputError(f"in `by`: {unknown('column', heading, sheet.names)}")
    labels, spans = Selection(sheet, np.arange(len(sheet.grid))).groups(name)[0], age_spans(groups)
    with located(f"column {quoted(name)}"):
        if options.count and all(spans) and any(map(str.isdecimal, labels)):
            # A line list gives each person's own age.
            ages = np.array([float(label) if label.isdecimal() else np.nan for label in labels])
            ages[ages > OLDEST] = np.nan
            members = np.array([(span[0] <= ages) & (ages < span[1]) for span in spans if span])
        elif (found := match(labels, groups, partial=True)).splits:
            raise InputError("its ages are wider than the groups. Observe their sum, or merge the groups.")
        else:
            members = found.members
        unused = [quoted(label) for label, column in zip(labels, members.T, strict=True) if not column.any()]
        missing = [quoted(group) for group, row in zip(groups, members, strict=True) if not row.any()]
        left = counted(len(unused), "other label") if options.count else listed(unused)
        # Beside labels that match nothing, a group with no rows is more likely misspelt than free of cases.
        if missing and (unused or not (options.count or options.absent)):
            raise InputError(
                f"no row has the group {listed(missing)}{f', though some have {left}' * bool(unused)}. Spell "
                "it as in [strata], or beside `by` list those that were observed, as groups = [...]."
            )
    if unused:
        notes.append(f"Rows were left out where {quoted(name)} has {left}, as not among the groups.")
    if missing:
        notes.append(f"No row has {listed(missing)}, which was taken to have no cases.")
    if members.sum(axis=1).max() > 1:
        notes.append(f"The ages in {quoted(name)} were added up into {counted(len(groups), 'group')}.")
    return {group: np.array(labels)[row].tolist() for group, row in zip(groups, members, strict=True)}


def _joined(tables: Mapping[str, Data], parts: Mapping[str, GroupSeries], notes: list[str]) -> Data:
    """A part with no table is zero throughout."""
    (first_name, first), *_ = tables.items()
    time = reduce(np.union1d, (table.time for table in tables.values()))
    columns = {name: np.full(len(time), np.nan if name in tables else 0.0) for name in parts}
    first_day = None if first.first_day is None else np.full(len(time), np.datetime64("NaT", "D"))
    for name, table in tables.items():
        if (table.period, table.unit) != (first.period, first.unit):
            raise InputError(f"{first_name} and {name} are reported over different periods. Use one for all.")
        rows = np.searchsorted(time, table.time)
        columns[name][rows] = table[parts[name].column]
        if first_day is not None and table.first_day is not None:
            first_day[rows] = np.fmax(first_day[rows], table.first_day)
        notes += table.notes
    return replace(first, time=time, columns=columns, first_day=first_day, notes=tuple(dict.fromkeys(notes)))
