"""The columns of a table that hold dates, each read by itself."""

import datetime as dt
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from covjax.core.errors import InputError
from covjax.data import headings
from covjax.data.grid import distinct, joint_codes, texts
from covjax.data.header import Sheet
from covjax.data.headings import DATE, DAY, FISCAL, MONTH, PERIOD, QUARTER, WEEK, YEAR, says
from covjax.data.options import ReadOptions, option_hint
from covjax.data.spellings import COMPACT_PERIOD, has_clock_time, looks_like_date, month_named, spell
from covjax.data.times import Convention, Dates, parse_dates
from covjax.data.wording import listed, quoted

_COMPACT_DAY = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)")
_FORMS = (
    ((YEAR, MONTH, DAY), "{}-{}-{}"),
    ((YEAR, WEEK), "{}-W{}"),
    ((YEAR, MONTH), "{}-{}"),
    ((YEAR, QUARTER), "{}-Q{}"),
)


@dataclass(frozen=True, eq=False)
class DateColumn:
    """Distinct cells, and each row's index among them. Several columns may make one, as year and week do."""

    names: tuple[str, ...]
    cells: pa.Array
    codes: np.ndarray
    convention: Convention
    place: Callable[[int], str]

    @cached_property
    def heading(self) -> str:
        return " ".join(self.names)

    @cached_property
    def what(self) -> str:
        return " with ".join(map(quoted, self.names)) or "The row of headings"

    @cached_property
    def labels(self) -> list[str]:
        return as_dates(self.heading, texts(self.cells), anywhere=True)

    def years(self, rows: np.ndarray) -> np.ndarray:
        """The year as each of these rows writes it, or NaN."""
        labels = as_dates(self.heading, texts(self.cells.take(self.codes[rows])), anywhere=True)
        return np.array([ends[-1].year if (ends := spell(text)) else np.nan for text in labels])

    def under(self, **changes: Any) -> "DateColumn":
        return replace(self, convention=replace(self.convention, **changes))

    def read(self, notes: list[str]) -> Dates:
        convention = self.convention
        if convention.calendar != "ethiopian" and (days := self._iso_days()) is not None:
            return Dates(days, days, "day", "gregorian")
        written = texts(self.cells)
        if len(self.names) > 1:
            notes.append(f"Dates were put together from {listed([quoted(name) for name in self.names])}.")
        elif self.labels != written:
            example = next(pair for pair in zip(written, self.labels, strict=True) if pair[0] != pair[1])
            notes.append(f"The numbers in {self.what} were read as dates: {example[0]} is {example[1]}.")
        if any(map(has_clock_time, self.labels)):
            notes.append("Times of day and time zones were ignored: each row stands at the end of its date.")

        def cite(label: int) -> str:
            return f"{self.place(int(np.argmax(self.codes == label)))}: {quoted(self.labels[label])}"

        return parse_dates(self.labels, convention, what=self.what, cite=cite, notes=notes)

    def _iso_days(self) -> np.ndarray | None:
        """The quick way, for a column with a 31st, which cannot be Ethiopian."""
        try:
            days = pc.cast(self.cells, pa.date32())
        except pa.ArrowInvalid:
            return None
        return days.to_numpy(zero_copy_only=False) if pc.max(pc.day(days)).as_py() == 31 else None


def date_column(sheet: Sheet, name: str, options: ReadOptions) -> DateColumn:
    convention = _convention(name, options, partial(_order_clue, sheet, name))
    return DateColumn((name,), *distinct(sheet.column(name)), convention, sheet.place)


def dates_in_headings(names: list[str], options: ReadOptions) -> DateColumn:
    convention = _convention("", options, lambda: None)
    return DateColumn((), pa.array(names), np.arange(len(names)), convention, lambda _: "the headings")


def _convention(heading: str, options: ReadOptions, clue: Callable[[], str | None]) -> Convention:
    return Convention(
        order=options.date_order,
        calendar=options.calendar or headings.calendar_named(heading),
        weeks=options.weeks or headings.weeks_named(heading),
        clue=clue,
    )


