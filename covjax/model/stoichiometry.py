"""Where flows take people: the equations that follow from them, and their arrows group by group."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from covjax.core.errors import InputError, unknown
from covjax.model import syntax
from covjax.model.expression import Expression
from covjax.model.strata import COLUMNS, By, Strata, describe
from covjax.model.structure import Arrow
from covjax.model.syntax import Across, Name, Node

Formulas = dict[str, Expression]


class End(NamedTuple):
    """A compartment, the group of each stratum that is picked in it, and its other strata."""

    compartment: str
    picked: Mapping[str, str]
    free: By


@dataclass(frozen=True)
class Route:
    """A flow without its rate. An end may pick groups, as `S[0-19]` does; None is outside the model."""

    name: str
    source: str | None
    target: str | None
    infection: bool = False
    along: str | None = None  # the stratum in which people move on to the next group
    between: str | None = None  # the stratum in which they move from a matrix's rows to its columns

    def ends(self, strata: Strata) -> tuple[End | None, End | None]:
        return _end(self.source, strata), _end(self.target, strata)

    def pooled(self) -> "Route":
        source, target = (end and end.partition("[")[0] for end in (self.source, self.target))
        return Route(self.name, source, target, self.infection)

    def check(self, compartments: Sequence[str], strata: Strata) -> None:
        ends = self.ends(strata)
        for end in filter(None, ends):
            if end.compartment not in compartments:
                raise unknown("compartment", end.compartment, compartments)
        moved = self.along or self.between
        if (ends[0] == ends[1] and not moved) or (self.infection and not self.target):
            raise InputError("give `from`, `to` or both, and make them differ. An infection needs `to`.")
        if self.along and self.between:
            raise InputError("`along` and `between` are both given. Make a flow of each.")
        if moved and not all(end and strata.declared([moved])[0] in end.free for end in ends):
            raise InputError(f"people move by {moved} here, so `from` and `to` must both have that stratum.")

    def needs(self, strata: Strata) -> By:
        """The strata that the rate must have."""
        free = (stratum for end in self.ends(strata) if end for stratum in end.free)
        return (*dict.fromkeys(free), *([self.between + COLUMNS] if self.between else []))

    def strata(self, of_rate: By, strata: Strata) -> By:
        """The strata of the flow, given those of its rate."""
        needed, source = self.needs(strata), self.ends(strata)[0]
        if self.between and self.between + COLUMNS not in of_rate:
            raise InputError(
                f"the rate must say how many go from each {self.between} to each other. Multiply by a matrix "
                f'with by = ["{self.between}", "{self.between}"], whose rows are the origins.'
            )
        if missing := [stratum for stratum in needed if stratum not in of_rate]:
            raise InputError(
                f"the flow is by {describe(needed)}, but its rate does not differ by {describe(missing)}. "
                'Share it out, as in "rate * S / sum(S)", or pick a group, as in to = "S[NAME]".'
            )
        extra = [stratum for stratum in of_rate if stratum not in needed]
        if any(stratum.endswith(COLUMNS) for stratum in extra):
            raise InputError(
                "the rate is a matrix. Apply a matrix with @, as in C @ (I / N), or add `between`."
            )
        if source and (both := [stratum for stratum in extra if stratum in source.picked]):
            raise InputError(f"`from` picks a group of {describe(both)}, so pick that group in the rate too.")
        return (*needed, *extra)

    def masked(self, rate: Node) -> Node:
        """No one moves on from the last group, or travels to where they are."""
        if self.along:
            return Across("but_last", (rate,), (self.along,))
        return Across("off_diagonal", (rate,), (self.between,)) if self.between else rate

    def terms(self, strata: Strata) -> list[tuple[str, int, Node]]:
        """The compartments that the flow changes, each with a sign and a term of its shape."""
        found = []
        for sign, end in zip((-1, 1), self.ends(strata), strict=True):
            if end is None:
                continue
            kept = [stratum + COLUMNS * (sign > 0 and stratum == self.between) for stratum in end.free]
            term: Node = Name(self.name)
            if summed := tuple(stratum for stratum in strata.of(self.name) if stratum not in kept):
                term = Across("collect", (term,), summed)
            if sign > 0 and self.along:
                term = Across("next", (term,), (self.along,))
            for picked in end.picked.items():
                term = Across("only", (term,), picked)
            found.append((end.compartment, sign, term))
        return found

    def arrows(self, strata: Strata) -> list[Arrow]:
        """One for each entry of the rate. Where that is masked, the arrow ends where it starts."""
        by, (source, target) = strata.of(self.name), self.ends(strata)
        order = strata.labels(self.along) if self.along else ()
        following = dict(itertools.pairwise(order))

        def entry(end: End | None, groups: Mapping[str, str]) -> str | None:
            if end is None or not strata.of(end.compartment):
                return end and end.compartment
            labels = (end.picked.get(stratum) or groups[stratum] for stratum in strata.of(end.compartment))
            return f"{end.compartment}[{','.join(labels)}]"

        arrows = []
        for name, cell in zip(
            strata.entries(self.name), itertools.product(*map(strata.labels, by)), strict=True
        ):
            here = there = dict(zip(by, cell, strict=True))
            if self.along:
                there = {**here, self.along: following.get(here[self.along], order[-1])}
            elif self.between:
                there = {**here, self.between: here[self.between + COLUMNS]}
            arrows.append(Arrow(name, entry(source, here), entry(target, there), self.infection))
        return arrows


def _end(text: str | None, strata: Strata) -> End | None:
    if text is None:
        return None
    name, labels = strata.split(text)
    places = strata.locate(strata.of(name), labels) if labels else {}
    picked = {stratum: strata.labels(stratum)[place] for stratum, place in places.items()}
    return End(name, picked, tuple(stratum for stratum in strata.of(name) if stratum not in picked))


class Balance(NamedTuple):
    """By compartment. The last two have only the compartments that new infections enter.

    The transitions are the derivatives less the new infections. They are summed on their own, since the
    subtraction would lose a digit for each digit of R0.
    """

    derivatives: Formulas
    new_infections: Formulas
    transitions: Formulas


def balance(compartments: Iterable[str], routes: Iterable[Route], strata: Strata) -> Balance:
    """The equations of these flows, in terms of their names."""
    terms: dict[str, list[tuple[int, Node, bool]]] = defaultdict(list)
    for route in routes:
        for compartment, sign, term in route.terms(strata):
            terms[compartment].append((sign, term, sign > 0 and route.infection))
    found = Balance({}, {}, {})
    for name in compartments:
        found.derivatives[name] = Expression(syntax.total([(sign, term) for sign, term, _ in terms[name]]))
        for is_new in (True, False) if any(marked for _, _, marked in terms[name]) else ():
            chosen = [(sign, term) for sign, term, marked in terms[name] if marked == is_new]
            (found.new_infections if is_new else found.transitions)[name] = Expression(syntax.total(chosen))
    return found


def losses(routes: Iterable[Route], strata: Strata) -> Formulas:
    """All that leaves each compartment, in terms of the flows' names."""
    terms: dict[str, list[tuple[int, Node]]] = defaultdict(list)
    for compartment, sign, term in (term for route in routes for term in route.terms(strata)):
        terms[compartment] += [(1, term)] * (sign < 0)
    return {name: Expression(syntax.total(parts)) for name, parts in terms.items()}


