"""Kernels that run for milliseconds in all, so that the time to compile them is all that counts."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from covjax.core.compilation import Kernel

P = ParamSpec("P")
R = TypeVar("R")


def quick_kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """A `kernel` whose machine code is not optimised. It cannot be called under `jit`."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 0}
    if jax.__version__.startswith("0.10."):  # later versions refuse this option
        options["xla_cpu_use_fusion_emitters"] = False
    return Kernel(function, options)
