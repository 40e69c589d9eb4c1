"""Slow algebra, kept on disk beside the compiled code. A missing or damaged entry only costs time."""

import contextlib
import hashlib
import pickle
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import sympy as sp

from covjax.core.files import write_atomically
from covjax.core.settings import cache_directory

T = TypeVar("T")


def remembered(generate: Callable[..., Iterator[T]], *expressions: Any) -> list[T]:
    """All that `generate(*expressions)` yields. It may depend on them, this package and SymPy alone."""
    key = repr([generate.__name__, sp.__version__, sp.srepr(expressions)]).encode()
    source = b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))
    digest = hashlib.sha256(source + key).hexdigest()[:32]
    path = cache_directory() / "compiled" / f"algebra-{digest}.bin"
    with contextlib.suppress(Exception):
        return pickle.loads(zlib.decompress(path.read_bytes()))
    stored = pickle.dumps(list(generate(*expressions)))
    with contextlib.suppress(OSError):
        write_atomically(path, zlib.compress(stored))
    # Unpickling may rearrange an expression, and the first answer must read like the later ones.
    return pickle.loads(stored)
