"""A parsed expression, evaluated on JAX or NumPy values."""

import functools
import operator
from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from covjax.core.errors import InputError, unknown
from covjax.model import syntax
from covjax.model.syntax import Call, Compare, Name, Node, Number, Power, Product, Sum

_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Expression:
    """Text with its tree. Equal texts are equal expressions, so one is a cheap static argument."""

    __slots__ = ("names", "text", "tree")

    def __init__(self, source: str | float | Node) -> None:
        if isinstance(source, Node):
            self.text, self.tree = syntax.unparse(source), source
        else:
            self.text = str(source)
            if isinstance(source, float) and not np.isfinite(source):
                raise InputError(f"{source} is not a finite number. Give a finite value.")
            self.tree = syntax.parse(self.text)
            _refuse_infinite_constants(self.tree)
        self.names = syntax.names_in(self.tree)

    def __call__(self, values: Mapping[str, Any], library: Any = jnp) -> Any:
        """The value, given that of each name. `library` is `jax.numpy` or `numpy`."""
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, values, library)

    def check_names(self, known: Collection[str]) -> "Expression":
        """This expression, if each of its names is known."""
        for name in self.names:
            if name not in known:
                raise unknown("name", name, known)
        return self

    @property
    def fingerprint(self) -> str:
        return self.text

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    def __str__(self) -> str:
        return self.text


def _evaluate(node: Node, values: Mapping[str, Any], library: Any) -> Any:
    match node:
        case Number(value):
            return np.float64(value)
        case Name(name):
            return values[name]
        case Power(base, Number(power)) if power.is_integer() and power <= 64:
            # An integer power has derivatives at zero and below.
            return _evaluate(base, values, library) ** int(power)
    return _combine(node, [_evaluate(part, values, library) for part in syntax.children(node)], library)


def _combine(node: Node, parts: list[Any], library: Any) -> Any:
    match node:
        case Sum(terms):
            total = parts[0] if terms[0][0] > 0 else -parts[0]
            for (sign, _), part in zip(terms[1:], parts[1:], strict=True):
                total = total + part if sign > 0 else total - part
            return total
        case Product(factors):
            total = parts[0] if factors[0][0] > 0 else 1 / parts[0]
            for (power, _), part in zip(factors[1:], parts[1:], strict=True):
                total = total * part if power > 0 else total / part
            return total
        case Power():
            return parts[0] ** parts[1]
        case Compare(symbol):
            return library.where(_COMPARE[symbol](*parts), np.float64(1), np.float64(0))
        case Call("where"):
            return library.where(parts[0] != 0, parts[1], parts[2])
        case Call("min" | "max" as function):
            return functools.reduce(library.minimum if function == "min" else library.maximum, parts)
        case Call(function):
            return getattr(library, function)(parts[0])
    raise TypeError(node)


def _refuse_infinite_constants(node: Node) -> Any:
    """The value of a tree that holds no name, else None."""
    parts = [_refuse_infinite_constants(part) for part in syntax.children(node)]
    if isinstance(node, Name) or any(part is None for part in parts):
        return None
    with np.errstate(all="ignore"):
        value = np.float64(node.value) if isinstance(node, Number) else _combine(node, parts, np)
    if not np.isfinite(value):
        text = "a number" if isinstance(node, Number) else syntax.unparse(node)[:80]
        cause = "is undefined" if np.isnan(value) else "is infinite or too large (over 1.8e308)"
        raise InputError(f"{text} {cause}. Check its powers, divisions and logarithms.")
    return value
