"""Formulas over strata, written out group by group."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from covjax.model import syntax
from covjax.model.strata import OPERATIONS, Grouped, Strata
from covjax.model.syntax import Across, Name, Node, Number
from covjax.sbml.trees import ZERO, plus, times


class _ScalarTerm:
    """A tree that NumPy can add and multiply, so that the operations on strata serve here too."""

    def __init__(self, value: "_ScalarTerm | Node | float") -> None:
        tree = value.tree if isinstance(value, _ScalarTerm) else value
        self.tree: Node = tree if isinstance(tree, Node) else Number(float(tree))

    def __add__(self, other: Any) -> "_ScalarTerm":
        return _ScalarTerm(plus(self.tree, _ScalarTerm(other).tree))

    def __mul__(self, other: Any) -> "_ScalarTerm":
        factors = self.tree, _ScalarTerm(other).tree
        return _ScalarTerm(ZERO if ZERO in factors else times(*factors))

    __radd__, __rmul__ = __add__, __mul__


def written_out(tree: Node, owner: str | None, strata: Strata, meanings: Mapping[str, Node]) -> list[Node]:
    """A tree for each entry of `owner`; with no owner, one for the total. Names become those of entries.

    `meanings` has the entries that stand for something else.
    """

    def visit(node: Node) -> Grouped:
        if isinstance(node, Name):
            terms = [_ScalarTerm(meanings.get(entry, Name(entry))) for entry in strata.entries(node.name)]
            by = strata.of(node.name)
            return Grouped(np.array(terms, dtype=object).reshape(strata.shape(by)), by)
        parts = [visit(part) for part in syntax.children(node)]
        if isinstance(node, Across):
            array, by = OPERATIONS[node.operation](strata, np, node.labels, *parts)
        else:
            by = strata.ordered(stratum for part in parts for stratum in part.by)
            build = functools.partial(_rebuilt, node)
            array = np.frompyfunc(build, len(parts), 1)(*(x.aligned(by) for x in parts)) if parts else build()
        return Grouped(np.asarray(array, dtype=object), by)

    value = visit(tree)
    array = value.spread(strata.of(owner), strata, np) if owner else value.without(value.by, np).array
    return [_ScalarTerm(term).tree for term in np.ravel(array)]


def _rebuilt(node: Node, *parts: Any) -> _ScalarTerm:
    return _ScalarTerm(syntax.with_children(node, [_ScalarTerm(part).tree for part in parts]))
