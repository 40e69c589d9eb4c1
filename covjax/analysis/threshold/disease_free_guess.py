"""Where the search for the disease-free state starts. In a closed population it also ends there."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from covjax.model.structure import Structure, reachable


def before_infection(
    structure: Structure,
    starts: Mapping[str, Any],
    given: Mapping[str, Any],
    clip: Callable[..., Any],
    move: Callable[[Any, str, str], Any] = lambda people, source, target: people,
) -> dict[str, Any]:
    """Send the infected and recovered back where they came from, which gives the textbook R0.

    The `given` values keep the total where they can: those given as immune are not also sent back, and
    those not given as susceptible stay immune. `clip(x, lower, upper)` suits the kind of number in use.
    `move(people, source, target)` puts those of one compartment into the groups of another.
    """
    places = homes(structure)
    state = {**{found[0]: 0 for found in places.values()}, **starts}
    for name, (home, *others) in places.items():
        leaving = state[name] - given.get(name, 0)
        state[home], state[name] = state[home] + move(leaving, name, home), 0 * state[name]
        if others and name not in structure.infected and given.keys().isdisjoint([home, *others]):
            total = starts[home] + sum(move(starts[other], other, home) for other in others)
            each = move(leaving, name, home) / clip(total, 1e-100, 1e100)
            for other in others:
                share = each * move(starts[other], other, home)
                state[home], state[other] = state[home] - share, state[other] + move(share, home, other)
    for name, (home, *_) in places.items():
        if home in given and name not in given and name not in structure.infected:
            state[name] = clip(move(state[home] - given[home], home, name), 0, starts[name])
            state[home] = state[home] - move(state[name], name, home)
    return {
        **{name: state[name] for name in starts},
        **{name: 0 * state[name] for name in structure.infected},
        **given,
    }


def homes(structure: Structure) -> dict[str, list[str]]:
    """For each compartment that infection leads to: the nearest susceptible one, then any others as near."""
    moves = [
        (a.source, a.target, a.infection)
        for a in structure.arrows
        if a.source and a.target and a.name not in structure.predation
    ]
    after_infection = {target for source, target, _ in moves if source in structure.infected}
    joined = _both_ways(move[:2] for move in moves)
    born = {arrow.target for arrow in structure.arrows if not arrow.source}
    stated = {a.source for a in structure.arrows if a.infection} - (after_infection - born)
    # Where the susceptibles have been eliminated, a stand-in takes their place.
    entered = [a.target for a in structure.arrows if a.infection and a.target and not a.source]
    stand_ins = {f"before {name}": name for name in entered if stated.isdisjoint(reachable([name], joined))}
    moves += [(source, target, True) for source, target in stand_ins.items()]
    not_people = {*structure.not_people, *(x for x in stand_ins if stand_ins[x] in structure.not_people)}
    sources = defaultdict(list)
    for source, target, is_infection in moves:
        if is_infection and source not in structure.infected:
            sources[target].append(source)
    # Recovered people who can be infected again are not the susceptible class, unless there is no other.
    susceptible = {min(names, key=lambda name: name in after_infection) for names in sources.values()}
    never_infected = {name for names in sources.values() for name in names} - after_infection
    forward, backward = defaultdict(list), defaultdict(list)
    for source, target, is_infection in moves:
        if target not in susceptible | never_infected:
            forward[source].append(target)
            if is_infection or source not in susceptible:
                backward[target].append(source)
    found = {}
    for name in reachable(list(structure.infected), forward):
        # Cases that are there only at the start came from nowhere, but still belong to a population.
        nearest = (other for links in (backward, joined) for other in reachable([name], links))
        home = next((other for other in nearest if other in susceptible), None)
        if home and (name in not_people) == (home in not_people):
            peers = _as_near(home, name, backward) if home not in stand_ins else []
            others = [x for x in peers if x in never_infected and x not in stand_ins and x != home]
            found[name] = [home, *(x for x in others if (x in not_people) == (home in not_people))]
    return found


def stay_apart(structure: Structure, names: Collection[str]) -> bool:
    """Whether, without infection, nothing evens out how people are shared among these compartments."""
    healthy = [a for a in structure.arrows if {a.source, a.target}.isdisjoint(structure.infected)]
    links = _both_ways((a.source or "", a.target or "") for a in healthy)
    return not {*names} <= {*reachable([min(names)], links)}


def _both_ways(pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    links = defaultdict(list)
    for first, second in pairs:
        links[first].append(second)
        links[second].append(first)
    return links


def _as_near(known: str, start: str, links: Mapping[str, list[str]]) -> list[str]:
    """All that are as many links from `start` as `known` is."""
    layer, seen = [start], {start}
    while layer and known not in layer:
        layer = list(dict.fromkeys(x for name in layer for x in links.get(name, []) if x not in seen))
        seen.update(layer)
    return layer
