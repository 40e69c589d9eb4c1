"""An SBML model's meaning, as trees: values at the start, rules, reactions and events.

A species' name stands for its amount, which is what reactions conserve. Where SBML's formulas mean its
concentration, they are given the amount over the compartment's size.
"""

import re
from collections import defaultdict
from typing import Any, NamedTuple

from covjax.core import limits
from covjax.core.errors import InputError, located, unknown
from covjax.model import syntax
from covjax.model.syntax import Name, Node
from covjax.sbml.files import unsupported
from covjax.sbml.mathml import MathReader
from covjax.sbml.trees import ONE, ZERO, Names, literal, minus, number, over, plus, scaled, signed_sum, times

# COPASI's stand-ins for "the initial value of".
_ALIAS = re.compile(r"(ModelValue|Metabolite|Compartment)_\d+")


class Jump(NamedTuple):
    """An SBML event."""

    name: str
    trigger: Node
    assignments: dict[str, Node]
    priority: float = 0.0
    at_start: bool = False
    persistent: bool = False
    values_from_trigger_time: bool = False


class Network:
    """Keys are the study's names, which are the ids unless those are reserved."""

    def __init__(self, model: Any) -> None:
        _refuse_unsupported(model)
        self._model, self._math = model, MathReader(model, self)
        self._elements = _by_id(model)
        self._species = {each.getId(): each for each in model.getListOfSpecies()}
        self._rules = _by_target("rule", [(rule.getVariable(), rule) for rule in model.getListOfRules()])
        initial = [(each.getSymbol(), each) for each in model.getListOfInitialAssignments()]
        self._initial = _by_target("initial assignment", initial)
        assignments = (
            each for event in model.getListOfEvents() for each in event.getListOfEventAssignments()
        )
        self._assigned = {*self._rules, *self._initial, *(each.getVariable() for each in assignments)}
        for sid in sorted(self._assigned):
            self._element(sid)

        reserved = {*syntax.RESERVED, "and", "or"}
        kept = {sid for sid in self._elements if sid not in reserved and len(sid) <= 100}
        self.names = Names([*reserved, *kept])
        self._name = {sid: sid if sid in kept else self.names.new(sid) for sid in self._elements}
        self._rates_of: dict[str, Name] = {}
        # A rate rule for a concentration, in a volume that follows a rule, gives no equation for the amount.
        self._concentrations = {
            sid: self.names.new(f"{sid}_concentration")
            for sid, species in self._species.items()
            if self._has_rule(sid, rate=True)
            and self._size(sid) != ONE
            and self._has_rule(species.getCompartment(), rate=False)
        }

        self.species = [self._name[sid] for sid in self._species]
        self.labels = {self._name[sid]: each.getName() for sid, each in self._elements.items()}
        self.assumed: list[str] = []
        self.aliases: set[str] = set()
        self.starts: dict[str, Node] = {}  # of all that has no assignment rule
        self.undefined: set[str] = set()
        self.rules: dict[str, Node] = {}
        self.rate_rules: dict[str, Node] = {}
        self.rates: dict[str, Node] = {}
        self.changes: dict[str, dict[str, Node]] = {}  # for each reaction, the net stoichiometry
        for sid, element in self._elements.items():
            with located(f"{element.getElementName()} {sid[:80]}"):
                if element.getElementName() == "reaction":
                    self._read_reaction(element)
                elif self._written_in(sid) is None:
                    self._read_variable(sid, element)
        self.events: list[Jump] = []
        for place, event in enumerate(model.getListOfEvents(), 1):
            with located(f"event {event.getId()[:80] or place}"):
                self._read_event(event, self.names.new(event.getId() or f"event_{place}"))
        done: set[str] = set()
        while waiting := [sid for sid in self._rates_of if sid not in done]:
            for sid in waiting:
                done.add(sid)
                self.rules[self._rates_of[sid].name] = self._rate_of(sid)

    def value(self, sid: str) -> Node:
        self._element(sid)
        return self._written_in(sid) or over(Name(self._name[sid]), self._size(sid))

    def rate_of(self, sid: str) -> Node:
        self._element(sid)
        if sid not in self._rates_of:
            self._rates_of[sid] = Name(self.names.new(f"rate_of_{sid}"))
        return self._rates_of[sid]

    def define(self, wanted: str, tree: Node) -> Name:
        name = self.names.new(wanted)
        self.rules[name] = tree
        return Name(name)

    def _element(self, sid: str) -> Any:
        if sid not in self._elements:
            raise unknown("id", sid, self._elements)
        return self._elements[sid]

    def _has_rule(self, sid: str, *, rate: bool) -> bool:
        return sid in self._rules and self._rules[sid].isRate() == rate

    def _written_in(self, sid: str) -> Node | None:
        """The number that stands for a fixed stoichiometry, or for a fixed size of 1, which is clutter."""
        element = self._elements[sid]
        match None if sid in self._assigned else element.getElementName():
            case "compartment" if element.isSetSize() and element.getSize() == 1:
                return ONE
            case "speciesReference" if element.isSetStoichiometry():
                return number(element.getStoichiometry())
        return None

    def _size(self, sid: str) -> Node:
        """What the amount is divided by, wherever a formula names this id."""
        species = self._species.get(sid)
        if species is None or species.getHasOnlySubstanceUnits():
            return ONE
        return self._volume(species)

    def _volume(self, species: Any) -> Node:
        home = self._element(species.getCompartment())
        if home.getElementName() != "compartment":
            raise InputError(f"{home.getId()} is not a compartment. Put the species in one.")
        return ONE if home.getSpatialDimensionsAsDouble() == 0 else self.value(home.getId())

    def _read_variable(self, sid: str, element: Any) -> None:
        name, size = self._name[sid], self._size(sid)
        rule = self._math.read(self._rules[sid].getMath()) if sid in self._rules else None
        if rule is not None and self._has_rule(sid, rate=False):
            self.rules[name] = times(rule, size)
            return
        self.starts[name] = self._start(sid, element)
        if sid in self._concentrations and rule is not None:
            state = self._concentrations[sid]
            self.starts[state], self.rate_rules[state] = over(self.starts.pop(name), size), rule
            self.rules[name] = times(Name(state), size)
        elif rule is not None:
            self.rate_rules[name] = plus(times(rule, size), self._dilution(sid))
        elif _ALIAS.fullmatch(sid) and isinstance(self.starts[name], Name) and element.getConstant():
            self.aliases.add(name)

    def _dilution(self, sid: str) -> Node:
        """The concentration times the growth of its compartment."""
        home = self._species[sid].getCompartment() if self._size(sid) != ONE else None
        return times(self.value(sid), self.rate_of(home)) if home and home in self._rules else ZERO

    def _start(self, sid: str, element: Any) -> Node:
        if sid in self._initial:
            return times(self._math.read(self._initial[sid].getMath()), self._size(sid))
        match element.getElementName():
            case "species" if element.isSetInitialAmount():
                return number(element.getInitialAmount())
            case "species" if element.isSetInitialConcentration():
                return times(number(element.getInitialConcentration()), self._volume(element))
            case "compartment" if element.isSetSize():
                return number(element.getSize())
            case "compartment":
                self.assumed.append(self._name[sid])
                return ONE
            case "parameter" if element.isSetValue() and abs(element.getValue()) < float("inf"):
                return number(element.getValue())
            case "speciesReference" if element.isSetStoichiometry():
                return number(element.getStoichiometry())
        self.undefined.add(self._name[sid])
        return ZERO

    def _read_reaction(self, reaction: Any) -> None:
        name, law = self._name[reaction.getId()], reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported("fast reactions", "Give it a large rate constant, and set fast to false.")
        if law is None or not law.isSetMath():
            raise InputError("it has no kinetic law, so its rate is unknown. Add one.")
        local: dict[str, Node] = {}
        for parameter in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
            if not parameter.isSetValue():
                raise InputError(f"its parameter {parameter.getId()} has no value. Give it one.")
            local[parameter.getId()] = own = Name(self.names.new(f"{name}_{parameter.getId()}"))
            self.starts[own.name] = number(parameter.getValue())
        self.rates[name] = self._math.read(law.getMath(), local)
        counts: dict[str, list[tuple[int, Node]]] = defaultdict(list)
        for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for reference in references:
                if reference.getSpecies() not in self._species:
                    raise unknown("species", reference.getSpecies(), self._species)
                counts[reference.getSpecies()].append((sign, self._stoichiometry(reference)))
        self.changes[name] = {}
        for sid, terms in counts.items():
            species = self._species[sid]
            if species.getBoundaryCondition():
                continue
            if sid in self._rules or species.getConstant():
                raise InputError(f"it changes {sid}, which is constant or has a rule. Make that a boundary.")
            known = [sign * value for sign, term in terms if (value := literal(term)) is not None]
            net = number(sum(known)) if len(known) == len(terms) else signed_sum(terms)
            factor = species.getConversionFactor() or self._model.getConversionFactor()
            if net != ZERO:
                self.changes[name][self._name[sid]] = times(net, self.value(factor)) if factor else net

    def _stoichiometry(self, reference: Any) -> Node:
        if reference.isSetStoichiometryMath():
            return self._math.read(reference.getStoichiometryMath().getMath())
        if reference.getId() in self._assigned:
            return self.value(reference.getId())
        if reference.getLevel() > 2 and not reference.isSetStoichiometry():
            raise InputError(f"the stoichiometry of {reference.getSpecies()} is not set. Give it one.")
        return number(reference.getStoichiometry())

    def _rate_of(self, sid: str) -> Node:
        name, size = self._name[sid], self._size(sid)
        if self._has_rule(sid, rate=True):
            return self._math.read(self._rules[sid].getMath())
        home = self._species[sid].getCompartment() if size != ONE else ""
        if name in self.rules or name in self.rates or self._has_rule(home, rate=False):
            raise unsupported(f"rateOf({sid}), since a formula gives {sid}", "Write its derivative out.")
        terms = (scaled(change[name], Name(key)) for key, change in self.changes.items() if name in change)
        return over(minus(plus(*terms), self._dilution(sid)), size)

    def _read_event(self, event: Any, name: str) -> None:
        trigger = event.getTrigger()
        if trigger is None or not trigger.isSetMath():
            return  # By the specification it never fires.
        if self._constant(event.getDelay()) != 0:
            raise unsupported("events with a delay", "Remove the delay, or put it into the trigger's time.")
        if (priority := self._constant(event.getPriority())) is None:
            raise unsupported("a priority that is a formula", "Give a number.")
        given = [(each.getVariable(), each) for each in event.getListOfEventAssignments()]
        targets, values = _by_target("assignment", given), {}
        for sid, assignment in targets.items():
            value = self._math.read(assignment.getMath())
            if self._has_rule(sid, rate=False) or self._name[sid] in self.rates:
                raise InputError(f"it sets {sid}, which a formula gives at all times. Remove one of the two.")
            if sid in self._concentrations:
                values[self._concentrations[sid]] = value
            elif self._size(sid) != ONE and self._species[sid].getCompartment() in targets:
                raise unsupported(
                    f"setting both the concentration of {sid} and the size of its compartment",
                    "Make an event of each.",
                )
            else:
                values[self._name[sid]] = times(value, self._size(sid))
        flags = not trigger.getInitialValue(), trigger.getPersistent(), event.getUseValuesFromTriggerTime()
        if values:
            self.events.append(Jump(name, self._math.read(trigger.getMath()), values, priority, *flags))

    def _constant(self, element: Any) -> float | None:
        """A delay or a priority: 0 if there is none, and None if it is not a plain number."""
        is_given = element is not None and element.isSetMath()
        return literal(self._math.read(element.getMath())) if is_given else 0.0


