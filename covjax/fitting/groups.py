"""Observations and estimates by group, written out with a name for each: `cases[Afar]`."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from covjax.core.errors import InputError, located, unknown
from covjax.model.evaluator import Values, strata_of
from covjax.model.expression import Expression
from covjax.model.strata import By, Strata, describe


@dataclass(frozen=True)
class InGroup:
    """An expression in one group, added up over its other strata. `place` is in the flattened array."""

    expression: Expression
    by: By
    place: int

    def everywhere(self, values: Values) -> Any:
        grouped = self.expression.by_group(values)
        kept = grouped.without([stratum for stratum in grouped.by if stratum not in self.by], jnp)
        return jnp.ravel(kept.spread(self.by, strata_of(values), jnp))

    def __call__(self, values: Values) -> Any:
        return self.everywhere(values)[self.place]

    def __str__(self) -> str:
        return str(self.expression)


def observed_groups(
    quantity: Any, by: Any, only: Any, strata: Strata
) -> list[tuple[InGroup, tuple[tuple[str, str], ...]]]:
    """Each group's quantity, and the label that its rows have in each of the table's columns."""
    with located("by"):
        columns = by if isinstance(by, Mapping) else {name: name for name in _names(by)}
        if not columns or not all(isinstance(heading, str) for heading in columns.values()):
            raise InputError('name the column that holds each stratum, as in { region = "Region" }.')
        if len(set(columns.values())) < len(columns):
            raise InputError("two strata have the same column. Give each its own.")
        wanted = strata.declared(list(columns))
        if not isinstance(quantity, Expression):
            raise InputError('this needs an expression in quotes, such as { new = "infection" }.')
        if missing := [stratum for stratum in wanted if stratum not in quantity.strata(strata)]:
            raise InputError(
                f"{quantity.text[:80]!r} does not differ by {describe(missing)}. Name a flow or a "
                "compartment that does, and sum only over its other strata."
            )
    with located("groups"):
        chosen = set(_names(only))
        known = [label for stratum in wanted for label in strata.labels(stratum)]
        if strange := chosen.difference(known):
            raise unknown("group", min(strange), known)
    kept = [chosen.intersection(strata.labels(stratum)) or set(strata.labels(stratum)) for stratum in wanted]
    return [
        (InGroup(quantity, wanted, place), tuple(zip(columns.values(), cell, strict=True)))
        for place, cell in enumerate(itertools.product(*map(strata.labels, wanted)))
        if all(label in labels for label, labels in zip(cell, kept, strict=True))
    ]


def estimated_groups(name: str, by: Any, usual: Collection[str] | None, strata: Strata) -> list[str]:
    """A name for each group of the strata in `by`; by default those in `usual`, or with None all."""
    whole, labels = strata.split(name)
    own = strata.of(whole)
    picked = strata.locate(own, labels) if labels else {}
    free = [stratum for stratum in own if stratum not in picked]
    with located("by"):
        each = [s for s in free if usual is None or s in usual] if by is None else strata.declared(_names(by))
        if extra := [stratum for stratum in each if stratum not in free]:
            raise InputError(
                f"{name} does not differ by {describe(extra)}. Give it that stratum, or none here."
            )
    options = [
        [strata.labels(stratum)[picked[stratum]]] if stratum in picked else strata.labels(stratum)
        for stratum in own
        if stratum in picked or stratum in each
    ]
    return [f"{whole}[{','.join(cell)}]" for cell in itertools.product(*options)] if options else [whole]


def _names(given: Any) -> Sequence[str]:
    names = [given] if isinstance(given, str) else given or []
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"expected a name in quotes or a list of them, but found {str(given)[:60]!r}.")
    return names
