"""`covjax export`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from covjax.cli.shared import Fitted, Set, StudyName, open_study
from covjax.core.errors import InputError
from covjax.report.escaping import printable


def command(
    study: StudyName,
    file: Annotated[Path, typer.Argument(metavar="MODEL.xml", help="The SBML file to create.")],
    set_: Set = None,
    fitted: Fitted = None,
) -> None:
    """Write the model as SBML, for other programs."""
    from covjax.report.output import create_file

    if os.path.lexists(file):
        raise InputError(f"{file} already exists. Choose another name, or move it.")
    if file.suffix.lower() == ".toml":
        raise InputError(
            f"{file}: this writes SBML, so end the name in .xml. `covjax new` writes a study file."
        )
    loaded = open_study(study, set_, fitted=fitted)
    create_file(file, loaded.to_sbml().encode())
    print(printable(f"Wrote {file}, as SBML level 3 version 2."))
    if loaded.problem or loaded.fit or loaded.uncertainty:
        print("It holds the model alone, with any controls at their baselines: no objective, fit or ranges.")
    for doubt in loaded.doubts:
        print(f"Warning: {doubt}")
    if loaded.doubts:
        raise typer.Exit(1)
