"""`covjax fit`."""

from typing import Annotated, Any

import typer

from covjax.cli.data import with_table_flags
from covjax.cli.shared import (
    Data,
    Device,
    Horizon,
    Json,
    Output,
    Seed,
    Set,
    StudyName,
    emit,
    open_study,
    progress,
)


@with_table_flags
def command(
    study: StudyName,
    data: Data = None,
    profile: Annotated[
        bool, typer.Option("--profile", help="Find intervals from the profile likelihood.")
    ] = False,
    samples: Annotated[
        int | None,
        typer.Option(
            "--samples", metavar="N", min=0, help="Sample the posterior by NUTS: N in each of 4 chains."
        ),
    ] = None,
    project: Annotated[
        float | None,
        typer.Option("--project", metavar="TIME", min=0, help="Project this much time past the data."),
    ] = None,
    backtest: Annotated[
        int | None,
        typer.Option("--backtest", metavar="WEEKS", min=0, help="Score forecasts of this many last weeks."),
    ] = None,
    starts: Annotated[
        int | None, typer.Option("--starts", metavar="N", min=1, help="Search from this many starts.")
    ] = None,
    *,
    table: dict[str, Any],
    set_: Set = None,
    horizon: Horizon = None,
    seed: Seed = 0,
    device: Device = None,
    output: Output = None,
    json: Json = False,
) -> None:
    """Estimate parameters from data, with intervals."""
    from covjax.fitting.estimation import fit
    from covjax.study.fitted import apply_fit

    loaded = open_study(study, set_, horizon, None, output)
    with progress("Reading the data") as step:
        result = fit(
            loaded,
            data,
            profile=profile or None,
            samples=samples,
            project=project,
            backtest=backtest,
            starts=starts,
            seed=seed,
            device=device,
            progress=step,
            **table,
        )
    emit(result, "fit", apply_fit(loaded, result), output, json)
