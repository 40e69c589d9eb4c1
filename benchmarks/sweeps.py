"""Sweeps beside plain `vmap`, a SciPy loop, numba and C, on the `seihr` study over 365 days.

Every method gets the loosest tolerance at which its largest relative error is within 1e-8. The command is
timed as a whole process with its cache filled: starting Python, solving, and writing Parquet. The peers are
timed for the solve alone, compiled, and but for numba and C on fewer runs.
"""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import covjax
from benchmarks.harness import Row, best_of
from benchmarks.peers import sweeps as peers

ACCURACY = 1e-8
MEASURE = "total:infections"
BATCH = {"beta": (1.5e-9, 5e-9), "sigma": (0.05, 0.3)}
# Infection is up to 100,000 times faster than the horizon, so an explicit step cannot follow it.
STIFF_BATCH = {"beta": (1e-6, 5e-6), "sigma": (0.05, 0.3)}


class Process(NamedTuple):
    seconds: float
    megabytes: float


def run(quick: bool = False) -> list[Row]:
    side = 64 if quick else 1000
    cold = _command(8, 8, ACCURACY).seconds - _command(8, 8, ACCURACY).seconds
    tolerance, whole = _tuned(ours, BATCH), _grid(BATCH, side, side)
    runs = side * side
    _command(8, 8, tolerance, "--output", "sweep")
    plain = min(_command(side, side, tolerance) for _ in range(1 if quick else 3))
    with_page = min(_command(side, side, tolerance, "--output", "sweep") for _ in range(1 if quick else 2))
    tenfold = _command(10 * side, side, tolerance)
    solve = _per_run(ours, whole, tolerance)

    def row(case: str, seconds: float, peer: str, peer_seconds: float, **rest: object) -> Row:
        return Row(case, 1e6 * seconds, peer, 1e6 * peer_seconds, "µs a run", **rest)  # type: ignore[arg-type]

    rows = []
    rivals = (
        ("plain vmap", peers.plain_vmap, _grid(BATCH, *((16, 16) if quick else (256, 128))), 30),
        ("SciPy loop", peers.scipy_loop, _grid(BATCH, 8 if quick else 32, 16), 300),
        ("numba Tsit5", peers.numba_tsit5, whole, 3),
    )
    for name, peer, batch, target in rivals:
        theirs = _per_run(peer, batch, _tuned(peer, BATCH), repeats=2)
        note = f"tolerance {tolerance:.1g}"
        rows += [
            row(
                f"command, {runs:,} runs",
                plain.seconds / runs,
                name,
                theirs,
                at_least=None if quick else target,
                compile_seconds=cold,
                note=note,
            ),
            row("the same with page and heat map", with_page.seconds / runs, name, theirs),
            row(f"command, {10 * runs:,} runs", tenfold.seconds / (10 * runs), name, theirs),
            row("covjax.sweep in Python", solve, name, theirs),
        ]
    if compiled := peers.vectorised_c():
        rows.append(
            row(
                "covjax.sweep in Python",
                solve,
                "vectorised C",
                _per_run(compiled, whole, _tuned(compiled, BATCH)),
            )
        )
    fewer = f"{runs:,} runs"
    rows += [
        row(
            "command, ten times the runs",
            tenfold.seconds / (10 * runs),
            fewer,
            plain.seconds / runs,
            at_most=1.1,
        ),
        Row("peak memory, ten times the runs", tenfold.megabytes, fewer, plain.megabytes, "MB", at_most=1.25),
        Row(f"peak memory, {10 * runs:,} runs", tenfold.megabytes, unit="MB", at_most=2000),
    ]
    stiff = _per_run(
        ours, _grid(STIFF_BATCH, *((16, 16) if quick else (128, 128))), _tuned(ours, STIFF_BATCH)
    )
    lsoda = _per_run(
        peers.scipy_loop, _grid(STIFF_BATCH, 8, 8), _tuned(peers.scipy_loop, STIFF_BATCH), repeats=2
    )
    return [*rows, row("stiff batch, covjax.sweep", stiff, "SciPy loop", lsoda)]


def ours(beta: np.ndarray, sigma: np.ndarray, tolerance: float) -> np.ndarray:
    draws = {"beta": beta, "sigma": sigma}
    return covjax.sweep(_study(), draws=draws, measures=MEASURE, tolerance=tolerance)[MEASURE]


@functools.cache
def _study() -> covjax.Study:
    return covjax.load("seihr")


def _grid(ranges: dict[str, tuple[float, float]], *counts: int) -> tuple[np.ndarray, ...]:
    axes = (np.linspace(*ends, count) for ends, count in zip(ranges.values(), counts, strict=True))
    return tuple(values.ravel() for values in np.meshgrid(*axes, indexing="ij"))


@functools.cache
def _reference(*ranges: tuple[str, tuple[float, float]]) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    # Each value of beta fills a chunk, as it does in the whole grid. That favours a shared step.
    batch = _grid(dict(ranges), 8, 64)
    return batch, peers.scipy_loop(*batch, 1e-13)


def _tuned(method: peers.Peer, ranges: dict[str, tuple[float, float]]) -> float:
    batch, reference = _reference(*ranges.items())
    for tolerance in (factor * 10.0**power for power in range(-5, -13, -1) for factor in (5, 2, 1)):
        if np.max(np.abs(method(*batch, tolerance) / reference - 1)) <= ACCURACY:
            return tolerance
    raise RuntimeError(f"{method.__name__} does not reach a relative error of {ACCURACY:g}")


def _per_run(method: peers.Peer, batch: tuple[np.ndarray, ...], tolerance: float, repeats: int = 3) -> float:
    """The best of several calls, of which the first may compile."""
    return best_of(lambda: method(*batch, tolerance), repeats) / batch[0].size


def _command(betas: int, sigmas: int, tolerance: float, *options: str) -> Process:
    command = [
        sys.executable,
        "-m",
        "covjax",
        "sweep",
        "seihr",
        "--measure",
        MEASURE,
        "--tolerance",
        repr(tolerance),
    ]
    for (name, (low, high)), count in zip(BATCH.items(), (betas, sigmas), strict=True):
        command += ["--vary", f"{name}={low}:{high}:{count}"]
    environment = {**os.environ, "PYTHONPATH": str(Path(covjax.__file__).parents[1])}
    with tempfile.TemporaryDirectory() as folder:
        # A child's peak memory starts from its parent's, so a small process stands between them.
        timer = [sys.executable, "-c", _TIMER, *command, *options]
        printed = subprocess.run(timer, cwd=folder, env=environment, capture_output=True, text=True)
    if printed.returncode:
        raise RuntimeError(printed.stderr)
    seconds, peak = map(float, printed.stdout.split())
    return Process(seconds, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024))


_TIMER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
