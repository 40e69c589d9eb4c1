"""`covjax forecast`."""

from typing import Annotated, Any

import typer

from covjax.cli.data import with_table_flags
from covjax.cli.shared import Data, Device, Json, Output, Seed, Set, StudyName, emit, open_study, progress


@with_table_flags
def command(
    study: StudyName,
    data: Data = None,
    ahead: Annotated[
        int | None, typer.Option("--ahead", metavar="WEEKS", help="How many weeks to forecast.  [default: 4]")
    ] = None,
    origins: Annotated[
        str | None,
        typer.Option(
            "--origins",
            metavar="FIRST:LAST",
            help="Forecast from each week between two dates, or from one, with only the data up to it.",
        ),
    ] = None,
    location: Annotated[
        str | None, typer.Option("--location", metavar="NAME", help="The place, as the hub names it.")
    ] = None,
    target: Annotated[
        str | None, typer.Option("--target", metavar="NAME", help="What is forecast, as the hub names it.")
    ] = None,
    *,
    table: dict[str, Any],
    set_: Set = None,
    seed: Seed = 0,
    device: Device = None,
    output: Output = None,
    json: Json = False,
) -> None:
    """Forecast the coming weeks, and score past forecasts."""
    from covjax.forecasting.forecasts import forecast

    loaded = open_study(study, set_, None, None, output)
    with progress("Reading the data") as step:
        result = forecast(
            loaded,
            data,
            ahead=ahead,
            origins=origins,
            location=location,
            target=target,
            seed=seed,
            device=device,
            progress=step,
            **table,
        )
    emit(result, "forecast", loaded, output, json)
