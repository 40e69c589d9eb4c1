"""`covjax data`, and the options for reading a table, which `covjax fit` shares."""

from collections.abc import Sequence
from typing import Annotated

import typer

from covjax.cli.shared import Json, Output, emit
from covjax.core.errors import InputError

Where = Annotated[
    list[str] | None,
    typer.Option(
        "--where", metavar="COLUMN=VALUE", help="Choose rows; the value * adds them up. Repeatable."
    ),
]
TimeColumn = Annotated[
    str | None,
    typer.Option("--time-column", metavar="NAME", help="The column of dates, weeks or model time."),
]
DateOrder = Annotated[
    str | None,
    typer.Option(
        "--date-order",
        metavar="ORDER",
        help="day-first, month-first or year-first for 01/02/03; year-week or year-month for 2021-02.",
    ),
]
Decimal = Annotated[
    str | None, typer.Option("--decimal", metavar="MARK", help='The decimal mark: "." or ",".')
]
Encoding = Annotated[
    str | None, typer.Option("--encoding", metavar="NAME", help="The text encoding, such as cp1251.")
]
Sheet = Annotated[str | None, typer.Option("--sheet", metavar="NAME", help="The sheet of a workbook.")]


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


def command(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A CSV, TSV or xlsx file, or jhu:COUNTRY.")],
    where: Where = None,
    column: Annotated[
        list[str] | None, typer.Option("--column", metavar="NAME", help="Read only this column. Repeatable.")
    ] = None,
    time_column: TimeColumn = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    output: Output = None,
    json: Json = False,
) -> None:
    """Show how a table of reports is read."""
    from covjax.data.options import ReadOptions
    from covjax.data.reading import read_data

    options = ReadOptions(
        time_column=time_column, date_order=date_order, decimal=decimal, encoding=encoding, sheet=sheet
    )
    data = read_data(file, where=where_pairs(where), columns=column or None, options=options)
    emit(data, "data", None, output, json)
