"""Slow algebra, kept on disk beside the compiled code. A missing or damaged entry only costs time."""

import contextlib
import hashlib
import io
import pickle
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from covjax.core.files import write_atomically
from covjax.core.settings import cache_directory, is_as_imported, version_of

T = TypeVar("T")
_SOURCES = [Path(__file__).parents[2] / package for package in ("analysis", "model")]


class _OrderedPickler(pickle.Pickler):
    """The order of a set differs between processes."""

    def persistent_id(self, value: Any) -> Any:
        return repr(sorted(map(repr, value))) if isinstance(value, set | frozenset) else None


class Entry:
    """The answer to a question, which may depend on that, on covjax and on SymPy alone."""

    def __init__(self, question: Any) -> None:
        key = io.BytesIO()
        _OrderedPickler(key).dump((version_of("sympy"), question))
        for folder in _SOURCES:
            key.writelines(file.read_bytes() for file in sorted(folder.rglob("*.py")))
        digest = hashlib.sha256(key.getvalue()).hexdigest()[:32]
        self._path = cache_directory() / "compiled" / f"algebra-{digest}.bin"

    def read(self) -> Any:
        """None if there is none."""
        try:
            return pickle.loads(zlib.decompress(self._path.read_bytes()))
        except Exception:
            return None

    def write(self, answer: Any) -> None:
        if is_as_imported():
            with contextlib.suppress(OSError, RecursionError):
                write_atomically(self._path, zlib.compress(pickle.dumps(answer)))


def remembered(generate: Callable[..., Iterator[T]], *expressions: Any) -> list[T]:
    """All that `generate(*expressions)` yields."""
    import sympy as sp  # which only the symbolic process imports

    entry = Entry(repr([generate.__name__, sp.srepr(expressions)]))
    if (found := entry.read()) is not None:
        return found
    found = list(generate(*expressions))
    entry.write(found)
    # Unpickling may rearrange an expression, and the first answer must read like the later ones.
    return pickle.loads(pickle.dumps(found))
