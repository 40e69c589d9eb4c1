"""A parsed expression, evaluated on JAX or NumPy values."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from covjax.core.errors import InputError, unknown
from covjax.model import syntax
from covjax.model.evaluator import combine, evaluate, strata_of, values_over
from covjax.model.parser import parse
from covjax.model.strata import By, Grouped, Strata
from covjax.model.syntax import Across, Name, Node, Number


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
            self.tree = parse(self.text)
            _refuse_infinite_constants(self.tree)
        self.names = syntax.names_in(self.tree)

    def __call__(self, values: Mapping[str, Any], library: Any = jnp) -> Any:
        """The value, added up over any strata. `library` is `jax.numpy` or `numpy`."""
        grouped = self.by_group(values, library)
        return grouped.without(grouped.by, library).array

    def by_group(self, values: Mapping[str, Any], library: Any = jnp, decides: bool = False) -> Grouped:
        """The value in each group, with the strata that it has. See `evaluate` for `decides`."""
        with np.errstate(all="ignore"):
            return evaluate(self.tree, values, library, decides)

    def shaped_like(
        self, name: str, values: Mapping[str, Any], library: Any = jnp, decides: bool = False
    ) -> Any:
        """The value as an array over the strata of `name`."""
        strata = strata_of(values)
        return self.by_group(values, library, decides).spread(strata.of(name), strata, library)

    def strata(self, strata: Strata) -> By:
        """The strata that the value has. Raises `InputError` where they do not fit together."""
        if not strata and not any(isinstance(node, Across) for node in syntax.walk(self.tree)):
            return ()
        ones = {name: np.ones(strata.shape(strata.of(name)))[()] for name in self.names}
        return self.by_group(values_over(strata, ones), np).by

    def pooled(self) -> "Expression":
        """What this would be if each stratum had one group."""
        has_strata = any(isinstance(node, Across) for node in syntax.walk(self.tree))
        return Expression(syntax.pooled(self.tree)) if has_strata else self

    def with_slots(self, slot: Callable[[Any], tuple[str, Any]], exponents: bool = True) -> "Expression":
        """See `covjax.core.literals`."""
        tree = syntax.with_slots(self.tree, slot, exponents)
        return self if tree == self.tree else Expression(tree)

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


def evaluate_expression(text: str, values: Mapping[str, Any] | None = None, /, **named: Any) -> Any:
    """Evaluate an expression as a study file would, with NumPy.

    Args:
        text: The expression.
        values: The value of each name in it. Arrays broadcast.
        **named: More values, as keywords.

    Returns:
        A number or an array.

    Raises:
        InputError: If the text cannot be parsed, or a name has no value.

    Examples:
        >>> float(covjax.evaluate_expression("beta / (gamma + mu)", beta=0.5, gamma=0.2, mu=0.05))
        2.0
    """
    given = {**(values or {}), **named}
    expression = Expression(text).check_names(given)
    return expression({name: np.asarray(given[name], dtype=float) for name in expression.names}, np)[()]


def _refuse_infinite_constants(node: Node) -> Any:
    """The value of a tree that holds no name, else None."""
    parts = [_refuse_infinite_constants(part) for part in syntax.children(node)]
    if isinstance(node, Name | Across) or any(part is None for part in parts):
        return None
    with np.errstate(all="ignore"):
        value = np.float64(node.value) if isinstance(node, Number) else combine(node, parts, np)
    if not np.isfinite(value):
        text = "a number" if isinstance(node, Number) else syntax.unparse(node)[:80]
        cause = "is undefined" if np.isnan(value) else "is infinite or too large (over 1.8e308)"
        raise InputError(f"{text} {cause}. Check its powers, divisions and logarithms.")
    return value
