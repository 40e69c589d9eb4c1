"""Noticing that a user's class or function has changed since it was compiled, as happens in a notebook.

JAX knows a function by its identity. So it would miss a new value of a global, or a method that was replaced.
"""

import collections
import dataclasses
import functools
import sys
import threading
import types
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

P = ParamSpec("P")
R = TypeVar("R")
_PLAIN = (type(None), int, float, complex, str, bytes, np.generic, types.CodeType)
_LONGEST = 1000  # a longer list among the arguments is data
_MOST_REMEMBERED = 1000

_lock = threading.RLock()
_snapshots: dict[int, "_Snapshot"] = {}
_in_use: collections.Counter[int] = collections.Counter()
_edition = 0


def edition() -> int:
    """It rises with each change, and belongs in the key of whatever is traced from a user's code."""
    return _edition


def follows_edits(function: Callable[P, R]) -> Callable[P, R]:
    """For a public function: what its arguments' code read or said at an earlier call is not reused."""

    @functools.wraps(function)
    def following(*args: P.args, **kwargs: P.kwargs) -> R:
        global _in_use
        held = {id(code): code for code in _code_in((args, kwargs))}
        if not held:
            return function(*args, **kwargs)
        with _lock:
            outermost = [code for key, code in held.items() if not _in_use[key]]
            _look_for_edits(outermost)
            _in_use += collections.Counter(held.keys())
        try:
            return function(*args, **kwargs)
        finally:
            with _lock:
                _in_use -= collections.Counter(held.keys())
                # Taken again, since what the code changed itself, such as a count of its calls, is no edit.
                _snapshots.update({id(code): _Snapshot(code) for code in outermost})

    return following


def _look_for_edits(held: list[Any]) -> None:
    global _edition
    known = [code for code in held if id(code) in _snapshots]
    if len(_snapshots) > _MOST_REMEMBERED:
        _snapshots.clear()
        _edition += 1
    elif any(_Snapshot(code).contents != _snapshots[id(code)].contents for code in known):
        _edition += 1


def _is_users(value: Any) -> bool:
    """Whether this class, function or module is from neither covjax, Python nor an installed library."""
    name = value.__name__ if isinstance(value, types.ModuleType) else value.__module__ or "__main__"
    if name.partition(".")[0] == "covjax" or name.partition(".")[0] in sys.stdlib_module_names - {"__main__"}:
        return False
    return name == "__main__" or "-packages" not in (getattr(sys.modules.get(name), "__file__", None) or "")


def _code_in(value: Any) -> Iterator[Any]:
    """The user's classes and the callables that an argument holds."""
    if isinstance(value, (*_PLAIN, np.ndarray, jax.Array)) or hasattr(type(value), "fingerprint"):
        return
    parts: Any = ()
    if isinstance(value, type):
        yield value
    elif isinstance(value, jax.tree_util.Partial):
        parts = value.func, value.args, value.keywords
    elif isinstance(value, Mapping):
        parts = value.values()
    elif isinstance(value, tuple | list):
        parts = value
    elif dataclasses.is_dataclass(value) and (isinstance(value, eqx.Module) or not _is_users(type(value))):
        parts = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    elif callable(value) or _is_users(type(value)):
        yield getattr(value, "__func__", value)
        parts = [getattr(value, "__self__", None)]
    if _is_users(type(value)):
        yield type(value)
    for part in parts if len(parts) <= _LONGEST else ():
        yield from _code_in(part)


class _Snapshot:
    """All that a class or a callable says and can read, as a list that is equal while none of it changes."""

    def __init__(self, code: Any) -> None:
        self.contents: list[Any] = []
        # Each is kept alive, so that no other object gets an id that was recorded.
        self._met: dict[int, tuple[int, Any]] = {}
        waiting = [code]
        while waiting:
            waiting += self._record(waiting.pop())

    def _record(self, value: Any) -> list[Any]:
        """Returns the parts of `value` that are still to be recorded."""
        if isinstance(value, _PLAIN):
            self.contents.append(value if isinstance(value, types.CodeType) else repr(value))
            return []
        if id(value) in self._met:
            self.contents.append(("again", self._met[id(value)][0]))
            return []
        self._met[id(value)] = len(self._met), value
        if _has_numbers(value):
            self.contents.append((value.shape, value.dtype, zlib.crc32(np.asarray(value).tobytes())))
            return []
        parts = _parts(value)
        self.contents.append(id(value) if parts is None else len(parts))
        return parts or []


def _has_numbers(value: Any) -> bool:
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        return not (value.is_deleted() or jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key))
    return isinstance(value, np.ndarray)


def _parts(value: Any) -> list[Any] | None:
    """None for what is known only by its identity."""
    if isinstance(value, types.FunctionType):
        return _read_by(value) if _is_users(value) else None
    if isinstance(value, type):
        owners = [vars(owner) for owner in value.__mro__ if _is_users(owner)]
        return [x for own in owners for key, x in own.items() if key[:2] != "__" or key == "__call__"] or None
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, Mapping):
        return [part for item in list(value.items()) for part in item]
    if isinstance(value, tuple | list | set):
        return [*value, type(value)]
    if hasattr(type(value), "to_numpy"):  # a table
        return [value.to_numpy()]
    if _is_users(type(value)) or isinstance(value, types.SimpleNamespace):
        return [type(value), *getattr(value, "__dict__", {}).values()]
    return None


def _read_by(function: types.FunctionType) -> list[Any]:
    names, codes = set[str](), [function.__code__]
    for code in codes:
        names.update(code.co_names)
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
    found = [function.__code__, function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # not yet assigned
            found.append(None)
    found += [function.__globals__[name] for name in sorted(names & function.__globals__.keys())]
    modules = set[types.ModuleType]()
    for part in found:  # as in `settings.DAYS`
        if isinstance(part, types.ModuleType) and part not in modules and _is_users(part):
            modules.add(part)
            found += [vars(part)[name] for name in sorted(names & vars(part).keys())]
    return found
