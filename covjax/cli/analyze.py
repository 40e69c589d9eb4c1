"""`covjax analyze`."""

from typing import Annotated

import typer

from covjax.cli.shared import (
    Device,
    Fitted,
    Horizon,
    Json,
    Output,
    Seed,
    Set,
    StudyName,
    chosen_device,
    emit,
    open_study,
    progress,
)

Time = Annotated[
    float, typer.Option("--time", metavar="TIME", help="Hold rates that vary at their values at this time.")
]
TimeLimit = Annotated[
    float, typer.Option("--time-limit", metavar="SECONDS", help="Stop symbolic work after this long.")
]
Parameter = Annotated[
    str | None,
    typer.Option(
        "--parameter", metavar="NAME", help="The bifurcation parameter. Default: a transmission rate."
    ),
]


def command(
    study: StudyName,
    parameter: Parameter = None,
    time: Time = 0.0,
    time_limit: TimeLimit = 15.0,
    set_: Set = None,
    horizon: Horizon = None,
    fitted: Fitted = None,
    seed: Seed = 0,
    device: Device = None,
    output: Output = None,
    json: Json = False,
) -> None:
    """Find R0, its sensitivity, the equilibria and their stability."""
    with progress("Analysing") as step, chosen_device(device):
        loaded = open_study(study, set_, horizon, fitted, output)

        from covjax.analysis.qualitative import analyze

        result = analyze(
            loaded.model,
            horizon=loaded.horizon,
            problem=loaded.problem,
            parameter=parameter,
            time=time,
            period=loaded.period,
            seed=seed,
            time_limit=time_limit,
            progress=step,
        )
    emit(result, "analyze", loaded, output, json)
