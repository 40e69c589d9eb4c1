"""The `Formulation` of a model written as a Python class, from the shapes of what its methods return."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from covjax.core.errors import InputError, located
from covjax.model.evaluator import Values
from covjax.model.events import Event, map_event
from covjax.model.expression import Expression
from covjax.model.formulation import Formulation
from covjax.model.infections import mark_infections
from covjax.model.knots import as_float
from covjax.model.stoichiometry import Route, all_infections, balance
from covjax.model.strata import By, Strata
from covjax.model.structure import Structure
from covjax.model.syntax import Name


def lower(model: Any) -> Formulation:
    """Call this under `eval_shape`, with what varies over time held still."""
    t = as_float(0.0)
    x = Values({name: as_float(value) for name, value in model.start().items()})
    compartments = tuple(x)
    definitions = model.definitions(t, x)
    x.update(definitions)
    flows, events = model.flows(t, x), model.events(t, x)
    seen = {"t", "infections"}
    for name in (*model.parameters, *compartments, *definitions, *flows, *events):
        if name in seen:
            raise InputError(f"the name {name!r} is reserved or used twice. Rename one of them.")
        seen.add(name)

    by: dict[str, By] = {}
    strata = Strata({name: tuple(map(str, groups)) for name, groups in model.strata.items()}, by)
    arrays = {name: value for name, value in model.parameters.items() if hasattr(value, "shape")}
    for name, value in {**arrays, **x}.items():
        # A parameter may be any array, such as a network's weights.
        if found := _strata_of(name, np.shape(value), model.by, strata, required=name in x):
            by[name] = found
    routes = [Route(name, f.source, f.target, f.infection, f.along, f.between) for name, f in flows.items()]
    moving = {name: event for name, event in events.items() if event.amount is not None}
    amounts = {
        **{name: f.rate for name, f in flows.items()},
        **{name: e.amount for name, e in moving.items()},
    }
    for route in (*routes, *(Route(name, event.source, event.target) for name, event in moving.items())):
        _check_route(route, np.shape(amounts[route.name]), compartments, model.by, strata, by)

    if model.infected and routes and not any(route.infection for route in routes):
        routes = _marked(model, routes, {name: np.shape(x[name]) for name in compartments})
    derivatives, new, transitions = balance(compartments, routes, strata)
    masks = {r.name: Expression(r.masked(Name(r.name))) for r in routes if r.along or r.between}
    formulation = Formulation(
        compartments=compartments,
        infected=tuple(model.infected),
        not_people=tuple(model.not_people),
        parameters=tuple(model.parameters),
        definitions=tuple(definitions),
        strata=strata,
        routes=tuple(routes),
        formulas={**masks, "infections": all_infections(new, model.not_people, strata)},
        derivatives=derivatives,
        new_infections=new,
        transitions=transitions,
        events={name: _outline(event, name) for name, event in events.items()},
    )
    formulation.structure  # noqa: B018 (its checks belong to this model's name)
    return formulation


def _marked(model: Any, routes: Sequence[Route], shapes: Mapping[str, tuple[int, ...]]) -> list[Route]:
    """With the new infections inferred. Every parameter counts, whatever its value today."""
    random = np.random.default_rng(0)

    def generic(leaf: Any) -> Any:
        if eqx.is_inexact_array(leaf):
            return random.uniform(0.2, 0.3, leaf.shape)
        return np.zeros(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf

    typical = jax.tree.map(generic, model)

    def rates(t: Any, state: Any) -> Any:
        x = Values({name: jnp.full(shapes[name], level) for name, level in zip(shapes, state, strict=True)})
        x.update(typical.definitions(t, x))
        return jnp.stack([jnp.sum(flow.rate) for flow in typical.flows(t, x).values()])

    def probe(time: float, states: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.array([rates(as_float(time), state) for state in states])

    arrows = tuple(route.pooled().arrows(Strata())[0] for route in routes)
    structure = Structure(tuple(shapes), tuple(model.infected), tuple(model.not_people), arrows, ())
    marked = zip(routes, mark_infections(structure, probe), strict=True)
    return [dataclasses.replace(route, infection=arrow.infection) for route, arrow in marked]


def _check_route(
    route: Route,
    shape: tuple[int, ...],
    compartments: Sequence[str],
    declared: Mapping[str, Any],
    strata: Strata,
    by: dict[str, By],
) -> None:
    if route.source != route.target or route.along or route.between:
        route.check(compartments, strata)
    found = route.needs(strata)
    if route.name in declared or shape != strata.shape(found):
        found = _strata_of(route.name, shape, declared, strata, required=True)
    with located(route.name):
        route.strata(found, strata)
    if found:
        by[route.name] = found


def _strata_of(
    name: str, shape: tuple[int, ...], declared: Mapping[str, Any], strata: Strata, *, required: bool
) -> By:
    """As the class declares them, or else the only strata that fit the shape in their own order."""
    if name in declared:
        with located(f"by[{name!r}]"):
            by = strata.declared(
                [declared[name]] if isinstance(declared[name], str) else list(declared[name])
            )
            if strata.shape(by) != shape:
                raise InputError(f"these strata have shape {strata.shape(by)}, but the value has {shape}.")
        return by
    orders = itertools.combinations_with_replacement(strata.groups, len(shape))
    options = [strata.declared(names) for names in orders if all(names.count(one) < 3 for one in names)]
    options = [by for by in options if strata.shape(by) == shape]
    if len(options) == 1 or not required:
        return options[0] if len(options) == 1 else ()
    if not strata:
        raise InputError(
            f"{name!r} has shape {shape}. Name its groups in `strata`, or give each entry a name."
        )
    raise InputError(
        f"{name!r} has shape {shape}, which does not say what its strata are. Give them in `by`."
    )


def _outline(event: Event, name: str) -> Event:
    """Its keys without their values, and an entry of `at` for each time, though they came as one array."""
    if event.at is not None:
        event = dataclasses.replace(event, at=[0.0] * sum(map(np.size, jax.tree.leaves(event.at))))
    return map_event(lambda *_: "traced", event, name)
