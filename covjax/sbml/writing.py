"""A study's model as SBML level 3 version 2: compartments as species, flows as reactions."""

import itertools
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from covjax.core.errors import InputError
from covjax.model import dynamics
from covjax.model.events import Event
from covjax.model.expression import Expression
from covjax.model.file_model import FileModel
from covjax.model.knots import Knots
from covjax.model.syntax import Call, Compare, Name, Node, Number, names_in
from covjax.sbml.content_mathml import MathWriter, element
from covjax.sbml.scalars import written_out
from covjax.sbml.text import SECONDS, plain
from covjax.sbml.trees import ONE, TIME, ZERO, Names, literal, minus, number, over, plus, times, truth

_LISTS = (
    "UnitDefinitions",
    "Compartments",
    "Species",
    "Parameters",
    "InitialAssignments",
    "Rules",
    "Reactions",
    "Events",
)


def to_sbml(
    model: FileModel, *, title: str, notes: Sequence[str], time_unit: str, labels: Mapping[str, str]
) -> str:
    """The text of the file. Controls are parameters at their baselines."""
    writer = _SbmlWriter(model, labels)
    attributes = {"id": writer.new_id("model"), "name": plain(title)}
    if (seconds := SECONDS.get(time_unit.removesuffix("s"))) is not None:
        unit = element("unit", kind="second", exponent="1", scale="0", multiplier=str(seconds))
        writer.lists["UnitDefinitions"].append(
            element("unitDefinition", element("listOfUnits", unit), id="time")
        )
        attributes["timeUnits"] = "time"
    paragraphs = [element("p", text=plain(note)) for note in notes if note]
    parts = [element("notes", element("body", *paragraphs, xmlns="http://www.w3.org/1999/xhtml"))]
    parts = parts if paragraphs else []
    parts += [element(f"listOf{key}", *items) for key, items in writer.lists.items() if items]
    root = element(
        "sbml",
        element("model", *parts, substanceUnits="item", extentUnits="item", **attributes),
        xmlns="http://www.sbml.org/sbml/level3/version2/core",
        level="3",
        version="2",
    )
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, encoding="unicode")}\n'


