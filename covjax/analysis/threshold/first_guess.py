"""A model's start values as they were before any infection, group by group."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from covjax.analysis.threshold.disease_free_guess import before_infection, homes, stay_apart
from covjax.core.compilation import is_traced, quick_kernel, to_numpy
from covjax.core.errors import unknown
from covjax.core.wording import listed
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.dynamics import State
from covjax.model.file_model import FileModel
from covjax.model.strata import By, Grouped
from covjax.model.structure import reachable

_ROUNDED = 1e-3  # relative, as when a total is typed in


def first_guess(model: Model) -> State:
    """With the values that the model gives for its disease-free state."""
    return dynamics.stack(_before_infection(model)[0].values())


def prior_immunity_notes(model: Model) -> list[str]:
    """Where R0 rests on a guess at where the people who start infected or immune came from."""
    places, rivals = _pooled_homes(model), _rival_homes(model)
    if not (places or rivals) or is_traced(model):
        return []
    with jax.ensure_compile_time_eval():  # a caller's `jit` may close over the model
        shares, contested = to_numpy(_guessed_shares(model))
    infected = dynamics.formulation(model).infected
    notes = [
        f"{name} starts with people in it, who may have come from any of {listed(rivals[name], 4)}. For R0 "
        f"they went back {f'to {rivals[name][0]}' if name in infected else 'in proportion to those'}. "
        "If that is wrong, give the values to use in [disease_free]."
        for name, share in contested.items()
        if share > 0.01
    ]
    return notes + [
        f"{name} starts with people in it, and lacks a stratum of {places[name]}. For R0 they "
        f"went back in proportion to {places[name]}, which is wrong if their share differs between groups. "
        f"Give {name} the strata of {places[name]}, or give {places[name]} in [disease_free]."
        for name, share in shares.items()
        if share > 0.01
    ]


def _pooled_homes(model: Model) -> dict[str, str]:
    """The compartments that lack a stratum of the susceptible one that they go back to."""
    names = dynamics.formulation(model)
    places, strata = homes(names.pooled().structure) if names.strata else {}, names.strata
    return {name: home for name, (home, *_) in places.items() if {*strata.of(home)} - {*strata.of(name)}}


def _rival_homes(model: Model) -> dict[str, list[str]]:
    """The compartments whose people may have come from several, where R0 depends on which."""
    structure = dynamics.formulation(model).pooled().structure
    places = homes(structure)
    return {name: found for name, found in places.items() if found[1:] and stay_apart(structure, found)}


@quick_kernel
def _guessed_shares(model: Model) -> tuple[dict[str, Array], dict[str, Array]]:
    """For each of the `_pooled_homes`, its people whose group is a guess, over the smallest group's.

    And for each of the `_rival_homes`, its people over theirs, if more than one of them has any.
    """
    model = model.at(0.0)
    starts, given = dynamics.start_values(model), model.disease_free()
    contested = {}
    for name, rivals in _rival_homes(model).items():
        if given.keys().isdisjoint(rivals):
            sizes = jnp.stack([jnp.sum(starts[home]) for home in rivals])
            returning = jnp.sum(starts[name] - given.get(name, 0))
            contested[name] = jnp.where(jnp.any(sizes[1:] > 0), returning / jnp.sum(sizes), 0.0)
    return _before_infection(model)[1], contested


def _before_infection(model: Model) -> tuple[dict[str, Array], dict[str, Array]]:
    names, given = dynamics.formulation(model), model.disease_free()
    for name in given:
        if name not in names.compartments:
            raise unknown("compartment", name, names.compartments)
    strata, starts = names.strata, dynamics.start_values(model)
    given = {name: jnp.broadcast_to(x, strata.shape(strata.of(name))) for name, x in given.items()}
    pooled, weights, is_known = _pooled_homes(model), dict(starts), dict[str, Array]()

    def moved(people: Any, source: str, target: str, weights: Any) -> Any:
        """Across strata that only the target has, people are shared as the `weights` are."""
        by, into = strata.of(source), strata.of(target)
        people = _summed_into(people, by, into)
        if not (axes := tuple(axis for axis, x in enumerate(into) if x not in by)):
            return people
        weights = jnp.where(jnp.sum(weights, axes, keepdims=True) > 0, weights, 1.0)
        return people * weights / jnp.sum(weights, axes, keepdims=True)

    for home in dict.fromkeys(pooled.values()):
        is_known[home] = jnp.asarray(False)
        # Where the pooled fill just the room that a population leaves, that is where they came from.
        for room in _rooms(model, home, starts):
            filled = sum(moved(starts[x], x, home, room.clip(0)) for x in pooled if pooled[x] == home)
            fits = jnp.all(jnp.abs(filled - room) <= _ROUNDED * filled + 1e-12 * starts[home])
            weights[home], is_known[home] = (
                jnp.where(fits, room.clip(0), weights[home]),
                is_known[home] | fits,
            )

    guess = before_infection(
        names.pooled().structure,
        starts,
        given,
        jnp.clip,
        lambda people, source, target: moved(people, source, target, weights.get(target)),
    )
    guessed = {
        name: jnp.where(is_known[home], 0.0, jnp.sum(starts[name] - given.get(name, 0)))
        / jnp.min(jnp.where(guess[home] > 0, guess[home], jnp.inf))
        for name, home in pooled.items()
        if home not in given
    }
    return {name: guess[name] for name in names.compartments}, guessed


def _summed_into(people: Any, by: By, into: By) -> Any:
    return Grouped(people, by).without([x for x in by if x not in into], jnp).aligned(into)


def _rooms(model: Model, home: str, starts: Mapping[str, Any]) -> Iterator[Array]:
    """Where the pooled may be from: each value that `home` may start from, and that less all the others."""
    names = dynamics.formulation(model)
    strata, by = names.strata, names.strata.of(home)
    known = {
        name: _summed_into(starts[name], strata.of(name), by)
        for name in names.compartments
        if {*by} <= {*strata.of(name)} and name not in names.not_people
    }
    values, read = dynamics.inputs(model), list(names.parameters)
    if isinstance(model, FileModel):
        uses = {name: list(each.names) for name, each in {**names.formulas, **names.start_formulas}.items()}
        values, read = model._values_at_start(), reachable([home], uses)
    for name in read:
        if {*strata.of(name)} == {*by} and name not in names.compartments:
            people = jnp.asarray(Grouped(values[name], strata.of(name)).aligned(by))
            yield people
            # The first cases are as often added to a population as taken from it.
            yield people - sum(count for name, count in known.items() if name not in names.infected)
            yield people - sum(known.values())
