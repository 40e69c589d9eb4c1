"""`covjax data`, and the flags for reading a table, which other commands share."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from covjax.cli.shared import Json, Output, emit
from covjax.core.errors import InputError

# Each is a key of [fit]: its type, what stands for its value, and its help.
_FLAGS: dict[str, tuple[Any, str | None, str]] = {
    "where": (list[str] | None, "COLUMN=VALUE", "Choose rows; the value * adds them up. Repeatable."),
    "time_column": (str | None, "NAME", "The column of dates, weeks or model time."),
    "date_order": (
        str | None,
        "ORDER",
        "day-first, month-first or year-first for 01/02/03; year-week or year-month for 2021-02.",
    ),
    "calendar": (str | None, "NAME", "gregorian or ethiopian."),
    "weeks": (str | None, "KIND", "iso (Monday to Sunday) or mmwr (Sunday to Saturday)."),
    "dates": (str | None, "END", "start or end: which end of its row's period a date names."),
    "count": (bool, None, "Each row is one case: count the rows of each date."),
    "absent": (str | None, "zero", "A time or a group with no row had no cases."),
    "decimal": (str | None, "MARK", 'The decimal mark: "." or ",".'),
    "encoding": (str | None, "NAME", "The text encoding, such as cp1251."),
    "sheet": (str | None, "NAME", "The sheet of a workbook."),
}


def with_table_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Put the flags for reading a table in place of the parameter `table`, which gets those given."""
    flags = [
        inspect.Parameter(
            key,
            inspect.Parameter.KEYWORD_ONLY,
            default=False if kind is bool else None,
            annotation=Annotated[kind, typer.Option(f"--{key.replace('_', '-')}", metavar=value, help=text)],
        )
        for key, (kind, value, text) in _FLAGS.items()
    ]
    parameters = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for own in inspect.signature(command).parameters.values()
        for parameter in (flags if own.name == "table" else [own])
    ]

    @functools.wraps(command)
    def wrapped(**arguments: Any) -> None:
        table = {key: value for key in _FLAGS if (value := arguments.pop(key, None)) not in (None, False)}
        if where := where_pairs(table.pop("where", None)):
            table["where"] = where
        command(table=table, **arguments)

    wrapped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapped


def where_pairs(items: Sequence[str] | None) -> dict[str, str]:
    """Split each `--where`. `COLUMN=` chooses the rows where that column is empty."""
    found: dict[str, str] = {}
    for item in items or ():
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals):
            raise InputError(f"--where {item[:80]!r}: write it as COLUMN=VALUE.")
        if name in found:
            raise InputError(f"--where: {name!r} is given twice. Keep one.")
        found[name] = value
    return found


@with_table_flags
def command(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A CSV, TSV or xlsx file, or jhu:COUNTRY.")],
    column: Annotated[
        list[str] | None, typer.Option("--column", metavar="NAME", help="Read only this column. Repeatable.")
    ] = None,
    *,
    table: dict[str, Any],
    output: Output = None,
    json: Json = False,
) -> None:
    """Show how a table of reports is read."""
    from covjax.data.options import ReadOptions
    from covjax.data.reading import read_data

    where = table.pop("where", None)
    data = read_data(file, where=where, columns=column or None, options=ReadOptions(**table))
    emit(data, "data", None, output, json)
