"""Reading `[strata]`, and the values that differ by group."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from covjax.core import limits
from covjax.core.errors import InputError, located, unknown
from covjax.data.strata.labels import fold_label, overlapping
from covjax.data.wording import TOTALS, listed, quoted
from covjax.model.strata import By, Strata
from covjax.study.schema import StudyFile, as_formula, constant


def read_strata(file: StudyFile) -> Strata:
    """The groups, and the strata of the compartments, parameters and controls."""
    for name, groups in file.strata.items():
        if not groups or not all(groups) or len(set(groups)) < len(groups):
            raise InputError(f'strata.{name}: list each of its groups once, as in ["0-19", "20+"].')
    by: dict[str, By] = {}
    strata = Strata({name: tuple(groups) for name, groups in file.strata.items()}, by)
    for key in ("compartments", "parameters", "controls"):
        for name, table in getattr(file, key).items():
            with located(f"{key}.{name}.by"):
                if key == "compartments" and len(set(table.by)) < len(table.by):
                    raise InputError("a stratum is listed twice. Only a matrix has one twice.")
                if table.by and by.setdefault(name, strata.declared(table.by)) != strata.declared(table.by):
                    raise InputError(f"the parameter {name} has other strata. Give both the same.")
                if np.prod(strata.shape(strata.of(name)), dtype=float) > limits.ENTRIES:
                    raise InputError(f"this makes over {limits.ENTRIES:,} entries. Use fewer groups.")
    states = sum(int(np.prod(strata.shape(strata.of(name)))) for name in file.compartments)
    if states > limits.STATES:
        raise InputError(
            f"compartments: with their groups there are {states:,}. The limit is {limits.STATES:,}."
        )
    return strata


def counted_twice(strata: Strata, people: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Groups that seem to hold others, as when a table's totals came with its labels.

    `people` has the size of each group of those strata that were read from a file.
    """
    for name, groups in strata.groups.items():
        totals = [group for group in groups if fold_label(group) in TOTALS and groups[1:]]
        if len(sizes := people.get(name, np.zeros(0))) > 3:
            totals = totals or np.array(groups)[np.abs(2 * sizes - np.sum(sizes)) < 0.005 * sizes].tolist()
        if found := totals or overlapping(groups):
            yield (
                f"The stratum {name} has {listed(list(map(quoted, found)))}, so some people seem to be "
                "in two groups. If so, list groups that do not overlap."
            )


def by_group(values: Any, by: By, strata: Strata) -> np.ndarray:
    """An array from lists nested in the order of `by`. One number stands for every group."""
    if isinstance(values, np.ndarray):
        return values
    if isinstance(values, dict) and by:
        return _by_label(values, by, strata)
    if not isinstance(values, list):
        try:
            return np.full(strata.shape(by), constant(as_formula(values)))
        except ValueError as error:
            raise InputError(f"{str(error).rstrip('.')}.") from None
    if not by:
        raise InputError("there are more lists than strata. Name a stratum in `by` for each level of lists.")
    if len(values) != (count := len(strata.labels(by[0]))):
        raise InputError(f"a list has {len(values)} entries, but {by[0].rstrip(chr(39))} has {count} groups.")
    if by[1:] and not all(isinstance(row, list | dict) for row in values):
        raise InputError(f"expected a list for each group of {by[0]}, nested in the order of `by`.")
    return np.stack([by_group(row, by[1:], strata) for row in values])


def _by_label(values: dict[str, Any], by: By, strata: Strata) -> np.ndarray:
    groups = strata.labels(by[0])
    for label in values:
        if label not in groups:
            raise unknown("group", str(label), groups)
    if missing := [group for group in groups if group not in values]:
        raise InputError(f"the group {missing[0]!r} is missing. Give it a value.")
    return np.stack([by_group(values[group], by[1:], strata) for group in groups])