def counted_infections(entered: Iterable[str], not_people: Collection[str]) -> list[str]:
    """Where `infections` counts: among people, if any are infected, and not among their vectors."""
    entered = list(entered)
    return [name for name in entered if name not in not_people] or entered


def all_infections(new: Mapping[str, Expression], not_people: Collection[str], strata: Strata) -> Expression:
    """The formula of `infections`, from the `new` ones of each compartment."""
    trees = (
        Across("sum", (new[name].tree,)) if strata.of(name) else new[name].tree
        for name in counted_infections(new, not_people)
    )
    return Expression(syntax.total([(1, tree) for tree in trees]))


def pair_off(change: Mapping[str, float]) -> list[tuple[str | None, str | None, float]]:
    """A reaction's net change as flows: who turns into whom, and how many each time."""
    losses = [(name, -count) for name, count in change.items() if count < 0]
    gains = [(name, count) for name, count in change.items() if count > 0]
    flows: list[tuple[str | None, str | None, float]] = []
    while losses and gains:
        (source, lost), (target, gained) = losses.pop(0), gains.pop(0)
        flows.append((source, target, min(lost, gained)))
        if lost > gained:
            losses.insert(0, (source, lost - gained))
        elif gained > lost:
            gains.insert(0, (target, gained - lost))
    return [*flows, *((name, None, n) for name, n in losses), *((None, name, n) for name, n in gains)]
