"""What every benchmark shares: a row of results, and a timer."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")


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


def timed(work: Callable[[], T]) -> tuple[float, T]:
    """Seconds that one call takes, waiting for any JAX arrays, and its result."""
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def best_of(work: Callable[[], Any], repeats: int = 5) -> float:
    """The shortest of several calls: noise only ever adds time."""
    return min(timed(work)[0] for _ in range(repeats))
