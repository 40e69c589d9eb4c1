"""`covjax equations`."""

import contextlib
import io
from typing import Annotated

import typer

from covjax.cli.analyze import Time, TimeLimit
from covjax.cli.shared import Fitted, Horizon, Json, Output, Set, StudyName, emit, open_study, progress

Latex = Annotated[bool, typer.Option("--latex", help="Print a whole LaTeX document.")]


def command(
    study: StudyName,
    latex: Latex = False,
    time: Time = 0.0,
    time_limit: TimeLimit = 20.0,
    set_: Set = None,
    horizon: Horizon = None,
    fitted: Fitted = None,
    output: Output = None,
    json: Json = False,
) -> None:
    """Derive the formulas: R0, equilibria, adjoints and controls."""
    with progress("Deriving formulas"):
        loaded = open_study(study, set_, horizon, fitted, output)

        from covjax.analysis.formulas import derive_formulas

        result = derive_formulas(loaded.model, problem=loaded.problem, time=time, time_limit=time_limit)
    if latex and not json:
        print(result.to_latex(title=loaded.title), end="")
    # The document is all that is printed, so that it can go straight to a file.
    with contextlib.redirect_stdout(io.StringIO()) if latex and not json else contextlib.nullcontext():
        emit(result, "equations", loaded, output, json)
