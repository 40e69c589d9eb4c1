"""One formula: as an expression of a study file, as LaTeX, and as a number."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from covjax.analysis.symbolic.latex import to_latex
from covjax.core import limits
from covjax.core.errors import InputError
from covjax.model import syntax
from covjax.model.expression import Expression
from covjax.model.syntax import Name, Node, Product, Sum


class TooLong(Exception):
    """The formula would be longer than an expression may be."""


@dataclass(frozen=True)
class Formula:
    """`text` is an expression in the parameters, controls, compartments, adjoints and `t` alone.

    `brief` and `latex` are for reading: they may use a definition, or an endemic value given earlier.
    """

    text: str
    brief: str
    latex: str
    _known: Mapping[str, float] = field(repr=False, compare=False)

    @classmethod
    def of(
        cls,
        tree: Node,
        known: Mapping[str, float],
        typeset: Mapping[str, str] | None = None,
        *,
        expanding: Mapping[str, Node] | None = None,
    ) -> "Formula":
        text = syntax.unparse(substituted(tree, expanding or {}))
        if len(text) > limits.EXPRESSION_CHARACTERS:
            raise TooLong
        return cls(text, syntax.unparse(tree), to_latex(tree, typeset), known)

    def evaluate(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Any:
        """The value at the model's parameters, or at those given. Arrays broadcast."""
        given = {**self._known, **(values or {}), **named}
        expression = Expression(self.text)
        if absent := [name for name in expression.names if name not in given]:
            raise InputError(f"the formula needs a value for {', '.join(absent)}. Pass each by its name.")
        return expression({name: np.asarray(given[name], dtype=float) for name in expression.names}, np)[()]

    def __str__(self) -> str:
        return self.text


def substituted(tree: Node, meanings: Mapping[str, Node]) -> Node:
    """The tree with each name in `meanings` written out, and needless brackets removed."""
    visits = itertools.count()

    def expand(node: Node) -> Node:
        if next(visits) > limits.EXPRESSION_CHARACTERS:
            raise TooLong
        match node:
            case Name(name) if name in meanings:
                return expand(meanings[name])
            case Sum(parts) | Product(parts):
                flat: list[tuple[int, Node]] = []
                for sign, part in ((sign, expand(part)) for sign, part in parts):
                    if sign > 0 and isinstance(part, Sum | Product) and type(part) is type(node):
                        flat.extend(part.terms if isinstance(part, Sum) else part.factors)
                    else:
                        flat.append((sign, part))
                return type(node)(tuple(flat))
        return syntax.with_children(node, [expand(part) for part in syntax.children(node)])

    return expand(tree)
