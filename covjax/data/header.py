"""Finding the row of headings among titles, notes and units."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from covjax.core.errors import InputError
from covjax.data.grid import CellGrid
from covjax.data.headings import names_time
from covjax.data.numbers import is_missing, is_number
from covjax.data.spellings import COMPACT_PERIOD, looks_like_date
from covjax.data.wording import fold_name, listed, quoted, tidy

SKIPPED_ABOVE = "Skipped above the headings"
_SEARCHED_ROWS = 120
_SEARCHED_COLUMNS = 100
_ROWS_BELOW = 6
_UNIT = re.compile(r"[(\[].*[)\]]|%|#.*|n|no\.?|count|number|persons|people|days|units?|yyyy.*|dd.mm.*", re.I)


@dataclass(frozen=True, eq=False)
class Sheet:
    """Named columns of text. `dates_as_columns` lists the headings that are dates, in a wide table.

    A `private` sheet may be about people, so messages must not quote its rows.
    """

    names: list[str]
    grid: CellGrid
    dates_as_columns: list[int]
    private: bool = False

    def column(self, name: str) -> pa.ChunkedArray:
        return self.grid.columns[self.names.index(name)]

    def place(self, row: int) -> str:
        return f"row {self.grid.numbers[row]}"


def find_header(grid: CellGrid, notes: list[str]) -> Sheet:
    rows, kinds = _opening_rows(grid)
    # Once two rows of data have come, anything like a heading is a repeat or a note.
    data = [_is_data(row) for row in kinds]
    begun = next((i for i in range(len(rows)) if all(data[i : i + 2])), len(rows))
    scores = [
        _score(row, kinds[i], kinds[i + 1 : i + 1 + _ROWS_BELOW], kinds[:i])
        for i, (_, row) in enumerate(rows[: begun + 1])
    ]
    best = max(range(len(scores)), key=lambda i: (scores[i], i))
    if not scores[best][0]:
        if len(rows) < 2 or not any(data):
            raise InputError(
                "there are no rows of data. A table needs a time column and a column of numbers."
            )
        notes.append("The table has no headings, so its columns are named by number.")
        return name_columns([""] * len(grid.columns), grid, notes)
    best = [row for _, row in rows].index(rows[best][1])
    index, headings = rows[best]
    body = grid.after(index + 1)
    above = [row for _, row in rows[:best]]
    if above and rows[best - 1][0] == index - 1:
        headings = _with_groups(headings, above[-1], body)
    if above:
        skipped = [quoted(" ".join(filter(None, row))) for row in above]
        notes.append(f"{SKIPPED_ABOVE}: {listed(skipped)}.")
    width = int(grid.lengths[index])
    if grid.separator and len(body) and np.all(body.lengths == width + 1) and _counts_rows(body):
        # R's write.table gives its row numbers no heading.
        headings, width = ["", *headings[:-1]], width + 1
    _check_lengths(body, width, notes)
    return name_columns(headings, body, notes)


def _opening_rows(grid: CellGrid) -> tuple[list[tuple[int, list[str]]], list[list[str]]]:
    """The first rows that are not blank, with their indices, and the kind of each of their cells."""
    rows = [
        (index, row)
        for index, row in enumerate(
            grid.head(_SEARCHED_ROWS if len(grid.columns) < _SEARCHED_COLUMNS else 30)
        )
        if any(row)
    ]
    if not rows:
        raise InputError("the file is empty. Export or download it again.")
    rows[:5] = [(index, _with_periods(row)) for index, row in rows[:5]]
    return rows, [[_kind(cell) for cell in row[:_SEARCHED_COLUMNS]] for _, row in rows]


def _with_periods(row: list[str]) -> list[str]:
    """Spell out DHIS2's periods, such as 202101, where they head the columns."""
    found = [COMPACT_PERIOD.fullmatch(cell) for cell in row]
    steps = np.diff([int(match[0]) for match in found if match])
    others = [cell for cell, match in zip(row, found, strict=True) if not match]
    if (
        len(steps) < 2
        or np.mean(np.abs(steps) == 1) < 0.5
        or any(is_number(x) or looks_like_date(x) for x in others)
    ):
        return row
    return ["-".join(match.groups()) if match else cell for cell, match in zip(row, found, strict=True)]


