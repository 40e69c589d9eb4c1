"""Who does the work, and how the runs are dealt out: to threads here, or to a Dask cluster."""

import collections
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from covjax.core.devices import choose_devices
from covjax.core.processes import core_count
from covjax.sweeps.designs import Design
from covjax.sweeps.evaluation import Part, Plan, evaluate, least_part

# A part should take about this long: a kill loses little, and writing it costs next to nothing.
_PART_SECONDS = 1.0
_MAX_PART_RUNS, _MAX_PART_NUMBERS = 2**17, 2**21
_MAX_NUMBERS_UNDER_WAY = 2**26


class Workers(NamedTuple):
    executor: Executor
    threads: Callable[[], int]  # a cluster's may change
    device: Any  # that the first parts are cut for; each result then tells what its own device wants


@contextmanager
def local_workers(device: str | None) -> Iterator[Workers]:
    """A thread for each core, or for each accelerator. JAX lets go of Python's lock while it computes."""
    devices = choose_devices(device)
    count = max(len(devices), core_count() if devices[0].platform == "cpu" else 1)
    executor = ThreadPoolExecutor(count, thread_name_prefix="covjax-sweep")
    try:
        yield Workers(executor, lambda: count, devices[0])
    finally:
        executor.shutdown(cancel_futures=True)


def solve_parts(
    plan: Plan,
    design: Design,
    stretches: Sequence[tuple[int, int]],
    workers: Workers,
    progress: Callable[[str], None],
) -> Iterator[tuple[int, np.ndarray, Part]]:
    """Each part as it ends, with its first run and its values. Only a few are ever under way."""
    dealer, clock, count = _Dealer(plan, stretches, workers.device), _Clock(), workers.threads()
    to_do = left = dealer.undealt
    under_way: dict[Future[Part], tuple[int, np.ndarray]] = {}
    while left:
        # Two parts for each worker, so that none waits while the other is written.
        slots = max(2 * count, 1)
        while dealer.undealt and len(under_way) < slots:
            start, stop = dealer.deal(slots)
            values = design.values(start, stop)
            under_way[workers.executor.submit(evaluate, plan._replace(first=start), values)] = start, values
        for future in wait(under_way, timeout=1.0, return_when=FIRST_COMPLETED).done:
            (start, values), part = under_way.pop(future), future.result()
            dealer.learn(values.shape[1], part.seconds, part.least)
            left -= values.shape[1]
            yield start, values, part
        count = workers.threads()
        note = clock.time_left(left) if left < to_do else ", compiling"
        note = note if count else ", waiting for a worker to join the scheduler"
        progress(f"{design.runs - left:,} of {design.runs:,} runs done{note}")


class _Dealer:
    """Cuts the runs into parts, whose size follows the time that earlier ones took."""

    def __init__(self, plan: Plan, stretches: Sequence[tuple[int, int]], device: Any) -> None:
        self.undealt = sum(stop - start for start, stop in stretches)
        self._waiting = collections.deque(stretches)
        self._width = len(plan.names) + len(plan.measures.columns)
        self._size = self._least = least_part(plan, device)

    def deal(self, slots: int) -> tuple[int, int]:
        most = min(_MAX_PART_RUNS, min(_MAX_PART_NUMBERS, _MAX_NUMBERS_UNDER_WAY // slots) // self._width)
        # Parts shrink towards the end, so that the workers finish together.
        fair = max(self.undealt // slots, self._size // 32)
        start, stop = self._waiting.popleft()
        end = min(stop, start + self._least * max(1, min(self._size, most, fair) // self._least))
        if end < stop:
            self._waiting.appendleft((end, stop))
        self.undealt -= end - start
        return start, end

    def learn(self, runs: int, seconds: float, least: int) -> None:
        self._least = max(self._least, least)
        self._size = min(
            32 * max(runs, self._size), _MAX_PART_RUNS, int(runs * _PART_SECONDS / (seconds + 1e-9))
        )


class _Clock:
    """The pace of the last half minute, which soon forgets the time spent compiling."""

    def __init__(self) -> None:
        self._marks: collections.deque[tuple[float, int]] = collections.deque()

    def time_left(self, left: int) -> str:
        now = time.monotonic()
        if not self._marks or self._marks[-1][1] != left:
            self._marks.append((now, left))
        while len(self._marks) > 8 and now - self._marks[0][0] > 30:
            self._marks.popleft()
        then, left_then = self._marks[0]
        if left in (0, left_then) or now - then < 0.5:
            return ""
        seconds = left * (now - then) / (left_then - left)
        unit, length = ("h", 3600) if seconds > 7200 else ("min", 60) if seconds > 120 else ("s", 1)
        return f", about {max(1, round(seconds / length))} {unit} left"
