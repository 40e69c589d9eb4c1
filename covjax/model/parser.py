"""From text to the tree of an expression. Nothing here runs the text as code."""

import re
from typing import NoReturn

from covjax.core import limits
from covjax.core.errors import InputError
from covjax.model.functions import COMPARISONS, FUNCTIONS
from covjax.model.syntax import (
    ALWAYS_FUNCTIONS,
    NAME,
    Across,
    Call,
    Compare,
    Name,
    Node,
    Number,
    Power,
    Product,
    Sum,
    children,
    walk,
)

_QUOTED = r""""[^"]*"|'[^']*'"""
_LABEL = re.compile(rf"""{_QUOTED}|[^,\[\]"'\s][^,\[\]"']*""")
_TOKEN = re.compile(
    # A square bracket picks groups where it touches a name or a bracket, and else groups terms.
    rf"""(?<=[\w)\]])(?P<groups>\[(?:{_QUOTED}|[^\[\]"'])*\])|"""
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<symbol>\*\*|[<>=!]=|\S))"
)
# Signs that arrive when an equation is pasted from a paper.
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "≤": "<=", "≥": ">="})
_CLOSING = {"(": ")", "[": "]"}


def parse(text: str) -> Node:
    """The tree of `text`, or an `InputError` that points at the mistake."""
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise InputError(
            f"the expression has {len(text):,} characters and the limit is {limits.EXPRESSION_CHARACTERS:,}. "
            "Move parts of it to [definitions]."
        )
    return _Parser(text.strip()).whole()


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, text: str) -> None:
        # A group's label keeps its dashes as they are.
        parts = re.split(f"({_QUOTED})", text)
        self.text = text = "".join(
            part if k % 2 else part.translate(_TYPESET) for k, part in enumerate(parts)
        )
        self.tokens = [(kind, m[kind], m.start(kind)) for m in _TOKEN.finditer(text) if (kind := m.lastgroup)]
        self.tokens.append(("end", "", len(text)))
        self.position = 0
        self.depth = 0

    def whole(self) -> Node:
        if not self.text:
            raise InputError('the expression is empty. Write a number or a formula, such as "beta * S * I".')
        node = self.either()
        self.expect("")
        return node

    def either(self) -> Node:
        options = [self.both()]
        while self.take("or", kind="name"):
            options.append(self.both())
        return options[0] if len(options) == 1 else Compare(">", Sum(_truths(options)), Number(0.0))

    def both(self) -> Node:
        tests = [self.comparison()]
        while self.take("and", kind="name"):
            tests.append(self.comparison())
        return tests[0] if len(tests) == 1 else Product(_truths(tests))

    def comparison(self) -> Node:
        left = self.sum()
        links: list[tuple[int, Node]] = []
        while operator := self.take(*COMPARISONS):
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
        depth = self.depth
        while operator := self.take("*", "/", "@"):
            if operator == "@":
                self.descend()
                factors = [(1, Across("@", (_product(factors), self.signed())))]
            else:
                factors.append((1 if operator == "*" else -1, self.signed()))
        self.depth = depth
        return _product(factors)

    def descend(self) -> None:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            self.fail(f"nested more than {limits.EXPRESSION_DEPTH} deep", "Move parts to [definitions].")

    def signed(self) -> Node:
        self.descend()
        if operator := self.take("+", "-"):
            node = self.signed() if operator == "+" else Sum(((-1, self.signed()),))
        else:
            node = self.picked()
            if self.take("^", "**"):
                node = Power(node, self.signed())
        self.depth -= 1
        return node

    def picked(self) -> Node:
        node, labels = self.atom(), list[str]()
        while self.tokens[self.position][0] == "groups":
            found = _LABEL.findall(self.tokens[self.position][1][1:-1])
            if not found:
                self.fail("the brackets are empty", 'Name a group in them, as in I["60+"].')
            labels += [label[1:-1] if label[0] in "\"'" else label.strip() for label in found]
            self.position += 1
        return Across("pick", (node,), tuple(labels)) if labels else node

    def atom(self) -> Node:
        kind, text, _ = self.tokens[self.position]
        if opening := self.take(*_CLOSING):
            node = self.either()
            self.expect(_CLOSING[opening])
            return node
        if kind not in ("number", "name"):
            found = repr(text) if text else "the end"
            self.fail(f"expected a number, a name or a bracket but found {found}", "Complete the expression.")
        is_call = kind == "name" and self.tokens[self.position + 1][1] == "("
        if is_call and text in ("sum", "columns"):
            return self.across(text)
        if is_call and text not in FUNCTIONS:
            advice = f"To multiply, write {text[:40]} * (...); a compartment needs no (t)."
            self.fail(
                f"unknown function {text[:40]!r}", f"{advice} Functions: {' '.join(FUNCTIONS)} sum columns."
            )
        if text in ALWAYS_FUNCTIONS and not is_call:
            self.fail(f"{text} is a function", f"Write {text}(...).")
        self.position += 1
        return self.call(text) if is_call else Number(float(text)) if kind == "number" else Name(text)

    def call(self, function: str) -> Node:
        self.expect("(")
        arguments = [self.either()]
        while self.take(","):
            arguments.append(self.either())
        wanted, example = FUNCTIONS[function].arguments, FUNCTIONS[function].example
        if len(arguments) != (wanted or max(2, len(arguments))):
            self.fail(f"{function} was given {len(arguments)} argument(s)", f"Write {function}({example}).")
        self.expect(")")
        return Call(function, tuple(arguments))

    def across(self, operation: str) -> Node:
        self.position += 2
        operand, strata = self.either(), []
        while self.take(","):
            kind, text, _ = self.tokens[self.position]
            if kind != "name":
                self.fail("sum takes one value, then names of strata", "Write sum(I) or sum(I, age).")
            strata.append(text)
            self.position += 1
        self.expect(")")
        return Across(operation, (operand,), tuple(strata))

    def take(self, *symbols: str, kind: str = "symbol") -> str | None:
        found, text, _ = self.tokens[self.position]
        if found != kind or text not in symbols:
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
            self.fail(f"unexpected {text!r}", "Expressions have + - * / ^, brackets and < <= > >= == !=.")

    def fail(self, cause: str, fix: str) -> NoReturn:
        at = self.tokens[self.position][2]
        start = max(0, at - 40)
        excerpt = ("..." if start else "") + self.text[start : at + 30]
        raise InputError(f"{cause}, at character {at + 1} of {excerpt!r}. {fix}")


def _product(factors: list[tuple[int, Node]]) -> Node:
    return factors[0][1] if len(factors) == 1 else Product(tuple(factors))


def _truths(tests: list[Node]) -> tuple[tuple[int, Node], ...]:
    """Each as 1 or 0."""
    return tuple(
        (1, test if isinstance(test, Compare) else Compare("!=", test, Number(0.0))) for test in tests
    )
