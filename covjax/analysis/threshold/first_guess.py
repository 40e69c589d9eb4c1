"""A model's start values as they were before any infection, group by group."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from covjax.analysis.threshold.disease_free_guess import before_infection, homes
from covjax.core.compilation import quick_kernel
from covjax.core.errors import unknown
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.dynamics import State
from covjax.model.file_model import FileModel
from covjax.model.strata import Grouped
from covjax.model.structure import reachable

# Of the people. The first cases are often added to a population, and not taken from it.
FEW = 1e-3


def first_guess(model: Model) -> State:
    """With the values that the model gives for its disease-free state."""
    return dynamics.stack(_before_infection(model)[0].values())


def pooled_homes(model: Model) -> dict[str, str]:
    """The compartments that lack a stratum of the susceptible one that they go back to."""
    names = dynamics.formulation(model)
    places, strata = homes(names.pooled().structure) if names.strata else {}, names.strata
    return {name: home for name, home in places.items() if {*strata.of(home)} - {*strata.of(name)}}


@quick_kernel
def guessed_shares(model: Model) -> dict[str, Array]:
    """For each of the `pooled_homes`: the share of the susceptibles whose group had to be guessed."""
    return _before_infection(model.at(0.0))[1]


def _before_infection(model: Model) -> tuple[dict[str, Array], dict[str, Array]]:
    names, given = dynamics.formulation(model), model.disease_free()
    for name in given:
        if name not in names.compartments:
            raise unknown("compartment", name, names.compartments)
    strata, starts = names.strata, dynamics.start_values(model)
    given = {name: jnp.broadcast_to(x, strata.shape(strata.of(name))) for name, x in given.items()}

    def move(people: Any, source: str, target: str) -> Any:
        """Across strata that only the target has, people are shared as its start values are."""
        by, into = strata.of(source), strata.of(target)
        people = Grouped(people, by).without([x for x in by if x not in into], jnp).aligned(into)
        if not (axes := tuple(axis for axis, x in enumerate(into) if x not in by)):
            return people
        weights = jnp.where(jnp.sum(starts[target], axes, keepdims=True) > 0, starts[target], 1.0)
        return people * weights / jnp.sum(weights, axes, keepdims=True)

    guess = before_infection(names.pooled().structure, starts, given, jnp.clip, move)
    pooled, guessed = pooled_homes(model), dict[str, Array]()
    for home in dict.fromkeys(home for home in pooled.values() if home not in given):
        by, total = strata.of(home), jnp.sum(guess[home])
        shares = {x: jnp.sum(starts[x] - given.get(x, 0)) / total for x in pooled if pooled[x] == home}
        lacking = [x for x in by if any(x not in strata.of(name) for name in shares)]
        is_known = jnp.asarray(False)
        # A population that the people add up to says which groups they came from.
        for people in _populations(model, home):
            ours, theirs = (Grouped(x, by).without(lacking, jnp).array for x in (guess[home], people))
            fits = jnp.allclose(ours, theirs, rtol=FEW, atol=0) & jnp.all(people >= starts[home])
            fits &= sum(shares.values()) > FEW
            guess[home], is_known = jnp.where(fits, people, guess[home]), is_known | fits
        guessed |= {name: jnp.where(is_known, 0.0, share) for name, share in shares.items()}
    return {name: guess[name] for name in names.compartments}, guessed


def _populations(model: Model, home: str) -> list[Array]:
    """The values with the strata of `home` that its start value reads, or in a Python class may read."""
    names = dynamics.formulation(model)
    values, read, strata = dynamics.inputs(model), list(names.parameters), names.strata
    if isinstance(model, FileModel):
        uses = {name: list(each.names) for name, each in {**names.formulas, **names.start_formulas}.items()}
        values, read = model._values_at_start(), reachable([home], uses)
    return [
        Grouped(values[name], strata.of(name)).aligned(strata.of(home))
        for name in read
        if {*strata.of(name)} == {*strata.of(home)} and name not in names.compartments
    ]
