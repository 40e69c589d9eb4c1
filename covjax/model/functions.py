"""The one table of what expressions can compute. JAX, NumPy and SymPy all read it.

A `library` is anything with NumPy's names: `numpy`, `jax.numpy`, or the adapter for SymPy.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any, NamedTuple


class Function(NamedTuple):
    arguments: int | None  # None means two or more
    compute: Callable[..., Any]  # of a library, then the arguments
    switches: bool = False  # whether it has a jump or a kink
    example: str = "x"
    deciding: int = 0  # how many of its first arguments decide a jump


def divide_exactly(library: Any, dividend: Any, divisor: Any) -> Any:
    if library.__name__ != "jax.numpy":
        return dividend / divisor
    from covjax.model.quotients import exact_quotient  # imports JAX

    return exact_quotient(dividend, divisor)


def _plain(name: str, *, switches: bool = False, deciding: int = 0) -> Function:
    return Function(1, lambda library, x: getattr(library, name)(x), switches, deciding=deciding)


def _extreme(name: str) -> Function:
    return Function(None, lambda library, *xs: functools.reduce(getattr(library, name), xs), True, "a, b")


def _mod(library: Any, x: Any, by: Any) -> Any:
    return x - by * library.floor(divide_exactly(library, x, by))


def _factorial(library: Any, x: Any) -> Any:
    special = {"numpy": "scipy.special", "jax.numpy": "jax.scipy.special"}.get(library.__name__)
    return (importlib.import_module(special) if special else library).gamma(x + 1)


FUNCTIONS: dict[str, Function] = {
    **{name: _plain(name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": _plain(f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "log10": Function(1, lambda library, x: library.log(x) / library.log(10)),
    "factorial": Function(1, _factorial),
    "abs": _plain("abs", switches=True),
    **{name: _plain(name, switches=True, deciding=1) for name in ("floor", "ceil")},
    "mod": Function(2, _mod, True, "t, 365", deciding=2),
    "min": _extreme("minimum"),
    "max": _extreme("maximum"),
    "where": Function(
        3,
        lambda library, test, then, otherwise: library.where(library.not_equal(test, 0), then, otherwise),
        example="t < 30, a, b",
        deciding=1,
    ),
}

# The library's name for each comparison.
COMPARISONS = {
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "==": "equal",
    "!=": "not_equal",
}
