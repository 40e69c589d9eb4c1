"""Controls and constraints with strata. The solvers see each group's as one of its own, `doses[0-19]`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from covjax.core.errors import unknown
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.expression import Expression
from covjax.model.strata import Strata
from covjax.model.syntax import Across, Name

T = TypeVar("T")


def whole(name: str) -> str:
    return name.partition("[")[0]


def wholes(names: Iterable[str]) -> list[str]:
    """Each control once, without its groups."""
    return list(dict.fromkeys(map(whole, names)))


def by_group(model: Model, controls: Mapping[str, T]) -> dict[str, T]:
    """With an entry for each group that a name stands for. A later one overrides an earlier."""
    strata, inputs, found = dynamics.structure(model).strata, dynamics.inputs(model), dict[str, T]()
    for name, control in controls.items():
        owner, labels = strata.split(name)
        if owner not in inputs:
            raise unknown("parameter", name, inputs)
        picked = strata.mask(owner, labels).ravel()
        found.update(
            {entry: control for entry, used in zip(strata.entries(owner), picked, strict=True) if used}
        )
    return found


def chosen(names: Sequence[str], wanted: Iterable[str]) -> np.ndarray:
    """A flag for each of `names` that is wanted, by itself or as part of its control."""
    picked = set(wanted)
    return np.array([name in picked or whole(name) in picked for name in names], dtype=bool)


def shortened(names: Sequence[str], active: Iterable[Any]) -> tuple[str, ...]:
    """The active names, with a control's own in place of its groups where all are."""
    flags = dict(zip(names, active, strict=True))
    partly = wholes(name for name in names if not flags[name])
    return tuple(
        dict.fromkeys(name if whole(name) in partly else whole(name) for name in names if flags[name])
    )


def values_of(model: Model, names: Sequence[str], values: Mapping[str, Any]) -> Any:
    """These entries of the named `values`, as one array."""
    strata = dynamics.structure(model).strata
    flat = dynamics.stack(values[name] for name in wholes(names))
    entries = [entry for name in wholes(names) for entry in strata.entries(name)]
    return flat if entries == list(names) else flat[np.array([entries.index(name) for name in names])]


def with_values(model: Model, names: Sequence[str], values: Any) -> Model:
    """The model with these entries of its inputs set from one array."""
    strata, owners = dynamics.structure(model).strata, wholes(names)
    entries = [entry for name in owners for entry in strata.entries(name)]
    if entries != list(names):
        current = dynamics.stack(dynamics.inputs(model)[name] for name in owners)
        slots = np.array([names.index(entry) if entry in names else -1 for entry in entries])
        values = jnp.where(slots >= 0, values[slots], current)
    return model.replace(dynamics.unstack(model, owners, values))


def each_group(strata: Strata, *sides: Expression) -> list[tuple[str, list[Expression]]]:
    """The groups in which a comparison holds, each with its own sides. With no strata, one with no name."""
    of_sides = [side.strata(strata) for side in sides]
    by = tuple(dict.fromkeys(stratum for one in of_sides for stratum in one))
    found = []
    for cell in np.ndindex(strata.shape(by)):
        labels = {stratum: strata.labels(stratum)[k] for stratum, k in zip(by, cell, strict=True)}
        picked = [
            Expression(Across("pick", (side.tree,), tuple(map(labels.__getitem__, own)))) if own else side
            for side, own in zip(sides, of_sides, strict=True)
        ]
        found.append((", ".join(labels.values()), picked))
    return found


def entry_expression(strata: Strata, entry: str) -> Expression:
    name, labels = strata.split(entry)
    return Expression(Across("pick", (Name(name),), labels) if labels else Name(name))


def with_totals(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """With each total, such as `S`, before its groups."""
    found: dict[str, np.ndarray] = {}
    for name, values in columns.items():
        if whole(name) != name:
            found[whole(name)] = found.get(whole(name), 0.0) + values
        found[name] = values
    return found
