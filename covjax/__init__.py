"""Compartmental epidemic models in JAX. The public names are listed in `__init__.pyi`."""

import functools
import importlib

import lazy_loader

from covjax.core.result import Result as _Result
from covjax.core.settings import configure_jax

__version__ = "0.2.0"

configure_jax()
_Result._display = functools.partial(importlib.import_module, "covjax.report.display")

# Names load on first use, so that `covjax --help` never imports JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