def as_dates(heading: str, labels: list[str], *, anywhere: bool = False) -> list[str]:
    """Spell out the numbers that stand for dates under a heading that says so.

    With `anywhere`, 20210213 and 202102 are dates under any heading.
    """
    dated = says(heading, DATE - {"data"}) and "to date" not in " ".join(headings.terms(heading))
    timed = dated or headings.names_model_time(heading)
    if not (timed or anywhere or says(heading, PERIOD)):
        return labels
    serials = timed and says(heading, DATE, DAY, WEEK) and not says(heading, {"since"})
    return [_spell_out(text, serials=serials, seconds=timed) for text in labels]


def _spell_out(text: str, *, serials: bool, seconds: bool) -> str:
    match = re.fullmatch(r"([0-9]{5,13})(?:[.,][0-9]+(?:e0)?)?", text)
    if not match:
        return text
    digits, number = match[1], int(match[1])
    if compact := _COMPACT_DAY.fullmatch(digits) or COMPACT_PERIOD.fullmatch(digits):
        return "-".join(compact.groups())
    if serials and 20_000 <= number < 80_000:  # a spreadsheet's days, 1954 to 2119
        return str(dt.date(1899, 12, 30) + dt.timedelta(days=number))
    if seconds and len(digits) in (10, 13):  # Unix seconds or milliseconds
        return str(dt.datetime(1970, 1, 1) + dt.timedelta(seconds=int(digits[:10])))
    return text


def _part(sheet: Sheet, kind: set[str]) -> str | None:
    found = [name for name in sheet.names if headings.names_only(name, kind)]
    if len(found) > 1:
        found = [name for name in found if not says(name, FISCAL)]
    return found[0] if len(found) == 1 else None


def _order_clue(sheet: Sheet, name: str) -> str | None:
    """What the heading, or a column of months, says about the order within dates."""
    month = _part(sheet, MONTH)
    if (order := headings.order_named(name)) or month is None:
        return order
    rows = zip(texts(sheet.column(name)[:500]), texts(sheet.column(month)[:500]), strict=True)
    pairs = [(re.findall(r"\d+", date), _month_text(text)) for date, text in rows if looks_like_date(date)]
    for position, order in ((1, "day-first"), (0, "month-first")):
        if all(len(parts) > 2 and parts[position].lstrip("0") == text for parts, text in pairs):
            return order
    return None


def _month_text(text: str) -> str:
    return str(named[0]) if (named := month_named(text)) else text.lstrip("0")


def dates_in_parts(sheet: Sheet, options: ReadOptions) -> DateColumn | None:
    """Dates from separate columns for the year and the month and day, the week, the month or the quarter."""
    for kinds, form in _FORMS:
        names = tuple(name for kind in kinds if (name := _part(sheet, kind)))
        if len(set(names)) < len(kinds):
            continue
        parts = [distinct(sheet.column(name)) for name in names]
        rows, codes = joint_codes([part for _, part in parts])
        cells = zip(*(texts(dictionary.take(part[rows])) for dictionary, part in parts), strict=True)
        labels = [_joined(form, row) for row in cells]
        if any(map(looks_like_date, labels)):
            convention = replace(
                _convention(" ".join(names), options, lambda: None),
                order="year-month",
                fiscal=says(names[0], FISCAL),
            )
            return DateColumn(names, pa.array(labels), codes, convention, sheet.place)
    return None


def _joined(form: str, cells: tuple[str, ...]) -> str:
    named = month_named(cells[1].rstrip("."))
    numbers = [re.sub(r"(?i)^(w|wk|week|q|se) ?|\.0$", "", cell) for cell in cells]
    if named:
        numbers[1] = str(named[0])
    if not all(re.fullmatch(r"[0-9]+", number) for number in numbers):
        return ""
    return form.format(*numbers) + (" E.C." if named and named[1] == "ethiopian" else "")


def check_fiscal_year(column: DateColumn) -> None:
    """A fiscal year does not say in which calendar year a week or a month lies, unless it is Ethiopia's."""
    if column.convention.fiscal and not any(label.endswith("E.C.") for label in column.labels):
        if not says(column.names[1], WEEK):
            raise InputError(
                f"{quoted(column.names[0])} is a fiscal year, which leaves open the calendar year of "
                f"{quoted(column.names[1])}. Give that in a column headed Year."
            )
        if column.convention.calendar is None:
            raise InputError(
                f"{quoted(column.names[0])} may be Ethiopia's fiscal year, which begins in July, or a year "
                "that begins in January. "
                f"Say which with {option_hint('calendar', 'ethiopian', 'gregorian')}."
            )
