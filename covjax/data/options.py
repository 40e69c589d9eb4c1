"""The options that settle what a file leaves ambiguous."""

import json
import shlex
from dataclasses import dataclass

from covjax.core.errors import InputError, unknown

DATE_ORDERS = ("day-first", "month-first", "year-first", "year-week", "year-month")
COUNT_HINT = "--count (in [fit]: count = true)"
_CHOICES = {
    "date_order": DATE_ORDERS,
    "calendar": ("gregorian", "ethiopian"),
    "weeks": ("iso", "mmwr"),
    "dates": ("start", "end"),
    "absent": ("zero",),
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Each is a key of `[fit]` and, with hyphens, a flag. `None` lets the file decide.

    Attributes:
        time_column: The column that holds dates, weeks or model time.
        date_order: "day-first", "month-first" or "year-first" for 01/02/03; "year-week" or
            "year-month" for 2021-02.
        decimal: The decimal mark, "." or ",". The other one then marks thousands.
        encoding: The text encoding, such as "cp1251".
        sheet: The name of a workbook's sheet.
        calendar: "gregorian" or "ethiopian".
        weeks: "iso" (Monday to Sunday) or "mmwr" (Sunday to Saturday), for numbered weeks.
        dates: Which end of its row's period a date names: "start" or "end".
        count: Each row is one case. Rows are counted by date, into a column called `count`.
        absent: "zero" if a time or a group with no row had no cases.

    Examples:
        >>> table = {"date": ["01/02/2021", "02/02/2021"], "cases": [3, 5]}
        >>> data = covjax.read_data(table, options=covjax.ReadOptions(date_order="day-first"))
        >>> str(data.time[0])
        '2021-02-01'
    """

    time_column: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    calendar: str | None = None
    weeks: str | None = None
    dates: str | None = None
    count: bool = False
    absent: str | None = None

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            if getattr(self, key) not in (None, *choices):
                kind = "date order" if key == "date_order" else f"value of `{key}`:"
                raise unknown(kind, str(getattr(self, key)), choices)
        if not isinstance(self.count, bool):
            raise InputError(f"`count` must be true or false, not {self.count!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f'the decimal mark must be "." or ",", not {self.decimal!r}.')


def option_hint(key: str, *values: str) -> str:
    """How to set an option, both as a flag and as a key."""
    flags = " or ".join(f"--{key.replace('_', '-')} {for_shell(value)}" for value in values)
    return f"{flags} (in [fit]: {key} = {_for_toml(values[0])})"


def where_hint(column: str, value: str) -> str:
    """How to select rows, both as a flag and as a key."""
    key = column if column.isascii() and column.isidentifier() else _for_toml(column)
    return f"--where {for_shell(f'{column}={value}')} (in [fit]: where = {{ {key} = {_for_toml(value)} }})"


def for_shell(text: str) -> str:
    """Double quotes work in Windows too, but a POSIX shell still reads some characters inside them."""
    if all(letter.isalnum() or letter in "-_=/" for letter in text):
        return text
    return f'"{text}"' if set(text).isdisjoint('"$`\\!') else shlex.quote(text)


def _for_toml(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
