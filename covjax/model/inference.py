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
from covjax.model.syntax import Name, Node, Number, Product, Sum

# Multiplying out may grow a product this many times, and a share is sought among this many losses.
# Both keep the work in proportion to the length of the equations.
_MAX_GROWTH = 16
_MAX_CANDIDATES = 100
Factors = tuple[tuple[int, Node], ...]
Terms = list[tuple[float, Factors]]


@dataclass(eq=False)
class _Term:
    """A positive coefficient times factors, in one compartment's equation."""

    compartment: str
    coefficient: float  # an int if no number was written
    factors: Factors

    def __post_init__(self) -> None:
        self.counts = Counter((power, syntax.unparse(factor)) for power, factor in self.factors)
        self.key: frozenset[object] = frozenset(self.counts.items())

    @property
    def tree(self) -> Node:
        factors = self.factors
        if self.coefficient != 1 or not factors:
            factors = ((1, Number(float(self.coefficient))), *factors)
        elif isinstance(self.coefficient, float):
            return Product(factors, omits_one=True)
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
    expanded = {name: _expand(equation.tree, varying) for name, equation in equations.items()}
    flows = _match(expanded, varying, infected)
    # With no infected listed and no contact between compartments, any might have lost its susceptibles.
    contacts = (term for ends, terms in flows.items() if all(ends) for _, term in terms)
    is_bare = not infected and not any(len({*syntax.names_in(term)} & {*varying}) > 1 for term in contacts)
    regrouped = {
        name: _regrouped(name, equations[name].tree, {term for _, term in flows[None, name]}, varying)
        for name in (equations if is_bare else infected)
        if (None, name) in flows
    }
    if changed := {name: terms for name, terms in regrouped.items() if terms}:
        flows = _match({**expanded, **changed}, varying, infected)
    arrows, rates = [], {}
    for (source, target), every in flows.items():
        name = (
            f"{source}_to_{target}"
            if source and target
            else f"into_{target}"
            if target
            else f"out_of_{source}"
        )
        steady = [term for term in every if not _varies(term[1], varying)]
        # Infected arrivals are set apart from the infections beside them.
        is_mixed = source is None and target in infected and 0 < len(steady) < len(every)
        rest = [term for term in every if term not in steady] if is_mixed else every
        for label, terms in [(name, rest), *[(f"imports_{name}", steady)] * is_mixed]:
            while label in taken or label in rates:
                label += "_flow"
            tree = terms[0][1] if len(terms) == 1 else Sum(tuple(terms))
            is_infection = target in infection_targets and source not in infected and _varies(tree, varying)
            arrows.append(Arrow(label, source, target, is_infection))
            rates[label] = Expression(tree)
    return tuple(arrows), rates


def _regrouped(name: str, equation: Node, unmatched: Collection[Node], varying: Collection[str]) -> Terms:
    """An equation's terms, where the susceptibles have been eliminated from it. Otherwise none.

    A gain such as `beta*I*(N - I - R)` stays whole, and a net growth rate, `(beta - gamma)*I`, is split.
    """
    terms: Terms = []
    changed = False
    for coefficient, factors in _expand(equation, varying, whole=True):
        pieces = [(coefficient * scale, part) for scale, part in _expand(Product(factors), varying)]
        gains = {_Term(name, scale, part).tree for scale, part in pieces if scale > 0}
        others = [factor for power, factor in factors if (power, factor) != (1, Name(name))]
        if coefficient < 0 or not gains <= {*unmatched} or not _varies(Product(factors), varying):
            terms += pieces
        elif len(pieces) > 1:
            terms, changed = [*terms, (coefficient, factors)], True
        elif len(factors) == 2 and len(others) == 1 and (1, others[0]) in factors and _is_net(others[0]):
            own: Factors = ((1, Name(name)),)
            terms += [(coefficient * scale, part + own) for scale, part in _expand(others[0], varying)]
            changed = True
        else:
            terms += pieces
    # With no loss left it is logistic growth, and no infection.
    return terms if changed and any(coefficient < 0 for coefficient, _ in terms) else []


