"""A model's flows as the reactions of a Markov chain, and the models that define none."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from covjax.core.compilation import is_traced
from covjax.core.errors import InputError
from covjax.core.wording import listed
from covjax.model.formulation import Formulation


class Matrix(NamedTuple):
    """A sparse matrix, with a column for each reaction."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def of(cls, entries: dict[tuple[int, int], float], shape: tuple[int, int]) -> "Matrix":
        kept = {place: value for place, value in sorted(entries.items()) if value}
        rows, columns = np.array(list(kept), dtype=int).reshape(-1, 2).T
        return cls(rows, columns, np.array(list(kept.values()), dtype=float), shape)

    def where(self, keep: np.ndarray) -> "Matrix":
        return Matrix(self.rows[keep], self.columns[keep], self.values[keep], self.shape)

    def dense(self) -> np.ndarray:
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.columns] = self.values
        return matrix


class Reactions(NamedTuple):
    """Group by group. One that moves people is a jump, and the others are continuous."""

    changes: Matrix  # in each compartment, when a reaction happens once
    of_flow: np.ndarray  # the reaction that each flow is part of
    counts: np.ndarray  # how many each flow then moves
    leaders: np.ndarray  # the first flow of each reaction, whose rate over its count is the reaction's
    jumps: np.ndarray


@functools.lru_cache(maxsize=16)
def reactions_of(names: Formulation) -> Reactions:
    """Raises `InputError` unless the flows move whole people. A traced count is 1 here: see `counted`."""
    _refuse_unmatched_terms(names)
    structure = names.structure
    parts = {
        flow: (name, 1.0 if is_traced(count.value) else count.value)
        for name, flows in names.reactions.items()
        for flow, count in flows.items()
    }
    numbers, entries, of_flow, counts = dict[str, int](), dict[tuple[int, int], float](), [], []
    for arrow in structure.arrows:
        flow, bracket, group = arrow.name.partition("[")
        name, count = parts.get(flow, (flow, 1.0))
        of_flow.append(numbers.setdefault(name + bracket + group, len(numbers)))
        counts.append(count)
        for end, change in ((arrow.source, -count), (arrow.target, count)):
            if end is not None:
                place = structure.slots[end], of_flow[-1]
                entries[place] = entries.get(place, 0.0) + change
    changes = Matrix.of(entries, (len(structure.compartments), len(numbers)))
    people = changes.where(structure.is_people[changes.rows])
    for row, column, value in zip(people.rows, people.columns, people.values, strict=True):
        if abs(value - round(value)) > 1e-9:
            name = structure.compartments[row]
            raise InputError(
                f"flows.{list(numbers)[column]} changes {name} by {value:g}, which is not a whole number "
                f"of people. Give each outcome a flow with its share of the rate, or put {name} in "
                "`not_people`."
            )
    if not people.rows.size:
        raise InputError("no flow moves people, so nothing is left to chance. Check `not_people`.")
    jumps = np.isin(np.arange(len(numbers)), people.columns)
    leaders = np.unique(of_flow, return_index=True)[1]
    return Reactions(changes, np.array(of_flow), np.array(counts), leaders, jumps)


def counted(names: Formulation) -> Reactions:
    """`reactions_of`, with the counts that a kernel traces."""
    reactions, structure = reactions_of(names), names.structure
    given = {flow: count.value for flows in names.reactions.values() for flow, count in flows.items()}
    if not is_traced(given):
        return reactions
    flows = np.array([arrow.name.partition("[")[0] for arrow in structure.arrows])
    counts: Any = jnp.select([flows == flow for flow in given], list(given.values()), 1.0)
    changes = reactions.changes
    places = {place: entry for entry, place in enumerate(zip(changes.rows, changes.columns, strict=True))}
    entries, arrows, signs = np.transpose(
        [
            (places[structure.slots[end], reactions.of_flow[number]], number, sign)
            for number, arrow in enumerate(structure.arrows)
            for end, sign in ((arrow.source, -1), (arrow.target, 1))
            if end is not None and arrow.source != arrow.target
        ]
    )
    values: Any = jnp.zeros(len(places)).at[entries].add(signs * counts[arrows])
    return reactions._replace(changes=changes._replace(values=values), counts=counts)


def require_counts(names: Formulation, start: np.ndarray) -> None:
    """Refuse start values that are shares of a population."""
    people = start[names.structure.is_people]
    if people.max(initial=0) < 2 and not is_whole(people):
        raise InputError(
            f"the start values add up to {people.sum():.6g}, so they are fractions of a population, and "
            "chance depends on its size. Give numbers of people, such as S = 990 and I = 10, and divide each "
            'contact by the population, as in "beta * S * I / N".'
        )


def is_whole(values: np.ndarray) -> bool:
    return bool(np.allclose(values, np.round(values), rtol=1e-13, atol=1e-9))


def _refuse_unmatched_terms(names: Formulation) -> None:
    """Equations do not say which terms are one event. Refuse a lone term that looks like half of one."""
    if all(name in names.flows for formula in names.derivatives.values() for name in formula.names):
        return
    pooled = names.pooled()
    people = [name for name in pooled.compartments if name not in pooled.not_people]
    used = sorted({name for formula in pooled.formulas.values() for name in formula.names} | {*people})
    generic = dict(zip(used, np.random.default_rng(0).uniform(0.2, 0.3, len(used)), strict=True))
    for route in pooled.routes:
        own = route.source or route.target
        if (route.source and route.target) or own not in people:
            continue
        needed = pooled.needed_by([route.name])
        drivers = [name for name in people if any(name in pooled.formulas[one].names for one in needed)]

        def rate(emptied: str, flow: str = route.name) -> float:
            return pooled.values_at({**generic, emptied: np.float64(0)}, np, [flow])[flow]

        others = [name for name in drivers if name != own]
        if route.source:
            others = [] if own in drivers else others
        else:
            # The infected cause infections without being used up by them.
            may_feed = len(drivers) == 1 and not route.infection
            others = [x for x in others if (may_feed or x not in names.infected) and rate(x) == 0 != rate("")]
        if others:
            raise InputError(
                f"equations.{own}: the term {pooled.formulas[route.name].text[:80]} depends on "
                f"{listed(others, 4)}, but matches no term there, so it is not clear who moves. Write it "
                f"alike in both equations, or state the model as [flows]. If {own} only keeps a count, put "
                "it in `not_people`."
            )
