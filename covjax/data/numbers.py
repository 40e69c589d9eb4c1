"""Numbers as people write them: decimal commas, thousands marks, and marks for what is missing."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from covjax.core.errors import InputError
from covjax.data.grid import distinct, sample, texts
from covjax.data.options import option_hint
from covjax.data.wording import counted, listed, quoted

_MISSING = re.compile(
    r"[-–—.…:?*/x_ ]*|n[./ ]?[adr]\.?|nan|nat|null|none|nil|missing|unknown|<na>|\\n|k\.a\.|s/d|"
    r"no data|not (available|reported|applicable)|#[^\W\d][\w/ ]*[!?]?",
    re.IGNORECASE,
)
_SENTINELS = (-999, -9999, -99999)
_SIMPLE = re.compile(r"-?[0-9]{1,20}([.,][0-9]{1,20})?")
_EXPONENT = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)[eE][-+]?\d+", re.ASCII)
_WRITTEN = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}(([{group} ']\d{{3}})+{lakhs}))([{mark}]\d*)?|[{mark}]\d+)",
        re.ASCII,
    )
    for mark, group, lakhs in ((".", ",", r"|(,\d\d)+,\d{3}"), (",", ".", ""))
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_ACCOUNTING = re.compile(r"\([\d., ]+\)|[\d., ]+-")
_SIGNS = str.maketrans("−–’٫٬", "--'.,")


def is_missing(text: str) -> bool:
    return _MISSING.fullmatch(text) is not None


def is_number(text: str) -> bool:
    return bool(_SIMPLE.fullmatch(text)) or any(not math.isnan(to_number(text, mark)) for mark in ".,")


def mostly_numbers(cells: Iterable[str]) -> bool:
    """Also true where every cell is missing, or withheld as in "<5"."""
    verdicts = [is_number(text.lstrip("<>≤≥ ")) for text in cells if not is_missing(text)]
    return 2 * sum(verdicts) >= len(verdicts)


def to_number(text: str, decimal: str) -> float:
    """The finite number that a cell spells, or NaN."""
    text = _plain(text)
    if _EXPONENT.fullmatch(text):
        value = float(text.replace(",", "."))
    elif _WRITTEN[decimal].fullmatch(text):
        value = float(re.sub(rf"[^-\d{decimal}]", "", text).replace(",", "."))
    else:
        return math.nan
    return value if math.isfinite(value) else math.nan


def _plain(text: str) -> str:
    """ASCII digits and signs, without a footnote's mark, a per cent sign or Excel's marks for text."""
    if len(text) >= 100:
        return ""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.rstrip("†‡⁰¹²³⁴⁵⁶⁷⁸⁹")).translate(_SIGNS)
        text = "".join(str(unicodedata.decimal(letter, letter)) for letter in text)
    text = text.lstrip("'=").strip('"').rstrip("*% ")
    return "-" + text.strip("()-") if _ACCOUNTING.fullmatch(text) else text


def _proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell shows beyond doubt, as 0,5 and 1.234.567 show the comma."""
    marks = set()
    for text in cells:
        if "." in text or "," in text:
            fitting = [mark for mark in ".," if not math.isnan(to_number(text, mark))]
            if len(fitting) == 1:
                marks.add(fitting[0])
    return marks


def _may_hold_point(chunk: pa.Array) -> bool:
    """Looks at the chunk's bytes at once, which is much faster than cell by cell."""
    characters = chunk.buffers()[2]
    if characters is None or ord(".") not in np.frombuffer(characters, np.uint8):
        return False
    return bool(pc.any(pc.match_substring(chunk, ".")).as_py())


