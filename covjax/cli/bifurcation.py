"""`covjax bifurcation`."""

from typing import Annotated

import typer

from covjax.cli.analyze import Time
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
    pairs,
    progress,
)
from covjax.core.errors import InputError, located

_FORM = "NAME=LO:HI"
Vary = Annotated[
    list[str], typer.Option("--vary", metavar=_FORM, help="The parameter to vary, and its range.")
]


def command(
    study: StudyName,
    vary: Vary,
    time: Time = 0.0,
    set_: Set = None,
    horizon: Horizon = None,
    fitted: Fitted = None,
    seed: Seed = 0,
    device: Device = None,
    output: Output = None,
    json: Json = False,
) -> None:
    """Follow the equilibria as a parameter varies, and locate bifurcations."""
    (name, text), *others = pairs("--vary", vary, _FORM).items()
    if others:
        raise InputError("--vary: a bifurcation diagram varies one parameter. Fix the others with --set.")
    if text.count(":") != 1:
        raise InputError(f"--vary {name}={text[:80]}: write it as {_FORM}, such as {name}=0.1:2.")
    with progress("Following the equilibria") as step, chosen_device(device):
        loaded = open_study(study, set_, horizon, fitted, output)

        from covjax.analysis.equilibria.continuation import continue_equilibria
        from covjax.study.schema import constant

        with located("--vary"):
            lower, upper = (float(constant(end)) for end in text.split(":"))
        result = continue_equilibria(loaded.model, name, lower, upper, time=time, seed=seed, progress=step)
    emit(result, "bifurcation", loaded, output, json)
