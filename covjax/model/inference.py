"""Flows inferred from equations as a paper prints them.

The equations themselves are always what is solved. The flows name their parts, for totals, diagrams
and checks, and add up to them exactly.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from covjax.model import syntax
from covjax.model.expression import Expression
from covjax.model.structure import Arrow
from covjax.model.syntax import Node, Number, Product, Sum

# Multiplying out may grow a product this many times, and a share is sought among this many losses.
# Both keep the work in proportion to the length of the equations.
_MOST_GROWTH = 16
_MOST_CANDIDATES = 100
Factors = tuple[tuple[int, Node], ...]


@dataclass(eq=False)
class _Term:
    """A positive coefficient times factors, in one compartment's equation."""

    compartment: str
    coefficient: float
    factors: Factors

    def __post_init__(self) -> None:
        self.counts = Counter((power, syntax.unparse(factor)) for power, factor in self.factors)
        self.key: frozenset[object] = frozenset(self.counts.items())

    @property
    def tree(self) -> Node:
        scale: Factors = () if self.coefficient == 1 and self.factors else ((1, Number(self.coefficient)),)
        factors = scale + self.factors
        return factors[0][1] if len(factors) == 1 and factors[0][0] > 0 else Product(factors)


def infer_flows(
    equations: Mapping[str, Expression],
    *,
    varying: Collection[str],
    infection_targets: Collection[str],
    infected: Collection[str],
    taken: Collection[str],
) -> tuple[tuple[Arrow, ...], dict[str, Expression]]:
    """The flows and their rates. `varying` holds the names that depend on the state."""
    gains: list[_Term] = []
    losses: list[_Term] = []
    for compartment, equation in equations.items():
        for coefficient, factors in _expand(equation.tree, varying):
            if coefficient:
                term = _Term(compartment, abs(coefficient), factors)
                (gains if coefficient > 0 else losses).append(term)
    arrows, rates = [], {}
    for (source, target), terms in _match(gains, losses, varying).items():
        name = (
            f"{source}_to_{target}"
            if source and target
            else f"into_{target}"
            if target
            else f"out_of_{source}"
        )
        while name in taken or name in rates:
            name += "_flow"
        tree = terms[0][1] if len(terms) == 1 else Sum(tuple(terms))
        is_infection = target in infection_targets and source not in infected and _varies(tree, varying)
        arrows.append(Arrow(name, source, target, is_infection))
        rates[name] = Expression(tree)
    return tuple(arrows), rates


def difference(whole: Expression, part: Expression, varying: Collection[str]) -> Expression:
    """`whole - part`, with the terms that both have cancelled before any rounding."""
    totals: dict[frozenset[object], tuple[float, Factors]] = {}
    for sign, expression in ((1, whole), (-1, part)):
        for coefficient, factors in _expand(expression.tree, varying):
            key = _Term("", 1, factors).key
            totals[key] = (totals.get(key, (0.0,))[0] + sign * coefficient, factors)
    terms = [(1 if c > 0 else -1, _Term("", abs(c), factors).tree) for c, factors in totals.values() if c]
    return Expression(Sum(tuple(terms)) if terms else Number(0.0))


def _match(
    gains: list[_Term], losses: list[_Term], varying: Collection[str]
) -> dict[tuple[str | None, str | None], list[tuple[int, Node]]]:
    """Pair equal terms first; then gains that are shares of a loss, as `tau*delta*E` is of `delta*E`."""
    flows: dict[tuple[str | None, str | None], list[tuple[int, Node]]] = defaultdict(list)
    equal_losses: dict[object, list[_Term]] = defaultdict(list)
    for loss in losses:
        equal_losses[loss.coefficient, loss.key].append(loss)
    shares, matched = [], set()
    for gain in gains:
        candidates = equal_losses[gain.coefficient, gain.key]
        if candidates and candidates[-1].compartment != gain.compartment:
            matched.add(candidates[-1])
            flows[candidates.pop().compartment, gain.compartment].append((1, gain.tree))
        else:
            shares.append(gain)
    unmatched_losses: dict[frozenset[object], list[_Term]] = defaultdict(list)
    for loss in losses:
        if loss not in matched:
            unmatched_losses[_varying_part(loss, varying)].append(loss)
    taken_from: dict[int, list[_Term]] = defaultdict(list)
    for gain in shares:
        candidates = unmatched_losses[_varying_part(gain, varying)][:_MOST_CANDIDATES]
        whole = next((loss for loss in candidates if _is_share(gain, loss, varying)), None)
        flows[whole.compartment if whole else None, gain.compartment].append((1, gain.tree))
        taken_from[id(whole)].append(gain)
    for loss in itertools.chain.from_iterable(unmatched_losses.values()):
        parts = taken_from[id(loss)]
        remainder = ((1, loss.tree), *((-1, part.tree) for part in parts))
        if not parts or not _cancels(remainder):
            flows[loss.compartment, None].extend(remainder)
    return flows


def _is_share(gain: _Term, loss: _Term, varying: Collection[str]) -> bool:
    return (
        gain.compartment != loss.compartment
        and bool(_varying_part(loss, varying))
        and loss.counts <= gain.counts
        and gain.coefficient <= loss.coefficient
    )


def _varies(node: Node, varying: Collection[str]) -> bool:
    return any(name in varying for name in syntax.names_in(node))


def _varying_part(term: _Term, varying: Collection[str]) -> frozenset[object]:
    parts = ((power, syntax.unparse(factor)) for power, factor in term.factors if _varies(factor, varying))
    return frozenset(Counter(parts).items())


def _cancels(terms: Factors) -> bool:
    """Whether signed terms add up to zero, at a few arbitrary points."""
    random = np.random.default_rng(0)
    points = {name: random.uniform(0.1, 0.9, size=4) for name in syntax.names_in(Sum(terms))}
    values = [sign * Expression(term)(points, np) for sign, term in terms]
    return bool(np.all(np.abs(sum(values)) <= 1e-12 * np.abs(values[0])))


def _expand(node: Node, varying: Collection[str]) -> list[tuple[float, Factors]]:
    """Multiply out, but keep a constant difference such as `1 - tau` whole: it is a share."""
    match node:
        case Number(value):
            return [(value, ())]
        case Sum(terms):
            return [
                (sign * scale, factors) for sign, term in terms for scale, factors in _expand(term, varying)
            ]
        case Product(factors):
            choices = [
                _expand(factor, varying)
                if power > 0 and _spreads(factor, varying)
                else [(1.0, ((power, factor),))]
                for power, factor in factors
            ]
            length = sum(max(len(part) for _, part in choice) + 1 for choice in choices)
            if math.prod(map(len, choices)) * length <= _MOST_GROWTH * sum(1 for _ in syntax.walk(node)):
                return [
                    (math.prod(scale for scale, _ in choice), sum((part for _, part in choice), ()))
                    for choice in itertools.product(*choices)
                ]
    return [(1.0, ((1, node),))]


def _spreads(factor: Node, varying: Collection[str]) -> bool:
    if not isinstance(factor, Sum) or len(factor.terms) == 1 or _varies(factor, varying):
        return True
    return all(sign > 0 for sign, _ in factor.terms)
