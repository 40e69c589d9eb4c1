"""Solving one stretch of a sweep's runs, on one device. A thread and a cluster's worker do the same."""

import itertools
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from covjax.core.devices import choose_devices
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.sweeps import kernels
from covjax.sweeps.lockstep import Wanted
from covjax.sweeps.measures import Measures
from covjax.sweeps.status import INVALID, NOT_INTEGRATED, UNDEFINED

# Whether the method is implicit, and its most steps. A run that does not finish goes on to the next
# attempt, among others like it. No run is tested for stiffness: none costs much more than its best method.
_ATTEMPTS = ((False, 1_000), (True, 5_000), (False, 50_000), (True, 200_000))
# Measured on a CPU: fewer runs leave the vectors unused, and more overflow the first-level cache.
CPU_CHUNK, _CPU_BLOCK = 64, 4096

_thread = threading.local()
_turns = itertools.count()


class Plan(NamedTuple):
    """All of a sweep but the values of its runs."""

    model: Model
    names: tuple[str, ...]
    measures: Measures
    horizon: float
    tolerance: float
    device: str | None


class Part(NamedTuple):
    """A column for each measure and `status`, and the time that they took."""

    columns: dict[str, np.ndarray]
    seconds: float


class Sizes(NamedTuple):
    """The runs that advance together, and those of one call."""

    chunk: int
    block: int


def sizes_for(device: Any, compartments: int) -> Sizes:
    if device.platform == "cpu":
        return Sizes(CPU_CHUNK, _CPU_BLOCK)
    # An accelerator wants every run at once. An implicit step holds a few matrices and 16 stages for each.
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    fitting = memory // 4 // (8 * (4 * compartments**2 + 64 * compartments))
    size = 2 ** int(np.clip(int(fitting).bit_length() - 1, 5, 17))
    return Sizes(size, size)


def evaluate(plan: Plan, values: np.ndarray) -> Part:
    """The measures of the runs that are the columns of `values`."""
    began = time.perf_counter()
    if not hasattr(_thread, "turn"):
        _thread.turn = next(_turns)
    devices = choose_devices(plan.device)
    device = devices[_thread.turn % len(devices)]
    sizes = sizes_for(device, len(dynamics.structure(plan.model).compartments))
    columns = {column: np.full(values.shape[1], np.nan) for column in plan.measures.columns}
    status = np.where(np.all(np.isfinite(values), axis=0), 0, INVALID).astype(np.int8)
    with jax.default_device(device):
        if plan.measures.along:
            _integrate(plan, values, sizes, columns, status)
        runs = np.flatnonzero(status != INVALID)
        for measure in plan.measures.computed if runs.size else ():
            # An accelerator gets fewer at once than for a trajectory, as these need far more memory a run.
            chunk = 1 if device.platform == "cpu" else max(32, sizes.chunk // 128)
            own = sizes if measure.vectorise else Sizes(chunk, max(256, chunk))
            arguments = (measure.function, len(measure.columns))
            rows = _in_blocks(
                kernels.function_values, measure.model, plan.names, values[:, runs], own, arguments
            )
            for column, row in zip(measure.columns, rows, strict=True):
                columns[column][runs] = row
                _mark(status, runs[~np.isfinite(row)], measure.on_failure)
    for column in columns.values():
        column[np.isinf(column)] = np.nan
        _mark(status, np.isnan(column), UNDEFINED)
    return Part({**columns, "status": status}, time.perf_counter() - began)


def _integrate(
    plan: Plan, values: np.ndarray, sizes: Sizes, columns: dict[str, np.ndarray], status: np.ndarray
) -> None:
    def quantities(*kinds: str) -> tuple[Any, ...]:
        return tuple(dict.fromkeys(one.quantity for one in plan.measures.along if one.kind in kinds))

    wanted = Wanted(quantities("final"), quantities("total"), quantities("peak", "peak_time"))
    groups = {"final": wanted.finals, "total": wanted.totals, "peak": wanted.peaks, "peak_time": wanted.peaks}
    outputs = [(kind, quantity) for kind, group in groups.items() for quantity in group]
    runs = np.flatnonzero(status != INVALID)
    for stiff, most_steps in _ATTEMPTS:
        if not runs.size:
            return
        arguments = (wanted, plan.horizon, plan.tolerance, float(most_steps), stiff)
        rows = _in_blocks(kernels.trajectories, plan.model, plan.names, values[:, runs], sizes, arguments)
        finished, valid = rows[-2:] > 0
        for measure in plan.measures.along:
            row = rows[outputs.index((measure.kind, measure.quantity))]
            if measure.kind == "peak_time":
                row = np.where(np.isfinite(rows[outputs.index(("peak", measure.quantity))]), row, np.nan)
            columns[measure.column][runs] = np.where(finished, row, np.nan)
        status[runs[~valid]] = INVALID
        runs = runs[valid & ~finished]
    status[runs] = NOT_INTEGRATED


def _in_blocks(
    kernel: Callable[..., Any],
    model: Model,
    names: tuple[str, ...],
    values: np.ndarray,
    sizes: Sizes,
    arguments: tuple[Any, ...],
) -> np.ndarray:
    """Every call has the same shapes, so that one compilation serves any number of runs."""
    results = []
    for start in range(0, values.shape[1], sizes.block):
        block = values[:, start : start + sizes.block]
        count = block.shape[1]
        padded = np.pad(block, ((0, 0), (0, sizes.block - count)), mode="edge")
        rows = kernel(kernels.Block(model, names, padded, np.int64(count), sizes.chunk), *arguments)
        results.append(np.asarray(rows)[:, :count])
    return np.hstack(results)


def _mark(status: np.ndarray, runs: np.ndarray, code: int) -> None:
    status[runs] = np.maximum(status[runs], code)
