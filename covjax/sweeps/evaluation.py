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
from covjax.simulation.rosenbrock import MAX_ELIMINATED, MAX_INVERTED
from covjax.sweeps import kernels
from covjax.sweeps.fusion import can_fuse
from covjax.sweeps.lockstep import MAX_UNROLLED, Wanted
from covjax.sweeps.measures import Measures
from covjax.sweeps.status import INVALID, NEGATIVE, NOT_INTEGRATED, UNDEFINED

# Whether the method is implicit, and its most steps. A run that does not finish goes on to the next
# attempt, among others like it. No run is tested for stiffness: none costs much more than its best method.
_ATTEMPTS = ((False, 1_000), (True, 5_000), (False, 50_000), (True, 200_000))
# Measured on a CPU: fewer runs leave the vectors unused, and more overflow the first-level cache.
CPU_CHUNK, _CPU_BLOCK = 64, 4096
_LONG_BLOCK = 16_384  # for the smallest models, whose runs take a microsecond or two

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
    first: int = 0  # the number of the first run of the part in hand


class Part(NamedTuple):
    """A column for each measure and `status`, and the time that they took."""

    columns: dict[str, np.ndarray]
    seconds: float
    least: int  # the runs that this device takes no longer for than for one


class Sizes(NamedTuple):
    """The runs that advance together, and those of one call."""

    chunk: int
    block: int


