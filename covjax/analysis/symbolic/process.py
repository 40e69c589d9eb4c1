"""Running SymPy in another process, since only a process can be stopped on any platform, from any thread."""

import contextlib
import math
import os
import pickle
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any, Self

import covjax
from covjax.core.errors import InputError

DONE = "done"


def check_time_limit(seconds: float) -> float:
    if not 0 <= seconds < math.inf:
        raise InputError(f"the time limit is {seconds}. Give a number of seconds, or 0 for no symbolic work.")
    return min(float(seconds), 1e6)


class Worker:
    """Starts importing SymPy at once, takes one task, and keeps the results that arrive in time."""

    def __init__(self, time_limit: float) -> None:
        self._limit = time_limit
        self._deadline = 0.0
        self._results: dict[Any, Any] = {}
        self._process: subprocess.Popen[bytes] | None = None
        self._thread: threading.Thread | None = None
        self._problem = f"the time limit of {time_limit:g} s was reached"

    def __enter__(self) -> Self:
        folders = [str(Path(covjax.__file__).parents[1]), *filter(None, sys.path)]
        # With -P, a user's file named like a library is not imported in its place.
        command = [sys.executable, "-P", "-m", "covjax.analysis.symbolic.worker"]
        # A fixed hash seed makes SymPy arrange a formula the same way each time.
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(folders), "PYTHONHASHSEED": "0"}
        errors = None if os.environ.get("COVJAX_DEBUG") else subprocess.DEVNULL
        if self._limit:
            try:
                pipe = subprocess.PIPE
                self._process = subprocess.Popen(
                    command, stdin=pipe, stdout=pipe, stderr=errors, env=environment
                )
            except OSError as error:
                self._problem = f"the symbolic process could not start ({error})"
        return self

    def start(self, task: str, *arguments: Any) -> None:
        self._deadline = time.monotonic() + self._limit
        job = (task, arguments, self._limit)
        self._thread = threading.Thread(target=self._converse, args=(job,), daemon=True)
        self._thread.start()

    def finish(self) -> tuple[dict[Any, Any], str | None]:
        """The results by key, and why some are missing, to follow a "because"."""
        if self._thread is None:
            return {}, None
        self._thread.join(max(0.0, self._deadline - time.monotonic()))
        results = self._results.copy()
        return results, None if results.pop(DONE, False) else self._problem

    def __exit__(self, *_: object) -> None:
        if self._process is not None:
            self._process.kill()
            if self._thread is not None:
                self._thread.join()
            # Closes the pipes and reaps the process.
            with contextlib.suppress(OSError), self._process:
                pass

    def _converse(self, job: Any) -> None:
        process = self._process
        if process is None or process.stdin is None or process.stdout is None:
            return
        try:
            process.stdin.write(pickle.dumps(job))
            process.stdin.flush()
            while DONE not in self._results:
                key, value = pickle.load(process.stdout)
                self._results[key] = value
        except RecursionError:
            self._problem = "the expressions are nested too deeply"
        except (OSError, EOFError, pickle.UnpicklingError):
            if time.monotonic() < self._deadline:
                self._problem = "the symbolic process ended early"