@dataclass
class NumberReader:
    """Reads the columns of one table, which share their way of writing numbers."""

    decimal: str | None
    separator: str | None
    other_cells: Callable[[], Iterable[str]]
    notes: list[str]
    private: bool = False  # whether text in a cell may be about a person

    @cached_property
    def _marks_elsewhere(self) -> set[str]:
        return _proven_marks(self.other_cells())

    def read(self, name: str, cells: pa.ChunkedArray, place: Callable[[int], str]) -> np.ndarray:
        """Floats with NaN for what is missing. `place` names the row of a cell in messages."""
        values = self._read_plain(cells)
        if values is None:
            values = self._read_each(name, cells, place)
        if any(text.casefold() == "nil" for text in sample(cells)):
            self.notes.append(f"{name}: 'nil' was read as missing. If it means no cases, write 0.")
        negative = values < 0
        if negative.any() and np.isin(values[negative], _SENTINELS).all():
            count = counted(int(negative.sum()), "cell")
            self.notes.append(f"{name}: {values[negative][0]:g} was read as a mark for missing, in {count}.")
            values = np.where(negative, np.nan, values)
        return values

    def _read_plain(self, cells: pa.ChunkedArray) -> np.ndarray | None:
        """Convert in Arrow a column that leaves no doubt, or else return `None`."""
        seen = sample(cells)
        marks = sorted({text for text in seen if is_missing(text)})
        proven = _proven_marks(seen)
        decimal = self.decimal or (proven.pop() if len(proven) == 1 else None)
        if not all(re.fullmatch(r"[-+\d.,eE]+", text) for text in seen if text not in marks):
            return None
        if decimal != "." and any(map(_may_hold_point, cells.chunks)):
            return None
        if marks:
            cells = pc.if_else(pc.is_in(cells, pa.array(marks)), None, cells)
        if decimal == ",":
            cells = pc.replace_substring(cells, ",", ".")
        values, ends = np.empty(len(cells)), np.cumsum([len(chunk) for chunk in cells.chunks])

        def convert(chunk: pa.Array, end: int) -> None:
            values[end - len(chunk) : end] = chunk.cast(pa.float64()).to_numpy(zero_copy_only=False)

        try:
            # Chunk by chunk, as Arrow is slow to give up on a column.
            with ThreadPoolExecutor(min(4, pa.cpu_count())) as pool:
                list(pool.map(convert, cells.chunks, ends))
        except pa.ArrowInvalid:
            return None
        return None if np.isinf(values).any() else values

    def _read_each(self, name: str, cells: pa.ChunkedArray, place: Callable[[int], str]) -> np.ndarray:
        dictionary, codes = distinct(cells)
        labels = texts(dictionary)
        decimal = self.decimal or self._choose_decimal(
            name, labels, lambda i: place(int(np.argmax(codes == i)))
        )
        parsed = np.array([to_number(text, decimal) for text in labels])
        if example := next(filter(_ACCOUNTING.fullmatch, labels), None):
            self.notes.append(f"{name}: cells like {quoted(example)} were read as negative numbers.")
        unread = [i for i in np.flatnonzero(np.isnan(parsed)) if not is_missing(labels[i])]
        rows = np.flatnonzero(np.isin(codes, unread))
        if len(rows):
            examples = [
                f"{quoted(labels[codes[row]])} in " * (not self.private) + place(row) for row in rows[:10]
            ]
            self.notes.append(f"{name}: not a number, and read as missing: {listed(examples, len(rows))}.")
        return parsed[codes]

    def _choose_decimal(self, name: str, labels: list[str], place: Callable[[int], str]) -> str:
        proven = _proven_marks(labels)
        doubtful = [(i, match) for i, text in enumerate(labels) if (match := _EITHER.fullmatch(_plain(text)))]
        fix = option_hint("decimal", ".", ",")
        if len(proven) == 2:
            raise InputError(f"column {name!r} mixes decimal points and commas. Correct it, or use {fix}.")
        if proven or not doubtful:
            return proven.pop() if proven else "."
        index, match = doubtful[0]
        mark, other = match[1], "," if match[1] == "." else "."
        whole = [abs(int(text)) for text in labels if re.fullmatch(r"-?[0-9]{1,18}", text)]
        counts_below_1000 = bool(whole) and 10 <= max(whole) < 1000
        if len(self._marks_elsewhere) == 1:
            (elsewhere,) = self._marks_elsewhere
            # Beside 870 and 987, 1.350 is no small fraction, however the other columns are written.
            largest = max(abs(to_number(each[0], each[1])) for _, each in doubtful)
            if elsewhere != mark or not whole or np.median(whole) < 20 * largest:
                return elsewhere
        elif mark == "." and self.separator != ";" and not counts_below_1000:
            return "."
        elif (mark == "," and self.separator == ",") or (counts_below_1000 and self.separator != ","):
            self.notes.append(
                f"{name}: {match[0]} was read as {match[0].replace(mark, '')}, with a thousands mark. "
                f"If that is a decimal mark, use {option_hint('decimal', mark)}."
            )
            return other
        raise InputError(
            f"{place(index)}, column {name!r}: {match[0]} is ambiguous, as {mark!r} may mark thousands or "
            f"decimals. Name the decimal mark with {fix}."
        )
