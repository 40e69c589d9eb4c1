"""Counting the rows of a line list by date. Nothing here quotes a cell."""

from collections.abc import Sequence

import numpy as np

from covjax.core.errors import InputError, unknown
from covjax.data.grid import distinct, pick, texts
from covjax.data.line_lists import Columns, identifies, may_be_summed
from covjax.data.numbers import NumberReader
from covjax.data.selection import Selection
from covjax.data.wording import counted, find_name, quoted

COUNT = "count"


def case_values(
    selection: Selection,
    columns: Columns,
    wanted: Sequence[str] | None,
    numbers: NumberReader,
    notes: list[str],
) -> dict[str, np.ndarray]:
    """What each chosen row adds to its date: 1, or its number in a column that is asked for."""
    sheet, rows = selection.sheet, selection.rows
    notes.append(
        f"This is a line list: {counted(len(rows), 'row')} counted by date, and none left out as a repeat."
    )
    for name in filter(identifies, columns.names):
        cells = pick(sheet.column(name), rows).drop_null()
        if 0 < (repeats := len(cells) - len(cells.unique())) < len(cells) / 2:
            notes.append(
                f"{quoted(name)} repeats in {counted(repeats, 'row')}: check for cases entered twice."
            )
    if wanted is None and columns.has_counts:
        notes.append(
            "Each row counts as one, whatever numbers it holds. To add up a column, name it with --column."
        )
    values, stand_in = {}, False
    for name in wanted or [COUNT]:
        found = find_name(name, columns.names) if wanted else None
        if found is None:
            if stand_in:
                raise unknown("column", name, [COUNT, *columns.measures])
            stand_in, values[name] = True, np.ones(len(rows))
            notes += [f"The count of rows was used as {quoted(name)}."] * (name != COUNT)
        elif found in columns.measures and may_be_summed(found):
            read = numbers.read(found, pick(sheet.column(found), rows), lambda i: sheet.place(rows[i]))
            dictionary, codes = distinct(pick(sheet.column(found), rows))
            is_withheld = np.array([text.startswith(("<", "≤")) for text in texts(dictionary)])[codes]
            if blank := int(np.sum(np.isnan(read) & ~is_withheld)):
                notes.append(f"{name}: {counted(blank, 'row')} with no number added nothing.")
            values[name] = np.where(is_withheld, np.nan, np.nan_to_num(read))
        else:
            raise InputError(
                f"column {quoted(found)} describes each case, and cannot be added up. Use the column "
                f"{COUNT!r}, and choose cases with --where COLUMN=VALUE."
            )
    return values
