"""Choosing where to compute: what `--device` and `device=` mean."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax

from covjax.core.errors import InputError, suggest
from covjax.core.processes import core_count
from covjax.core.settings import compute_in_calling_thread

T = TypeVar("T")
R = TypeVar("R")

_PLATFORMS = {"cpu": "cpu", "gpu": "gpu", "cuda": "gpu", "rocm": "gpu", "tpu": "tpu"}
# One run is a loop of small steps, each of which waits for the host. A GPU pays only where a step is large.
_STATES_FOR_A_GPU = 5000

compute_in_calling_thread()


def choose_devices(device: str | None = None) -> list[Any]:
    """The local devices that `device` names: "auto", "cpu", "gpu", or some of a kind, as in "gpu:0,2".

    The default is JAX's default device if one is set, else every GPU where there is one, else the CPU.
    """
    kind, colon, numbers = (device or "auto").strip().lower().partition(":")
    if kind == "auto" and not colon:
        return list(jax.local_devices()) if jax.default_device.value is None else [current_device()]
    if kind not in _PLATFORMS:
        hint = suggest(kind, ["auto", "cpu", "gpu", "tpu"])
        raise InputError(f'unknown device {str(device)[:80]!r}. {hint} A number may follow, as in "gpu:0".')
    found = _devices_of(_PLATFORMS[kind])
    if not colon:
        return found
    valid = [str(index) for index in range(len(found))]
    chosen = dict.fromkeys(number.strip() for number in numbers.split(","))
    if any(number not in valid for number in chosen):
        names = ", ".join(f"{kind}:{number}" for number in valid)
        raise InputError(f"there is no device {str(device)[:80]!r}. This machine has {names}.")
    return [found[int(number)] for number in chosen]


@contextmanager
def on_device(device: str | None = None) -> Iterator[None]:
    """Run this thread's JAX work on the first of the devices that `device` names."""
    with jax.default_device(choose_devices(device)[0]):
        yield


@contextmanager
def sized_for(states: int) -> Iterator[None]:
    """Keep one run of a small model on the CPU, unless the caller has chosen a device."""
    if states < _STATES_FOR_A_GPU and jax.default_device.value is None and jax.default_backend() != "cpu":
        with on_device("cpu"):
            yield
    else:
        yield


def current_device() -> Any:
    """Where this thread's JAX work runs."""
    chosen: Any = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


class Threads(ThreadPoolExecutor):
    """Each job runs on the device of the thread that submitted it."""

    def __init__(self, threads: int, name: str = "") -> None:
        super().__init__(threads, thread_name_prefix=name)
        self._jobs: set[Future[Any]] = set()

    def submit(self, job: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future = super().submit(_run_on, jax.default_device.value, functools.partial(job, *args, **kwargs))
        self._jobs.add(future)
        future.add_done_callback(self._jobs.discard)
        return future

    @property
    def is_idle(self) -> bool:
        return all(job.done() for job in list(self._jobs))


# A new thread takes a millisecond or two to fill its caches, which is much of a small solve.
_idle: dict[tuple[int, str], Threads] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


@contextmanager
def beside(threads: int = 1, name: str = "") -> Iterator[Threads]:
    """Threads that are not waited for on leaving, as after an error: a compilation cannot be interrupted."""
    pool = _idle.pop((threads, name), None) or Threads(threads, name)
    try:
        yield pool
    finally:
        if not (pool.is_idle and _idle.setdefault((threads, name), pool) is pool):
            pool.shutdown(wait=False, cancel_futures=True)


def on_all_cores(work: Callable[[T], R], items: Sequence[T], *, is_brief: bool = False) -> list[R]:
    """`map` in threads, which keep this thread's device.

    Not if each item `is_brief`, a millisecond or so: passing Python's lock around would then take longer.
    """
    if len(items) < 2 or is_brief:
        return [work(item) for item in items]
    with beside(core_count()) as pool:
        return list(pool.map(work, items))


def _run_on(device: Any, job: Callable[[], Any]) -> Any:
    with jax.default_device(device):
        return job()


def _devices_of(platform: str) -> list[Any]:
    try:
        return list(jax.local_devices(backend=platform))
    except RuntimeError:
        fix = ' An NVIDIA card needs its driver and the [cuda] extra: pip install ".[cuda]".'
        raise InputError(
            f"JAX finds no {platform.upper()} on this machine.{fix if platform == 'gpu' else ''} "
            f"Leave the device out to use the {jax.default_backend().upper()}."
        ) from None
