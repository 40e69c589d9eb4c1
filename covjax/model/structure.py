"""The names in a model and how they connect, without any values."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from covjax.core.errors import InputError, unknown
from covjax.model.strata import NO_STRATA, Strata


class Arrow(NamedTuple):
    """Where a flow goes. A missing end is outside the model."""

    name: str
    source: str | None
    target: str | None
    infection: bool


@dataclass(frozen=True)
class Structure:
    """The state is one flat array, with a slot for each compartment in this order.

    With strata, each group of a compartment or flow is listed, as `S[Afar,0-19]`.
    """

    only_names: ClassVar[bool] = True  # so `core.literals` need not look through thousands of groups

    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    not_people: tuple[str, ...]
    arrows: tuple[Arrow, ...]
    definitions: tuple[str, ...]
    strata: Strata = NO_STRATA
    events: tuple[str, ...] = ()
    stages: tuple[tuple[str, tuple[str, ...]], ...] = ()  # names that are split, each with its parts
    predation: tuple[
        str, ...
    ] = ()  # flows out of infection that need their target occupied, so are no recovery

    def __post_init__(self) -> None:
        ends = [end for arrow in self.arrows for end in (arrow.source, arrow.target) if end is not None]
        infected = set(self.infected)
        for name in (*self.infected, *self.not_people, *ends):
            if name not in self.slots:
                raise unknown("compartment", name, self.compartments)
        for arrow in self.arrows:
            if arrow.infection and infected and arrow.target not in infected:
                raise InputError(
                    f"the flow {arrow.name!r} is marked as infection but leads to {arrow.target}, which is "
                    "not listed in `infected`. List it there, or remove the mark."
                )

    @functools.cached_property
    def slots(self) -> dict[str, int]:
        return {name: slot for slot, name in enumerate(self.compartments)}

    @property
    def is_people(self) -> Any:
        """A flag for each compartment."""
        return ~np.isin(self.compartments, self.not_people)

    @property
    def flows(self) -> tuple[str, ...]:
        return tuple(arrow.name for arrow in self.arrows)

    @property
    def infected_slots(self) -> list[int]:
        return [self.slots[name] for name in self.infected]

    @property
    def uninfected_slots(self) -> list[int]:
        return sorted(set(self.slots.values()).difference(self.infected_slots))

    def require_infection(self) -> None:
        """Refuse a model that does not say what infection is."""
        if not self.infected:
            raise InputError(
                "R0 needs to know the infected compartments, and none were found: the model does not seem "
                "to be about infection. If it is, list them in `infected`. In a study file it is enough to "
                "mark each flow of new infections with `infection = true` (with [equations], give "
                "[new_infections])."
            )


def reachable(starts: list[str], links: Mapping[str, list[str]]) -> list[str]:
    """All that the links lead to from `starts`, these included, nearest first."""
    found = list(dict.fromkeys(starts))
    seen = set(found)
    for name in found:
        for neighbour in links.get(name, []):
            if neighbour not in seen:
                seen.add(neighbour)
                found.append(neighbour)
    return found
