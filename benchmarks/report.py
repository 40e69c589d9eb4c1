"""The whole of `covjax report`, as a new process: with the cache of compiled code empty, then filled."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import Row


def run(quick: bool = False) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        first, first_memory = _command(Path(folder), "report")
        again = min(_command(Path(folder), "report")[0] for _ in range(1 if quick else 3))
        help_time = min(_command(Path(folder), "--help")[0] for _ in range(3))
    return [
        Row("covjax report, empty cache", first, at_most=60),
        Row("covjax report, filled cache", again, at_most=20),
        Row("covjax report, peak memory", first_memory, unit="GB", at_most=2, note="with its subprocesses"),
        Row("covjax --help", help_time),
    ]


def _command(folder: Path, *arguments: str) -> tuple[float, float]:
    """Seconds, and the most resident memory in GB, sampled ten times a second."""
    import psutil

    environment = {**os.environ, "COVJAX_CACHE": str(folder / "cache")}
    command = [sys.executable, "-m", "covjax", *arguments]
    start, peak = time.perf_counter(), 0
    with subprocess.Popen(
        command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        while process.returncode is None:
            try:
                parent = psutil.Process(process.pid)
                peak = max(peak, sum(p.memory_info().rss for p in [parent, *parent.children(recursive=True)]))
                process.wait(0.1)
            except (psutil.NoSuchProcess, subprocess.TimeoutExpired):
                process.poll()
    if process.returncode:
        raise RuntimeError(f"covjax {' '.join(arguments)} exited with status {process.returncode}")
    return time.perf_counter() - start, peak / 1e9
