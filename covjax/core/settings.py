"""What importing covjax changes in JAX, and where its cache lives."""

import contextlib
import functools
import hashlib
import importlib.util
import os
import sys
from pathlib import Path

_SMALL_LOOPS = "xla_cpu_small_while_loop_byte_threshold=1000000000"
# LLVM would mark every load of a loop again for each loop around it, which is a tenth of the compiling.
_PLAIN_INLINING = "-enable-noalias-to-md-conversion=false"
_EXTRA_OPTIONS = "--xla_backend_extra_options"
_SOURCE = Path(__file__).parents[1]


def configure_jax() -> None:
    """Turn on float64 and fast small CPU loops, without importing JAX."""
    os.environ.setdefault("JAX_ENABLE_X64", "1")
    if "jax" in sys.modules and os.environ["JAX_ENABLE_X64"].lower() in ("1", "true"):
        sys.modules["jax"].config.update("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    if _EXTRA_OPTIONS not in flags and _jax_version() < (0, 12):
        os.environ["XLA_FLAGS"] = f"{flags} {_EXTRA_OPTIONS}={_SMALL_LOOPS},{_PLAIN_INLINING}".strip()


def compute_in_calling_thread() -> None:
    """On a CPU, JAX would hand each kernel to another thread, which takes as long as a brief one does.

    JAX has no variable for this, so it is set once JAX is imported, and counts only before its first work.
    """
    if os.environ.get("COVJAX_ASYNC_DISPATCH", "0") == "0":
        with contextlib.suppress(AttributeError):
            sys.modules["jax"].config.update("jax_cpu_enable_async_dispatch", False)


def _installed_state() -> list[tuple[str, int, int]] | None:
    """What changes when covjax is edited, or when it or a library beside JAX is upgraded."""
    jax = importlib.util.find_spec("jax")
    paths = [os.path.dirname(os.path.dirname(jax.origin))] if jax and jax.origin else []
    for folder, folders, files in os.walk(_SOURCE):
        folders[:] = [name for name in folders if name != "__pycache__"]
        paths += [os.path.join(folder, name) for name in files if name.endswith(".py")]
    try:
        return sorted(
            (path, status.st_mtime_ns, status.st_size) for path in paths for status in [os.stat(path)]
        )
    except OSError:
        return None


_AT_IMPORT = _installed_state()


def is_as_imported() -> bool:
    """False after an upgrade under an open notebook, when the code on disk is not the code that runs."""
    return _AT_IMPORT is not None and _installed_state() == _AT_IMPORT


@functools.cache
def digest_of(*packages: str) -> str:
    """Of the source of these packages of covjax, or with none named, of all."""
    files = [file for package in packages or [""] for file in sorted((_SOURCE / package).rglob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def cache_directory() -> Path:
    """The folder for compiled code and downloads: `COVJAX_CACHE`, or the user's cache."""
    import platformdirs

    return Path(os.environ.get("COVJAX_CACHE") or platformdirs.user_cache_dir("covjax"))


@functools.cache
def version_of(library: str) -> str:
    """From the name of its metadata folder: parsing what is inside would add a tenth to a quick command."""
    spec = importlib.util.find_spec(library)
    site = Path(spec.origin).parents[1] if spec and spec.origin else None
    folders = list(site.glob(f"{library}-*.dist-info")) if site else []
    if len(folders) == 1:
        return folders[0].stem.removeprefix(f"{library}-")
    from importlib import metadata

    return metadata.version(library)


def _jax_version() -> tuple[int, ...]:
    return tuple(int(part) for part in version_of("jax").split(".")[:2])
