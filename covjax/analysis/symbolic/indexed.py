"""The formulas of a model with strata, written for one group: `S[r,a]`, with sums over others."""

import re
import string
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from covjax.analysis.symbolic.formula import Formula, substituted
from covjax.analysis.symbolic.latex import name_latex, to_latex
from covjax.core.errors import InputError, located
from covjax.model import syntax
from covjax.model.evaluator import values_over
from covjax.model.expression import Expression
from covjax.model.strata import COLUMNS, By, Strata
from covjax.model.syntax import Across, Compare, Name, Node, Product

# For each stratum: its letter, as in `a'` or `a-1`, or one of its labels in quotes.
Indices = Mapping[str, str]


@dataclass(frozen=True)
class IndexedFormula(Formula):
    """Its texts are in index notation, which is for reading. `evaluate` takes and gives whole arrays."""

    _arrays: Node = field(repr=False, compare=False)
    _strata: Strata = field(repr=False, compare=False)
    _name: str = field(repr=False, compare=False)

    def evaluate(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Any:
        given, expression, strata = (
            {**self._known, **(values or {}), **named},
            Expression(self._arrays),
            self._strata,
        )
        arrays = values_over(strata)
        for name in expression.names:
            with located(name):
                shape = strata.shape(strata.of(name))
                if name not in given or np.shape(given[name]) not in ((), shape):
                    raise InputError(
                        f"the formula needs a number or an array of shape {shape}. Pass it by name."
                    )
            arrays[name] = np.broadcast_to(np.asarray(given[name], dtype=float), shape)
        return np.asarray(expression.shaped_like(self._name, arrays, np))[()]


def letters(strata: Strata, taken: Collection[str]) -> dict[str, str]:
    """An index for each stratum: its initial, unless that has a meaning already."""
    found: dict[str, str] = {}
    for stratum in strata.groups:
        options = [stratum[0].lower(), *"ijklmnpq", *string.ascii_lowercase]
        free = (x for x in options if x in string.ascii_lowercase and x not in (*taken, *found.values()))
        found[stratum] = next(free, f"i{len(found)}")
    return found


def with_indices(name: str, strata: Strata, indices: Indices) -> tuple[str, str]:
    """A name as text and as LaTeX, such as `C[a,a']`."""
    chosen = [indices.get(x) or indices[x.removesuffix(COLUMNS)] + COLUMNS for x in strata.of(name)]
    if not chosen:
        return name, name_latex(name)
    base, _, subscript = name_latex(name).partition("_{")
    subscripts = ",".join([*filter(None, [subscript[:-1]]), *map(_index_latex, chosen)])
    return f"{name}[{','.join(chosen)}]", f"{base}_{{{subscripts}}}"


def indexed_formula(
    name: str, brief: Node, whole: Node, strata: Strata, indices: Indices, known: Mapping[str, Any]
) -> IndexedFormula:
    """The value of `name`. `whole` is `brief` with the definitions written out."""
    writer = _Writer(strata, indices)
    free = {x: indices.get(x) or indices[x.removesuffix(COLUMNS)] + COLUMNS for x in strata.of(name)}
    short, long = (substituted(writer.visit(tree, free, {*free.values()}), {}) for tree in (brief, whole))
    texts = syntax.unparse(long), syntax.unparse(short), to_latex(short, writer.typeset)
    return IndexedFormula(*texts, known, whole, strata, name)


class _Writer:
    """Each operation of `covjax.model.strata`, entry by entry. `used` are the indices in scope."""

    def __init__(self, strata: Strata, indices: Indices) -> None:
        self.strata, self.letters, self.typeset = strata, indices, dict[str, str]()

    def visit(self, node: Node, at: Indices, used: set[str]) -> Node:
        if isinstance(node, Name):
            text, self.typeset[text] = with_indices(node.name, self.strata, at)
            return Name(text)
        if not isinstance(node, Across):
            return syntax.with_children(node, [self.visit(part, at, used) for part in syntax.children(node)])
        operand, labels = node.operands[0], node.labels
        by = Expression(operand).strata(self.strata)
        match node.operation:
            case "sum" | "collect":
                new = self.fresh(labels or by, used)
                return _sum(self.visit(operand, {**_kept(by, new, at), **new}, {*used, *new.values()}), new)
            case "pick":
                places = self.strata.locate(by, labels)
                picked = {x: _quoted(self.strata.labels(x)[place]) for x, place in places.items()}
                return self.visit(operand, {**_kept(by, picked, at), **picked}, used)
            case "columns":
                return self.visit(operand, {x: at[x + COLUMNS] for x in by}, used)
            case "@":
                new = self.fresh([x for x in by if x.endswith(COLUMNS)] or by[-1:], used)
                rows = {x.removesuffix(COLUMNS): index for x, index in new.items()}
                sides = zip(node.operands, (new, rows), strict=True)
                factors = (self.visit(side, {**at, **own}, {*used, *new.values()}) for side, own in sides)
                return _sum(Product(tuple((1, factor) for factor in factors)), new)
        index, groups = at[labels[0]], self.strata.labels(labels[0])
        inside = self.visit(
            operand, {**at, labels[0]: f"{index}-1"} if node.operation == "next" else at, used
        )
        match node.operation:
            case "only":
                return self.masked(inside, "==", index, _quoted(labels[1]))
            case "next":
                return self.masked(inside, "!=", index, _quoted(groups[0]))
            case "but_last":
                return (
                    inside if index.endswith("-1") else self.masked(inside, "!=", index, _quoted(groups[-1]))
                )
        return self.masked(inside, "!=", index, at[labels[0] + COLUMNS])

    def fresh(self, by: Iterable[str], used: set[str]) -> dict[str, str]:
        found: dict[str, str] = {}
        for stratum in by:
            index = self.letters[stratum.removesuffix(COLUMNS)]
            while index in (*used, *found.values()):
                index += "'"
            found[stratum] = index
        return found

    def masked(self, value: Node, operator: str, *sides: str) -> Node:
        self.typeset.update({side: _index_latex(side) for side in sides})
        return Product(((1, Compare(operator, *map(Name, sides))), (1, value)))


def _kept(by: By, dropped: Collection[str], at: Indices) -> dict[str, str]:
    """The indices of the other strata. Columns that have lost their rows go by the rows' name."""
    return {
        x: at[x.removesuffix(COLUMNS) if x.removesuffix(COLUMNS) in dropped else x]
        for x in by
        if x not in dropped
    }


def _sum(term: Node, over: Indices) -> Node:
    return Across("sum", (term,), tuple(over.values())) if over else term


def _quoted(label: str) -> str:
    return f'"{label}"'


def _index_latex(index: str) -> str:
    if not index.startswith('"'):
        return index
    return r"\text{" + re.sub(r"[{}$&#%_]", r"\\\g<0>", re.sub(r"[\\^~]", " ", index[1:-1])) + "}"
