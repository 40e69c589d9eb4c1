"""Which groups drive transmission, and the indices of parameters that differ by group."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from covjax.analysis.system import System
from covjax.analysis.threshold.routes import leading_vectors
from covjax.model.formulation import Formulation
from covjax.model.strata import Strata


@dataclass(frozen=True)
class Group:
    """The part that some new cases play, once the generations of early cases have settled.

    `infections` is their share of all new cases. `elasticity` is their share of transmission: were they 1%
    less susceptible, R0 would fall by that many percent. Each adds up to 1 over the groups.
    `secondary_cases` is the number that one of them infects, in any group.
    """

    infections: float
    elasticity: float
    secondary_cases: float


@dataclass(frozen=True)
class Groups:
    """`entries` has each place where new infections enter, such as `E[Afar,0-4]`.

    `by_stratum["age"]["0-4"]` takes those of one label together.
    """

    entries: dict[str, Group]
    by_stratum: dict[str, dict[str, Group]]


def split_by_group(
    names: Formulation, *, value: np.ndarray, cases: np.ndarray, secondary: np.ndarray, entered: np.ndarray
) -> Groups | None:
    """`value` and `cases` are the left and right Perron vectors of the next-generation matrix."""
    if not value @ cases > 0:
        return None
    strata = names.strata
    columns = np.stack([cases / cases.sum(), value * cases / (value @ cases), secondary], axis=1)
    rows = itertools.compress(zip(names.structure.infected, columns.tolist(), strict=True), entered)
    places = (
        dict(zip(strata.of(name), cell, strict=True))
        for name in names.infected
        for cell in itertools.product(*map(strata.labels, strata.of(name)))
    )
    members: dict[str, dict[str, list[int]]] = {stratum: {} for stratum in strata.groups}
    for slot, place in itertools.compress(enumerate(places), entered):
        for stratum, label in place.items():
            members[stratum].setdefault(label, []).append(slot)

    def together(slots: list[int]) -> Group:
        infections, elasticity, caused = columns[slots].T
        mean = np.average(caused, weights=infections if infections.any() else None)
        return Group(float(infections.sum()), float(elasticity.sum()), float(mean))

    return Groups(
        {name: Group(*row) for name, row in rows},
        # All new cases enter the first stage of a stay, which tells nothing.
        {
            stratum: {label: together(slots) for label, slots in labels.items()}
            for stratum, labels in members.items()
            if len(labels) > 1
        },
    )


def groups_of(names: Formulation, system: System) -> Groups | None:
    """From the dense matrices."""
    matrix = system.free.F @ np.linalg.inv(system.free.V)
    value, cases = leading_vectors(matrix)
    entered = system.free.F.any(axis=1)
    return split_by_group(names, value=value, cases=cases, secondary=matrix.sum(axis=0), entered=entered)


def by_entry(strata: Strata, arrays: Mapping[str, Any]) -> dict[str, float]:
    """Indices named like `C[0-4,5-9]` after their sum, `C`; or with no strata like `weights[0, 1]`."""
    found = {}
    for name, given in arrays.items():
        array = np.asarray(given) + 0.0
        if strata.of(name) or not array.ndim:
            found[name] = float(array.sum())
            found.update(zip(strata.entries(name), array.ravel().tolist(), strict=True))
        else:
            found.update({f"{name}{list(place)}": float(x) for place, x in np.ndenumerate(array)})
    return found
