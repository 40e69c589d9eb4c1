"""Slow answers, kept on disk beside the compiled code. A missing or damaged entry only costs time."""

import contextlib
import hashlib
import io
import pickle
import zlib
from typing import Any

from covjax.core.files import trim, write_atomically
from covjax.core.settings import cache_directory, digest_of, is_as_imported, version_of

_MAX_BYTES = 20 * 2**20  # for each library


class _OrderedPickler(pickle.Pickler):
    """The order of a set differs between processes."""

    def persistent_id(self, value: Any) -> Any:
        return repr(sorted(map(repr, value))) if isinstance(value, set | frozenset) else None


class Entry:
    """The answer to a question, which may depend on that, on covjax and on one `library` alone."""

    def __init__(self, library: str, question: Any, *, as_tree: bool = False) -> None:
        """`as_tree` spells out repeated parts, where it is chance whether equal ones are one object."""
        key = io.BytesIO()
        pickler = _OrderedPickler(key)
        pickler.fast = as_tree
        pickler.dump((digest_of(), version_of(library), question))
        digest = hashlib.sha256(key.getvalue()).hexdigest()[:32]
        self._library, self._path = library, cache_directory() / "compiled" / f"{library}-{digest}.bin"

    def read(self) -> Any:
        """None if there is none."""
        try:
            answer = pickle.loads(zlib.decompress(self._path.read_bytes()))
        except Exception:
            return None
        with contextlib.suppress(OSError):
            self._path.touch()
        return answer if is_as_imported() else None

    def write(self, answer: Any) -> None:
        if is_as_imported():
            with contextlib.suppress(OSError, RecursionError):
                write_atomically(self._path, zlib.compress(pickle.dumps(answer), 1))
                trim(self._path.parent.glob(f"{self._library}-*.bin"), _MAX_BYTES)
