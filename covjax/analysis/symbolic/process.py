"""Running SymPy in another process, since only a process can be stopped on any platform, from any thread."""

import math
import pickle
import subprocess
import threading
import time
from typing import Any, Self

from covjax.core.errors import InputError
from covjax.core.memory import Entry
from covjax.core.processes import reap, start_process

DONE = "done"
_TOO_DEEP = "the expressions are nested too deeply"


def check_time_limit(seconds: float) -> float:
    if not 0 <= seconds < math.inf:
        raise InputError(f"the time limit is {seconds}. Give a number of seconds, or 0 for no symbolic work.")
    return min(float(seconds), 1e6)


class Worker:
    """Takes one task, and keeps the results that arrive in time. It does not repeat one that was finished."""

    def __init__(self, time_limit: float) -> None:
        self._limit = time_limit
        self._deadline = 0.0
        self._results: dict[Any, Any] = {}
        self._process: subprocess.Popen[bytes] | None = None
        self._thread: threading.Thread | None = None
        self._problem: str | None = None

    def __enter__(self) -> Self:
        return self

    def start(self, task: str, *arguments: Any) -> None:
        self._problem = f"the time limit of {self._limit:g} s was reached"
        self._deadline = time.monotonic() + self._limit
        if not self._limit:
            return
        try:
            entry, job = Entry("sympy", (task, arguments)), pickle.dumps((task, arguments, self._limit))
            self._results = entry.read() or {}
            if not self._results:
                # A fixed hash seed makes SymPy arrange a formula the same way each time.
                self._process = start_process("covjax.analysis.symbolic.worker", PYTHONHASHSEED="0")
                self._thread = threading.Thread(target=self._converse, args=(job, entry), daemon=True)
                self._thread.start()
        except RecursionError:
            self._problem = _TOO_DEEP
        except OSError as error:
            self._problem = f"the symbolic process could not start ({error})"

    def finish(self) -> tuple[dict[Any, Any], str | None]:
        """The results by key, and why some are missing, to follow a "because"."""
        if self._thread is not None:
            self._thread.join(max(0.0, self._deadline - time.monotonic()))
        results = self._results.copy()
        return results, None if results.pop(DONE, False) else self._problem

    def __exit__(self, *_: object) -> None:
        if self._process is not None:
            self._process.kill()
            if self._thread is not None:
                self._thread.join()
            reap(self._process)

    def _converse(self, job: bytes, entry: Entry) -> None:
        process = self._process
        assert process is not None and process.stdin is not None and process.stdout is not None
        try:
            process.stdin.write(job)
            process.stdin.flush()
            while DONE not in self._results:
                key, value = pickle.load(process.stdout)
                self._results[key] = value
            entry.write(self._results)
        except RecursionError:
            self._problem = _TOO_DEEP
        except (OSError, EOFError, pickle.UnpicklingError):
            if time.monotonic() < self._deadline:
                self._problem = "the symbolic process ended early"
