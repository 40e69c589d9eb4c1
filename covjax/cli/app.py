"""The list of commands, and how every kind of failure ends: a message and a status, never a traceback."""

import atexit
import contextlib
import gc
import importlib
import io
import os
import sys
import threading
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

import covjax
from covjax.core.errors import InputError
from covjax.core.stack import on_long_stack
from covjax.report.escaping import printable

COMMANDS = (
    "report",
    "list",
    "new",
    "simulate",
    "analyze",
    "bifurcation",
    "equations",
    "control",
    "data",
    "fit",
    "forecast",
    "sweep",
    "export",
    "stochastic",
)
_NEED_NO_PANDAS = {"report", "data", "fit", "forecast"}
_FOR_A_COMMAND = {
    "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",  # only a profiler reads the Python stack of each operation
    "OPENBLAS_THREAD_TIMEOUT": "16",  # or its idle threads spin on the cores that compile
}


class _WithoutPandas:
    """Arrow would import it, for a third of a second, only to ask whether a list is a Series."""

    def find_spec(self, name: str, *_: object, **__: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("this command runs without pandas", name=name)


def main() -> NoReturn:
    """Run the command line, and exit with its status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    for name, value in _FOR_A_COMMAND.items():
        os.environ.setdefault(name, value)
    if _NEED_NO_PANDAS.intersection(sys.argv[1:2]):
        sys.meta_path.insert(0, _WithoutPandas())
    # Importing and tracing make many objects and little garbage, so collect it less often.
    gc.set_threshold(2_000_000, 50, 100)
    statuses: list[int] = []
    atexit.register(lambda: statuses and _leave(statuses[0]))  # before any library's, and so run after them
    status = on_long_stack(run, sys.argv[1:])
    if status and any(not thread.daemon for thread in threading.enumerate()[1:]):
        # A compilation in another thread cannot be interrupted, and Python would wait for it.
        _leave(status)
    statuses.append(status)
    sys.exit(status)


def _leave(status: int) -> NoReturn:
    """At once. Python would spend a tenth of a quick command's time on freeing its objects."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    os._exit(status)


def run(arguments: Sequence[str]) -> int:
    """Run one command in this process. Returns 0 if done, 2 for bad input, 1 for a result not reached."""
    try:
        try:
            _application()(list(arguments) or ["--help"], prog_name="covjax")
        finally:
            sys.stdout.flush()
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        _discard_output()
        return 1
    except InputError as error:
        return _fail(str(error), 2)
    except Exception as error:
        if os.environ.get("COVJAX_DEBUG"):
            raise
        return _fail(*_explained(error))
    return 0


def _explained(error: Exception) -> tuple[str, int]:
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        bad_path = PermissionError | FileNotFoundError | NotADirectoryError | IsADirectoryError
        try:
            sys.stdout.flush()
        except OSError:
            _discard_output()
        return f"{place}{error.strerror or error}.", 2 if isinstance(error, bad_path) else 1
    if isinstance(error, MemoryError):
        return "out of memory. Try a smaller problem.", 1
    return f"{type(error).__name__}: {str(error)[:1000]}\nSet COVJAX_DEBUG=1 to see where this happened.", 1


def _discard_output() -> None:
    """Keep Python from failing again as it flushes standard output on exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _fail(message: str, status: int) -> int:
    print(f"covjax: error: {printable(message)}", file=sys.stderr)
    return status


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"covjax {covjax.__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Compartmental epidemic models: state the model once, get the whole study, checked.

    Start with `covjax report`, or with `covjax new my-study.toml`.
    """


def _application() -> typer.Typer:
    application = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    application.callback()(_options)
    for name in COMMANDS:
        application.command(name)(importlib.import_module(f"covjax.cli.{name}").command)
    return application
