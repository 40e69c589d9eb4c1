"""`kernel`: `jax.jit` whose compiled code also lives on disk.

JAX's own disk cache is keyed by the lowered program, so each process must trace and lower again,
which for an ODE solve takes longer than running it. Here the key is made from the arguments alone.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from covjax.core import code_cache

P = ParamSpec("P")
R = TypeVar("R")
# An array that is JAX's inside a kernel, and NumPy's on its way in or out.
Buffer = Any

# JAX 0.10's older code generator compiles small loops a third faster, and they run as fast. Later
# versions refuse the option.
FASTER_COMPILER: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}
)

_check_lock = threading.Lock()
_check_depth = 0
_check_setting = "raise"


@contextmanager
def without_runtime_checks() -> Iterator[None]:
    """Trace without equinox's `error_if`, whose host callbacks can neither be stored nor stay on a GPU.

    Kernels validate their input beforehand and return a status instead. Equinox offers this switch
    only for a whole process, which would also silence the checks in the user's own code.
    """
    global _check_depth, _check_setting
    errors: Any = getattr(eqx, "_errors", None)
    if not hasattr(errors, "EQX_ON_ERROR"):
        # With the checks in, a kernel still runs. It just cannot be stored.
        yield
        return
    with _check_lock:
        if _check_depth == 0:
            _check_setting, errors.EQX_ON_ERROR = errors.EQX_ON_ERROR, "off"
        _check_depth += 1
    try:
        yield
    finally:
        with _check_lock:
            _check_depth -= 1
            if _check_depth == 0:
                errors.EQX_ON_ERROR = _check_setting


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class _Skeleton(NamedTuple):
    """A pytree without its arrays: None marks where each one goes."""

    treedef: Any
    leaves: tuple[Any, ...]

    def fill(self, arrays: list[Any]) -> Any:
        remaining = iter(arrays)
        return self.treedef.unflatten([next(remaining) if leaf is None else leaf for leaf in self.leaves])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    skeleton: _Skeleton


def _split(tree: Any) -> tuple[list[Any], _Skeleton]:
    leaves, treedef = jax.tree.flatten(tree)
    arrays: list[Any] = []
    others: list[Any] = []
    for leaf in leaves:
        if isinstance(leaf, float | np.ndarray | np.generic | jax.Array):
            arrays.append(np.asarray(leaf) if isinstance(leaf, float) else leaf)
            others.append(None)
        else:
            others.append(leaf)
    return arrays, _Skeleton(treedef, tuple(others))


class Kernel(Generic[P, R]):
    """See `kernel`."""

    def __init__(self, function: Callable[P, R], compiler_options: dict[str, Any] | None = None) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._stored_options = None if compiler_options else FASTER_COMPILER
        self._loaded: dict[Any, Any] = {}
        self._locks: dict[Any, threading.Lock] = {}

        def flat(arrays: list[Any], skeleton: _Skeleton) -> tuple[list[Any], _Static]:
            args, kwargs = skeleton.fill(arrays)
            with without_runtime_checks():
                outputs, output_skeleton = _split(function(*args, **kwargs))
            return outputs, _Static(output_skeleton)

        flat.__name__ = function.__name__
        self._jitted = jax.jit(flat, static_argnums=1, compiler_options=compiler_options)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        arrays, skeleton = _split((args, kwargs))
        compiled = self._stored(arrays, skeleton, (args, kwargs))
        outputs, static = compiled(arrays) if compiled else self._jitted(arrays, skeleton)
        return static.skeleton.fill(outputs)

    def lower(self, *args: P.args, platform: str | None = None, **kwargs: P.kwargs) -> Any:  # type: ignore
        """The lowered program, for `platform` (such as "cuda") even where there is no such device."""
        traced = self._jitted.trace(*_split((args, kwargs)))
        return traced.lower(lowering_platforms=(platform,) if platform else None)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    def _stored(self, arrays: list[Any], skeleton: _Skeleton, arguments: Any) -> Any:
        """The executable from memory, disk or the compiler; None where only plain `jit` will do."""
        if not _on_first_device(arrays):
            return None
        shapes = tuple((array.shape, array.dtype) for array in arrays)
        key = (skeleton, shapes)
        if key not in self._loaded:
            with self._locks.setdefault(key, threading.Lock()):
                if key not in self._loaded:
                    self._loaded[key] = self._load_or_compile(arrays, skeleton, arguments)
        return self._loaded[key]

    def _load_or_compile(self, arrays: list[Any], skeleton: _Skeleton, arguments: Any) -> Any:
        try:
            path = code_cache.path_for(self._function, arguments)
        except AttributeError:  # a newer JAX has moved a setting that the key needs
            return None
        if path is None:
            return None
        compiled = code_cache.load(path)
        if compiled is None:
            shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
            compiled = self._jitted.lower(shapes, skeleton).compile(self._stored_options or None)
            code_cache.store(path, compiled)
        return compiled


def _on_first_device(arrays: list[Any]) -> bool:
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        return False
    config: Any = jax.config
    if config.jax_disable_jit or config.jax_default_device not in (None, jax.devices()[0]):
        return False
    if jax.device_count() == 1 and jax.default_backend() == "cpu":
        return True
    first = {jax.devices()[0]}
    return all(array.devices() == first for array in arrays if isinstance(array, jax.Array))


def kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """Compile a module-level function of pytrees.

    Arrays and floats are traced; all else (integers, strings, expressions, functions) is static.
    Code is stored on disk unless an argument holds code from outside covjax, such as a Python model.
    """
    return Kernel(function)


def wide_kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """A `kernel` that uses a CPU's widest vectors, where XLA would stop at 256 bits.

    JAX takes compiler options only at the top level, so it cannot be called under `jit`.
    """
    return Kernel(function, {"xla_cpu_prefer_vector_width": 512})


def serial_kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """A `wide_kernel` of many brief loops, which XLA would slow by splitting them between threads."""
    return Kernel(
        function, {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    )


def quick_kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """A `kernel` that runs so briefly that optimising it does not pay. It cannot be called under `jit`."""
    return Kernel(function, {**FASTER_COMPILER, "xla_backend_optimization_level": 0})
