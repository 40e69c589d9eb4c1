"""An array from a table as people have it: labelled or bare, wide or long."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from covjax.core import limits
from covjax.core.errors import InputError, unknown
from covjax.data.grid import distinct, pick, texts
from covjax.data.numbers import NumberReader, is_missing, is_number, mostly_numbers
from covjax.data.options import ReadOptions
from covjax.data.sources import open_file
from covjax.data.strata.labels import age_spans, are_positions, fold_label, recognised
from covjax.data.wording import find_name, listed, quoted, words

_OPENING_ROWS = 50
_FLAG = re.compile(r"--[a-z-]+ .*? \(in \[fit\]: (.*?)\)")
_ROW_WORDS = {"participant", "part", "contactor", "respondent", "ego", "from", "origin", "source", "row"}
_COLUMN_WORDS = {"contact", "contactee", "contacted", "cnt", "alter", "to", "destination", "target", "col"}


class GroupAxis(NamedTuple):
    stratum: str
    groups: tuple[str, ...]


class Labelled(NamedTuple):
    """Numbers with the table's own labels on each axis, or None where it has none. NaN has no row."""

    values: np.ndarray
    labels: tuple[tuple[str, ...] | None, ...]
    column: str | None = None


@dataclass
class Cells:
    """The chosen rows of a table as text. `headings` is None where its first row is already data."""

    headings: list[str] | None
    columns: list[list[str]]
    lines: list[int]
    reader: NumberReader
    notes: list[str] = field(default_factory=list)

    def find(self, name: str) -> int:
        found = find_name(name, self.headings or ())
        if found is None or self.headings is None:
            raise unknown("column", name, filter(None, self.headings or ()))
        if self.headings.count(found) > 1:
            raise InputError(f"two columns are called {quoted(found)}. Rename one.")
        return self.headings.index(found)

    def name(self, column: int) -> str:
        return quoted(self.headings[column]) if self.headings and self.headings[column] else str(column + 1)

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """A row for each of the table's, with a number in every cell."""
        cells = [cell for column in columns for cell in self.columns[column]]

        def place(index: int) -> str:
            column, row = divmod(int(index), len(self.lines))
            return f"line {self.lines[row]}, column {self.name(columns[column])}"

        for index, cell in enumerate(cells):
            if "%" in cell:
                raise InputError(f"{place(index)}: {quoted(cell)} is a percentage. Write a plain number.")
        values = self.reader.read("values", pa.chunked_array([cells], pa.string()), place)
        if np.isnan(values).any():
            index = int(np.argmax(np.isnan(values)))
            found = f"{quoted(cells[index])} is not a number" if cells[index] else "the cell is empty"
            raise InputError(f"{place(index)}: {found}. Give a number, even if it is 0.")
        return values.reshape(len(columns), -1).T


@contextmanager
def with_key_hints() -> Iterator[None]:
    """The readers' advice names flags and `[fit]`, but here an option is a key beside `file`."""
    try:
        yield
    except InputError as error:
        raise InputError(as_keys(str(error))) from None


def as_keys(message: str) -> str:
    return _FLAG.sub(r"\1", message)


