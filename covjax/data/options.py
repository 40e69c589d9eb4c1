"""The options that settle what a file leaves ambiguous."""

from dataclasses import dataclass

from covjax.core.errors import InputError, unknown

DATE_ORDERS = ("day-first", "month-first", "year-first", "year-week", "year-month")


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
    """

    time_column: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.date_order not in (None, *DATE_ORDERS):
            raise unknown("date order", str(self.date_order), DATE_ORDERS)
        if self.decimal not in (None, ".", ","):
            raise InputError(f'the decimal mark must be "." or ",", not {self.decimal!r}.')


def option_hint(key: str, *values: str) -> str:
    """How to set an option, both as a flag and as a key."""
    flags = " or ".join(f"--{key.replace('_', '-')} {_for_shell(value)}" for value in values)
    return f'{flags} (in [fit]: {key} = "{values[0]}")'


def where_hint(column: str, value: str) -> str:
    """How to select rows, both as a flag and as a key."""
    key = column if column.isascii() and column.isidentifier() else f'"{column}"'
    return f'--where {_for_shell(f"{column}={value}")} (in [fit]: where = {{ {key} = "{value}" }})'


def _for_shell(text: str) -> str:
    return text if all(letter.isalnum() or letter in "-_=/" for letter in text) else f'"{text}"'
