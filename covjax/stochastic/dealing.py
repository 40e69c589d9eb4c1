"""Blocks of runs, dealt to the sweeps' workers. What a block holds never depends on who makes it."""

import collections
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait

import jax
import numpy as np

from covjax.core.devices import choose_devices
from covjax.model import dynamics
from covjax.stochastic.chain import is_small
from covjax.stochastic.kernels import Job, run_block
from covjax.stochastic.measures import Recorded, columns_of
from covjax.stochastic.tally import RunBatch, part_of
from covjax.sweeps.evaluation import thread_device
from covjax.sweeps.workers import Workers


def lanes_and_block(recorded: Recorded, outputs: int, device: str | None) -> tuple[int, int]:
    """The runs that advance together, and those of one call, whose paths must fit in memory."""
    names = dynamics.formulation(recorded.subject.model)
    lanes, block, numbers = (384, 4096, 2**22) if is_small(names) else (16, 128, 2**22)
    if choose_devices(device)[0].platform != "cpu":
        lanes, block, numbers = 2**16, 2**16, 2**26
    fitting = numbers // (outputs * len(names.structure.compartments))
    block = min(block, 2 ** max(fitting.bit_length() - 1, 0))
    return min(lanes, block), block


def run_parts(
    job: Job,
    recorded: Recorded,
    runs: int,
    device: str | None,
    workers: Workers,
    progress: Callable[[str], None],
) -> Iterator[tuple[int, RunBatch]]:
    """Each block with its first run, in order. Only a few are ever under way."""
    under_way: collections.deque[Future[RunBatch]] = collections.deque()
    dealt = done = 0
    while done < runs:
        count = workers.threads()
        while dealt < runs and len(under_way) < max(2 * count, 1):
            size = min(job.block, runs - dealt)
            under_way.append(workers.executor.submit(_make, job, recorded, dealt, size, device))
            dealt += size
        progress(
            f"{done:,} of {runs:,} runs done"
            + ("" if count else ", waiting for a worker to join the scheduler")
        )
        if wait([under_way[0]], timeout=1.0).done:
            yield done, under_way.popleft().result()
            done += job.block


def _make(job: Job, recorded: Recorded, first: int, count: int, device: str | None) -> RunBatch:
    with jax.default_device(thread_device(device)):
        found = run_block(job, np.int64(first), np.int32(count))
    paths, finals, record = jax.tree.map(lambda array: np.asarray(array)[..., :count], found)
    columns = columns_of(recorded, finals, record, job.stops[-1])
    return part_of(dynamics.formulation(job.subject.model), first, columns, paths, record.failure)
