"""The tree of an expression, and the parser that builds it. Nothing here runs the text as code."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NoReturn

from covjax.core import limits
from covjax.core.errors import InputError

# Each function's number of arguments; None means two or more.
FUNCTIONS: dict[str, int | None] = {
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tanh", "abs"), 1),
    "min": None,
    "max": None,
    "where": 3,
}
RESERVED = frozenset({"t", "infections", *FUNCTIONS})
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<symbol>\*\*|<=|>=|\S))"
)
# Signs that arrive when an equation is pasted from a paper.
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "≤": "<=", "≥": ">="})
_CLOSING = {"(": ")", "[": "]"}
_COMPARISONS = ("<", "<=", ">", ">=")


@dataclass(frozen=True)
class Number:
    value: float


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


Node = Number | Name | Sum | Product | Power | Call | Compare


def children(node: Node) -> tuple[Node, ...]:
    match node:
        case Sum(parts) | Product(parts):
            return tuple(part for _, part in parts)
        case Power(left, right) | Compare(_, left, right):
            return (left, right)
        case Call(_, arguments):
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


def unparse(node: Node) -> str:
    """Text that parses to the same value."""

    def within(part: Node, *looser: type) -> str:
        return f"({unparse(part)})" if isinstance(part, (Compare, *looser)) else unparse(part)

    match node:
        case Number(value):
            return repr(value).removesuffix(".0")
        case Name(name):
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


def parse(text: str) -> Node:
    """The tree of `text`, or an `InputError` that points at the mistake."""
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise InputError(
            f"the expression has {len(text):,} characters and the limit is {limits.EXPRESSION_CHARACTERS:,}. "
            "Move parts of it to [definitions]."
        )
    return _Parser(text.translate(_TYPESET).strip()).whole()


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [(kind, m[kind], m.start(kind)) for m in _TOKEN.finditer(text) if (kind := m.lastgroup)]
        self.tokens.append(("end", "", len(text)))
        self.position = 0
        self.depth = 0

    def whole(self) -> Node:
        if not self.text:
            raise InputError('the expression is empty. Write a number or a formula, such as "beta * S * I".')
        node = self.comparison()
        self.expect("")
        return node

    def comparison(self) -> Node:
        left = self.sum()
        links: list[tuple[int, Node]] = []
        while operator := self.take(*_COMPARISONS):
            if len(links) == 2:
                self.fail("more than two comparisons in a row", "Multiply them: (a < b) * (c < d).")
            right = self.sum()
            links.append((1, Compare(operator, left, right)))
            left = right
        if len(links) == 2 and any(isinstance(part, Compare) for part in walk(children(links[0][1])[1])):
            # The middle is evaluated twice, so nesting would double the work at each level.
            self.fail("a comparison inside a chain of comparisons", "Move the inner one to [definitions].")
        return left if not links else links[0][1] if len(links) == 1 else Product(tuple(links))

    def sum(self) -> Node:
        terms = [(1, self.product())]
        while operator := self.take("+", "-"):
            terms.append((1 if operator == "+" else -1, self.product()))
        return terms[0][1] if len(terms) == 1 else Sum(tuple(terms))

    def product(self) -> Node:
        factors = [(1, self.signed())]
        while operator := self.take("*", "/"):
            factors.append((1 if operator == "*" else -1, self.signed()))
        return factors[0][1] if len(factors) == 1 else Product(tuple(factors))

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            self.fail(f"nested more than {limits.EXPRESSION_DEPTH} deep", "Move parts to [definitions].")
        if operator := self.take("+", "-"):
            node = self.signed() if operator == "+" else Sum(((-1, self.signed()),))
        else:
            node = self.atom()
            if self.take("^", "**"):
                node = Power(node, self.signed())
        self.depth -= 1
        return node

    def atom(self) -> Node:
        kind, text, _ = self.tokens[self.position]
        if opening := self.take(*_CLOSING):
            node = self.comparison()
            self.expect(_CLOSING[opening])
            return node
        if kind not in ("number", "name"):
            found = repr(text) if text else "the end"
            self.fail(f"expected a number, a name or a bracket but found {found}", "Complete the expression.")
        is_call = kind == "name" and self.tokens[self.position + 1][1] == "("
        if is_call and text not in FUNCTIONS:
            advice = f"To multiply, write {text[:40]} * (...); a compartment needs no (t)."
            self.fail(f"unknown function {text[:40]!r}", f"{advice} Functions: {' '.join(FUNCTIONS)}.")
        if text in FUNCTIONS and not is_call:
            self.fail(f"{text} is a function", f"Write {text}(...).")
        self.position += 1
        return self.call(text) if is_call else Number(float(text)) if kind == "number" else Name(text)

    def call(self, function: str) -> Node:
        self.expect("(")
        arguments = [self.comparison()]
        while self.take(","):
            arguments.append(self.comparison())
        wanted = FUNCTIONS[function]
        if len(arguments) != (wanted or max(2, len(arguments))):
            example = {1: "x", 3: "t < 30, a, b", None: "a, b"}[wanted]
            self.fail(f"{function} was given {len(arguments)} argument(s)", f"Write {function}({example}).")
        self.expect(")")
        return Call(function, tuple(arguments))

    def take(self, *symbols: str) -> str | None:
        kind, text, _ = self.tokens[self.position]
        if kind != "symbol" or text not in symbols:
            return None
        self.position += 1
        return text

    def expect(self, symbol: str) -> None:
        kind, text, _ = self.tokens[self.position]
        if text == symbol:
            self.position += 1
        elif kind in ("number", "name") or text in _CLOSING:
            self.fail(f"no operator before {text[:40]!r}", "To multiply, write *.")
        elif kind == "end":
            self.fail("a bracket is not closed", f"Add {symbol!r}.")
        elif text == ",":
            self.fail("unexpected ','", "Write decimals with a point, and no marks between thousands.")
        else:
            self.fail(f"unexpected {text!r}", "Expressions have + - * / ^, matched brackets and < <= > >=.")

    def fail(self, cause: str, fix: str) -> NoReturn:
        at = self.tokens[self.position][2]
        start = max(0, at - 40)
        excerpt = ("..." if start else "") + self.text[start : at + 30]
        raise InputError(f"{cause}, at character {at + 1} of {excerpt!r}. {fix}")
