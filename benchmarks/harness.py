"""What every benchmark shares: a row of results, and a timer."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")
REPEATS = 3  # for covjax and its peers alike


@dataclass(frozen=True)
class Row:
    """One comparison. With `at_least`, the ratio is peer / ours; with `at_most`, it is ours / peer.

    With no `peer_value`, a target applies to `ours` itself.
    """

    case: str
    ours: float
    peer: str = ""
    peer_value: float | None = None
    unit: str = "s"
    compile_seconds: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    note: str = ""
    headline: bool = False  # whether the README shows it

    @property
    def ratio(self) -> float | None:
        if self.peer_value is None:
            return None
        return self.ours / self.peer_value if self.at_most is not None else self.peer_value / self.ours

    @property
    def met(self) -> bool | None:
        figure = self.ours if self.ratio is None else self.ratio
        if self.at_most is not None:
            return figure <= self.at_most
        return None if self.at_least is None else figure >= self.at_least


class Process(NamedTuple):
    seconds: float
    megabytes: float  # at its peak


# A child's peak memory starts from its parent's, so a small process stands between them.
_TIMER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[1:]], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def python(*arguments: str, **variables: str) -> Process:
    """Time a whole process, in a folder of its own, with these environment variables."""
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1]), **variables}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", _TIMER, *arguments]
        printed = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if printed.returncode:
        raise RuntimeError(printed.stderr)
    seconds, peak = map(float, printed.stdout.split())
    return Process(seconds, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024))


def timed(work: Callable[[], T]) -> tuple[float, T]:
    """Seconds that one call takes, waiting for any JAX arrays, and its result."""
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def best_of(work: Callable[[], Any], repeats: int = REPEATS) -> float:
    """The shortest of several calls: noise only ever adds time."""
    return best_in_turn(work, repeats=repeats)[0]


def best_in_turn(*works: Callable[[], Any], repeats: int = REPEATS) -> list[float]:
    """`best_of` for each, taking turns, so that a slow spell of the machine falls on all alike."""
    rounds = [[timed(work)[0] for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]