def sizes_for(device: Any, compartments: int, *, stiff: bool = False) -> Sizes:
    if stiff and compartments > MAX_INVERTED:
        return Sizes(1, _CPU_BLOCK)
    if device.platform == "cpu":
        if compartments > (MAX_ELIMINATED if stiff else MAX_INVERTED):
            return Sizes(1, _CPU_BLOCK)
        is_least = not stiff and compartments <= 8
        return Sizes(CPU_CHUNK, _LONG_BLOCK) if is_least else Sizes(CPU_CHUNK // 2, _CPU_BLOCK)
    # An accelerator wants every run at once. An implicit step holds a few matrices and 16 stages for each.
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    fitting = memory // 4 // (8 * (4 * min(compartments, MAX_INVERTED) ** 2 + 64 * compartments))
    size = 2 ** int(np.clip(int(fitting).bit_length() - 1, 5, 17))
    return Sizes(size, size)


def least_part(plan: Plan, device: Any) -> int:
    """Where runs advance together, a part of fewer than a chunk takes no less time."""
    sizes = sizes_for(device, len(dynamics.structure(plan.model).compartments))
    if all(measure.vectorise for measure in plan.measures.computed):
        return max(sizes.chunk, CPU_CHUNK) if sizes.chunk > 1 else 1
    return _one_by_one(device, sizes).chunk


def _one_by_one(device: Any, sizes: Sizes) -> Sizes:
    """An accelerator gets fewer at once than for a trajectory, as these need far more memory a run."""
    chunk = 1 if device.platform == "cpu" else max(32, sizes.chunk // 128)
    return Sizes(chunk, max(256, chunk))


def thread_device(device: str | None) -> Any:
    """Threads take the devices that `device` names in turn, and each keeps its own."""
    if not hasattr(_thread, "turn"):
        _thread.turn = next(_turns)
    devices = choose_devices(device)
    return devices[_thread.turn % len(devices)]


def evaluate(plan: Plan, values: np.ndarray) -> Part:
    """The measures of the runs that are the columns of `values`."""
    began = time.perf_counter()
    device = thread_device(plan.device)
    sizes = sizes_for(device, len(dynamics.structure(plan.model).compartments))
    columns = {column: np.full(values.shape[1], np.nan) for column in plan.measures.columns}
    status = np.where(np.all(np.isfinite(values), axis=0), 0, INVALID).astype(np.int8)
    with jax.default_device(device):
        if plan.measures.along:
            _integrate(plan, values, device, columns, status)
        runs = np.flatnonzero(status != INVALID)
        for measure in plan.measures.computed if runs.size else ():
            own = sizes if measure.vectorise else _one_by_one(device, sizes)
            arguments = (measure.function, len(measure.columns))
            rows = _in_blocks(kernels.function_values, measure.model, plan, values, runs, own, arguments)
            for column, row in zip(measure.columns, rows, strict=True):
                columns[column][runs] = row
                _mark(status, runs[~np.isfinite(row)], measure.on_failure)
    for found in columns.values():
        found[np.isinf(found)] = np.nan
        _mark(status, np.isnan(found), UNDEFINED)
    return Part({**columns, "status": status}, time.perf_counter() - began, least_part(plan, device))


def _integrate(
    plan: Plan, values: np.ndarray, device: Any, columns: dict[str, np.ndarray], status: np.ndarray
) -> None:
    def quantities(*kinds: str) -> tuple[Any, ...]:
        return tuple(dict.fromkeys(one.quantity for one in plan.measures.along if one.kind in kinds))

    wanted = Wanted(quantities("final"), quantities("total"), quantities("peak", "peak_time"))
    groups = {"final": wanted.finals, "total": wanted.totals, "peak": wanted.peaks, "peak_time": wanted.peaks}
    outputs = [(kind, quantity) for kind, group in groups.items() for quantity in group]
    runs = np.flatnonzero(status != INVALID)
    compartments = len(dynamics.structure(plan.model).compartments)
    fuses = compartments <= MAX_UNROLLED and can_fuse(device)
    for stiff, max_steps in _ATTEMPTS:
        if not runs.size:
            return
        sizes = sizes_for(device, compartments, stiff=stiff)
        kernel = kernels.fused_trajectories if fuses and not stiff else kernels.trajectories
        arguments = (wanted, plan.horizon, plan.tolerance, float(max_steps), stiff)
        rows = _in_blocks(kernel, plan.model, plan, values, runs, sizes, arguments)
        finished, valid, negative = rows[-3:] > 0
        for measure in plan.measures.along:
            row = rows[outputs.index((measure.kind, measure.quantity))]
            if measure.kind == "peak_time":
                row = np.where(np.isfinite(rows[outputs.index(("peak", measure.quantity))]), row, np.nan)
            columns[measure.column][runs] = np.where(finished, row, np.nan)
        status[runs[~valid]] = INVALID
        status[runs[valid & finished & negative]] = NEGATIVE
        runs = runs[valid & ~finished]
    status[runs] = NOT_INTEGRATED


def _in_blocks(
    kernel: Callable[..., Any],
    model: Model,
    plan: Plan,
    values: np.ndarray,
    runs: np.ndarray,
    sizes: Sizes,
    arguments: tuple[Any, ...],
) -> np.ndarray:
    """Every call has the same shapes, so that one compilation serves any number of runs."""

    def solved(seated: np.ndarray) -> np.ndarray:
        results = []
        for start in range(0, seated.shape[1], sizes.block):
            block = seated[:, start : start + sizes.block]
            count = block.shape[1]
            if count < sizes.block:
                block = np.pad(block, ((0, 0), (0, sizes.block - count)), mode="edge")
            rows = kernel(kernels.Block(model, plan.names, block, np.int64(count), sizes.chunk), *arguments)
            results.append(np.asarray(rows)[:, :count])
        return np.hstack(results)

    if runs.size == values.shape[1] and plan.first % sizes.chunk == 0:  # each is in its seat already
        return solved(values)
    seats = _seats(plan.first + runs, sizes.chunk)
    # An empty seat repeats a run near it.
    sitting = np.zeros(seats.max() + 1, dtype=int)
    sitting[seats] = np.arange(runs.size)
    taken = np.zeros_like(sitting) + seats.min()
    taken[seats] = seats
    return solved(values[:, runs[sitting[np.maximum.accumulate(taken)]]])[:, seats]


def _seats(numbers: np.ndarray, chunk: int) -> np.ndarray:
    """Where each run goes: in the first chunk that has room at the place that its number gives it.

    The compiler rounds differently at different places in a chunk. With a fixed place, a run has the same
    last digits however the sweep was cut into parts.
    """
    places = (numbers % chunk).astype(np.min_scalar_type(chunk))
    order, counts = np.argsort(places, kind="stable"), np.bincount(places)
    turns = np.empty_like(order)
    turns[order] = np.arange(order.size) - np.repeat(np.cumsum(counts) - counts, counts)
    return turns * chunk + places


def _mark(status: np.ndarray, runs: np.ndarray, code: int) -> None:
    status[runs] = np.maximum(status[runs], code)
