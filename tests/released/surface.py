"""What covjax offers and writes, as plain data that two versions can be compared by.

`stored/` holds what version 0.1.0 gave. To record another release, run this file with that release
importable, and give it an empty folder that holds copies of the stored study files and table.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import shutil
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import covjax
from covjax.cli.app import run

STORED = Path(__file__).with_name("stored")
COMMANDS = {
    "list": ["list"],
    "data": ["data", "flu.csv"],
    "simulate": ["simulate", "flu.toml"],
    "analyze": ["analyze", "flu.toml"],
    "bifurcation": ["bifurcation", "flu.toml", "--vary", "beta=0.1:1"],
    "equations": ["equations", "flu.toml"],
    "control": ["control", "flu.toml"],
    "fit": ["fit", "flu.toml", "--project", "7"],
    "sweep": ["sweep", "flu.toml", "--vary", "beta=0.3:1", "--runs", "64"],
    "report": ["report", "flu.toml"],
}
# These are handed about, but their parts are not public.
OPAQUE = ("fit", "structure", "parts", "uncertainty", "burden", "cost", "terminal")
MEASURES = ["r0", "peak:I", "peak_time:I", "final:S", "total:infections"]
SWEEPS = {
    "finished": {"vary": {"beta": (0.3, 1), "gamma": (0.1, 0.3)}, "runs": 100, "measures": MEASURES},
    "unfinished": {"vary": {"beta": (0.3, 1, 20), "gamma": (0.1, 0.3, 16)}, "measures": MEASURES},
}


def signature(function):
    """Each argument's name, kind and default."""
    arguments = inspect.signature(function).parameters.values()
    return [[one.name, one.kind.name, _default(one.default)] for one in arguments]


def _default(value):
    if value is inspect.Parameter.empty:
        return "required"
    return repr(value) if isinstance(value, bool | int | float | str | None) else "optional"


def _public(value):
    return [name for name in dir(value) if not name.startswith("_")]


def public_names():
    """The signature of each public function, class and method; None for any other name."""
    from covjax.report import style

    found = {name: getattr(covjax, name) for name in covjax.__all__}
    for name, kind in list(found.items()):
        if isinstance(kind, type) and not issubclass(kind, Exception):
            found.update({f"{name}.{member}": getattr(kind, member) for member in _public(kind)})
    for name in _public(style):
        value = getattr(style, name)
        if (name.isupper() and name != "TYPE_CHECKING") or getattr(value, "__module__", "") == style.__name__:
            found[f"style.{name}"] = value
    return {
        name: signature(value) if inspect.isfunction(value) or _has_arguments(value) else None
        for name, value in found.items()
    }


def _has_arguments(value):
    return isinstance(value, type) and not issubclass(value, Exception)


def command_line():
    """Each command's arguments and flags: whether one is required, repeats or takes no value."""
    import typer

    from covjax.cli.app import _application

    group = typer.main.get_command(_application())
    return {
        name: {
            flag: [bool(one.required), bool(one.multiple), bool(getattr(one, "is_flag", False))]
            for one in command.params
            for flag in one.opts
        }
        for name, command in {"": group, **group.commands}.items()
    }


@contextlib.contextmanager
def copy_of_the_studies(source=STORED):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for file in source.glob("flu.*"):
            shutil.copy(file, folder)
        yield Path(folder)


def printed_json(arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        status = run([*arguments, "--json"])
    assert status == 0
    return json.loads(printed.getvalue())


def json_keys(value, path=""):
    """The path of every key, with the kind of value that it holds."""
    kinds = {dict: "object", list: "list", str: "text", bool: "boolean", int: "number", float: "number"}
    found = {path if value is None else f"{path}: {kinds[type(value)]}", path}
    if isinstance(value, dict):
        found.update(*(json_keys(item, f"{path}/{key}") for key, item in value.items()))
    elif isinstance(value, list):
        found.update(*(json_keys(item, f"{path}[]") for item in value))
    return found


def results():
    """One of each kind of result, made in a folder that holds the stored study."""
    study = covjax.load("flu.toml")
    report = covjax.write_report(study, "written")
    return {
        "load": study,
        "write_report": report,
        **report.parts,
        "continue_equilibria": covjax.continue_equilibria(study.model, "beta", 0.1, 1),
        "next_generation_matrix": covjax.next_generation_matrix(study.model),
        "evaluate_policy": covjax.evaluate_policy(study.problem, {"u": 0.2}),
        "read_data": covjax.read_data("flu.csv"),
        "sweep": covjax.sweep(study, **SWEEPS["finished"]),
    }


def attributes(value, path, depth=3):
    """The path of each public attribute of a result, and of the results inside it."""
    if isinstance(value, Mapping | list) or type(value) is tuple:
        items = list(value.values() if isinstance(value, Mapping) else value)
        return set().union(*(attributes(item, f"{path}[]", depth) for item in items[:8]))
    if not depth or not type(value).__module__.startswith("covjax.") or isinstance(value, covjax.Model):
        return set()
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    found = set()
    for name in {*_public(value), *(name for name in fields if not name.startswith("_"))} - {*dir(tuple)}:
        found.add(f"{path}.{name}")
        if name not in OPAQUE:
            found |= attributes(getattr(value, name), f"{path}.{name}", depth - 1)
    return found


def _record(folder):
    from covjax.sweeps import workers

    def stop(_):
        if len(list((folder / "unfinished").glob("runs.parts/*.parquet"))) >= 2:
            raise KeyboardInterrupt

    def write(name, content):
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (folder / name).write_text(f"{{\n{lines}\n}}\n")

    write("python.json", public_names())
    write("commands.json", command_line())
    with copy_of_the_studies(folder):
        keys = {name: json_keys(printed_json(arguments)) for name, arguments in COMMANDS.items()}
        write("json_keys.json", {name: sorted(found) for name, found in keys.items()})
        write("attributes.json", {name: sorted(attributes(one, "")) for name, one in results().items()})
        (folder / "results.json").write_text(json.dumps(printed_json(COMMANDS["fit"])) + "\n")
        study = covjax.load("flu.toml")
        covjax.sweep(study, **SWEEPS["finished"], output=folder / "finished")
        workers._MAX_PART_RUNS = 64
        with contextlib.suppress(KeyboardInterrupt):
            covjax.sweep(study, **SWEEPS["unfinished"], output=folder / "unfinished", progress=stop)


if __name__ == "__main__":
    _record(Path(sys.argv[1]).resolve())