class _SbmlWriter:
    def __init__(self, model: FileModel, labels: Mapping[str, str]) -> None:
        self._names = names = model.formulation
        self._labels, self._taken = labels, Names()
        entries = names.entries(
            [*names.compartments, *dynamics.inputs(model), *names.formulas, *names.events]
        )
        # Names that are valid ids come first, and so keep their spelling.
        self._ids = {x: self.new_id(x) for x in sorted(entries, key=lambda x: _as_id(x) != x)}
        self._math = MathWriter(self._ids).math
        self.lists: dict[str, list[Element]] = {key: [] for key in _LISTS}
        # An event moves no one between its instants, and no one moves from a group to itself.
        still = [arrow.name for arrow in names.structure.arrows if arrow.source == arrow.target]
        self._meanings = dict.fromkeys([*names.entries(names.transfers), *still], ZERO)

        self._write_species(model)
        for name, value in dynamics.inputs(model).items():
            if isinstance(value, Knots):
                for entry, tree in zip(names.entries([name]), _over_time(value), strict=True):
                    self._rule(entry, tree)
            else:
                for entry, one in zip(names.entries([name]), np.ravel(value).tolist(), strict=True):
                    self._parameter(entry, value=repr(one), constant=_flag(name not in names.settings))
        self._write_formulas()
        events = [made for name, event in names.events.items() for made in self._events(name, event)]
        for priority, event in enumerate(reversed(events)):
            event.insert(1, element("priority", self._math(Number(priority))))
        self.lists["Events"] = events

    def new_id(self, wanted: str) -> str:
        return self._taken.new(_as_id(wanted))

    def _named(self, entry: str) -> dict[str, str]:
        whole, bracket, groups = entry.partition("[")
        label = self._labels.get(whole, whole) + bracket + groups
        return {"id": self._ids[entry], **({"name": plain(label)} if label != self._ids[entry] else {})}

    def _by_entry(
        self, formula: Expression, owner: str, meanings: Mapping[str, Node] | None = None
    ) -> dict[str, Node]:
        trees = written_out(formula.tree, owner, self._names.strata, meanings or self._meanings)
        return dict(zip(self._names.entries([owner]), trees, strict=True))

    def _single(self, formula: Expression) -> Node:
        return written_out(formula.tree, None, self._names.strata, self._meanings)[0]

    def _parameter(self, entry: str, **attributes: str) -> None:
        self.lists["Parameters"].append(element("parameter", **self._named(entry), **attributes))

    def _rule(self, entry: str, tree: Node) -> None:
        self._parameter(entry, constant="false")
        self.lists["Rules"].append(element("assignmentRule", self._math(tree), variable=self._ids[entry]))

    def _initially(self, entry: str, tree: Node) -> None:
        assignment = element("initialAssignment", self._math(tree), symbol=self._ids[entry])
        self.lists["InitialAssignments"].append(assignment)

    def _write_species(self, model: FileModel) -> None:
        names, home = self._names, self.new_id("population")
        self.lists["Compartments"].append(
            element("compartment", id=home, size="1", spatialDimensions="3", constant="true")
        )
        flags = {"hasOnlySubstanceUnits": "true", "boundaryCondition": "false", "constant": "false"}
        given = {key.partition("[")[0] for key in model.start_values or {}}
        inputs = {**model.at(0.0).input_values, **(model.start_values or {})}
        values = names.values_at_start({key: np.asarray(value) for key, value in inputs.items()}, np)
        for name in names.compartments:
            for entry, start in zip(names.entries([name]), np.ravel(values[name]).tolist(), strict=True):
                attributes = {**self._named(entry), "compartment": home, "initialAmount": repr(start)}
                self.lists["Species"].append(Element("species", {**attributes, **flags}))
            if name in names.start_formulas and name not in given:
                for entry, tree in self._by_entry(names.start_formulas[name], name).items():
                    self._initially(entry, tree)

    def _write_formulas(self) -> None:
        names = self._names
        changes: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        # A reaction that was split into flows is one reaction again, where its groups line up with theirs.
        wholes = {
            entry: (whole, count.value)
            for name, parts in names.reactions.items()
            if all(names.strata.of(part) == names.strata.of(name) for part in parts)
            for part, count in parts.items()
            for entry, whole in zip(names.entries([part]), names.entries([name]), strict=True)
        }
        for arrow in names.structure.arrows:
            reaction, count = wholes.get(arrow.name, (arrow.name, 1.0))
            for end, sign in ((arrow.source, -1), (arrow.target, 1)):
                if end and arrow.source != arrow.target:
                    changes[reaction][end] += sign * count
        for name, formula in names.formulas.items():
            for entry, tree in self._by_entry(formula, name).items():
                if entry in changes:
                    self.lists["Reactions"].append(self._reaction(entry, changes[entry], tree))
                elif entry not in self._meanings:
                    self._rule(entry, tree)

    def _reaction(self, entry: str, change: Mapping[str, float], rate: Node) -> Element:
        ids, species = self._ids, self._names.structure.slots

        def references(sign: int) -> list[Element]:
            return [
                element("speciesReference", species=ids[name], stoichiometry=repr(abs(x)), constant="true")
                for name, x in change.items()
                if sign * x > 0
            ]

        others = [name for name in names_in(rate) if name in species and not change.get(name)]
        lists = {
            "listOfReactants": references(-1),
            "listOfProducts": references(1),
            "listOfModifiers": [element("modifierSpeciesReference", species=ids[name]) for name in others],
        }
        parts = [element(tag, *items) for tag, items in lists.items() if items]
        law = element("kineticLaw", self._math(rate))
        return element("reaction", *parts, law, **self._named(entry), reversible="false")

    def _events(self, name: str, event: Event) -> Iterator[Element]:
        """One for each time in `at`. With no values kept from the trigger, each sees the one before."""
        values = {x: y for key, formula in event.set.items() for x, y in self._by_entry(formula, key).items()}
        if event.amount is not None:
            amounts = self._by_entry(event.amount, name)
            for compartment, formula in self._names.transfers[name].items():
                moved = self._by_entry(formula, compartment, amounts) if formula.names else {}
                values |= {entry: plus(Name(entry), tree) for entry, tree in moved.items() if tree != ZERO}
        guard: Node = ONE
        done = {}
        if event.once:
            fired = self._counter(f"{name}_fired")
            guard, done = Compare("<", fired, Number(0.5)), {fired.name: ONE}
        triggers = [self._schedule(name, event, self._single(time)) for time in event.at or ()]
        for place, (trigger, counted) in enumerate(triggers or [(truth(self._single(event.when)), {})]):
            assignments = [
                element("eventAssignment", self._math(tree), variable=self._ids[entry])
                for entry, tree in {**values, **done, **counted}.items()
            ]
            held = _flag(event.when is not None and not event.at_start)
            test = self._math(times(trigger, guard), condition=True)
            yield element(
                "event",
                element("trigger", test, initialValue=held, persistent="false"),
                element("listOfEventAssignments", *assignments),
                id=self._ids[name] if name in self._ids and not place else self.new_id(name),
                useValuesFromTriggerTime="false",
            )

    def _schedule(self, name: str, event: Event, first: Node) -> tuple[Node, dict[str, Node]]:
        """The trigger, and its note of the time until which it is done. Times before 0 are past."""
        if event.every is None:
            may_be_past = (value := literal(first)) is None or value < 0
            return times(Compare(">=", TIME, first), Compare(">=", first, ZERO) if may_be_past else ONE), {}
        names = self._names
        used = [event.every, *(names.formulas[each] for each in names.needed_by(event.every.names))]
        if changed := [each for each in names.settings if any(each in formula.names for formula in used)]:
            raise InputError(
                f"events.{name}: `every` depends on {changed[0]}, which an event sets, and that cannot be "
                f'exported. Write at = "next" with set = {{ next = "next + {event.every}" }}.'
            )
        done, every = self._counter(f"{name}_done"), self._single(event.every)
        count = Call("max", (ZERO, Call("ceil", (over(minus(done, first), every),))))
        trigger: Node = Compare(">=", TIME, plus(first, times(count, every)))
        if event.until is not None:
            last = plus(over(minus(self._single(event.until), first), every), Number(1e-9))
            trigger = times(trigger, Compare("<=", count, last))
        return trigger, {done.name: plus(TIME, times(Number(1e-6), every))}

    def _counter(self, wanted: str) -> Name:
        sid = self.new_id(wanted)
        key = f"{sid} "  # no name of the study has a space
        self._ids[key] = sid
        self.lists["Parameters"].append(element("parameter", id=sid, value="0", constant="false"))
        return Name(key)


