"""`covjax report`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from covjax.cli.data import with_table_flags
from covjax.cli.shared import (
    Data,
    Device,
    Horizon,
    Json,
    Seed,
    Set,
    StudyName,
    chosen_device,
    open_study,
    progress,
)


@with_table_flags
def command(
    study: StudyName = "ethiopia",
    data: Data = None,
    *,
    table: dict[str, Any],
    set_: Set = None,
    horizon: Horizon = None,
    seed: Seed = 0,
    device: Device = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="DIR", help="The folder to write in.  [default: covjax-STUDY]"
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Fit, analyse and control a study, and write one page."""
    from covjax.report.drawing_process import drawing_process
    from covjax.report.output import to_json
    from covjax.report.terminal import console, print_findings, say

    with progress("Reading the study") as step, drawing_process() as start_drawing, chosen_device(device):
        loaded = open_study(study, set_, horizon, None, output)

        from covjax.pipeline.running import run_study

        report = run_study(loaded, output, data, table, seed, step, start_drawing)
    screen = console(stderr=json)
    if json:
        sys.stdout.write(to_json(report.to_dict()))
    else:
        print_findings(screen, report._document)
    say(screen, f"\nWrote {report.path}, with results.json, tables and figures beside it.")
    if not report.reached:
        raise typer.Exit(1)