def open_cells(path: Path, options: ReadOptions, where: Mapping[str, object], notes: list[str]) -> Cells:
    """Without titles, footnotes, empty columns and the columns that `where` names."""
    grid = open_file(path, options, notes)
    opening = grid.head(_OPENING_ROWS)
    filled = [sum(map(bool, row)) for row in opening]
    if not any(filled):
        raise InputError("the table is empty. Export it again.")
    top = next(k for k, count in enumerate(filled) if count >= max(max(filled) - 1, min(2, max(filled))))
    used = [k for k in range(len(grid.columns)) if any(row[k] for row in opening[top:])]
    first, second = ([row[k] for k in used] for row in (opening[top], opening[min(top + 1, len(filled) - 1)]))
    if first[0] and not first[-1] and second[-1] and not (all(map(is_number, first[:-1]))):
        first = ["", *first[:-1]]  # R's write.table leaves the corner out
    has_headings = (
        len(first) == 1
        or not first[0]
        or not any(map(is_number, first))
        or any(
            is_number(below) and not (is_number(x) or is_missing(x))
            for x, below in zip(first, second, strict=True)
        )
    ) and not (len(first) == 1 and is_number(first[0]))
    end = len(grid)
    while len(used) > 1 and end > top + 1 and not any(grid.row(end - 1)[used[0] + 1 :]):
        end -= 1
    rows, columns = np.arange(top + has_headings, end), [grid.columns[k] for k in used]
    reader = NumberReader(options.decimal, grid.separator, tuple, notes)
    cells = Cells(first if has_headings else None, [], [], reader, notes)
    chosen = {cells.find(name): value for name, value in where.items()}
    for column, value in chosen.items():
        dictionary, codes = distinct(pick(columns[column], rows))
        labels = texts(dictionary)
        wanted = [k for k, label in enumerate(labels) if fold_label(label) == fold_label(str(value))]
        if not wanted:
            raise InputError(f"in column {cells.name(column)}: {unknown('value', str(value), labels)}")
        rows = rows[np.isin(codes, wanted)]
    if not rows.size:
        raise InputError("there are headings, but no rows. Export the table again.")
    if rows.size * len(columns) > 10 * limits.ENTRIES:
        raise InputError(f"it has over {10 * limits.ENTRIES:,} cells. Choose its rows with `where`.")
    kept = [k for k in range(len(columns)) if k not in chosen]
    cells.headings = [first[k] for k in kept] if has_headings else None
    cells.columns = [texts(pick(columns[k], rows)) for k in kept]
    cells.lines = grid.numbers[rows].tolist()
    return cells


def groups_in(cells: Cells, column: str) -> list[str]:
    """The labels of a column, each once, in order of appearance."""
    place = cells.find(column)
    if "" in cells.columns[place]:
        line = cells.lines[cells.columns[place].index("")]
        raise InputError(f"line {line} has nothing in column {quoted(column)}. Name its group.")
    return list(_coded(cells.columns[place])[0])


def read_array(cells: Cells, axes: Sequence[GroupAxis], column: str | None, index: Sequence[str]) -> Labelled:
    """`column` holds the values of a long table, and `index` its labels, one for each axis."""
    if index and len(index) != len(axes):
        raise InputError(f"`index` names {len(index)} columns. Give one for each of the {len(axes)} in `by`.")
    value = None if column is None else cells.find(column)
    if index:
        return _long(cells, [cells.find(name) for name in index], value)
    if len(axes) == 2 and value is None and _is_wide(cells, axes):
        return _wide(cells, axes)
    found = _label_columns(cells, axes, value)
    if len(found) == len(axes):
        return _long(cells, found, value)
    if len(axes) == 1:
        return _bare_list(cells, axes[0], value)
    raise InputError(
        f"expected a column of labels for each of {listed([axis.stratum for axis in axes])}, but found "
        f'{len(found)}. Spell the groups as in [strata], or name the columns with index = ["...", "..."].'
    )


def _coded(cells: Sequence[str]) -> tuple[tuple[str, ...], np.ndarray]:
    """The labels, however each is spelt, and each row's place among them."""
    labels: dict[str, tuple[int, str]] = {}
    codes = {
        cell: labels.setdefault(fold_label(cell), (len(labels), cell))[0] for cell in dict.fromkeys(cells)
    }
    return tuple(label for _, label in labels.values()), np.array([codes[cell] for cell in cells])


def _label_columns(cells: Cells, axes: Sequence[GroupAxis], value: int | None) -> list[int]:
    found: list[int] = []
    labels = {k: list(dict.fromkeys(column)) for k, column in enumerate(cells.columns) if k != value}
    for axis in axes:
        scores = {}
        for k in (k for k in labels if k not in found):
            is_named = bool(cells.headings and axis.stratum.casefold() in words(cells.headings[k]))
            is_text, share = not mostly_numbers(labels[k]), recognised(labels[k], axis.groups)
            if share == 1 or (share and (is_text or is_named)) or (is_named and not are_positions(labels[k])):
                scores[k] = (bool(share), is_text, is_named, -k)
        found += [max(scores, key=scores.__getitem__)] if scores else []
    if len(found) == len(axes) and cells.headings:
        for axis in set(axes):
            pair = [place for place, other in enumerate(axes) if other == axis]
            ordered = sorted((found[k] for k in pair), key=lambda k: (_side((cells.headings or [])[k]), k))
            for place, column in zip(pair, ordered, strict=True):
                found[place] = column
    return found


