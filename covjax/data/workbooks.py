"""Reading one sheet of an xlsx workbook."""

import datetime as dt
import io
import re
import zipfile
from array import array
from typing import Any
from xml.parsers import expat

from covjax.core import limits
from covjax.core.errors import InputError, unknown
from covjax.data.archives import DAMAGED_ARCHIVE, too_large_unpacked
from covjax.data.grid import CellGrid, check_shape, grid_from_rows
from covjax.data.headings import names_model_time
from covjax.data.options import option_hint
from covjax.data.wording import find_name, listed, quoted

_REFERENCE = re.compile(r"([A-Za-z]*)(\d*)")
_HEADING_ROWS = 20


def read_workbook(members: dict[str, bytes], sheet: str | None, notes: list[str]) -> CellGrid:
    from python_calamine import CalamineError, CalamineWorkbook

    _check_sizes(members)
    # Packed again, so that the parser sees only the bytes that were measured.
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    packed.seek(0)
    try:
        book = CalamineWorkbook.from_filelike(packed)
        name = _choose_sheet(book, sheet)
        rows = _rows_of(book.get_sheet_by_name(name, load_merged_cells=True))
    except InputError:
        raise
    except BaseException as error:
        # A panic in the parser's Rust code is no `Exception`.
        if isinstance(error, CalamineError | ValueError | OverflowError) or "Panic" in type(error).__name__:
            raise InputError(DAMAGED_ARCHIVE) from None
        raise
    if len(book.sheet_names) > 1:
        notes.append(f"Read the sheet {quoted(name)}, one of {len(book.sheet_names)}.")
    return grid_from_rows(([cell_text(cell) for cell in row] for row in rows), cells=sum(map(len, rows)))


def _rows_of(sheet: Any) -> list[list[Any]]:
    """A label merged over several rows belongs to each of them. Row 1 stays first, for messages."""
    rows = sheet.to_python(skip_empty_area=False)
    filled = set()
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        if top >= len(rows) or column >= len(rows[top]):
            continue
        above = (row[column] for row in rows[: min(top, _HEADING_ROWS)])
        # A merged count is that of all its rows together, but a year or a week is a label.
        is_time = any(isinstance(cell, str) and names_model_time(cell) for cell in above)
        if is_time or isinstance(rows[top][column], str | dt.date):
            for row in range(top + 1, min(bottom + 1, len(rows))):
                if (row, column) in filled:
                    break
                filled.add((row, column))
                rows[row][column] = rows[top][column]
    return rows


def cell_text(value: Any) -> str:
    """A typed cell as text that can be read only one way."""
    if isinstance(value, float):
        if value.is_integer() and abs(value) < 1e15:
            return str(int(value))
        text = repr(float(value))
        # With an exponent, the point in 1.234 cannot be taken for a thousands mark.
        return text + "e0" if re.fullmatch(r"-?\d+\.\d+", text) else text
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        return value.date().isoformat()
    return str(value)


def _choose_sheet(book: Any, sheet: str | None) -> str:
    if sheet is not None:
        name = find_name(sheet, book.sheet_names)
        if name is None:
            raise unknown("sheet", sheet, book.sheet_names)
        return name
    names = [entry.name for entry in book.sheets_metadata if str(entry.visible).endswith(".Visible")]
    tables = names if len(names) == 1 else [name for name in names if _holds_numbers(book, name)]
    if not tables:
        raise InputError("no visible sheet holds a table of numbers.")
    if len(tables) > 1:
        raise InputError(
            f"several sheets hold tables: {listed([quoted(name) for name in tables])}. "
            f"Choose one with {option_hint('sheet', tables[0])}."
        )
    return tables[0]


def _holds_numbers(book: Any, name: str) -> bool:
    """Whether two rows have a number beside another cell, which a cover or a page of notes has not."""
    rows = book.get_sheet_by_name(name, load_merged_cells=False).to_python(nrows=200)
    numeric = [row for row in rows if any(isinstance(cell, int | float) for cell in row)]
    return sum(sum(cell != "" for cell in row) > 1 for row in numeric) > 1 or any(
        sum(isinstance(cell, int | float) for cell in row) > 2 for row in numeric
    )


def _check_sizes(members: dict[str, bytes]) -> None:
    """The parser fills the rectangle up to the farthest cell, and copies a shared text into each use."""
    lengths = array("q")
    for name in sorted(members, key=lambda name: "sharedstrings" not in name.lower()):
        if members[name].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<"):
            try:
                _Measure(lengths).read(members[name])
            except InputError:
                raise
            except (expat.ExpatError, LookupError, ValueError):
                if not name.lower().endswith(".vml"):  # Excel's own comment boxes are not well-formed.
                    raise InputError(DAMAGED_ARCHIVE) from None


class _Measure:
    """Follows one XML part, and stops as soon as it is past a limit."""

    def __init__(self, text_lengths: "array[int]") -> None:
        self.text_lengths = text_lengths
        self.row = self.column = self.rows = self.columns = self.cells = self.copied = 0
        self.within = ""

    def read(self, content: bytes) -> None:
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler = self.start
        parser.CharacterDataHandler = self.text
        parser.EntityDeclHandler = self.refuse_entities
        parser.Parse(content, True)

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "c":
            reference = _REFERENCE.match(attributes.get("r", "")[:20])
            assert reference
            letters, digits = reference.groups()
            self.column = _column_number(letters) or self.column + 1
            self.row = int(digits or self.row)
            self.within = "shared" if attributes.get("t") == "s" else ""
        elif tag in ("v", "is"):
            self.cells += 1
            self.rows, self.columns = max(self.rows, self.row), max(self.columns, self.column)
            check_shape(self.rows, self.columns, self.cells)
        elif tag == "row":
            self.row, self.column = int(attributes.get("r", self.row + 1)), 0
        elif tag == "si":
            self.text_lengths.append(0)
            self.within = "text"
        elif tag == "sst" and int(attributes.get("uniqueCount", 0)) > limits.DATA_UNPACKED_BYTES // 20:
            raise too_large_unpacked()

    def text(self, text: str) -> None:
        if self.within == "text":
            self.text_lengths[-1] += len(text)
        elif self.within == "shared" and text.strip().isdigit():
            self.copied += self.text_lengths[int(text)]
            if self.copied > limits.DATA_UNPACKED_BYTES:
                raise too_large_unpacked()

    def refuse_entities(self, *_: object) -> None:
        raise InputError(DAMAGED_ARCHIVE)


def _column_number(letters: str) -> int:
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number
