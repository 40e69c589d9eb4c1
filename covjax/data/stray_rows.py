"""Setting aside the rows that are not data: totals, units, notes and blanks."""

import numpy as np

from covjax.core.errors import InputError
from covjax.data.grid import pick
from covjax.data.header import Sheet
from covjax.data.headings import names_time
from covjax.data.numbers import is_number
from covjax.data.time_columns import RowTimes
from covjax.data.wording import TOTALS, counted, fold_name, fold_value, listed, quoted

_INSPECTED_ROWS = 1000


def rows_with_time(sheet: Sheet, times: RowTimes, notes: list[str]) -> np.ndarray:
    timed = ~np.isnan(times.values)
    if not timed.any():
        raise InputError(f"no row has a time in {quoted(times.columns[0])}.")
    first, last = int(np.argmax(timed)), len(timed) - 1 - int(np.argmax(timed[::-1]))
    if (
        times.period is None
        and _is_total(sheet, last)
        and not any(_is_total(sheet, i) for i in range(last)[-50:])
    ):
        timed[last] = False  # A row of totals may have added up the times too.
    column = sheet.names.index(times.columns[0])
    untimed = _not_empty(sheet, np.flatnonzero(~timed))
    for index in untimed[:_INSPECTED_ROWS]:
        row = sheet.grid.row(index)
        text = row[column]
        mistyped = first < index < last and any(map(str.isdigit, text)) and not text.startswith("#")
        if sheet.private and not any(map(str.isdigit, text)):
            continue
        if first < index < last and names_time(text) and _has_other_headings(row, sheet):
            raise InputError(f"{sheet.place(index)} starts a second table. Keep one table in the file.")
        if mistyped and (sheet.private or any(map(is_number, row))) and "total" not in text.lower():
            cell = f"the cell under {quoted(times.columns[0])}" if sheet.private else quoted(text)
            raise InputError(f"{sheet.place(index)}: {cell} is not a time like the others. Correct it.")
    inner = untimed[(first < untimed) & (untimed < last)]
    are_many = not sheet.private and len(inner) >= max(2, timed.sum() / 2)
    if are_many and all(_continues(sheet, index, column) for index in inner[:20]):
        raise _left_blank(sheet, inner[0], times.columns[0])
    _note_skipped(sheet, untimed, "time", notes)
    return np.flatnonzero(timed)


def refuse_outline(sheet: Sheet, rows: np.ndarray, name: str) -> None:
    """A pivot table names each group in its first row only, so choosing by that name would lose the rest."""
    if not sheet.column(name).null_count:
        return
    cells = pick(sheet.column(name), rows)
    named = cells.drop_null()
    if cells[0].is_valid and cells.null_count >= len(named) == len(named.unique()):
        raise _left_blank(sheet, rows[np.argmin(cells.is_valid().to_numpy())], name)


def _continues(sheet: Sheet, index: int, column: int) -> bool:
    """Whether a row has a label and a number like any other, and only its time is left out."""
    row = sheet.grid.row(index)
    labels = [cell for cell in row if cell and not is_number(cell)]
    is_sum = _is_total(sheet, index) or any("total" in label.lower() for label in labels)
    return not row[column] and bool(labels) and any(map(is_number, row)) and not is_sum


def _left_blank(sheet: Sheet, index: int, name: str) -> InputError:
    return InputError(
        f"{sheet.place(index)}: {quoted(name)} is blank, and seems to mean the value above, as in a pivot "
        "table. Repeat that value in every row."
    )


def _has_other_headings(row: list[str], sheet: Sheet) -> bool:
    same = all(fold_name(name).endswith(fold_name(cell)) for cell, name in zip(row, sheet.names, strict=True))
    return not same and sum(map(bool, row)) > 1 and not any(map(is_number, row))


def rows_with_values(sheet: Sheet, labels: list[str], notes: list[str]) -> np.ndarray:
    filled = np.zeros(len(sheet.grid), dtype=bool)
    for index in sheet.dates_as_columns:
        if not filled.all():
            filled |= sheet.grid.columns[index].is_valid().to_numpy()
    # Units and notes lie at the edges.
    for index in {*np.flatnonzero(filled)[:3], *np.flatnonzero(filled)[-10:]}:
        row = sheet.grid.row(index)
        filled[index] = any(is_number(row[i]) for i in sheet.dates_as_columns)
    rows = np.flatnonzero(filled)
    if not len(rows):
        raise InputError("there are no numbers below the dates.")
    if len(rows) == 2 and labels and _is_total(sheet, rows[1]) and not _is_total(sheet, rows[0]):
        filled[rows[1]] = False
    _note_skipped(sheet, _not_empty(sheet, np.flatnonzero(~filled)), "series", notes)
    return np.flatnonzero(filled)


def _is_total(sheet: Sheet, row: int) -> bool:
    return any(fold_value(cell).rstrip(":") in TOTALS for cell in sheet.grid.row(row)[:20])


def _not_empty(sheet: Sheet, rows: np.ndarray) -> np.ndarray:
    if not len(rows):
        return rows
    return rows[np.any([pick(cells, rows).is_valid().to_numpy() for cells in sheet.grid.columns], axis=0)]


def _note_skipped(sheet: Sheet, rows: np.ndarray, lacking: str, notes: list[str]) -> None:
    contents = {row: " ".join(filter(None, sheet.grid.row(row))) for row in rows[:20]}
    shown = [
        sheet.place(row) + f" ({quoted(text)})" * (not sheet.private)
        for row, text in contents.items()
        if text
    ]
    if shown:
        count = len(rows) - len(contents) + len(shown)
        notes.append(f"Skipped {counted(count, 'row')} with no {lacking}: {listed(shown, count)}.")