def _side(heading: str) -> int:
    """Negative for a heading that names the one who makes the contact or the journey."""
    said = set(words(heading))
    return -1 if said & _ROW_WORDS else int(bool(said & _COLUMN_WORDS))


def _is_one_year(cells: Cells, column: int) -> bool:
    is_named = bool(cells.headings and [*words(cells.headings[column])] == ["year"])
    return is_named and len(set(cells.columns[column])) == 1


def _value_column(cells: Cells, taken: Sequence[int]) -> int:
    numeric = [
        k for k, column in enumerate(cells.columns) if k not in taken and any(map(is_number, column[:50]))
    ]
    numeric = [k for k in numeric if not (k == 0 and numeric[1:] and are_positions(cells.columns[0]))]
    numeric = [k for k in numeric if not _is_one_year(cells, k)]
    if len(numeric) == 1:
        return numeric[0]
    if not numeric:
        raise InputError("no column beside the labels holds numbers. Add the values.")
    names = [cells.name(k) for k in numeric]
    fix = f"Choose one with column = {names[0]}." if cells.headings else "Add headings, and give `column`."
    raise InputError(f"several columns hold numbers: {listed(names)}. {fix}")


def _long(cells: Cells, index: Sequence[int], value: int | None) -> Labelled:
    value = _value_column(cells, index) if value is None else value
    labels, codes = zip(*(_coded(cells.columns[k]) for k in index), strict=True)
    shape = tuple(map(len, labels))
    if np.prod(shape, dtype=float) > 10 * limits.ENTRIES:
        raise InputError(f"its labels make over {10 * limits.ENTRIES:,} entries. Choose rows with `where`.")
    places = np.asarray(np.ravel_multi_index(codes, shape))
    if len(np.unique(places)) < len(places):
        raise _repeated(cells, np.flatnonzero(places == np.bincount(places).argmax()), index, value)
    values = np.full(shape, np.nan)
    values[codes] = cells.numbers([value])[:, 0]
    names = [cells.name(k) for k in index]
    by = f"its rows from column {names[0]} and its columns from {names[1]}" if len(index) == 2 else None
    cells.notes.insert(0, f"Column {cells.name(value)}, with {by or 'the labels in ' + listed(names)}.")
    return Labelled(values, labels, cells.headings[value] if cells.headings else None)


def _repeated(cells: Cells, rows: np.ndarray, index: Sequence[int], value: int) -> InputError:
    others = (k for k in range(len(cells.columns)) if k not in (*index, value) and cells.headings)
    options = {k: list(dict.fromkeys(cells.columns[k][row] for row in rows)) for k in others}
    options = {k: found for k, found in options.items() if found[1:] and not mostly_numbers(found)}
    entry = ", ".join(quoted(cells.columns[k][rows[0]]) for k in index)
    cause = f"lines {cells.lines[rows[0]]} and {cells.lines[rows[1]]} both give {entry}."
    if not options:
        return InputError(f"{cause} Keep one.")
    has = "; ".join(f"{cells.name(k)} has {listed(found)}" for k, found in options.items())
    example = ", ".join(f"{cells.name(k)} = {quoted(found[0])}" for k, found in options.items())
    return InputError(f"{cause} Column {has}. Choose rows with where = {{ {example} }}.")


