"""Further Python processes, for work that must be stoppable or would hold Python's lock. Imports no JAX."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path


def core_count() -> int:
    """The cores that this process may use, which under a job scheduler are fewer than the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start_process(module: str, **variables: str) -> "subprocess.Popen[bytes]":
    """Run one of covjax's modules with this process's libraries, and pipes to and from it."""
    folders = [str(Path(__file__).parents[2]), *filter(None, sys.path)]
    return subprocess.Popen(
        # With -P, a user's file named like a library is not imported in its place.
        [sys.executable, "-P", "-m", module],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=None if os.environ.get("COVJAX_DEBUG") else subprocess.DEVNULL,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(folders), **variables},
    )


def reap(process: "subprocess.Popen[bytes]") -> None:
    """Close the pipes of one that was killed, and wait for its end."""
    with contextlib.suppress(OSError), process:
        pass
