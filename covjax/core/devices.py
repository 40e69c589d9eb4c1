"""Choosing where to compute: what `--device` and `device=` mean."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

from covjax.core.errors import InputError, suggest

_PLATFORMS = {"cpu": "cpu", "gpu": "gpu", "cuda": "gpu", "rocm": "gpu", "tpu": "tpu"}


def choose_devices(device: str | None = None) -> list[Any]:
    """The local devices that `device` names: "auto", "cpu", "gpu", or some of a kind, as in "gpu:0,2".

    The default is every GPU where there is one, and else the CPU.
    """
    kind, colon, numbers = (device or "auto").strip().lower().partition(":")
    if kind == "auto" and not colon:
        return list(jax.local_devices())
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


def core_count() -> int:
    """The cores that this process may use, which under a job scheduler are fewer than the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _devices_of(platform: str) -> list[Any]:
    try:
        return list(jax.local_devices(backend=platform))
    except RuntimeError:
        fix = ' An NVIDIA card needs its driver and the [cuda] extra: pip install ".[cuda]".'
        raise InputError(
            f"JAX finds no {platform.upper()} on this machine.{fix if platform == 'gpu' else ''} "
            f"Leave the device out to use the {jax.default_backend().upper()}."
        ) from None
