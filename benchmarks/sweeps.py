"""Sweeps beside plain `vmap`, a SciPy loop, numba and C, on the `seihr` study over 365 days.

covjax has its default tolerance. Each peer gets the loosest at which its largest relative error is no larger,
and the faster of its two orders.
"""

from functools import cache, partial
from typing import Any

import numpy as np

import covjax
from benchmarks.harness import REPEATS, Process, Row, best_in_turn, best_of, python
from benchmarks.peers import sweeps as peers
from covjax.core.processes import core_count

MEASURE = "total:infections"
BATCH = {"beta": (1.5e-9, 5e-9), "sigma": (0.05, 0.3)}
# Infection is up to 100,000 times faster than the horizon, so an explicit step cannot follow it.
STIFF_BATCH = {"beta": (1e-6, 5e-6), "sigma": (0.05, 0.3)}


def run(quick: bool = False) -> list[Row]:
    side = 64 if quick else 1000
    runs, whole = side * side, _grid(BATCH, side, side)
    compiling = _command(8, 8).seconds - _command(8, 8).seconds
    command, tenfold = min(_command(side, side) for _ in range(REPEATS)), _command(10 * side, side)
    accuracy = _error(ours, BATCH, None)

    def row(case: str, seconds: float, peer: str, peer_seconds: float, **rest: Any) -> Row:
        return Row(case, 1e6 * seconds, peer, 1e6 * peer_seconds, "µs a run", **rest)

    candidates = []
    for name, make, batch, target in (
        ("vmap over diffrax", peers.plain_vmap, _grid(BATCH, *((16, 16) if quick else (128, 64))), 30),
        ("numba", peers.numba_loop, _grid(BATCH, side // 4, side), 3),
        ("vectorised C", peers.vectorised_c, whole, 1 / 1.5),
    ):
        built = {order: peer for order in peers.SCHEMES if (peer := make(order))}
        tuned = {order: partial(peer, *batch, _tuned(peer, BATCH, accuracy)) for order, peer in built.items()}
        if tuned:
            order = min(tuned, key=lambda order: best_of(tuned[order], 2))
            candidates.append((f"{name}, order {order}", tuned[order], batch[0].size, target))
    call, *times = best_in_turn(partial(ours, *whole, None), *(work for _, work, _, _ in candidates))
    call, rivals = call / runs, {"SciPy's odeint": (_scipy(BATCH, accuracy), 300.0)}
    for (name, _, size, target), seconds in zip(candidates, times, strict=True):
        rivals[name] = seconds / size, target
    rows = []
    for name, (theirs, target) in rivals.items():
        case, note = f"`covjax.sweep`, {runs:,} runs", f"relative error {accuracy:.0e}"
        rows.append(row(case, call, name, theirs, at_least=target, note=note, headline=name.startswith("v")))
    name = next(name for name in rivals if name.startswith("numba"))
    stiff = _per_run(ours, _grid(STIFF_BATCH, *((16, 16) if quick else (128, 128))), None)
    return [
        *rows,
        row(
            f"the command, {runs:,} runs",
            command.seconds / runs,
            name,
            rivals[name][0],
            compile_seconds=compiling,
        ),
        row(f"the command, {10 * runs:,} runs", tenfold.seconds / (10 * runs), name, rivals[name][0]),
        Row("its peak memory", tenfold.megabytes, f"at {runs:,} runs", command.megabytes, "MB", at_most=1.25),
        row(
            "`covjax.sweep`, stiff runs",
            stiff,
            "SciPy's odeint",
            _scipy(STIFF_BATCH, _error(ours, STIFF_BATCH, None)),
        ),
    ]


def ours(beta: np.ndarray, sigma: np.ndarray, _: None) -> np.ndarray:
    return covjax.sweep(_study(), draws={"beta": beta, "sigma": sigma}, measures=MEASURE)[MEASURE]


def _scipy(ranges: dict[str, tuple[float, float]], accuracy: float) -> float:
    """The loop runs on one core, and is credited with perfect scaling to all."""
    tolerance = _tuned(peers.scipy_loop, ranges, accuracy)
    return _per_run(peers.scipy_loop, _grid(ranges, 8, 16), tolerance) / core_count()


@cache
def _study() -> covjax.Study:
    return covjax.load("seihr")


def _grid(ranges: dict[str, tuple[float, float]], *counts: int) -> tuple[np.ndarray, ...]:
    axes = (np.linspace(*ends, count) for ends, count in zip(ranges.values(), counts, strict=True))
    return tuple(values.ravel() for values in np.meshgrid(*axes, indexing="ij"))


@cache
def _reference(*ranges: tuple[str, tuple[float, float]]) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    # Each value of beta fills a chunk, as it does in the whole grid. That favours a shared step.
    batch = _grid(dict(ranges), 8, 64)
    return batch, peers.scipy_loop(*batch, 1e-13)


def _error(method: Any, ranges: dict[str, tuple[float, float]], tolerance: float | None) -> float:
    batch, reference = _reference(*ranges.items())
    return float(np.max(np.abs(method(*batch, tolerance) / reference - 1)))


def _tuned(method: peers.Peer, ranges: dict[str, tuple[float, float]], accuracy: float) -> float:
    for tolerance in (factor * 10.0**power for power in range(-5, -14, -1) for factor in (5, 2, 1)):
        if _error(method, ranges, tolerance) <= accuracy:
            return tolerance
    raise RuntimeError(f"a peer does not reach a relative error of {accuracy:g}")


def _per_run(method: Any, batch: tuple[np.ndarray, ...], tolerance: float | None) -> float:
    """The best of several calls, of which the first may compile."""
    return best_of(lambda: method(*batch, tolerance)) / batch[0].size


def _command(*counts: int) -> Process:
    axes = zip(BATCH.items(), counts, strict=True)
    options = [f"--vary={name}={low}:{high}:{count}" for (name, (low, high)), count in axes]
    return python("-m", "covjax", "sweep", "seihr", "--measure", MEASURE, *options)
