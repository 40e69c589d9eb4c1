"""What a trajectory shows by group, and the contact matrices that it rests on."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from covjax.model.strata import By, Strata
from covjax.model.structure import Structure
from covjax.report.blocks import Block, Chart, Context, Heading, Table, Text
from covjax.report.figures import groups as figures
from covjax.report.numbers import number

Series = Mapping[str, np.ndarray]


def by_group(
    time: np.ndarray, states: Series, totals: Series, structure: Structure, context: Context
) -> tuple[list[str], list[Block]]:
    """A finding, a figure and a table for each stratum."""
    strata, findings, blocks = structure.strata, list[str](), list[Block]()
    counted = set(structure.compartments) - set(structure.not_people)
    people = [(name, states[name]) for name in structure.compartments if name in counted]
    infected = [(name, states[name]) for name in structure.infected if name in counted]
    new = [(str(arrow.target), totals[arrow.name][-1:]) for arrow in structure.arrows if arrow.infection]
    new = [(name, total) for name, total in new if name in counted] or new
    # Printed equations may give new infections that no set of flows adds up to.
    new = new if np.isclose(sum(total[0] for _, total in new), totals["infections"][-1]) else []
    starts = [(name, values[:1]) for name, values in people if values[0]]
    for stratum, groups in strata.groups.items():
        sizes, cases = (_summed(parts, (stratum,), strata) for parts in (starts, new))
        course = _summed(infected or people, (stratum,), strata, whole=False)
        if course is None:
            continue
        what, table = "infected" if infected else "people", dict[str, Any]({stratum: groups})
        shown, unit = course, what.capitalize()
        if sizes is not None:
            table["People at start"] = sizes[:, 0]
        if cases is not None:
            table["New infections"] = cases[:, 0]
        if infected and sizes is not None and np.all(sizes > 0):
            shown, unit = 100 * course / sizes, "Infected per 100 people"
            if cases is not None and cases.any():
                rates = table["Per 100 people"] = 100 * cases[:, 0] / sizes[:, 0]
                findings += _spread(stratum, groups, rates, context.digits)
        table.update({f"Most {what}": course.max(axis=1), "At time": time[course.argmax(axis=1)]})
        dates = {"At time": context.moments(table["At time"])}
        headings = {"At time": "On"} if context.origin else {}
        caption = f"{unit}{' at the start' * (shown is not course)}, by {stratum}."
        blocks += [
            Chart(f"by-{stratum}", partial(figures.over_time, time, shown, groups, unit, context), caption),
            Table(f"by-{stratum}", table, f"By {stratum}", terminal=True, shown=dates, headings=headings),
        ]
    pair = tuple(strata.groups)[:2]
    sizes, cases = (_summed(parts, pair, strata) for parts in (starts, new))
    if len(pair) == 2 and sizes is not None and cases is not None and np.all(sizes > 0):
        unit, (first, second) = "New infections per 100 people", pair
        rows, columns = strata.labels(first), strata.labels(second)
        draw = partial(figures.matrix, (100 * cases / sizes)[..., 0], rows, columns, (first, second), unit)
        blocks.append(Chart("attack-rates", draw, f"{unit} at the start, by {first} and {second}."))
    return findings, [Heading("By group"), *blocks] if blocks else []


def inputs(context: Context) -> Iterator[Block]:
    """Each contact matrix as it was used, and how each table was read."""
    if context.contacts or context.notes:
        yield Heading("Contacts and other tables" if context.contacts else "Tables")
    for one in context.contacts:
        titles = f"{one.stratum} of the person", f"{one.stratum} of the contact"
        draw = partial(figures.matrix, one.matrix, one.groups, one.groups, titles, context.label(one.name))
        caption = f"The matrix as used: {context.mark(one.name)}. A row is the person who makes the contacts."
        yield Chart(f"contacts-{one.name}", draw, caption)
        columns = {one.stratum: one.groups, **dict(zip(one.groups, one.matrix.T, strict=True))}
        yield Table(f"contacts-{one.name}", columns, page=False)
    yield from (Text(f"{name}: {note}", terminal=True) for name, note in context.notes.items())


def _summed(
    parts: Sequence[tuple[str, np.ndarray]], by: By, strata: Strata, *, whole: bool = True
) -> np.ndarray | None:
    """Series of entries, added up by these strata. With `whole`, None unless every entry has them."""
    places = {stratum: {label: k for k, label in enumerate(strata.labels(stratum))} for stratum in by}
    total = None
    for entry, values in parts:
        name, labels = strata.split(entry)
        own = dict(zip(strata.of(name), labels, strict=True))
        if own.keys() >= set(by):
            total = np.zeros((*strata.shape(by), len(values))) if total is None else total
            total[tuple(places[stratum][own[stratum]] for stratum in by)] += values
        elif whole:
            return None
    return total


def _spread(stratum: str, groups: Sequence[str], rates: np.ndarray, digits: int) -> list[str]:
    low, high = number(rates.min(), digits), number(rates.max(), digits)
    if low == high:
        return []
    return [
        f"By {stratum}, new infections per 100 people range from {low} ({groups[int(rates.argmin())]}) "
        f"to {high} ({groups[int(rates.argmax())]})."
    ]
