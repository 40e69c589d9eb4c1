"""The studies that ship with covjax. Listing them imports no JAX."""

import tomllib
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).parent / "builtin_studies"


class Builtin(NamedTuple):
    path: Path
    title: str
    description: str


def builtin_paths() -> dict[str, Path]:
    return {path.stem: path for path in sorted(FOLDER.glob("*.toml"), key=lambda path: path.stem)}


def builtin_studies() -> dict[str, Builtin]:
    studies = {}
    for name, path in builtin_paths().items():
        document = tomllib.loads(path.read_text(encoding="utf-8"))
        studies[name] = Builtin(path, document["title"], document.get("description", ""))
    return studies
