"""Building expression trees that read well: flat sums and products, without factors of 1 or terms of 0."""

import itertools
import math
from collections.abc import Callable, Iterable

from covjax.core import limits
from covjax.core.errors import InputError
from covjax.model import syntax
from covjax.model.syntax import Compare, Name, Node, Number, Product, Sum

ZERO, ONE, TIME = Number(0.0), Number(1.0), Name("t")


def number(value: float) -> Node:
    if not math.isfinite(value):
        raise InputError(f"covjax does not support the value {value}. Give a finite number.")
    return Number(abs(float(value))) if value >= 0 else Sum(((-1, Number(-float(value))),))


def literal(node: Node) -> float | None:
    """The value of a plain number, with its sign."""
    match node:
        case Number(value):
            return value
        case Sum(((sign, Number(value)),)):
            return sign * value
    return None


def signed_sum(terms: Iterable[tuple[int, Node]]) -> Node:
    flat: list[tuple[int, Node]] = []
    for sign, term in terms:
        if isinstance(term, Sum) and (len(term.terms) == 1 or (sign > 0 and not flat)):
            flat += [(sign * inner, part) for inner, part in term.terms]
        elif term != ZERO:
            flat.append((sign, term))
        bounded(len(flat))
    return syntax.total(flat)


def plus(*terms: Node) -> Node:
    return signed_sum((1, term) for term in terms)


def minus(left: Node, right: Node) -> Node:
    return signed_sum([(1, left), (-1, right)])


def times(*factors: Node) -> Node:
    flat: list[tuple[int, Node]] = []
    for factor in factors:
        flat += factor.factors if isinstance(factor, Product) else [(1, factor)] * (factor != ONE)
        bounded(len(flat))
    return ONE if not flat else flat[0][1] if len(flat) == 1 and flat[0][0] > 0 else Product(tuple(flat))


def over(top: Node, bottom: Node) -> Node:
    return top if bottom == ONE else times(top, Product(((-1, bottom),)))


def scaled(count: Node, rate: Node) -> Node:
    """Their product, with the sign of a negative count in front."""
    if (literal(count) or 0) < 0:
        return Sum(((-1, times(minus(ZERO, count), rate)),))
    return times(count, rate)


def is_condition(node: Node) -> bool:
    if isinstance(node, Product):
        return all(power > 0 and isinstance(factor, Compare) for power, factor in node.factors)
    return isinstance(node, Compare)


def truth(node: Node) -> Node:
    """1 where the value is not 0."""
    return node if is_condition(node) or node in (ZERO, ONE) else Compare("!=", node, ZERO)


def substitute(node: Node, meaning: Callable[[str], Node]) -> Node:
    if isinstance(node, Name):
        return meaning(node.name)
    return syntax.with_children(node, [substitute(part, meaning) for part in syntax.children(node)])


def checked(node: Node) -> Node:
    """The tree, unless it is too large to write out. Shared branches can make that exponential."""
    bounded(sum(1 for _ in itertools.islice(syntax.walk(node), limits.SBML_FORMULA + 1)))
    return node


def bounded(size: int) -> None:
    if size > limits.SBML_FORMULA:
        raise InputError(
            f"written out, the formula has over {limits.SBML_FORMULA:,} parts. Move some to assignment rules."
        )


class Names:
    """Gives out each name once. A name that is taken gains underscores."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = set(taken)

    def new(self, wanted: str) -> str:
        stem = wanted[:90]
        options = itertools.chain([stem, f"{stem}_"], (f"{stem}_{k}" for k in itertools.count(2)))
        name = next(option for option in options if option not in self._taken)
        self._taken.add(name)
        return name
