"""Several rows for one time: different series, copies, or the parts of a sum."""

from collections.abc import Callable

import numpy as np

from covjax.core.errors import InputError
from covjax.data.options import where_hint
from covjax.data.selection import ADD_UP, TOTALS, Selection, several_series
from covjax.data.wording import counted, fold_value, listed, quoted


def repeat_groups(selection: Selection, slots: np.ndarray) -> np.ndarray:
    """An index that two rows share only if they have the same time and are not parts of a sum."""
    for name in selection.added:
        labels, codes = selection.groups(name)
        slots = np.unique(slots * len(labels) + codes, return_inverse=True)[1]
    return slots


def refuse_several(selection: Selection, labels: list[str], groups: np.ndarray) -> None:
    """Name the column that best tells apart the rows of one time, if any does."""
    best, most = None, groups.max() + 1
    for name in labels:
        values, codes = selection.groups(name)
        told_apart = len(np.unique(groups * len(values) + codes))
        if told_apart > most:
            best, most = several_series(name, values), told_apart
    if best:
        raise best


def without_copies(
    selection: Selection,
    groups: np.ndarray,
    values: dict[str, np.ndarray],
    numeric: list[str],
    time_of: Callable[[int], str],
    notes: list[str],
) -> np.ndarray:
    """The first row of each time, provided that its repeats say the same."""
    _, kept = np.unique(groups, return_index=True)
    numbers = selection.sheet.grid.numbers[selection.rows]
    for column in values.values():
        original = column[kept[groups]]
        differs = np.flatnonzero((column != original) & ~(np.isnan(column) & np.isnan(original)))
        if len(differs):
            row = differs[0]
            raise InputError(
                f"rows {numbers[kept[groups[row]]]} and {numbers[row]} are both for {time_of(row)}, with "
                f"different values. Keep one row for each time{_hint_at_codes(selection, numeric, groups)}."
            )
    copies = np.delete(numbers, kept).tolist()
    notes.append(f"Skipped {counted(len(copies), 'repeated row')}: {listed(copies)}.")
    return kept


def _hint_at_codes(selection: Selection, numeric: list[str], groups: np.ndarray) -> str:
    """Series may be told apart by a number, such as a district's code, which then repeats at every time."""
    most = np.bincount(groups).max()
    codes = [name for name in numeric[:20] if len(selection.groups(name)[0]) == most and len(numeric) > 1]
    return f", or choose a series with {where_hint(codes[0], 'VALUE')}" if codes else ""


def parts_added(selection: Selection, notes: list[str]) -> int:
    """How many rows make up the sum at each time."""
    for name in selection.added:
        labels, _ = selection.groups(name)
        totals = [label for label in labels if fold_value(label) in TOTALS]
        if totals and len(labels) > 1:
            raise InputError(
                f"adding up {quoted(name)} with {ADD_UP} would count {quoted(totals[0])} twice. "
                f"Use {where_hint(name, totals[0])}."
            )
        notes.append(f"Added up the rows for each {quoted(name)}: {listed([quoted(x) for x in labels])}.")
    if not selection.added:
        return 1
    return int(repeat_groups(selection, np.zeros(len(selection.rows), dtype=int)).max()) + 1


def by_time(name: str, values: np.ndarray, slots: np.ndarray, parts: int, notes: list[str]) -> np.ndarray:
    """Put values in order of time. A sum that lacks a part is missing, not too low."""
    if parts == 1:
        if np.all(slots[1:] > slots[:-1]):
            return values
        ordered = np.empty(len(values))
        ordered[slots] = values
        return ordered
    known = np.bincount(slots, ~np.isnan(values))
    if lacking := int(np.count_nonzero((known > 0) & (known < parts))):
        notes.append(f"{name}: the sum lacks a part at {counted(lacking, 'time')}, and is missing there.")
    return np.where(known == parts, np.bincount(slots, np.nan_to_num(values)), np.nan)
