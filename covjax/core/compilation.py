"""`kernel`: `jax.jit` whose compiled code also lives on disk.

JAX's own disk cache is keyed by the lowered program, so each process must trace and lower again,
which for an ODE solve takes longer than running it. Here the key is made from the arguments alone.
"""

import dataclasses
import enum
import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from covjax.core import code_cache, literals, packing, user_code
from covjax.core.devices import current_device
from covjax.core.stack import on_long_stack

P = ParamSpec("P")
R = TypeVar("R")
# An array that is JAX's inside a kernel, and NumPy's on its way in or out.
Buffer = Any

# Measured on JAX 0.10. Later versions refuse some of these options.
_IS_MEASURED = jax.__version__.startswith("0.10.")
# A library pays for a product of matrices. For a sum it only breaks a loop into pieces, and so does sharing
# a brief operation between threads.
_SHARING = "cpu-parallel-task-assigner"
_WHOLE_LOOPS: dict[str, Any] = {"xla_disable_hlo_passes": _SHARING} | (
    {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"} if _IS_MEASURED else {}
)
# The older code generator, less LLVM's costliest passes, compiles over a third faster, and loops run as fast.
FASTER_COMPILER: dict[str, Any] = (
    {
        **_WHOLE_LOOPS,
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_llvm_disable_expensive_passes": True,
    }
    if _IS_MEASURED
    else {}
)

_WIDE = {"xla_cpu_prefer_vector_width": 512}
# XLA moves constants out of nested loops a level at a time, and simplifies all again after each. It also cuts
# a long sum into a tree of shorter ones, each with a loop of its own.
_FEWER_PASSES = {
    "xla_disable_hlo_passes": (
        f"{_SHARING},while-loop-invariant-code-motion,while-loop-constant-sinking,tree_reduction_rewriter"
    )
}
# Moved out of a loop, each literal would be one more of its arguments.
_FOR_MANY_LITERALS = FASTER_COMPILER | _FEWER_PASSES
_UNOPTIMISED = (
    FASTER_COMPILER
    | _FEWER_PASSES
    | {"xla_backend_optimization_level": 0}
    | ({"xla_cpu_parallel_codegen_split_count": 4} if _IS_MEASURED else {})
)
_NO_LIBRARY = (
    {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_multi_thread_eigen": False} if _IS_MEASURED else {}
)


class Workload(enum.Enum):
    """What one call of a kernel does."""

    BRIEF = enum.auto()
    NESTED_LOOPS = enum.auto()  # over a few scalars
    FREQUENT = enum.auto()  # the same, for under a millisecond: it is packed, and may return NumPy values
    USUAL = enum.auto()
    SMALL_MATRICES = enum.auto()  # calls to a library would cost more than they save
    LARGE = enum.auto()

    @property
    def options(self) -> dict[str, Any]:
        """The compiler's."""
        return {
            Workload.BRIEF: _UNOPTIMISED,
            Workload.NESTED_LOOPS: FASTER_COMPILER | _FEWER_PASSES,
            Workload.FREQUENT: FASTER_COMPILER | _FEWER_PASSES,
            Workload.USUAL: FASTER_COMPILER,
            Workload.SMALL_MATRICES: FASTER_COMPILER | _WIDE | _NO_LIBRARY,
            Workload.LARGE: FASTER_COMPILER | _WIDE,
        }[self]


_NO_NUMBERS = np.zeros(0)
_ON_HOST = frozenset([np.ndarray, bool, int, float])
_data_types: dict[type, bool] = {}
_tracing = threading.RLock()
_check_lock = threading.Lock()
_check_depth = 0
_check: Any = None


@contextmanager
def without_runtime_checks() -> Iterator[bool]:
    """Trace without equinox's `error_if`, whose host callbacks can neither be stored nor stay on a GPU.

    Kernels validate their input beforehand and return a status instead. Equinox's own switch is for a whole
    process, which would also silence the user's own checks, and each would still format the stack.
    Yields whether the checks are indeed off.
    """
    global _check_depth, _check
    errors: Any = getattr(eqx, "_errors", None)
    if not hasattr(errors, "branched_error_if_impl_jit"):
        # With the checks in, a kernel still runs. It just cannot be stored.
        yield False
        return
    with _check_lock:
        if _check_depth == 0:
            _check, errors.branched_error_if_impl_jit = errors.branched_error_if_impl_jit, _unchecked
        _check_depth += 1
    try:
        yield True
    finally:
        with _check_lock:
            _check_depth -= 1
            if _check_depth == 0:
                errors.branched_error_if_impl_jit = _check


def _unchecked(value: Any, *condition: Any, **options: Any) -> Any:
    return value if options.get("on_error") == "default" else _check(value, *condition, **options)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `grad` or `vmap`."""
    return _any_tracer(jax.tree.leaves(tree))


def _any_tracer(leaves: list[Any]) -> bool:
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, leaves)))


def to_numpy(tree: Any) -> Any:
    """`jax.device_get`, less its asynchronous copies, which on a CPU take longer than a small kernel."""
    if _ON_HOST.issuperset(map(type, jax.tree.leaves(tree))):
        return tree
    if current_device().platform != "cpu":
        return jax.device_get(tree)
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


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
    layout: packing.Layout = ()  # of the results, where they are packed


def _is_data(leaf: Any) -> bool:
    """Remembered by type, since `jax.Array` is slow to test for. A tracer's type does not tell."""
    kind = type(leaf)
    if (known := _data_types.get(kind)) is None:
        known = isinstance(leaf, float | np.ndarray | np.generic | jax.Array)
        if not isinstance(leaf, jax.core.Tracer):
            _data_types[kind] = known
    return known


def _split(tree: Any) -> tuple[list[Any], _Skeleton]:
    leaves, treedef = jax.tree.flatten(tree)
    arrays: list[Any] = []
    others: list[Any] = []
    for leaf in leaves:
        if _data_types.get(type(leaf)) or _is_data(leaf):
            arrays.append(np.asarray(leaf) if isinstance(leaf, float) else leaf)
            others.append(None)
        else:
            others.append(leaf)
    return arrays, _Skeleton(treedef, tuple(others))


# An executable with its literals, from the arrays among the arguments to the result.
_Prepared = Callable[[list[Any]], Any]


class Kernel(Generic[P, R]):
    """See `kernel`."""

    def __init__(
        self,
        function: Callable[P, R],
        compiler_options: dict[str, Any] | None = None,
        options_for: Callable[..., dict[str, Any]] = lambda *_: {},
        is_packed: Callable[..., bool] = lambda *_: False,
        is_wide: bool = False,
    ) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options_for, self._is_packed = function, options_for, is_packed
        self._is_wide = is_wide
        self._calls: dict[Any, _Prepared | None] = {}
        self._executables: dict[Path, Any] = {}
        self._locks: dict[Path, threading.Lock] = {}

        def flat(
            arrays: list[Any], numbers: Any, skeleton: _Skeleton, edition: int
        ) -> tuple[list[Any], _Static]:
            bound = literals.bind(skeleton.fill(arrays), numbers)
            args, kwargs = bound.value
            with without_runtime_checks():
                result = function(*args, **kwargs)
            outputs, output_skeleton = _split(bound.undo(result) if bound.originals else result)
            return outputs, _Static(output_skeleton)

        def packed(vector: Any, layout: packing.Layout, skeleton: _Skeleton) -> tuple[Any, _Static]:
            statics = []

            def compute() -> list[Any]:
                *arrays, numbers = packing.unpack(vector, layout)
                outputs, static = flat(arrays, numbers, skeleton, 0)
                statics.append(static)
                return outputs

            outputs, output_layout = packing.in_one_loop(compute)
            return outputs, _Static(statics[0].skeleton, output_layout)

        flat.__name__ = packed.__name__ = function.__name__
        self._jitted = jax.jit(flat, static_argnums=(2, 3), compiler_options=compiler_options)
        self._packed = jax.jit(packed, static_argnums=(1, 2))

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        arrays, skeleton = _split((args, kwargs))
        if call := self._stored(arrays, skeleton):
            return call(arrays)
        outputs, static = self._jitted(arrays, _NO_NUMBERS, skeleton, user_code.edition())
        return static.skeleton.fill(outputs)

    def lower(self, *args: P.args, platform: str | None = None, **kwargs: P.kwargs) -> Any:  # type: ignore
        """The lowered program, for `platform` (such as "cuda") even where there is no such device."""
        arrays, skeleton = _split((args, kwargs))
        traced = self._jitted.trace(arrays, _NO_NUMBERS, skeleton, user_code.edition())
        return traced.lower(lowering_platforms=(platform,) if platform else None)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    def _stored(self, arrays: list[Any], skeleton: _Skeleton) -> _Prepared | None:
        """From memory, disk or the compiler; None where only plain `jit` will do."""
        device = _device_for(arrays)
        if device is None:
            return None
        key = (skeleton, tuple([(array.shape, array.dtype) for array in arrays]), device)
        try:
            return self._calls[key]
        except KeyError:
            pass
        self._calls[key] = prepared = self._prepare(arrays, skeleton, device)
        return prepared

    def _prepare(self, arrays: list[Any], skeleton: _Skeleton, device: Any) -> _Prepared | None:
        arguments = skeleton.fill(arrays)
        # As data, each exponent is a branch. Ninety would make a sweep six times as slow.
        exponents = not (self._is_wide and literals.are_many(arguments))
        if not (lifted := literals.lift(arguments, exponents)):
            return None
        template, numbers = lifted
        try:
            path = code_cache.path_for(self._function, template.value, device)
        except AttributeError:  # a newer JAX has moved a setting that the key needs
            return None
        if path is None:
            return None
        *shapes, slots = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (*arrays, numbers)]
        is_packed = device.platform == "cpu" and self._is_packed(*template.value[0])
        layout = packing.layout_of([*shapes, slots])
        with self._locks.setdefault(path, threading.Lock()):
            if path not in self._executables:
                compiled = code_cache.load(path, device)
                if compiled is None:
                    blank, vector = _split(template.value)[1], jax.ShapeDtypeStruct((layout[-1][1],), float)
                    with _turn_to_trace():
                        lowered = (
                            on_long_stack(self._packed.lower, vector, layout, blank)
                            if is_packed
                            else on_long_stack(self._jitted.lower, shapes, slots, blank, 0)
                        )
                    _drop_locations(lowered)
                    options = _FOR_MANY_LITERALS if numbers.size > literals.MANY else {}
                    compiled = lowered.compile(options | self._options_for(*template.value[0]) or None)
                    code_cache.store(path, compiled)
                self._executables[path] = compiled
        compiled = self._executables[path]
        static = compiled.out_tree.unflatten([_NO_NUMBERS] * compiled.out_tree.num_leaves)[1]
        result = _split(template.undo(static.skeleton.fill([_NO_NUMBERS] * len(static.skeleton.leaves))))[1]
        if is_packed:
            pack = packing.Packer(layout)
            return lambda arrays: result.fill(
                packing.unpack(np.asarray(compiled(pack([*arrays, numbers]))[0]), static.layout)
            )
        with jax.ensure_compile_time_eval():  # or a caller's `jit` would leave a tracer in the cache
            on_device = jax.device_put(numbers)
        return lambda arrays: result.fill(compiled(arrays, on_device)[0])


def _drop_locations(lowered: Any) -> None:
    """Only a profiler reads where each operation came from, which is a third of what is stored and loaded."""
    with suppress(Exception):
        from jaxlib.mlir.passmanager import PassManager

        module = lowered.compiler_ir()
        PassManager.parse("builtin.module(strip-debuginfo)", module.context).run(module.operation)


@contextmanager
def _turn_to_trace() -> Iterator[None]:
    """Traces share Python's lock. Taken in turn, the first can already compile while the second runs.

    Nothing depends on the order, so a thread that has waited long goes ahead.
    """
    has_turn = _tracing.acquire(timeout=10)
    try:
        yield
    finally:
        if has_turn:
            _tracing.release()


def _device_for(arrays: list[Any]) -> Any:
    """The default device, unless an array is traced or is tied to another."""
    config: Any = jax.config
    if config.jax_disable_jit or _any_tracer(arrays):
        return None
    device = current_device()
    if jax.device_count() == 1 and jax.default_backend() == "cpu":
        return device
    tied = (array for array in arrays if isinstance(array, jax.Array) and array.committed)
    return device if all(array.devices() == {device} for array in tied) else None


def kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """Compile a module-level function of pytrees.

    Arrays, floats and the numbers in expressions are traced. Integers, strings and functions are static.
    Code is stored on disk unless an argument holds code from outside covjax, such as a Python model.
    """
    return kernel_for(lambda *_: Workload.USUAL)(function)


def wide_kernel(
    has_small_matrices: Callable[..., bool] = lambda *_: False,
) -> Callable[[Callable[P, R]], Kernel[P, R]]:
    """A `kernel` that uses a CPU's widest vectors, where XLA would stop at 256 bits.

    It calls no library where its positional arguments make for small matrices. JAX takes compiler options
    only at the top level, so it cannot be called under `jit`.
    """
    return lambda function: Kernel(
        function,
        _WHOLE_LOOPS | _WIDE,
        lambda *given: _NO_LIBRARY if has_small_matrices(*given) else {},
        is_wide=True,
    )


def fusing_kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """A `wide_kernel` that may hold a ready-made fusion, on which XLA's newer code generator aborts."""
    return Kernel(function, FASTER_COMPILER | _WIDE | _NO_LIBRARY, is_wide=True)


def quick_kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """A `kernel` that runs so briefly that optimising it does not pay. It cannot be called under `jit`."""
    return Kernel(function, _UNOPTIMISED)


def kernel_for(workload: Callable[..., Workload]) -> Callable[[Callable[P, R]], Kernel[P, R]]:
    """A `kernel` whose stored code suits the `workload` of its positional arguments."""
    return lambda function: Kernel(
        function,
        options_for=lambda *given: workload(*given).options,
        is_packed=lambda *given: workload(*given) is Workload.FREQUENT,
    )
