"""Each package imports only those above it in the table of docs/contributing.md."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ORDER = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "contributing.md").read_text(), re.MULTILINE)


def reached(source, package):
    """The parts of covjax that a module names: by any import, or as an attribute of the top package."""
    paths = []
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import(names=names):
                paths += [alias.name for alias in names]
            case ast.ImportFrom(module=module, names=names, level=level):
                base = package.split(".")[: len(package.split(".")) + 1 - level] if level else []
                paths += [".".join(filter(None, [*base, module, alias.name])) for alias in names]
            case ast.Attribute(value=ast.Name(id="covjax"), attr=name):
                paths.append(f"covjax.{name}")
            case ast.Call(func=function, args=[name, *_]) if "import" in ast.unparse(function):
                paths += re.findall(r"covjax\.\w+", ast.unparse(name))
    return {path.split(".")[1] for path in paths if path.startswith("covjax.")} - {"__version__", "__file__"}


@pytest.mark.parametrize(
    "source",
    [
        "if TYPE_CHECKING:\n from covjax.report.blocks import Section",
        "def late():\n import covjax.report.blocks",
        "from covjax import report",
        "from ..report import blocks",
        "import covjax\ncovjax.report.style",
        "importlib.import_module(f'covjax.report.{name}')",
    ],
)
def test_every_way_to_import_is_seen(source):
    assert reached(source, "covjax.core") == {"report"}


def test_the_table_lists_every_package():
    assert sorted(ORDER) == sorted(file.parent.name for file in (ROOT / "covjax").glob("*/__init__.py"))


def test_imports_point_one_way():
    wrong = set()
    for place, package in enumerate(ORDER):
        for file in (ROOT / "covjax" / package).rglob("*.py"):
            names = reached(file.read_text(), ".".join(file.parent.relative_to(ROOT).parts))
            where = file.relative_to(ROOT / "covjax").as_posix()
            wrong |= {(where, name) for name in names if name not in ORDER[: place + 1]}
    assert not wrong
