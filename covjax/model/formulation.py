"""The one description of a model, to which study files and Python classes both lower."""

import dataclasses
import functools
import graphlib
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from covjax.core.errors import InputError, located, unknown, unknown_whole
from covjax.core.literals import Constant
from covjax.model.evaluator import Values, deciding_names, values_over
from covjax.model.events import Event
from covjax.model.expression import Expression
from covjax.model.stoichiometry import Formulas, Route, balance, counted_infections
from covjax.model.strata import NO_STRATA, Strata
from covjax.model.structure import Structure
from covjax.model.syntax import vanishes


@dataclass(frozen=True, eq=False, kw_only=True)
class Formulation:
    """All of a model but its values. Names here are whole arrays; `structure` names their entries.

    A Python class computes its own definitions and rates, so its `formulas` hold only what follows them.
    """

    compartments: tuple[str, ...]
    infected: tuple[str, ...] = ()
    not_people: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    controls: tuple[str, ...] = ()  # those not named like a parameter
    definitions: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()  # definitions and parameters that a simulation shows over time
    strata: Strata = NO_STRATA
    routes: tuple[Route, ...]
    formulas: Mapping[str, Expression]  # definitions, flows and `infections`, each after those it uses
    derivatives: Mapping[str, Expression]
    new_infections: Mapping[str, Expression]  # only where there are any
    transitions: Mapping[str, Expression]  # there, the derivative less the new infections
    start_formulas: Mapping[str, Expression] = field(default_factory=dict)  # those that use other names
    disease_free: Mapping[str, Expression] = field(default_factory=dict)
    events: Mapping[str, Event] = field(default_factory=dict)
    # The flows that make up each reaction, and how many each moves when it happens once.
    reactions: Mapping[str, Mapping[str, Constant]] = field(default_factory=dict)
    # The compartments or flows that each of these definitions adds up, where a stay is split into stages.
    stages: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in (*self.infected, *self.not_people):
            if name not in self.compartments:
                raise unknown("compartment", name, self.compartments)
        for name, event in self.events.items():
            with located(f"events.{name}"):
                self._check_event(name, event)

    def _check_event(self, name: str, event: Event) -> None:
        if event.amount is not None:
            Route(name, event.source, event.target).check(self.compartments, self.strata)
        for changed in event.set:
            if changed in (*self.controls, *self.formulas, *self.definitions):
                raise InputError(
                    f"{changed} cannot be set. Set a compartment, or a parameter that rates use."
                )
            if changed not in (*self.compartments, *self.parameters):
                raise unknown_whole(
                    "compartment or parameter", changed, (*self.compartments, *self.parameters)
                )

    @functools.cached_property
    def structure(self) -> Structure:
        return Structure(
            self.entries(self.compartments),
            self.entries(self.infected),
            self.entries(self.not_people),
            tuple(arrow for route in self.routes for arrow in route.arrows(self.strata)),
            self.definitions,
            self.strata,
            tuple(self.events),
            tuple(self.stages.items()),
            () if self.strata else tuple(route.name for route in self.routes if self._is_predation(route)),
        )

    def _is_predation(self, route: Route) -> bool:
        if route.source not in self.infected or route.target is None or route.target in self.infected:
            return False
        zeros = {route.target}
        for name in self.needed_by([route.name]):
            zeros.update([name] * vanishes(self.formulas[name].tree, zeros))
        return route.name in zeros

    def pooled(self) -> "Formulation":
        """The equations as if each stratum had one group, which shows how compartments connect."""
        if not self.strata:
            return self
        tables = (
            "formulas",
            "derivatives",
            "new_infections",
            "transitions",
            "start_formulas",
            "disease_free",
        )
        changes: dict[str, Any] = {
            table: {name: formula.pooled() for name, formula in getattr(self, table).items()}
            for table in tables
        }
        routes = tuple(route.pooled() for route in self.routes)
        return dataclasses.replace(self, strata=NO_STRATA, routes=routes, events={}, **changes)

    def entries(self, names: Iterable[str]) -> tuple[str, ...]:
        return tuple(entry for name in names for entry in self.strata.entries(name))

    @property
    def flows(self) -> tuple[str, ...]:
        return tuple(route.name for route in self.routes)

    @functools.cached_property
    def counted(self) -> frozenset[str]:
        """The groups of compartments whose new infections make up `infections`."""
        return frozenset(self.entries(counted_infections(self.new_infections, self.not_people)))

    @functools.cached_property
    def transfers(self) -> dict[str, Formulas]:
        """For each event that moves an amount, the change in every compartment."""
        moving = (Route(name, e.source, e.target) for name, e in self.events.items() if e.amount is not None)
        return {route.name: balance(self.compartments, [route], self.strata).derivatives for route in moving}

    @functools.cached_property
    def settings(self) -> tuple[str, ...]:
        """The parameters that events set."""
        return tuple(name for name in self.parameters if any(name in e.set for e in self.events.values()))

    @functools.cached_property
    def fingerprint(self) -> str:
        parts = [getattr(self, part.name) for part in dataclasses.fields(self)]
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    @functools.cached_property
    def start_order(self) -> list[str]:
        return evaluation_order({**self.formulas, **self.start_formulas})

    @functools.cached_property
    def deciding(self) -> frozenset[str]:
        """The names whose last bit may decide one of the model's jumps, and all that they use."""
        formulas = {**self.formulas, **self.start_formulas}
        used = [*formulas.values(), *self.derivatives.values(), *self.disease_free.values()]
        used += jax.tree.leaves([vars(event) for event in self.events.values()])
        found = {name for one in used if isinstance(one, Expression) for name in deciding_names(one.tree)}
        pending = list(found)
        while pending:
            if formula := formulas.get(pending.pop()):
                pending += set(formula.names) - found
                found.update(formula.names)
        return frozenset(found)

    def values_at_start(self, given: Mapping[str, Any], library: Any = jnp) -> Values:
        """Every named value at time 0, from the parameters and the start values that are numbers."""
        values = values_over(self.strata, given, {"t": np.float64(0)})
        for name in filter(given.__contains__, self.compartments):
            values[name] = self.with_groups_set(name, given[name], given, library)
        formulas = {**self.formulas, **self.start_formulas}
        for name in self.start_order:
            if name not in given:
                with located(name):
                    value = formulas[name].shaped_like(name, values, library, name in self.deciding)
                values[name] = self.with_groups_set(name, value, given, library)
        return values

    def with_groups_set(self, name: str, array: Any, given: Mapping[str, Any], library: Any = jnp) -> Any:
        """Start values in which the groups that a key such as `I[60+]` picks add up to its value."""
        keys = [key for key in given if key.startswith(f"{name}[")] if self.strata.of(name) else []
        masks = {key: self.strata.mask(*self.strata.split(key)) for key in keys}
        for key in sorted(masks, key=lambda key: -masks[key].sum()):
            total = library.sum(array * masks[key])
            shares = library.where(
                total > 0, array / library.where(total > 0, total, 1), 1 / masks[key].sum()
            )
            array = library.where(masks[key], given[key] * shares, array)
        return array

    def values_at(
        self, given: Mapping[str, Any], library: Any = jnp, only: Sequence[str] | None = None
    ) -> Values:
        """Every named value, from the parameters, the compartments and `t`; or those that `only` need."""
        # An event moves no one between its instants.
        idle = {name: np.zeros(self.strata.shape(self.strata.of(name)))[()] for name in self.transfers}
        values = values_over(self.strata, idle, given)
        for name in self.formulas if only is None else self.needed_by(only):
            values[name] = self.formulas[name].shaped_like(name, values, library, name in self.deciding)
        return values

    def exact_for(self, expression: Expression, values: Values) -> Values:
        """`values`, exact also where they decide a jump in an expression that is not the model's own."""
        values = values_over(self.strata, values)
        for name in self.needed_by(deciding_names(expression.tree)):
            if name not in self.deciding:
                values[name] = self.formulas[name].shaped_like(name, values, decides=True)
        return values

    def needed_by(self, names: Iterable[str]) -> list[str]:
        """The formulas among these names, and those that they use, in the order of evaluation."""
        needed = set(names)
        for name in reversed(list(self.formulas)):
            needed.update(self.formulas[name].names if name in needed else ())
        return [name for name in self.formulas if name in needed]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formulation) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)


def evaluation_order(formulas: Mapping[str, Expression]) -> list[str]:
    """The names, each after those that it uses."""
    needs = {name: [used for used in formula.names if used in formulas] for name, formula in formulas.items()}
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(reversed(error.args[1][-12:]))
        raise InputError(f"circular definition: {circle}. Give one of these a value of its own.") from None