def _is_net(factor: Node) -> bool:
    return isinstance(factor, Sum) and not any(isinstance(term, Number) for _, term in factor.terms)


def _is_remainder(factor: Node, varying: Collection[str]) -> bool:
    """Whether it is a constant less compartments, as `N - I - R` is."""
    if not isinstance(factor, Sum):
        return False
    return {(sign > 0, _varies(term, varying)) for sign, term in factor.terms} == {
        (True, False),
        (False, True),
    }


def difference(whole: Expression, part: Expression, varying: Collection[str]) -> Expression:
    """`whole - part`, with the terms that both have cancelled before any rounding."""
    totals: dict[frozenset[object], tuple[float, Factors]] = {}
    for sign, expression in ((1, whole), (-1, part)):
        for coefficient, factors in _expand(expression.tree, varying):
            key = _Term("", 1, factors).key
            totals[key] = (totals.get(key, (0,))[0] + sign * coefficient, factors)
    terms = [(1 if c > 0 else -1, _Term("", abs(c), factors).tree) for c, factors in totals.values() if c]
    return Expression(Sum(tuple(terms)) if terms else Number(0.0))


def _match(
    equations: Mapping[str, Terms], varying: Collection[str], infected: Collection[str]
) -> dict[tuple[str | None, str | None], list[tuple[int, Node]]]:
    """Pair equal terms first; then gains that are shares of a loss, as `tau*delta*E` is of `delta*E`."""
    signed = [
        (c > 0, _Term(name, abs(c), factors)) for name in equations for c, factors in equations[name] if c
    ]
    gains, losses = ([term for sign, term in signed if sign == wanted] for wanted in (True, False))
    feeds = {(name, gain.compartment) for gain in gains for name in syntax.names_in(gain.tree)}
    flows: dict[tuple[str | None, str | None], list[tuple[int, Node]]] = defaultdict(list)
    equal_losses: dict[object, list[_Term]] = defaultdict(list)
    for loss in losses:
        equal_losses[loss.coefficient, loss.key].append(loss)
    shares, matched = [], set()
    for gain in gains:
        candidates = equal_losses[gain.coefficient, gain.key]
        if 1 < len(candidates) <= _MAX_CANDIDATES:
            # An infection may use up a virion as well as a cell, but it is the cell that becomes infected.
            candidates.sort(
                key=lambda loss: (
                    loss.compartment not in infected,
                    (gain.compartment, loss.compartment) not in feeds,
                )
            )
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
        candidates = unmatched_losses[_varying_part(gain, varying)][:_MAX_CANDIDATES]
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
    values = [sign * Expression(term).pooled()(points, np) for sign, term in terms]
    return bool(np.all(np.abs(sum(values)) <= 1e-12 * np.abs(values[0])))


def _expand(node: Node, varying: Collection[str], whole: bool = False) -> Terms:
    """Multiply out, but keep a constant difference such as `1 - tau` whole: it is a share.

    With `whole`, a factor such as `N - I` is kept too.
    """
    match node:
        case Number(value):
            return [(value, ())]
        case Sum(terms):
            return [
                (sign * scale, factors)
                for sign, term in terms
                for scale, factors in _expand(term, varying, whole)
            ]
        case Product(factors):
            choices = [
                _expand(factor, varying, whole)
                if power > 0 and _spreads(factor, varying) and not (whole and _is_remainder(factor, varying))
                else [(1, ((power, factor),))]
                for power, factor in factors
            ]
            length = sum(max(len(part) for _, part in choice) + 1 for choice in choices)
            if math.prod(map(len, choices)) * length <= _MAX_GROWTH * sum(1 for _ in syntax.walk(node)):
                return [
                    (math.prod(scale for scale, _ in choice), sum((part for _, part in choice), ()))
                    for choice in itertools.product(*choices)
                ]
    return [(1, ((1, node),))]


def _spreads(factor: Node, varying: Collection[str]) -> bool:
    if not isinstance(factor, Sum) or len(factor.terms) == 1 or _varies(factor, varying):
        return True
    return all(sign > 0 for sign, _ in factor.terms)