def _refuse_unsupported(model: Any) -> None:
    if model.getNumSpecies() > limits.COMPARTMENTS:
        raise InputError(
            f"there are {model.getNumSpecies():,} species. Give at most {limits.COMPARTMENTS:,}."
        )
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            with located(f"line {rule.getLine()}"):
                raise unsupported("algebraic rules", "Solve it for one variable, as an assignment rule.")
    for constraint in model.getListOfConstraints():
        if constraint.isSetMath():
            with located(f"line {constraint.getLine()}"):
                raise unsupported("constraints", "Remove them: they do not change the equations.")


def _by_id(model: Any) -> dict[str, Any]:
    """All that a formula can name."""
    reactions = list(model.getListOfReactions())
    ends = (end for each in reactions for end in (*each.getListOfReactants(), *each.getListOfProducts()))
    named = [end for end in ends if end.isSetId() and model.getLevel() > 2]
    lists = model.getListOfCompartments(), model.getListOfSpecies(), model.getListOfParameters()
    found = {}
    for element in (*lists[0], *lists[1], *lists[2], *named, *reactions):
        if element.getId() in found:
            raise InputError(f"the id {element.getId()[:80]!r} is used twice. Rename one.")
        found[element.getId()] = element
    return found


def _by_target(kind: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """By the specification, one with no formula has no effect."""
    found = {}
    for sid, element in pairs:
        if element.isSetMath():
            if sid in found:
                raise InputError(f"{sid[:80]} has more than one {kind}. Keep one.")
            found[sid] = element
    return found
