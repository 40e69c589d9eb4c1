"""A series for each group, from a long table that has a column to name the group."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from covjax.core.errors import InputError, located, unknown
from covjax.data import jhu
from covjax.data.header import Sheet
from covjax.data.options import ReadOptions
from covjax.data.reading import open_sheet, read_columns
from covjax.data.selection import NoRowsError, Selection
from covjax.data.strata.labels import OLDEST, Span, age_spans, match
from covjax.data.table import Data
from covjax.data.wording import counted, find_name, fold_name, listed, quoted


class GroupSeries(NamedTuple):
    """The rows of `column` that have each of these groups, by the heading of the column that names it."""

    column: str
    groups: tuple[tuple[str, str], ...] = ()
    is_cumulative: bool = False


class _Labels(NamedTuple):
    own: list[str]
    overlapping: list[str]  # of no group, but with some of this one's ages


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

    def read(part: GroupSeries, chosen: Mapping[str, list[str]], options: ReadOptions) -> Data | None:
        others = {key: value for key, value in where.items() if fold_name(key) not in map(fold_name, chosen)}
        with suppress(*[NoRowsError] * may_lack_rows):
            return read_columns(
                sheet,
                where={**others, **chosen},
                columns=[part.column],
                options=options,
                replaces=replaces,
                running_totals=[part.column] * part.is_cumulative,
            )
        return None

    tables, may_lack_rows = {}, bool(options.count or options.absent)
    for name, part in parts.items():
        chosen = {heading: labels[heading][group].own for heading, group in part.groups}
        with located(f"{place}: {name}"):
            if all(chosen.values()) and (table := read(part, chosen, options)):
                tables[name] = table
            if options.absent and not options.count:
                for heading, group in part.groups:
                    rows = partial(read, part, options=replace(options, absent=None))
                    _refuse_relabelled(rows, chosen, heading, labels[heading][group].overlapping)
    if not tables:
        raise InputError(f"{place}: none of the chosen rows has any of the groups. Check `where`.")
    return replace(_joined(tables, parts, notes), source=os.path.basename(place).removeprefix("the "))


def _refuse_relabelled(
    rows: Callable[[Mapping[str, list[str]]], Data | None],
    chosen: Mapping[str, list[str]],
    heading: str,
    overlapping: Sequence[str],
) -> None:
    """A subtotal has rows beside its parts. A label that never does has taken their place."""
    if not (overlapping and all(chosen.values()) and (own := rows(chosen))):
        return
    for label in overlapping:
        if (other := rows({**chosen, heading: [label]})) and not np.isin(other.time, own.time).any():
            raise InputError(
                f"{quoted(label)} takes the place of {listed(list(map(quoted, chosen[heading])))} at some "
                "times, so no row there does not mean no cases. Use the same ages throughout, or leave out "
                "`absent`."
            )


def _labels(
    sheet: Sheet, heading: str, groups: Sequence[str], options: ReadOptions, notes: list[str]
) -> dict[str, _Labels]:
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
        shared, inside = _ages_in_common(labels, spans)
        if options.count:  # no case is a subtotal of others
            members = members | inside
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
    return {
        group: _Labels(np.array(labels)[own].tolist(), np.array(labels)[overlapping].tolist())
        for group, own, overlapping in zip(groups, members, shared & ~members.any(axis=0), strict=True)
    }


def _ages_in_common(labels: Sequence[str], groups: Sequence[Span | None]) -> tuple[np.ndarray, np.ndarray]:
    """For each group and label: whether they share an age, and whether the group has all of the label's."""
    ranges = [
        None if label.isdecimal() else span for label, span in zip(labels, age_spans(labels), strict=True)
    ]
    first, end = np.array([span or (np.nan, np.nan) for span in ranges]).T
    low, high = np.array([span or (np.nan, np.nan) for span in groups]).T[:, :, None]
    return (first < high) & (low < end), (low <= first) & (end <= high)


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
