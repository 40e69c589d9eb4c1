"""The workers of a Dask scheduler. They only compute: every file is written by the process that asked."""

import errno
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from contextlib import contextmanager
from typing import Any

import covjax
from covjax.core.devices import choose_devices
from covjax.core.errors import InputError, missing_extra
from covjax.sweeps.workers import Workers

_CONNECT_SECONDS = 10


class _SameVersion(Executor):
    """Each part checks the version where it runs, since a worker can join at any time."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        wanted = covjax.__version__

        # Dask sends a nested function whole, so this runs even where covjax is older than the check.
        def checked(*arguments: Any) -> Any:
            if covjax.__version__ != wanted:
                raise InputError(
                    f"a worker that joined has covjax {covjax.__version__}. Install covjax {wanted} there, "
                    "and run the same command to go on."
                )
            from covjax.core.user_code import follows_edits

            return follows_edits(function)(*arguments, **options)  # a worker outlives many edits

        return self._executor.submit(checked, *arguments)


@contextmanager
def cluster_workers(scheduler: str) -> Iterator[Workers]:
    """Dask runs a lost worker's parts again elsewhere, and each result arrives once."""
    client = _connect(scheduler)
    executor = _SameVersion(client.get_executor(pure=False))

    def count() -> int:
        try:
            if client.status == "running":
                return sum(client.nthreads().values())
        except (OSError, AttributeError):
            pass
        raise CancelledError

    try:
        _require_same_version(client)
        yield Workers(executor, count, choose_devices("cpu")[0])
    except CancelledError:
        raise OSError(
            errno.ECONNABORTED,
            f"lost the scheduler at {scheduler}. The runs that were written are kept: start it again, and "
            "run the same sweep to go on",
        ) from None
    finally:
        client.close(timeout=_CONNECT_SECONDS)


def _connect(scheduler: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("cluster", "A sweep on a scheduler") from None
    # Given no host, Dask would pick one, or start a cluster of its own.
    host, _, port = scheduler.rpartition("://")[2].rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"{scheduler[:80]!r} is not a scheduler's address. Write it like tcp://HOST:8786.")
    try:
        return Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {scheduler[:80]} ({str(error)[:200]}). Check the address, and "
            "that `dask scheduler` is running there."
        ) from None


def _require_same_version(client: Any) -> None:
    for worker, version in client.run(_version, on_error="return").items():
        if version != covjax.__version__:
            found = "cannot import covjax" if isinstance(version, Exception) else f"has covjax {version}"
            raise InputError(f"the worker at {worker} {found}. Install covjax {covjax.__version__} there.")


def _version() -> str:
    return covjax.__version__
