"""Where one run of a model is computed."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from covjax.core.compilation import is_traced
from covjax.core.devices import sized_for
from covjax.model import dynamics
from covjax.model.base import Model

P = ParamSpec("P")
R = TypeVar("R")


def on_suitable_device(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function of a `model` or a `problem` on the CPU, unless the model is large enough for a GPU."""

    @functools.wraps(function)
    def placed(*args: P.args, **kwargs: P.kwargs) -> R:
        subject: Any = args[0] if args else kwargs.get("model", kwargs.get("problem"))
        model = subject if isinstance(subject, Model) else getattr(subject, "model", None)
        if jax.default_backend() == "cpu" or not isinstance(model, Model) or is_traced((args, kwargs)):
            return function(*args, **kwargs)
        with sized_for(len(dynamics.structure(model).compartments)):
            return function(*args, **kwargs)

    return placed
