"""What commands share. Each is a function called `command` in `cli/<name>.py`, listed in `app.py`:

    def command(
        study: StudyName,
        set_: Set = None,
        horizon: Horizon = None,
        fitted: Fitted = None,
        output: Output = None,
        json: Json = False,
    ) -> None:
        \"""One line for the list of commands.\"""
        from covjax.simulation.trajectory import simulate

        loaded = open_study(study, set_, horizon, fitted, output)
        with progress("Simulating") as step:  # library functions take `progress=step`
            result = simulate(loaded.model, horizon=loaded.horizon)
        emit(result, "simulate", loaded, output, json)

A command's module imports only typer and this one at its top, so that `--help` loads no JAX. Bad input raises
`InputError` (status 2); `emit` exits with status 1 where the result is not verified.
Tests call `covjax.cli.app.run([...])`, which returns the status, with pytest's `capsys`.
"""

import dataclasses
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from covjax.core.errors import InputError, located
from covjax.report.escaping import printable

if TYPE_CHECKING:
    from covjax.core.result import Result
    from covjax.study.loading import Study

StudyName = Annotated[
    str, typer.Argument(metavar="STUDY", help="A study file, an SBML file, or a built-in study's name.")
]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Change a parameter or start value. One by group takes a file too. Repeatable.",
    ),
]
Horizon = Annotated[
    float | None, typer.Option("--horizon", metavar="TIME", help="The end time, in the study's time unit.")
]
Fitted = Annotated[
    Path | None,
    typer.Option("--fitted", metavar="RESULTS", help="Use the estimates in an earlier fit's JSON or folder."),
]
Output = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", metavar="DIR", help="Write a page, results.json, tables and figures here."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print the results as JSON, and nothing else.")]
Data = Annotated[
    Path | None, typer.Option("--data", metavar="FILE", help="Fit this table in place of the study's own.")
]
Device = Annotated[str | None, typer.Option("--device", metavar="DEVICE", help="cpu, gpu or gpu:N.")]
Seed = Annotated[int, typer.Option("--seed", metavar="N", min=0, max=2**32 - 1, help="Seed of random draws.")]


_SET_AFTER_FIT = (
    "A parameter given by --set holds from time 0, so a simulation rewrites the fitted past too. Only a plan "
    'with control_from = "end" starts from the fitted state. For a change from some day on, write it in the '
    "rate, as in where(t > 140, 0.15, beta), or as one of [policies]."
)
_UNFITTED = "This uses the study file's values, not estimates. To use a fit, add --fitted with its folder."


def pairs(option: str, items: Sequence[str] | None, form: str = "NAME=VALUE") -> dict[str, str]:
    """Split each `NAME=VALUE` of a repeatable option."""
    found: dict[str, str] = {}
    for item in items or ():
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals and value):
            raise InputError(f"{option} {item[:80]!r}: write it as {form}.")
        if name in found:
            raise InputError(f"{option}: {name!r} is given twice. Keep one.")
        found[name] = value
    return found


def open_study(
    name: str,
    set_: Sequence[str] | None = None,
    horizon: float | None = None,
    fitted: Path | None = None,
    output: Path | None = None,
) -> "Study":
    """Load a study and apply `--fitted`, `--set` and `--horizon`. A bad `--output` fails now, not later."""
    from covjax.report.output import RESULTS, check_folder

    values = pairs("--set", set_)
    if output is not None:
        check_folder(output, [RESULTS])
        if fitted is not None and fitted.resolve() in (output.resolve(), (output / RESULTS).resolve()):
            raise InputError(f"this run would replace the fit in {fitted}. Choose another --output.")

    from covjax.report.document import with_basis
    from covjax.study.loading import load

    study = load(name)
    if fitted is not None:
        from covjax.study.fitted import apply_fit

        with located(f"--fitted {fitted}"):
            study = apply_fit(study, fitted)
    if values:
        with located("--set"):
            study = with_basis(study.replace(values), values, "Set for this run.")
        if fitted is not None and any(name.partition("[")[0] in study.model.parameters for name in values):
            study = dataclasses.replace(study, cautions=(*study.cautions, _SET_AFTER_FIT))
    if horizon is not None:
        with located("--horizon"):
            study = with_basis(study.replace(horizon=horizon), ["horizon"], "Set for this run.")
    return study


@contextmanager
def chosen_device(device: str | None) -> Iterator[None]:
    """Apply `--device`. Without it, the library chooses by the size of the work."""
    from covjax.core.devices import on_device

    with nullcontext() if device is None or device.strip().lower() == "auto" else on_device(device):
        yield


@contextmanager
def progress(first: str) -> Iterator[Callable[[str], None]]:
    """Show what is being done on standard error: a spinner on a terminal, else a line every few seconds."""
    if not sys.stderr.isatty():
        with _logged(first) as step:
            yield step
        return

    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    from covjax.report.terminal import console

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=console(stderr=True), transient=True, redirect_stdout=False) as display:
        task = display.add_task(printable(first), total=None)
        yield lambda message: display.update(task, description=printable(message))


@contextmanager
def _logged(first: str) -> Iterator[Callable[[str], None]]:
    """Every few seconds, print the latest step if it is new. A quick command prints nothing."""
    latest, done = deque([first], maxlen=1), threading.Event()

    def log() -> None:
        while not done.wait(3):
            if latest:
                print(printable(latest.pop()), file=sys.stderr, flush=True)

    logger = threading.Thread(target=log, daemon=True)
    logger.start()
    try:
        yield latest.append
    finally:
        done.set()
        logger.join()


def emit(result: "Result", command: str, study: "Study | None", output: Path | None, json: bool) -> None:
    """Print a result as a summary or as JSON, write it if `output` is given, and set the exit status."""
    from covjax.report.blocks import Text, section_of
    from covjax.report.document import Document, context_of
    from covjax.report.output import to_json
    from covjax.report.terminal import console, print_section, print_warnings, say

    section = section_of(result, context_of(study))
    if study is not None and study.doubts:
        section = section.doubted(study.doubts)
    if study is not None and study.tables.sources:
        notes = [Text(f"{name}: {note}", terminal=True) for name, note in study.notes.items()]
        notes = [note for note in notes if note not in section.blocks]
        warnings = list(dict.fromkeys([*section.warnings, *study.warnings]))
        section = dataclasses.replace(section, warnings=warnings, blocks=[*section.blocks, *notes])
    if study is not None:
        is_unfitted = study.fit and study.fit.estimate and not study.data_end
        blocks = [
            *section.blocks,
            *[Text(_UNFITTED, terminal=True)] * bool(is_unfitted and command not in ("fit", "forecast")),
        ]
        section = dataclasses.replace(section, warnings=[*section.warnings, *study.cautions], blocks=blocks)
    document = Document(command, study, {command: section}, result.to_dict())
    screen = console(stderr=json)
    if not json:
        print_section(screen, section)
        if note := document.assumptions():
            say(screen, f"\n{note}", "dim")
    try:
        if output is not None:
            with progress("Drawing figures"):
                document = document.write(output)
    finally:
        # After the figures, since one that fails changes `verified`.
        if json:
            sys.stdout.write(to_json(document.results()))
            print_warnings(screen, document.sections[command])
    if output is not None:
        say(
            screen, f"\nWrote {output / document.page_name}, with results.json, tables and figures beside it."
        )
        if command != "report" and (output / "report.html").exists():
            say(screen, f"{output / 'report.html'} is from an earlier run, and was left as it was.")
    if not document.reached:
        raise typer.Exit(1)
