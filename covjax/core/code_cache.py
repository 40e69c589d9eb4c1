"""Compiled kernels on disk. A missing, damaged or read-only cache only costs time."""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib.util
import io
import os
import pickle
import platform
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from covjax.core.files import trim, write_atomically
from covjax.core.settings import cache_directory, digest_of, is_as_imported, version_of

_MAX_BYTES = 500_000_000
_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "optax", "blackjax")
_PACKAGES_WITH_KERNELS = (
    "core",
    "model",
    "simulation",
    "analysis",
    "control",
    "fitting",
    "sweeps",
    "stochastic",
)


class _ForeignCodeError(Exception):
    """An argument holds code that may change without our knowing."""


class _Pickler(pickle.Pickler):
    """Equinox marks a module's absent fields with one object, which must stay that very object."""

    def persistent_id(self, value: Any) -> str | None:
        return "missing" if value is _missing() else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, _: Any) -> Any:
        return _missing()


@functools.cache
def _missing() -> Any:
    from equinox._module._flatten import MISSING

    return MISSING


def path_for(function: Callable[..., Any], arguments: Any, device: Any) -> Path | None:
    """Where the code for this call is kept, or None if it cannot be."""
    if not is_as_imported():
        return None
    try:
        description = f"{_environment()}{device.device_kind} {device.id}{_describe((function, arguments))}"
    except _ForeignCodeError:
        return None
    digest = hashlib.sha256(description.encode()).hexdigest()[:32]
    return cache_directory() / "compiled" / f"{function.__name__.strip('_')}-{digest}.bin"


def description(value: Any) -> str | None:
    """Text for all of `value` but its arrays' contents, or None if it holds a user's own code."""
    try:
        return _describe(value)
    except _ForeignCodeError:
        return None


def load(path: Path, device: Any) -> Any:
    """The stored executable, or None."""
    try:
        from jax.experimental import serialize_executable

        # zlib's checksum stops damaged machine code before it can run.
        code, inputs, outputs = _Unpickler(io.BytesIO(zlib.decompress(path.read_bytes()))).load()
        if b"lapack" in code:
            _register_lapack()
        compiled = serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    except Exception:
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return compiled


def store(path: Path, compiled: Any) -> None:
    """Keep an executable, and drop the least recently used ones if the cache has grown too large."""
    # What JAX's own disk cache has loaded is serialised without its machine code, and would fail later.
    if getattr(jax.config, "jax_compilation_cache_dir", None):
        return
    with contextlib.suppress(Exception):
        from jax.experimental import serialize_executable

        pickled = io.BytesIO()
        _Pickler(pickled).dump(serialize_executable.serialize(compiled))
        write_atomically(path, zlib.compress(pickled.getvalue(), 1))
        trim(path.parent.glob("*.bin"), _MAX_BYTES)


@functools.cache
def _register_lapack() -> None:
    # JAX binds its LAPACK routines when it first lowers one, which a stored executable skips.
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2))


def source_digest() -> str:
    return digest_of(*_PACKAGES_WITH_KERNELS)


@functools.cache
def _environment() -> str:
    """All that compiled code depends on besides its arguments."""
    versions = [version_of(name) for name in _LIBRARIES if importlib.util.find_spec(name)]
    config: Any = jax.config
    settings = [os.environ.get("XLA_FLAGS"), config.jax_enable_x64, config.jax_default_prng_impl]
    return repr([source_digest(), _processor(), sys.version, versions, settings])


def _processor() -> str:
    """The instructions that this CPU has; or, where nothing says, the name of the machine."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return platform.machine() + next(line for line in lines if line.startswith(("flags", "Features")))
    with contextlib.suppress(ImportError, AttributeError):
        features = importlib.import_module("numpy._core._multiarray_umath").__cpu_features__
        return repr([platform.machine(), platform.processor(), features])
    return repr([platform.machine(), platform.node()])


def _describe(value: Any) -> str:
    """Text that is equal for two arguments only if they compile to the same code."""
    if isinstance(value, jax.Array | np.ndarray | np.generic | float):
        return f"{getattr(value, 'dtype', 'float64')}{np.shape(value)}"
    if callable(value) and isinstance(value, tuple | list | dict | str | enum.Enum):
        _name(type(value))
    if value is None or isinstance(value, bool | int | str | enum.Enum):
        return repr(value)
    if isinstance(value, dict):
        return "{" + ",".join(f"{key!r}:{_describe(item)}" for key, item in value.items()) + "}"
    if isinstance(value, tuple | list):
        return f"{type(value).__name__}({','.join(map(_describe, value))})"
    if isinstance(value, jax.tree_util.Partial):
        return _describe((value.func, value.args, value.keywords))
    owner = value if hasattr(value, "__qualname__") else type(value)
    name = _name(owner)
    if hasattr(value, "__self__"):
        raise _ForeignCodeError
    if owner is value:
        return name
    if hasattr(type(value), "fingerprint"):
        return f"{name}({value.fingerprint!r})"
    if dataclasses.is_dataclass(value):
        return (
            name + "(" + ",".join(_describe_field(value, field) for field in dataclasses.fields(value)) + ")"
        )
    raise _ForeignCodeError


def _name(owner: Any) -> str:
    """Of one of covjax's own classes or functions."""
    name = f"{owner.__module__}.{owner.__qualname__}"
    if not name.startswith("covjax.") or "<" in name:
        raise _ForeignCodeError
    return name


def _describe_field(owner: Any, field: dataclasses.Field[Any]) -> str:
    value = getattr(owner, field.name)
    is_static = field.metadata.get("static") or jax.tree_util.all_leaves([owner])
    if not is_static:
        return _describe(value)
    # A static float is compiled in, so its value counts as well as its type.
    floats = [leaf for leaf in jax.tree.leaves(value) if isinstance(leaf, float | np.generic)]
    return _describe(value) + repr(floats)
