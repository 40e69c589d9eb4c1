"""The one evaluator of expression trees, for any library that `functions` can use. Imports no JAX."""

import functools
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from covjax.core.errors import unknown
from covjax.model import syntax
from covjax.model.functions import COMPARISONS, FUNCTIONS, divide_exactly
from covjax.model.strata import NO_STRATA, OPERATIONS, Grouped, Strata
from covjax.model.syntax import Across, Call, Compare, Name, Node, Number, Power, Product, Slot, Sum


class Values(dict[str, Any]):
    """Values by name: `x["S"]` or `x.S`. One with strata is an array with an axis for each."""

    _strata: Strata = NO_STRATA

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __missing__(self, name: str) -> Any:
        raise unknown("name", name, self)


def values_over(strata: Strata, *parts: Mapping[str, Any]) -> Values:
    """The entries of all `parts`, whose arrays are over these strata."""
    values = Values()
    values._strata = strata
    for part in parts:
        values.update(part)
    return values


def strata_of(values: Mapping[str, Any]) -> Strata:
    return values._strata if isinstance(values, Values) else NO_STRATA


def deciding_names(tree: Node) -> Iterator[str]:
    """Those whose last bit may decide a jump."""
    for node in syntax.walk(tree):
        for part in syntax.children(node)[: _deciding(node)]:
            yield from syntax.names_in(part)


def _deciding(node: Node) -> int:
    return FUNCTIONS[node.function].deciding if isinstance(node, Call) else 2 * isinstance(node, Compare)


def evaluate(node: Node, values: Mapping[str, Any], library: Any, decides: bool = False) -> Grouped:
    """Where a value `decides` a jump, its divisions are exact. Elsewhere they are left to be fast."""
    strata = strata_of(values)

    def visit(node: Node, decides: bool) -> Grouped:
        match node:
            case Number(value):
                return Grouped(np.float64(value))
            case Slot():
                return Grouped(node.read())
            case Name(name):
                return Grouped(values[name], strata.of(name))
            case Power(base, Number(power)) if power.is_integer() and power <= 64:
                # An integer power has derivatives at zero and below.
                array, by = visit(base, decides)
                return Grouped(array ** int(power), by)
            case Power(base, Slot() as exponent):
                from covjax.model.powers import literal_power  # a slot is JAX's

                array, by = visit(base, decides)
                return Grouped(literal_power(array, exponent.read()), by)
        deciding = _deciding(node)
        parts = [visit(part, decides or at < deciding) for at, part in enumerate(syntax.children(node))]
        if isinstance(node, Across):
            return OPERATIONS[node.operation](strata, library, node.labels, *parts)
        by = strata.ordered(stratum for part in parts for stratum in part.by) if strata else ()
        return Grouped(combine(node, [part.aligned(by) for part in parts], library, decides), by)

    return visit(node, decides)


def combine(node: Node, parts: Sequence[Any], library: Any, decides: bool = False) -> Any:
    """The value of a node that works entry by entry, from the values of its children."""
    match node:
        case Sum(terms):
            total = parts[0] if terms[0][0] > 0 else -parts[0]
            for (sign, _), part in zip(terms[1:], parts[1:], strict=True):
                total = total + part if sign > 0 else total - part
            return total
        case Product(factors):
            divide = functools.partial(divide_exactly, library) if decides else operator.truediv
            total = parts[0] if factors[0][0] > 0 else 1 / parts[0]
            for (power, _), part in zip(factors[1:], parts[1:], strict=True):
                total = total * part if power > 0 else divide(total, part)
            return total
        case Power():
            return parts[0] ** parts[1]
        case Compare(test):
            return library.where(getattr(library, COMPARISONS[test])(*parts), np.float64(1), np.float64(0))
        case Call(function):
            return FUNCTIONS[function].compute(library, *parts)
    raise TypeError(node)
