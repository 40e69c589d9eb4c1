"""`simulate_stochastic` on its default settings, beside the same runs written by hand in numba."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import covjax
from benchmarks.harness import Row, timed
from benchmarks.peers import stochastic as peers

SIR = f"""
horizon = 120
[compartments]
S = "N - I"
I = 1
R = 0
[parameters]
N = 1000
beta = {peers.BETA}
gamma = {peers.GAMMA}
[flows]
infection = {{ from = "S", to = "I", rate = "beta * S * I / N", infection = true }}
recovery = {{ from = "I", to = "R", rate = "gamma * I" }}
"""
# The method that covjax chooses, the population, the runs, the peer and the target.
CASES = (
    ("exact", 1e3, 2**16, peers.gillespie, 1.0),
    ("exact", 1e4, 2**14, peers.gillespie, 1.0),
    ("leap", 1e6, 2**15, peers.leaps, 2.0),
)


def run(quick: bool = False) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sir.toml").write_text(SIR, encoding="utf-8")
        study = covjax.load(Path(folder, "sir.toml"))
    rows = []
    for method, size, runs, peer, target in CASES:
        runs = runs // 2 if quick else runs
        ours = partial(covjax.simulate_stochastic, study.replace({"N": size}), runs=runs)
        first, result = timed(ours)
        theirs = partial(peer, runs, size, result.time)
        sizes = theirs()[0][:, 0], result["total:infections"]
        error = np.sqrt(sum(one.var() for one in sizes) / runs)
        if result.method != method or abs(sizes[0].mean() - sizes[1].mean()) > 4 * error:
            raise RuntimeError(f"covjax and numba do not make the same runs with {size:g} people")
        (wall, cpu), (peer_wall, peer_cpu) = (_best(work, 1 if quick else 3) for work in (ours, theirs))
        case, note = (
            f"{runs:,} stochastic runs, {method}, {size:,.0f} people",
            f"ratio of CPU times {peer_cpu / cpu:.2f}",
        )
        rows.append(
            Row(
                case,
                wall,
                "numba",
                peer_wall,
                compile_seconds=max(first - wall, 0),
                at_least=target,
                headline=size == 1e4,
                note=note,
            )
        )
    return rows


def _best(work: Callable[[], Any], repeats: int) -> tuple[float, float]:
    """The shortest time on the clock, and on the processor."""
    walls, cpus = [], []
    for _ in range(repeats):
        start = time.process_time()
        walls.append(timed(work)[0])
        cpus.append(time.process_time() - start)
    return min(walls), min(cpus)
