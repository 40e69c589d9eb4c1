"""`covjax new`."""

import json
import os
import re
import shlex
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from covjax.core.errors import InputError, located, suggest
from covjax.report.escaping import file_name, printable

TEMPLATE = Path(__file__).with_name("template.toml")
_DATA_KEY = re.compile(r"""(\b(?:data|file)["']?\s*=\s*)("(?:[^"\\\n]|\\.)*"|'[^'\n]*')""")


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The study file to create.")],
    source: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="STUDY", help="Copy this study, built in or a file, or translate SBML."
        ),
    ] = None,
) -> None:
    """Write a commented study file to start from."""
    from covjax.report.output import create_file
    from covjax.sbml.files import is_sbml
    from covjax.study.builtin import FOLDER
    from covjax.study.text import read_document

    if os.path.lexists(file):
        raise InputError(f"{file} already exists. Choose another name, or move it.")
    if file.suffix.lower() in (".xml", ".sbml"):
        raise InputError(
            f"{file}: a study file is TOML, so end its name in .toml. `covjax export` writes SBML."
        )
    original = TEMPLATE if source is None else _find(source)
    if is_sbml(original):
        from covjax.study.loading import load

        text, document = load(Path(source or original)).text, dict[str, Any]()
    else:
        with located(source or "template"):
            text, document = read_document(original)
    fit = document.get("fit")
    data = fit.get("data") if isinstance(fit, dict) else None
    written = [file]
    if isinstance(data, str) and not Path(data).is_absolute() and (table := original.parent / data).is_file():
        # A built-in table is copied, since the package may move. A user's own stays where it is.
        if original.parent == FOLDER:
            packaged, table = table, file.with_name(f"{file_name(file.stem)}-data{table.suffix}")
            if not (table.is_file() and table.read_bytes() == packaged.read_bytes()):
                create_file(table, packaged.read_bytes())
                written.append(table)
        text = _with_data(text, data, _path_from(file.parent, table))
    for path in dict.fromkeys(_files(document)):
        if not Path(path).is_absolute() and (original.parent / path).is_file():
            text = _with_data(text, path, _path_from(file.parent, original.parent / path))
    create_file(file, text.encode())
    print(printable(f"Wrote {' and '.join(map(str, written))}."))
    print(printable(f"Edit it, then run: covjax report {shlex.quote(str(file))}"))


def _find(source: str) -> Path:
    from covjax.study.builtin import builtin_paths

    builtin = builtin_paths()
    if os.path.isfile(source):
        return Path(source).resolve()
    if source not in builtin:
        raise InputError(
            f"--from: {source} is neither a file nor a built-in study. {suggest(source, builtin)}"
        )
    return builtin[source]


def _files(table: dict[str, object]) -> list[str]:
    """The value of each key `file`, at any depth."""
    nested = [path for value in table.values() if isinstance(value, dict) for path in _files(value)]
    return [path, *nested] if isinstance(path := table.get("file"), str) else nested


def _path_from(folder: Path, table: Path) -> str:
    try:
        return Path(os.path.relpath(table.resolve(), folder.resolve())).as_posix()
    except ValueError:  # On Windows, no relative path leads to another drive.
        return table.resolve().as_posix()


def _with_data(text: str, old: str, new: str) -> str:
    """The study with another path for a table, and its comments and layout kept."""

    def replaced(match: re.Match[str]) -> str:
        try:
            same = tomllib.loads(f"data = {match[2]}")["data"] == old
        except tomllib.TOMLDecodeError:
            same = False
        return match[1] + json.dumps(new, ensure_ascii=False) if same else match[0]

    return _DATA_KEY.sub(replaced, text)
