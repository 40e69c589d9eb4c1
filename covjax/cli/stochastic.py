"""`covjax stochastic`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from covjax.cli.shared import Fitted, Horizon, Json, Seed, Set, StudyName, emit, open_study, progress
from covjax.cli.sweep import Device, Folder, Scheduler
from covjax.core.errors import InputError, located, unknown

if TYPE_CHECKING:
    from covjax.study.loading import Study

Runs = Annotated[int, typer.Option("--runs", metavar="N", help="How many runs to make.")]
Method = Annotated[
    str | None, typer.Option("--method", metavar="KIND", help="exact or leap. Default: by the size of a run.")
]
Measure = Annotated[
    list[str] | None,
    typer.Option(
        "--measure", metavar="M", help="Also record peak:X, peak_time:X, final:X or total:X. Repeatable."
    ),
]
Limit = Annotated[
    list[str] | None,
    typer.Option(
        "--limit", metavar="CONDITION", help='Find the chance of breaking, say, "I <= 50". Repeatable.'
    ),
]
Strategy = Annotated[
    str | None,
    typer.Option(
        "--strategy", metavar="NAME", help="Follow this strategy's optimum, or this one of [policies]."
    ),
]
Major = Annotated[
    float | None, typer.Option("--major", metavar="N", help="An outbreak with more new infections is major.")
]
LeapSize = Annotated[
    float | None,
    typer.Option(
        "--leap-size", metavar="SHARE", help="How much of a compartment a leap may move. Default: 0.1."
    ),
]
Restart = Annotated[bool, typer.Option("--restart", help="Discard other runs in the output folder.")]


def command(
    study: StudyName,
    runs: Runs = 1000,
    method: Method = None,
    measure: Measure = None,
    limit: Limit = None,
    strategy: Strategy = None,
    major: Major = None,
    leap_size: LeapSize = None,
    seed: Seed = 0,
    device: Device = None,
    scheduler: Scheduler = None,
    restart: Restart = False,
    set_: Set = None,
    horizon: Horizon = None,
    fitted: Fitted = None,
    output: Folder = None,
    json: Json = False,
) -> None:
    """Run the model by chance, many times: will an outbreak take off, and how large could it be?"""
    with progress("Compiling") as step:
        loaded = open_study(study, set_, horizon, fitted, output)

        from covjax.report.output import default_folder
        from covjax.stochastic.running import check_chain, simulate_stochastic

        def folder(fingerprint: str) -> Path:
            return default_folder(f"{loaded.name}-stochastic") / fingerprint

        with located(study):
            check_chain(loaded.model)
        result = simulate_stochastic(
            loaded,
            runs=runs,
            method=method,
            measures=measure or (),
            limits=limit or (),
            policy=_policy(loaded, strategy),
            major=major,
            leap_size=leap_size,
            seed=seed,
            output=output or folder,
            restart=restart,
            device=device,
            scheduler=scheduler,
            progress=step,
        )
    emit(result, "stochastic", loaded, output, json)


def _policy(study: "Study", name: str | None) -> Any:
    rules = study.policies
    if name in (None, "none") or name in rules:
        return rules.get(str(name))
    with located("--strategy"):
        if name not in study.strategies:
            raise unknown("strategy or policy", str(name), [*study.strategies, *rules, "none"])
        if study.problem is None:
            raise InputError("there is nothing to optimise. Add an [objective].")

    from covjax.control.optimum import optimal_control

    return optimal_control(study.problem, controls=study.strategies[str(name)], effect=study.effect)