def name_columns(headings: list[str], body: CellGrid, notes: list[str]) -> Sheet:
    """Give each column its own name, and leave out those with neither heading nor content."""
    names: dict[str, pa.ChunkedArray] = {}
    dates, repeats = [], Counter[str]()
    for position, (heading, cells) in enumerate(zip(map(tidy, headings), body.columns, strict=True)):
        if not heading or re.fullmatch(r"Unnamed: \d+|\.\.\.\d+", heading):
            if cells.null_count == len(cells) or (len(cells) < 10_000 and not any(map(_filled, cells))):
                continue
            heading = f"column {position + 1}"
        name = heading
        while name in names:
            if looks_like_date(heading):
                raise InputError(f"two columns are headed {quoted(heading)}. Keep one of them.")
            repeats[heading] += 1
            name = f"{heading} ({repeats[heading] + 1})"
        if looks_like_date(name):
            dates.append(len(names))
        names[name] = cells
    if repeats:
        notes.append(f"Repeated headings were numbered: {listed([quoted(name) for name in repeats])}.")
    if not len(body) or not names:
        raise InputError("there are no rows of data below the headings.")
    grid = CellGrid(list(names.values()), body.numbers, body.lengths, body.separator)
    return Sheet(list(names), grid, dates if len(dates) > 1 else [])


def _filled(cell: pa.Scalar) -> bool:
    return bool(tidy(cell.as_py() or ""))


def _kind(text: str) -> str:
    if not text:
        return "empty"
    if looks_like_date(text):
        return "date"
    return "number" if is_number(text) else "missing" if is_missing(text) else "text"


def _is_data(kinds: list[str]) -> bool:
    return "number" in kinds and kinds.count("number") + kinds.count("date") > 1


def _score(
    row: list[str], kinds: list[str], below: list[list[str]], above: list[list[str]]
) -> tuple[int, bool, int]:
    """How many headings of this row stand over data; then, to settle a tie, how like names they are."""
    wide = kinds.count("date") > 1 and not any("date" in lower for lower in below[:1] if "number" in lower)
    # A case whose date is "pending" is all text too, but stands among rows with dates.
    amid = any(upper == lower for upper in above if "date" in upper for lower in below)
    if amid or ("date" in kinds and not wide):
        return 0, False, 0
    headed = 0
    for column, kind in enumerate(kinds):
        cells = [lower[column] for lower in below]
        data = cells.count("number") + (0 if kind == "date" else cells.count("date"))
        # A heading such as "x" or "NA" looks like a mark for missing, but does not follow data.
        if (kind in ("text", "date") or (kind == "missing" and "number" not in kinds)) and data:
            headed += data >= cells.count("text")
    timed = wide or any(names_time(cell) for cell in row[:_SEARCHED_COLUMNS])
    names = {
        cell for cell, kind in zip(row, kinds, strict=False) if kind == "text" and not _UNIT.fullmatch(cell)
    }
    return headed, timed, len(names)


def _with_groups(headings: list[str], upper: list[str], body: CellGrid) -> list[str]:
    """Complete the headings that are blank or repeated from the row of group names above them."""
    if sum(map(bool, upper)) < 2:
        return headings
    counts = Counter(map(fold_name, headings))
    joined, group = [], ""
    for heading, over, cells in zip(headings, upper, body.columns, strict=True):
        over = over if cells.null_count < len(cells) else ""
        group = over or group
        repeated = heading and counts[fold_name(heading)] > 1 and not looks_like_date(heading)
        joined.append(f"{group} {heading}" if repeated else heading or over)
    return joined


def _counts_rows(body: CellGrid) -> bool:
    first = [row[0] for row in body.head(5)]
    return all(text.isdigit() for text in first) and body.columns[-1].null_count < len(body)


def _check_lengths(body: CellGrid, width: int, notes: list[str]) -> None:
    """A row of data with a field too many has shifted, and its numbers are in the wrong columns."""
    spilled = np.zeros(len(body), dtype=bool)
    for cells in body.columns[width:]:
        spilled |= cells.is_valid().to_numpy()
    for index in np.flatnonzero(spilled)[:100]:
        row = body.row(index)
        if any(row[width:]) and _is_data([_kind(cell) for cell in row]):
            raise InputError(
                f"row {body.numbers[index]} has {body.lengths[index]} fields under {width} headings. "
                f"Put quotes around any value that holds the separator {body.separator!r}."
            )
    short = np.flatnonzero(body.lengths < width)
    short = short[body.lengths[short] < np.median(body.lengths[:1000])] if len(short) else short
    cut = [body.numbers[i] for i in short[:100] if any(looks_like_date(cell) for cell in body.row(i))]
    if cut:
        notes.append(f"Rows with too few fields, whose last columns were read as missing: {listed(cut)}.")
