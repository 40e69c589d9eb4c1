"""Sorting an SBML model's variables into the tables of a study file."""

from collections.abc import Iterable
from typing import Any

from covjax.core.errors import InputError
from covjax.model.structure import reachable
from covjax.model.syntax import Name, Node, Sum, names_in
from covjax.sbml.events import in_sequence, timing
from covjax.sbml.network import Network
from covjax.sbml.trees import ONE, ZERO, literal, plus, scaled, substitute, times


class Tables:
    """What changes continuously is a compartment, and so is a species that events set."""

    def __init__(self, network: Network) -> None:
        self._network, self._new = network, network.names.new
        formulas = {**network.rules, **network.rates}
        self._uses = {name: list(names_in(tree)) for name, tree in formulas.items()}
        self._events, memory = in_sequence(network.events, lambda tree: self._reads([tree]), self._new)
        self._starts = {**network.starts, **dict.fromkeys(memory, ZERO)}
        moved = {*network.rate_rules, *(name for change in network.changes.values() for name in change)}
        jumping = {name for event in self._events for name in event.assignments}
        moved |= jumping.intersection(network.species)
        self._states = [name for name in self._starts if name in moved]
        self._settings = [name for name in self._starts if name in jumping - moved]
        users: dict[str, list[str]] = {}
        for name, used in self._uses.items():
            for other in used:
                users.setdefault(other, []).append(name)
        self._varying = set(reachable(["t", *moved, *jumping], users))
        self._formulas = formulas
        self._first: dict[str, str] = {}  # the name of each value at time 0 that a constant needs
        self._constants: dict[str, Node] = {}
        self._aliases: dict[str, Node] = {}
        self._refuse_undefined()

    def document(self, *, equations: bool) -> dict[str, Any]:
        """The study's keys, with trees for expressions. The dynamics are `equations`, or else flows."""
        network, definitions = self._network, dict(self._network.rules)
        for name, start in self._starts.items():
            if name not in self._varying:
                self._constants[name] = self._at_start(start)
        # A parameter is a plain number, so an event sets two that switch a formula off and a value on.
        dynamic = [*network.rates.values(), *network.rate_rules.values()]
        in_rates = self._reads([*dynamic, *(x for each in network.changes.values() for x in each.values())])
        for name in self._settings:
            if (value := literal(self._starts[name])) is None or (value < 0 and name in in_rates):
                self._at_start(Name(name))
        split = {}
        for name in self._settings:
            if name in self._first:
                value_set, unset = split[name] = self._new(f"{name}_set"), self._new(f"{name}_unset")
                self._constants |= {value_set: ZERO, unset: ONE}
                definitions[name] = plus(Name(value_set), times(Name(unset), Name(self._first[name])))
            else:
                self._constants[name] = self._starts[name]
        self._aliases = {name: self._constants.pop(name) for name in network.aliases - self._varying}
        # A study refuses a negative parameter that turns a flow round, which SBML allows.
        in_rates |= {x for name, tree in self._constants.items() if name in in_rates for x in names_in(tree)}
        in_rates |= {first for name, first in self._first.items() if name in in_rates}
        parameters = {
            name: tree
            for name, tree in self._constants.items()
            if (value := literal(tree)) is not None and not (value < 0 and name in in_rates)
            if name not in network.undefined
        }
        derived = {x: y for x, y in self._constants.items() if x not in {*parameters, *network.undefined}}
        starts = {x: Name(self._first[x]) if x in self._first else self._starts[x] for x in self._states}
        events = {}
        for event in self._events:
            values: dict[str, Node] = {}
            for name, tree in event.assignments.items():
                values |= dict(zip(split[name], (tree, ZERO), strict=True)) if name in split else {name: tree}
            events[event.name] = {**timing(event, self._varying), "set": values}
        flows = {} if equations else self._flows()
        named = self._reads_directly()
        definitions |= {x: y for x, y in network.rates.items() if x not in flows and (flows or x in named)}
        document = {
            "compartments": starts or {(clock := self._new("clock")): ZERO},
            "parameters": parameters,
            "definitions": {**derived, **definitions},
            **({"flows": flows} if flows else {"equations": self._equations() if starts else {clock: ONE}}),
            "events": events,
        }
        document = self._without_aliases(document)
        known = {name for table in document.values() for name in table} - set(events)
        shown = [*(name for name in network.species if name in known and name not in starts), *split]
        shown += [x for x in network.rules if x in self._varying and x in network.labels and x not in shown]
        return {
            "not_people": [x for x in starts if x not in network.species or (literal(starts[x]) or 0) < 0],
            "outputs": shown,
            "assumed": ["horizon", *(name for name in network.assumed if name in known)],
            **document,
            "labels": {
                name: " ".join(label.split())
                for name, label in network.labels.items()
                if name in known and label.strip() and _letters(label) != _letters(name)
            },
        }

    @property
    def hides_flows(self) -> bool:
        """Whether the model does not say who turns into whom, so that its equations must show that."""
        network = self._network
        if any(name in network.species for name in network.rate_rules) and not network.rates:
            return True
        lone = [(name, n) for name, each in network.changes.items() if len(each) == 1 for n in each.values()]
        gains = {network.rates[name] for name, count in lone if (literal(count) or 0) > 0}
        losses = {network.rates[name] for name, count in lone if (literal(count) or 0) < 0}
        is_net = any(isinstance(rate, Sum) and min(sign for sign, _ in rate.terms) < 0 for rate in gains)
        return len(lone) == len(network.changes) or is_net or bool(gains & losses)

    def _flows(self) -> dict[str, dict[str, Any]]:
        network, flows = self._network, dict[str, dict[str, Any]]()
        for name, change in network.changes.items():
            counts = {key: value for key, count in change.items() if (value := literal(count)) is not None}
            if counts and sorted(counts.values()) in ([-1], [1], [-1, 1]):
                ends = sorted(counts, key=counts.__getitem__)
                flows[name] = {"from" if counts[end] < 0 else "to": end for end in ends}
            elif counts:
                flows[name] = {"change": counts}
            if counts:
                flows[name]["rate"] = network.rates[name]
            for key in [key for key in change if key not in counts]:
                flows[self._new(f"{name}_{key}")] = {"to": key, "rate": times(change[key], Name(name))}
        for name, rate in network.rate_rules.items():
            flows[self._new(f"change_in_{name}")] = {"to": name, "rate": rate}
        return flows

    def _equations(self) -> dict[str, Node]:
        network = self._network
        equations = {name: network.rate_rules.get(name, ZERO) for name in self._states}
        for reaction, change in network.changes.items():
            for name, count in change.items():
                equations[name] = plus(equations[name], scaled(count, network.rates[reaction]))
        return equations

    def _at_start(self, tree: Node) -> Node:
        """A formula's value at time 0, in terms of constants."""

        def first(name: str) -> Node:
            if name == "t" or name not in self._varying:
                return ZERO if name == "t" else Name(name)
            if name not in self._first:
                self._first[name] = self._new(f"{name}_0")
                given = self._starts[name] if name in self._starts else self._formulas[name]
                self._constants[self._first[name]] = self._at_start(given)
            return Name(self._first[name])

        return substitute(tree, first)

    def _without_aliases(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self._without_aliases(item) for key, item in value.items()}
        if not isinstance(value, Node):
            return value
        return substitute(value, lambda x: self._without_aliases(self._aliases.get(x)) or Name(x))

    def _reads(self, trees: Iterable[Node]) -> set[str]:
        return set(reachable([name for tree in trees for name in names_in(tree)], self._uses))

    def _reads_directly(self) -> set[str]:
        """The names that any formula uses."""
        network = self._network
        trees = [*self._starts.values(), *self._formulas.values(), *network.rate_rules.values()]
        trees += [count for change in network.changes.values() for count in change.values()]
        trees += [tree for event in self._events for tree in (event.trigger, *event.assignments.values())]
        return {name for tree in trees for name in names_in(tree)}

    def _refuse_undefined(self) -> None:
        for name in sorted(self._network.undefined & {*self._reads_directly(), *self._varying}):
            raise InputError(f"{name} has no finite value at the start. Give it one.")


def _letters(text: str) -> str:
    return "".join(filter(str.isalnum, text)).lower()
