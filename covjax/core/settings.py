"""The two things that importing covjax changes in JAX, and where its cache lives."""

import functools
import importlib.util
import os
import sys
from pathlib import Path

_SMALL_LOOPS = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA_OPTIONS = "--xla_backend_extra_options"


def configure_jax() -> None:
    """Turn on float64 and fast small CPU loops, without importing JAX."""
    os.environ.setdefault("JAX_ENABLE_X64", "1")
    if "jax" in sys.modules and os.environ["JAX_ENABLE_X64"].lower() in ("1", "true"):
        sys.modules["jax"].config.update("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    if _EXTRA_OPTIONS not in flags and _jax_version() < (0, 12):
        os.environ["XLA_FLAGS"] = f"{flags} {_EXTRA_OPTIONS}={_SMALL_LOOPS}=1000000000".strip()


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