def _over_time(knots: Knots) -> Iterator[Node]:
    """For each entry, a piecewise function of time."""
    moments = np.asarray(knots.times).tolist()
    for column in np.asarray(knots.values).reshape(len(moments), -1).T.tolist():
        tree = number(column[-1])
        for (start, before), (end, after) in reversed(
            list(itertools.pairwise(zip(moments, column, strict=True)))
        ):
            elapsed = minus(TIME, number(start))
            if knots.steps:
                piece = number(before)
            elif knots.log:
                growth = number(math.log(after / before) / (end - start))
                piece = times(number(before), Call("exp", (times(growth, elapsed),)))
            else:
                piece = plus(number(before), times(number((after - before) / (end - start)), elapsed))
            tree = Call("where", (Compare("<", TIME, number(end)), piece, tree))
        yield Call("where", (Compare("<", TIME, number(moments[0])), number(column[0]), tree))


def _as_id(name: str) -> str:
    """SBML's ids are ASCII: `β` becomes `beta`, and `S[60+]` becomes `S_60`."""

    def spelt(match: re.Match[str]) -> str:
        described = unicodedata.name(match[0], "")
        return described.split()[-1].lower().replace("lamda", "lambda") if "GREEK" in described else ""

    letters = re.sub(r"[^\0-\x7f]", spelt, unicodedata.normalize("NFKD", name))
    sid = "_".join(re.findall(r"\w+", letters))
    return sid if re.match(r"[^\W\d]", sid) else f"x{sid}"


def _flag(value: Any) -> str:
    return "true" if value else "false"
