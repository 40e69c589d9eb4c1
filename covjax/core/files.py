"""Writing a file so that a reader never sees a part of it, and keeping a cache within its size."""

import os
import uuid
from collections.abc import Iterable
from pathlib import Path


def write_atomically(path: Path, content: bytes | str) -> None:
    """Write beside `path`, flush to disk, then rename over it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def trim(files: Iterable[Path], most_bytes: int) -> None:
    """Delete those touched longest ago, until the rest fit."""
    for status, file in sorted(((file.stat(), file) for file in files), key=lambda pair: -pair[0].st_mtime):
        most_bytes -= status.st_size
        if most_bytes < 0:
            file.unlink()
