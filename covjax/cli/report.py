"""`covjax report`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from covjax.cli import data as reading
from covjax.cli.shared import Data, Horizon, Json, Seed, Set, StudyName, open_study, progress


def command(
    study: StudyName = "ethiopia",
    data: Data = None,
    where: reading.Where = None,
    time_column: reading.TimeColumn = None,
    date_order: reading.DateOrder = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    sheet: reading.Sheet = None,
    set_: Set = None,
    horizon: Horizon = None,
    seed: Seed = 0,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="DIR", help="The folder to write in.  [default: covjax-STUDY]"
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Fit, analyse and control a study, and write one page."""
    from covjax.report.output import to_json
    from covjax.report.terminal import console, print_findings, say

    options = {
        "where": reading.where_pairs(where),
        "time_column": time_column,
        "date_order": date_order,
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
    }
    with progress("Reading the study") as step:
        loaded = open_study(study, set_, horizon, None, output)

        from covjax.pipeline.running import write_report

        given = {key: value for key, value in options.items() if value}
        report = write_report(loaded, output, data=data, fit_options=given, seed=seed, progress=step)
    screen = console(stderr=json)
    if json:
        sys.stdout.write(to_json(report.to_dict()))
    else:
        print_findings(screen, report._document)
    say(screen, f"\nWrote {report.path}, with results.json, tables and figures beside it.")
    if not report.reached:
        raise typer.Exit(1)
