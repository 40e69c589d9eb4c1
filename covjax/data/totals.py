"""Adding up the groups of a column, none of which may be a total of the others."""

import re
from collections.abc import Iterable

import numpy as np

from covjax.core.errors import InputError
from covjax.data.options import option_hint, where_hint
from covjax.data.repeats import repeat_groups
from covjax.data.selection import ADD_UP, Selection
from covjax.data.wording import TOTALS, counted, fold_value, listed, quoted, without_accents

# A total may hold a few cases of no known group, or be revised at another time than its parts.
_TOLERANCE = 0.02
_SUBTOTAL = re.compile(r"\b(sub|sous)[- ]?totals?\b|\btotals?:?$")
_LIKE_A_TOTAL = re.compile(r"(totals?|totale|all|national|ensemble|tous|toutes|todos|todas)\b")


def parts_added(
    selection: Selection, slots: np.ndarray, columns: Iterable[np.ndarray], notes: list[str]
) -> int:
    """How many rows make up the sum at each time. `slots` may run through the rows many times."""
    if not selection.added:
        return 1
    columns, passes = list(columns), len(slots) // len(selection.rows)
    groups = {name: selection.groups(name) for name in selection.added}
    for name, (labels, codes) in groups.items():
        cells = slots
        for other, (names, others) in groups.items():
            if other != name:
                cells = np.unique(cells * len(names) + np.tile(others, passes), return_inverse=True)[1]
        named = _named_totals(labels, np.tile(codes, passes), columns)
        found = (_total(np.tile(codes, passes), cells, values) for values in columns)
        total = named[0] if named else next((group for group in found if group is not None), None)
        if total is not None:
            raise InputError(
                f"adding up {quoted(name)} with {ADD_UP} would count {quoted(labels[total])} twice, as it "
                "is a total of others. Remove such rows, or in place of the sum use "
                f"{where_hint(name, labels[total])}."
            )
        shown = f": {listed([quoted(label) for label in labels])}" * (not selection.sheet.private)
        notes.append(f"Added up the rows for each {quoted(name)}{shown}.")
    if negative := sum(int(np.sum(values < 0)) for values in columns):
        notes.append(
            f"The sums include {counted(negative, 'negative number')}. If that is a code for a value that is "
            "withheld, leave those cells blank."
        )
    return int(repeat_groups(selection, np.zeros(len(selection.rows), dtype=int)).max()) + 1


def _named_totals(labels: list[str], groups: np.ndarray, columns: list[np.ndarray]) -> list[int]:
    """A name that only opens like a total's, as a clinic's may, must also have the size of one."""
    folded = [without_accents(fold_value(label)) for label in labels] if len(labels) > 1 else []
    named = [i for i, label in enumerate(folded) if label in TOTALS or _SUBTOTAL.search(label)]
    alike = [i for i, label in enumerate(folded) if _LIKE_A_TOTAL.match(label)]
    if named or not 0 < len(alike) < len(labels):
        return named
    sizes = (np.bincount(np.isin(groups, alike), np.abs(np.nan_to_num(values))) for values in columns)
    return alike if any(own >= 0.9 * rest > 0 for rest, own in sizes) else []


def _total(groups: np.ndarray, cells: np.ndarray, values: np.ndarray) -> int | None:
    """The group whose value in each cell is the sum of the other groups' values."""
    filled, count = np.nan_to_num(values), groups.max() + 1
    sizes = np.bincount(groups, np.abs(filled))
    if np.count_nonzero(sizes) < 3:
        return None
    largest = int(sizes.argmax())
    own = (groups == largest) & ~np.isnan(values)
    rest = np.bincount(cells, filled)[cells[own]] - values[own]
    whole = np.bincount(cells, np.isnan(values))[cells[own]] == 0
    telling = (whole if whole.sum() > 2 else True) & (np.bincount(cells)[cells[own]] > 1)
    total, rest = values[own][telling], rest[telling]
    times, size = np.count_nonzero(total), np.abs(total).sum()
    if times < 2 and size < 10:
        return None
    # Beside countries and continents, the world is half of the rest.
    levels = range(1, 4 if count >= 6 and np.sum(sizes == sizes[largest]) == 1 else 2)
    exact = any(np.allclose(rest, level * total, rtol=1e-9) for level in levels)
    return largest if exact or (times >= 3 and np.abs(rest - total).sum() <= _TOLERANCE * size) else None


def without_partial_totals(
    name: str, values: np.ndarray, selection: Selection, slots: np.ndarray, notes: list[str]
) -> np.ndarray:
    """A part's running total is 0 before its first row. After that, no row means that the sum is missing."""
    parts = repeat_groups(selection, np.zeros(len(slots), dtype=int))
    first = np.full(parts.max() + 1, slots.max())
    np.minimum.at(first, parts, slots)
    lacking = np.bincount(slots) < np.cumsum(np.bincount(first, minlength=slots.max() + 1))
    if count := int(lacking.sum()):
        notes.append(
            f"{name}: the running total lacks a part at {counted(count, 'time')}, and is missing there."
        )
    return np.where(lacking[slots], np.nan, values)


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
    if np.bincount(slots).min() < parts:
        notes.append(f"Some groups lack rows. If that means no cases, use {option_hint('absent', 'zero')}.")
    return np.where(known == parts, np.bincount(slots, np.nan_to_num(values)), np.nan)
