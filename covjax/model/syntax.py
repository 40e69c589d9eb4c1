"""The tree of an expression, and its text."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

# Any other function is one only before a bracket, so a study may have a parameter called `sum` or `mod`.
ALWAYS_FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "min", "max", "where")
RESERVED = frozenset({"t", "infections", *ALWAYS_FUNCTIONS})
NAME = re.compile(r"[^\W\d]\w*")


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Slot:
    """What stands for a number inside a kernel, where its value is traced."""

    name: str
    value: Any = field(compare=False)  # an array, or a `covjax.core.literals.Entry`

    def read(self) -> Any:
        return self.value() if callable(self.value) else self.value


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Sum:
    """Terms with their signs, 1 or -1. A negation is a sum of one term."""

    terms: tuple[tuple[int, "Node"], ...]


@dataclass(frozen=True)
class Product:
    """Factors with their exponents: 1 to multiply, -1 to divide."""

    factors: tuple[tuple[int, "Node"], ...]
    # Whether a coefficient of 1 was left out, for which an edit could put another.
    omits_one: bool = field(default=False, compare=False, repr=False)


@dataclass(frozen=True)
class Power:
    base: "Node"
    exponent: "Node"


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple["Node", ...]


@dataclass(frozen=True)
class Compare:
    """Worth 1 where it holds and 0 elsewhere. `a < b < c` is parsed as a product of two."""

    operator: str
    left: "Node"
    right: "Node"


@dataclass(frozen=True)
class Across:
    """An operation on strata, one of `covjax.model.strata.OPERATIONS`. `labels` are strata or groups."""

    operation: str
    operands: tuple["Node", ...]
    labels: tuple[str, ...] = ()


Node = Number | Slot | Name | Sum | Product | Power | Call | Compare | Across


def children(node: Node) -> tuple[Node, ...]:
    match node:
        case Sum(parts) | Product(parts):
            return tuple(part for _, part in parts)
        case Power(left, right) | Compare(_, left, right):
            return (left, right)
        case Call(_, arguments) | Across(_, arguments):
            return arguments
    return ()


def walk(node: Node) -> Iterator[Node]:
    """The node and all below it."""
    pending = [node]
    while pending:
        node = pending.pop()
        yield node
        pending.extend(reversed(children(node)))


def names_in(node: Node) -> tuple[str, ...]:
    """The names that a tree uses, in order of appearance."""
    return tuple(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Name)))


def vanishes(node: Node, zeros: Collection[str]) -> bool:
    """Whether its form makes a tree zero wherever all these names are."""
    match node:
        case Name(name):
            return name in zeros
        case Sum(terms):
            return all(vanishes(term, zeros) for _, term in terms)
        case Product(factors):
            return any(power > 0 and vanishes(factor, zeros) for power, factor in factors)
        case Power(base):
            return vanishes(base, zeros)
    return False


def unparse(node: Node) -> str:
    """Text that parses to the same value."""

    def within(part: Node, *looser: type) -> str:
        return f"({unparse(part)})" if isinstance(part, (Compare, *looser)) else unparse(part)

    match node:
        case Number(value):
            return repr(value).removesuffix(".0")
        case Name(name) | Slot(name):
            return name
        case Sum(terms):
            text = "".join(f" {'+' if sign > 0 else '-'} {within(term, Sum)}" for sign, term in terms)
            return text[3:] if terms[0][0] > 0 else "-" + text[3:]
        case Product(factors):
            text = "".join(
                ("*" if power > 0 else "/") + within(part, Sum, Product) for power, part in factors
            )
            return text[1:] if factors[0][0] > 0 else "1" + text
        case Power(base, exponent):
            return f"{within(base, Sum, Product, Power)}^{within(exponent, Sum, Product, Power)}"
        case Call(function, arguments):
            return f"{function}({', '.join(map(unparse, arguments))})"
        case Compare(operator, left, right):
            return f"{within(left)} {operator} {within(right)}"
        case Across("@", (left, right)):
            return f"({within(left, Sum)} @ {within(right, Sum, Product)})"
        case Across("pick", (operand,), labels):
            quoted = (f"'{label}'" if '"' in label else f'"{label}"' for label in labels)
            return f"{within(operand, Sum, Product, Power, Number)}[{', '.join(quoted)}]"
        case Across(operation, operands, labels):
            return f"{operation}({', '.join([*map(unparse, operands), *labels])})"
    raise TypeError(node)


def with_children(node: Node, parts: Sequence[Node]) -> Node:
    """The same operation on other operands."""
    match node:
        case Sum(signed) | Product(signed):
            return type(node)(tuple((sign, part) for (sign, _), part in zip(signed, parts, strict=True)))
        case Power():
            return Power(*parts)
        case Compare(operator):
            return Compare(operator, *parts)
        case Call(function):
            return Call(function, tuple(parts))
        case Across(operation, _, labels):
            return Across(operation, tuple(parts), labels)
    return node


def with_slots(node: Node, slot: Callable[[Any], tuple[str, Any]], exponents: bool = True) -> Node:
    """With a slot for each number and its sign, and anew for each slot. The `exponents` may stay numbers."""
    match node:
        case Power(base, Number() as exponent) if not exponents:
            return Power(with_slots(base, slot, exponents), exponent)
        case Number(value) | Slot(_, value):
            return Slot(*slot(value))
        case Sum(((-1, Number(value)),)):
            return Slot(*slot(-value))
        case Product(factors, omits_one=True):
            return with_slots(Product(((1, Number(1.0)), *factors)), slot, exponents)
    return with_children(node, [with_slots(part, slot, exponents) for part in children(node)])


def pooled(node: Node) -> Node:
    """What a tree would be if each stratum had one group."""
    parts = [pooled(part) for part in children(node)]
    if not isinstance(node, Across):
        return with_children(node, parts)
    return Product(tuple((1, part) for part in parts)) if parts[1:] else parts[0]


def total(terms: Sequence[tuple[int, Node]]) -> Node:
    """The sum of signed terms, of which there may be none."""
    if len(terms) == 1 and terms[0][0] > 0:
        return terms[0][1]
    return Sum(tuple(terms)) if terms else Number(0.0)
