"""`covjax sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from covjax.cli.shared import (
    Data,
    Fitted,
    Horizon,
    Json,
    Seed,
    Set,
    StudyName,
    emit,
    open_study,
    pairs,
    progress,
)
from covjax.core.errors import InputError

Vary = Annotated[
    list[str] | None,
    typer.Option(
        "--vary",
        metavar="NAME=LO:HI:COUNT",
        help="A parameter or start value to vary. Repeatable. Also NAME=A,B,C; NAME=LO:HI to sample; "
        "and :log at the end. Default: the study's [uncertainty].",
    ),
]
Measure = Annotated[
    list[str] | None,
    typer.Option(
        "--measure",
        metavar="M",
        help="r0, peak:X, peak_time:X, final:X, total:X, endemic:X, loss or objective. Repeatable. "
        "Default: r0 and total:infections.",
    ),
]
Design = Annotated[
    str | None,
    typer.Option(
        "--design",
        metavar="KIND",
        help="grid, lhs or sobol (both give PRCC), or saltelli (gives Sobol indices).",
    ),
]
Runs = Annotated[int | None, typer.Option("--runs", metavar="N", help="The size of a sample. Default: 4096.")]
Draws = Annotated[
    Path | None, typer.Option("--draws", metavar="FILE", help="Take the runs from a CSV or Parquet table.")
]
Strategy = Annotated[
    str | None, typer.Option("--strategy", metavar="NAME", help="The strategy whose optimum is `objective`.")
]
Tolerance = Annotated[
    float | None, typer.Option("--tolerance", metavar="X", help="Relative error of each run. Default: 1e-7.")
]
Device = Annotated[
    str | None,
    typer.Option(
        "--device", metavar="DEVICE", help="cpu, gpu, or some, as in gpu:0,1. Default: all there are."
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on the workers of this Dask scheduler."),
]
Restart = Annotated[
    bool, typer.Option("--restart", help="Discard the runs in the output folder, not resume.")
]
Folder = Annotated[
    Path | None,
    typer.Option(
        "--output",
        "-o",
        metavar="DIR",
        help="Write runs.parquet, figures and a page here. Default: the runs alone, in a new folder.",
    ),
]


def command(
    study: StudyName,
    vary: Vary = None,
    measure: Measure = None,
    design: Design = None,
    runs: Runs = None,
    draws: Draws = None,
    seed: Seed = 0,
    strategy: Strategy = None,
    data: Data = None,
    tolerance: Tolerance = None,
    device: Device = None,
    scheduler: Scheduler = None,
    restart: Restart = False,
    set_: Set = None,
    horizon: Horizon = None,
    fitted: Fitted = None,
    output: Folder = None,
    json: Json = False,
) -> None:
    """Run a study over a grid or a sample of values. An interrupted sweep resumes."""
    varied = pairs("--vary", vary, "NAME=LO:HI:COUNT")
    if both := varied.keys() & pairs("--set", set_).keys():
        raise InputError(f"{min(both)!r} is given to both --set and --vary. Keep one.")
    loaded = open_study(study, set_, horizon, fitted, output)
    for name in pairs("--set", set_):
        if loaded.tables.strata.split(name)[1] and loaded.tables.strata.covered(name, varied):
            raise InputError(f"--vary would override --set {name}. To hold it, give --vary {name}=VALUE too.")

    from covjax.report.output import default_folder
    from covjax.sweeps.running import TOLERANCE, sweep

    with progress("Compiling") as step:
        result = sweep(
            loaded,
            measures=measure or (["objective"] if strategy else ["r0", "total:infections"]),
            vary=varied,
            design=design,
            runs=runs,
            draws=draws,
            seed=seed,
            strategy=strategy,
            data=data,
            tolerance=TOLERANCE if tolerance is None else tolerance,
            output=output or (lambda fingerprint: default_folder(f"{loaded.name}-sweep") / fingerprint),
            restart=restart,
            device=device,
            scheduler=scheduler,
            progress=step,
        )
    emit(result, "sweep", loaded, output, json)
