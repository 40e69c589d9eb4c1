"""Several rows for one time: different series, copies, or separate reports."""

from collections.abc import Callable

import numpy as np

from covjax.core.errors import InputError
from covjax.data.line_lists import identifies, names_rows
from covjax.data.options import for_shell, option_hint, where_hint
from covjax.data.periods import Periods, distinct_times
from covjax.data.selection import Selection, several_series
from covjax.data.time_columns import RowTimes
from covjax.data.wording import counted, listed, quoted

_FEW_CASES = 3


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
        # A column that numbers or names the rows tells them all apart, but holds no series.
        if told_apart > most and not identifies(name) and not names_rows(len(values), groups):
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
    adding = f"add them up with --count --column {for_shell(next(iter(values)))} (in [fit]: count = true)"
    for column in values.values():
        original = column[kept[groups]]
        differs = np.flatnonzero((column != original) & ~(np.isnan(column) & np.isnan(original)))
        if len(differs):
            row = differs[0]
            raise InputError(
                f"rows {numbers[kept[groups[row]]]} and {numbers[row]} are both for {time_of(row)}, with "
                f"different values. {_other_readings(selection, numeric, groups, adding)}"
            )
    if _may_be_separate(list(values.values()), np.delete(np.arange(len(groups)), kept)):
        row = int(np.delete(np.arange(len(groups)), kept)[0])
        raise InputError(
            f"rows {numbers[kept[groups[row]]]} and {numbers[row]} are equal, but with counts so small "
            f"they may be separate cases. If so, {adding}. If they are copies, delete one."
        )
    copies = np.delete(numbers, kept).tolist()
    notes.append(f"Skipped {counted(len(copies), 'repeated row')}: {listed(copies)}.")
    return kept


def _may_be_separate(columns: list[np.ndarray], copies: np.ndarray) -> bool:
    """Two reports of a case or two are often equal by chance. Two of 1,250 cases are not."""
    counts = [column for column in columns if not np.any(column % 1 > 0) and np.any(column[copies] > 0)]
    return bool(counts) and all(np.nanmedian(column) <= _FEW_CASES for column in counts)


def _other_readings(selection: Selection, numeric: list[str], groups: np.ndarray, adding: str) -> str:
    """Series may be told apart by a number, such as a district's code, which then repeats at every time."""
    most = np.bincount(groups).max()
    for name in numeric[:20] if len(numeric) > 1 else ():
        labels, codes = selection.groups(name)
        if len(labels) == most and len(np.unique(groups * most + codes)) == len(groups):
            return (
                f"Choose a series with {where_hint(name, 'VALUE')}, where VALUE is one of {listed(labels)}."
            )
    return f"Keep one row for each time, or if they are separate reports {adding}."


def refuse_overlap(selection: Selection, labels: list[str], times: RowTimes, periods: Periods) -> None:
    """A day counted twice: in weeks beside months, say, which a column may tell apart."""
    index = periods.overlap()
    if index is None:
        return
    for name in [*selection.added, *labels[:50]]:
        values, codes = selection.groups(name)
        if (
            1 < len(values) <= (len(codes) if name in selection.added else min(20, len(codes) / 2))
            and not selection.sheet.private
        ):
            parts = (distinct_times(times, selection.rows[codes == code])[0] for code in range(len(values)))
            if all(part.overlap() is None for part in parts):
                raise several_series(name, values, may_add=False)
    fix = f"Levels or running totals can be dated by the last day, with {option_hint('dates', 'end')}"
    if selection.of_cases:
        fix = f"Choose the date by which to count with {option_hint('time_column', *times.columns[:2])}"
    raise InputError(
        f"the periods {periods.describe(index)} and {periods.describe(index + 1)} of "
        f"{quoted(times.columns[0])} overlap, so their days would count twice. {fix}."
    )


def refuse_wrong_year(selection: Selection, times: RowTimes) -> None:
    """Rows that run on through New Year while their year stays, as a season's or a date's year does."""
    if times.period not in ("week", "month") or len(selection.rows) < 3:
        return
    parts = repeat_groups(selection, np.zeros(len(selection.rows), dtype=int))
    order = np.argsort(parts, kind="stable")
    rows, is_within = selection.rows[order], np.diff(parts[order]) == 0
    steps = np.diff(times.values[rows]).astype(np.int64)
    forwards = np.sign(np.sum(np.sign(steps[is_within])))
    step = 7 if times.period == "week" else 31
    falls = is_within & (np.abs(forwards * steps + 365 - step) <= 8)
    if falls.any() and np.mean(np.abs(steps[is_within]) <= step) >= 0.5:
        before, after = rows[np.argmax(falls) :][:2]
        raise InputError(
            f"{selection.sheet.place(after)} seems to follow on from the row before, but ends on "
            f"{times.values[after]} and that on {times.values[before]}. Around New Year, give each "
            f"{times.period} its own year, and not that of its season or of one of its days."
        )