def _bare_list(cells: Cells, axis: GroupAxis, value: int | None) -> Labelled:
    if len(cells.lines) == 1 and len(cells.columns) > 1 and value is None:
        numeric = [k for k, column in enumerate(cells.columns) if is_number(column[0])]
        labels = tuple(cells.headings[k] for k in numeric) if cells.headings else None
        cells.notes.insert(0, "One row, with a column for each group.")
        return Labelled(cells.numbers(numeric)[0], (_unless_positions(labels, axis),))
    # Text that matches no group is still a label, and the order of its rows is no guide.
    if text := [k for k, column in enumerate(cells.columns) if k != value and not mostly_numbers(column)]:
        return _long(cells, text[:1], value)
    value = _value_column(cells, []) if value is None else value
    cells.notes.insert(0, f"Column {cells.name(value)}.")
    return Labelled(cells.numbers([value])[:, 0], (None,), cells.headings[value] if cells.headings else None)


def _is_wide(cells: Cells, axes: Sequence[GroupAxis]) -> bool:
    if cells.headings and max(recognised(cells.headings[1:], axis.groups) for axis in axes) >= 0.5:
        return True
    text = sum(not mostly_numbers(column[:50]) for column in cells.columns)
    repeats = len(set(cells.columns[0])) < len(cells.lines) and len(cells.columns) == 3 < len(cells.lines) - 1
    return text < 2 and not (repeats and len(_label_columns(cells, axes, None)) == 2)


def _wide(cells: Cells, axes: Sequence[GroupAxis]) -> Labelled:
    if cells.headings is None and _is_counted([column[0] for column in cells.columns], cells, axes[1]):
        cells.headings = [column.pop(0) for column in cells.columns]
        del cells.lines[0]
    text = [k for k, column in enumerate(cells.columns[:5]) if not any(map(is_number, column))]
    text = [k for k in text if k == 0 or k - 1 in text or are_positions(cells.columns[k - 1])]
    first = cells.columns[0]
    has_corner = cells.headings is not None and not cells.headings[0]
    is_extra = len(cells.columns) == (len(first) if axes[0] == axes[1] else len(axes[1].groups)) + 1
    is_labels = are_positions(first) or recognised(first, axes[0].groups) == 1
    side = text[-1] if text else 0 if has_corner or (is_extra and is_labels) else -1
    numeric = range(side + 1, len(cells.columns))
    values = cells.numbers(numeric) if numeric else np.zeros((len(first), 0))
    rows = _unless_positions(tuple(cells.columns[side]) if side >= 0 else None, axes[0])
    columns = _unless_positions(tuple(cells.headings[side + 1 :]) if cells.headings else None, axes[1])
    how = (
        "Wide, with "
        + {
            (True, True): "labelled rows and columns",
            (True, False): "labelled rows",
            (False, True): "labelled columns",
            (False, False): "no labels",
        }[rows is not None, columns is not None]
    )
    if axes[0] == axes[1] and values.shape[0] == values.shape[1]:
        # R's read.csv turns the heading 0-4 into X0.4.
        if rows and columns and [*map(_letters, rows)] == [_letters(x.removeprefix("X")) for x in columns]:
            columns = rows
        how += ", and the other side in the same order" * ((rows is None) != (columns is None))
        rows, columns = rows or columns, columns or rows
    elif axes[0] != axes[1] and _suits(rows, columns, axes[::-1]) > _suits(rows, columns, axes):
        how += f". By its labels, a row is a group of {axes[1].stratum}"
        values, rows, columns = values.T, columns, rows
    cells.notes.insert(0, f"{how}.")
    return Labelled(values, (rows, columns))


def _is_counted(row: Sequence[str], cells: Cells, axis: GroupAxis) -> bool:
    """Whether a first row of numbers is a row of headings, as 0, 1, 2 or 0, 5, 10 above a square is."""
    is_extra = len(cells.lines) == len(row) + 1
    return is_extra and (are_positions(row) or (recognised(row, axis.groups) == 1 and all(age_spans(row))))


def _letters(label: str) -> str:
    return re.sub(r"[\W_]", "", label)


def _suits(rows: Sequence[str] | None, columns: Sequence[str] | None, axes: Sequence[GroupAxis]) -> float:
    return recognised(rows or (), axes[0].groups) + recognised(columns or (), axes[1].groups)


def _unless_positions(labels: tuple[str, ...] | None, axis: GroupAxis) -> tuple[str, ...] | None:
    return None if labels and are_positions(labels) and recognised(labels, axis.groups) < 1 else labels
