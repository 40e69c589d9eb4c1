"""From a table's own groups to a study's."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from covjax.core.errors import InputError, located
from covjax.data.strata.labels import Match, match
from covjax.data.strata.layouts import GroupAxis, Labelled
from covjax.data.wording import listed, quoted

Regroup = Literal["sum", "mean"]
# The people in these groups of a stratum: the array, and the stratum of each axis.
Population = Callable[[str, tuple[str, ...]], tuple[np.ndarray, Sequence[str]]]


def with_labels(table: Labelled, axes: Sequence[GroupAxis], own: Sequence[str], notes: list[str]) -> Labelled:
    """Where the table has no labels, its groups are `own`, or else the study's, in their order."""
    labels = [given or tuple(own) or axis.groups for given, axis in zip(table.labels, axes, strict=True)]
    if table.values.shape != (wanted := tuple(map(len, labels))):
        found, needed = (" by ".join(map(str, shape)) for shape in (table.values.shape, wanted))
        raise InputError(
            f"it has {found} numbers, but the groups need {needed}. Correct its shape, label it, or list "
            'its own groups, as in groups = ["0-4", "5-9", "10+"].'
        )
    for bare in dict.fromkeys(new for old, new in zip(table.labels, labels, strict=True) if old is None):
        notes.append(f"Taken to be in the order {listed(bare, most=3)}.")
    return table._replace(labels=tuple(labels))


def regroup(
    table: Labelled,
    axes: Sequence[GroupAxis],
    notes: list[str],
    *,
    how: Regroup | None = None,
    population: Population | None = None,
    absent: str | None = None,
) -> np.ndarray:
    """The array over `axes`. A contact matrix's columns add up, and its rows are averaged over people."""
    strata = [axis.stratum for axis in axes]
    values, matches = table.values, list[Match]()
    for place, (axis, labels) in enumerate(zip(axes, table.labels, strict=True)):
        is_matrix = strata.count(axis.stratum) == 2
        side = "columns" if axis.stratum in strata[:place] else "rows"
        with located(f"in its {side}" if is_matrix else f"for {axis.stratum}"):
            matches.append(match(labels or (), axis.groups, partial=absent == "zero"))
    used = [one.members.any(axis=0) for one in matches]
    values = values[np.ix_(*used)]
    kept = [tuple(np.array(labels)[mask].tolist()) for labels, mask in zip(table.labels, used, strict=True)]
    if np.isnan(values).any() and absent != "zero":
        entry = (quoted(x[k]) for x, k in zip(kept, np.argwhere(np.isnan(values))[0], strict=True))
        raise InputError(f'no row gives {", ".join(entry)}. Add it, or if it is 0, add absent = "zero".')
    values = np.nan_to_num(values)
    # Ages are merged last, so that each group of another stratum can be weighed by its own people.
    order = sorted(range(len(axes)), key=lambda place: matches[place].merges)
    for done, place in enumerate(order):
        axis, found, labels = axes[place], matches[place], kept[place]
        notes += found.notes
        weights, people = found.members[:, used[place]].astype(float), None
        if found.merges or found.splits:
            is_matrix = strata.count(axis.stratum) == 2
            rule = ("sum" if axis.stratum in strata[:place] else "mean") if is_matrix else how
            _check_rule(found, labels, axis, "sum" if is_matrix and found.splits else rule)
            if rule == "mean" and found.merges:
                assert population is not None
                ready = {strata[k] for k in order[:done]} - {axis.stratum}
                others = [x if x in ready else None for k, x in enumerate(strata) if k != place]
                people = _people(weights, labels, axis, population, others)
            verb = {"sum": "added up", "mean": "averaged by population" if found.merges else "repeated"}
            what = ("rows" if rule == "mean" else "columns") if is_matrix else "ages"
            notes.append(f"Its {len(labels)} {what} were {verb[str(rule)]} into {len(axis.groups)} groups.")
        values = np.moveaxis(values, place, 0)
        merged = np.tensordot(weights, values, 1) if people is None else _mean(weights, values, people)
        values = np.moveaxis(merged, 0, place)
    return values


def _check_rule(found: Match, labels: Sequence[str], axis: GroupAxis, rule: str | None) -> None:
    if rule is None:
        raise InputError(
            f"its {len(labels)} ages are not the {len(axis.groups)} groups of {axis.stratum}. Add "
            'regroup = "sum" if these are counts, or regroup = "mean" if they are rates.'
        )
    if rule == "sum" and found.splits:
        label = int(found.members[axis.groups.index(found.wider[0])].argmax()) if found.wider else None
        column = found.members[:, found.members.sum(axis=0).argmax() if label is None else label]
        inside = [quoted(group) for group, is_in in zip(axis.groups, column, strict=True) if is_in]
        raise InputError(
            f"it has one group for {listed(inside)}{' and other ages' * (len(inside) == 1)}, which cannot be "
            "split. Merge them, or use finer data."
        )


def _people(
    members: np.ndarray,
    labels: Sequence[str],
    axis: GroupAxis,
    population: Population,
    others: Sequence[str | None],
) -> np.ndarray:
    """By label, and then by the `others`. An axis has length 1 where the population lacks its stratum."""
    needed = members[members.sum(axis=1) > 1].any(axis=0)
    counts, by = population(axis.stratum, tuple(np.array(labels)[needed].tolist()))
    places = [by.index(axis.stratum), *(by.index(x) for x in dict.fromkeys(others) if x in by)]
    counts = np.einsum(counts, list(range(counts.ndim)), places)
    lacking = [k + 1 for k, x in enumerate(others) if x not in by or x in others[:k]]
    counts = np.expand_dims(counts, lacking)
    people = np.ones((len(labels), *counts.shape[1:]))
    people[needed] = counts
    totals = members @ people.reshape(len(labels), -1).sum(axis=1)
    if np.any(people < 0) or np.any((totals <= 0) & members.any(axis=1)):
        raise InputError("the population must be positive in each group, to average over it. Correct it.")
    return people


def _mean(members: np.ndarray, values: np.ndarray, people: np.ndarray) -> np.ndarray:
    """Where a group has no one, the people of all the other strata stand in."""

    def weighed(people: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
        totals = np.tensordot(members, people, 1)
        means = np.tensordot(members, people * values, 1) / np.where(totals > 0, totals, 1)
        return np.where(totals > 0, means, otherwise)

    return weighed(people, weighed(people.sum(axis=tuple(range(1, people.ndim)), keepdims=True), 0.0))
