"""A model as a Markov chain, evaluated for many runs side by side."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.model import dynamics, vectorised
from covjax.model.base import Model
from covjax.model.evaluator import Values
from covjax.model.expression import Expression
from covjax.model.formulation import Formulation
from covjax.model.jaxprs import flatten
from covjax.model.reactions import counted, reactions_of
from covjax.simulation.equations import Equations, equations_of, with_settings
from covjax.stochastic.policies import Policy
from covjax.stochastic.rows import Rows, each, least_by_column, plus, take, total
from covjax.sweeps.lockstep import Wanted


class Subject(NamedTuple):
    """A model under a policy, and what is recorded of each run."""

    model: Model
    policy: Policy
    wanted: Wanted  # its totals are those that are integrated over time
    counted: tuple[Expression, ...]  # totals that add up jumps
    weights: Any  # what each reaction adds to each of those
    limits: tuple[Expression, ...]

    def equations(self, **options: Any) -> Equations:
        totals = (*self.wanted.totals, *self.counted)
        return equations_of(
            self.model, lambda now: [one(now) for one in totals], feedback=self.policy.applied, **options
        )


def is_small(names: Formulation) -> bool:
    """Whether its `Rows` are tuples."""
    return not names.strata and max(reactions_of(names).changes.shape) <= vectorised.SMALL


class Chain:
    """`x` has the compartments, then the parameters that events set. Use this inside a kernel."""

    def __init__(self, subject: Subject) -> None:
        self.subject, self.names = subject, dynamics.formulation(subject.model)
        self.reactions, structure = counted(self.names), self.names.structure
        self.compartments, self.is_small = len(structure.compartments), is_small(self.names)
        self.size = self.compartments + len(self.names.entries(self.names.settings))
        self.is_people = np.pad(structure.is_people, (0, self.size - self.compartments))
        self.infected_rows = np.array(
            [row for row in structure.infected_slots if self.is_people[row]], dtype=int
        )
        self.changes = changes = self.reactions.changes
        self.drifts = bool(np.any(~self.reactions.jumps[changes.columns]))
        losses = changes.where((reactions_of(self.names).changes.values < 0) & self.is_people[changes.rows])
        self.losses = losses._replace(values=-losses.values)

    @functools.cached_property
    def is_steady(self) -> bool:
        """Whether nothing changes between jumps."""

        def everything(t: Array, x: Array) -> Any:
            return self.rates(t, self.rows(x)), self.readings(t, self.rows(x))

        program = flatten(everything, jnp.zeros(1), jnp.zeros((self.size, 1)))
        uses_time = 0 in program.outputs or any(0 in operation.inputs for operation in program.operations)
        return not (uses_time or self.drifts or self.names.events)

    def rows(self, array: Any) -> Rows:
        """From an array by row and run, or by row alone."""
        return tuple(array) if self.is_small else array.reshape(len(array), -1 if array.size else 1)

    def by_kind(self, jumping: Rows, drifting: Rows | None = None) -> Rows:
        """The first for reactions that are jumps, and the second, or zero, for the others."""
        if self.reactions.jumps.all():
            return jumping
        others = each(jnp.zeros_like, jumping) if drifting is None else drifting
        return each(jnp.where, self.rows(self.reactions.jumps), jumping, others)

    def rates(self, t: Array, x: Rows) -> tuple[Rows, tuple[Array, ...]]:
        """Of each reaction, and of each total that is integrated. Only people who are there can move."""
        totals, reactions = self.subject.wanted.totals, self.reactions
        flows, integrands = self._pick(
            lambda now: ([now[name] for name in self.names.flows], [one(now) for one in totals]), t, x
        )
        rates = flows if self.is_small else jnp.concatenate([flow.reshape(-1, t.size) for flow in flows])
        if self.names.reactions:
            counts = self.rows(reactions.counts[reactions.leaders])
            rates = each(jnp.divide, take(rates, reactions.leaders), counts)
        return each(lambda rate, room: jnp.where(room < 1, 0.0, rate), rates, self.room(x)), integrands

    def readings(self, t: Array, x: Rows) -> tuple[tuple[Array, ...], ...]:
        """The quantities whose peaks are wanted, and 1 for each limit that holds in every group."""
        peaks, limits = self.subject.wanted.peaks, self.subject.limits

        def holds(limit: Expression, now: Values) -> Array:
            return jnp.min(limit.by_group(self.names.exact_for(limit, now)).array)

        return self._pick(
            lambda now: ([one(now) for one in peaks], [holds(one, now) for one in limits]), t, x
        )

    def finals(self, t: Array, x: Rows) -> tuple[Array, ...]:
        return self._pick(lambda now: ([one(now) for one in self.subject.wanted.finals],), t, x)[0]

    def infected(self, x: Rows) -> Array:
        return total(take(x, self.infected_rows))

    def moved(self, x: Rows, counts: Rows) -> Rows:
        return plus(x, self.changes, counts)

    def lost(self, x: Rows, counts: Rows) -> Rows:
        """The people whom these reactions take from each row of `x`."""
        return plus(each(jnp.zeros_like, x), self.losses, counts)

    def room(self, x: Rows) -> Rows:
        """How many times each reaction could happen before a compartment runs out."""
        needs = self.rows(self.losses.values)
        return least_by_column(self.losses, each(jnp.divide, take(x, self.losses.rows), needs))

    def _pick(
        self, choose: Callable[[Values], Sequence[Sequence[Any]]], t: Array, x: Rows
    ) -> tuple[Any, ...]:
        def one(t: Array, x: Any) -> tuple[Any, ...]:
            model, state = with_settings(self.subject.model, x)
            now = dynamics.quantities(self.subject.policy.applied(model, t, state), t, state)
            return tuple(tuple(jnp.asarray(part, dtype=float) for part in group) for group in choose(now))

        return jax.vmap(one, in_axes=-1, out_axes=-1)(t, x if self.names.strata else list(x))
