"""Finding the times at which expressions such as `where(t < 30, a, b)` jump."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from covjax.model import syntax
from covjax.model.expression import Expression
from covjax.model.syntax import Call, Compare, Name, Node, Number, Product, Sum

_NONLINEAR = 2


def switch_times(
    expressions: Iterable[Expression], formulas: Mapping[str, Expression], constants: Mapping[str, Any]
) -> list[Any]:
    """Where each comparison that is linear in `t`, or in `abs` of such a term, changes sides.

    Other comparisons, as those of a compartment, are left to the solver's error control.
    """
    trees = [expression.tree for expression in (*expressions, *formulas.values())]
    tests = dict.fromkeys(node for tree in trees for node in syntax.walk(tree) if isinstance(node, Compare))
    if not tests:
        return []
    degrees = {**dict.fromkeys(constants, 0), "t": 1}
    at_zero, at_one = {**constants, "t": np.float64(0)}, {**constants, "t": np.float64(1)}
    for name, formula in formulas.items():
        degrees[name] = _degree(formula.tree, degrees)
        if degrees[name] < _NONLINEAR:
            at_zero[name], at_one[name] = formula(at_zero), formula(at_one)
    gaps = [Expression(gap) for test in tests for gap in _gaps(test) if _degree(gap, degrees) == 1]
    with np.errstate(all="ignore"):
        return [gap(at_zero) / (gap(at_zero) - gap(at_one)) for gap in gaps]


def _gaps(test: Compare) -> list[Node]:
    """Expressions that are zero where the comparison switches."""
    for side, other in ((test.left, test.right), (test.right, test.left)):
        if isinstance(side, Call) and side.function == "abs":
            return [Sum(((sign, side.arguments[0]), (-1, other))) for sign in (1, -1)]
    return [Sum(((1, test.left), (-1, test.right)))]


def _degree(node: Node, degrees: Mapping[str, int]) -> int:
    """0 for a constant, 1 if linear in time, and more otherwise."""
    match node:
        case Number():
            return 0
        case Name(name):
            return degrees.get(name, _NONLINEAR)
        case Sum(terms):
            return max(_degree(term, degrees) for _, term in terms)
        case Product(factors):
            total = sum(_degree(factor, degrees) * (1 if power > 0 else 2) for power, factor in factors)
            return min(total, _NONLINEAR)
    return _NONLINEAR if any(_degree(part, degrees) for part in syntax.children(node)) else 0
