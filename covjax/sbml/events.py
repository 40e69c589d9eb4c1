"""SBML's events as a study's, which fire in the order of the file, each seeing the one before."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from covjax.model import syntax
from covjax.model.syntax import Compare, Name, Node, Number
from covjax.sbml.network import Jump
from covjax.sbml.trees import ONE, TIME, ZERO, literal

_MIRRORED = {"<": ">", "<=": ">=", "==": "=="}


def in_sequence(
    events: Sequence[Jump], reads: Callable[[Node], set[str]], new_name: Callable[[str], str]
) -> tuple[list[Jump], list[str]]:
    """Events that can run one after another, and the parameters, 0 at first, that are their memory.

    An SBML event may keep the values and the truth that it had when triggered, whatever other events of that
    instant do first. One that could notice is split: a note that precedes all events, and the act.
    `reads` gives all the names that a formula depends on.
    """
    notes: list[Jump] = []
    acts: list[Jump] = []
    memory: list[str] = []
    ordered = sorted(events, key=lambda event: -event.priority)
    for place, event in enumerate(ordered):
        rivals = (other for other in ordered[:place] if not _at_different_times(event, other))
        written = {name for other in rivals for name in other.assignments}
        kept = {
            name: new_name(f"{event.name}_{name}")
            for name, value in event.assignments.items()
            if event.values_from_trigger_time and written & reads(value)
        }
        noted = {note: event.assignments[name] for name, note in kept.items()}
        act = event._replace(assignments={**event.assignments, **{x: Name(y) for x, y in kept.items()}})
        if event.persistent and written & reads(event.trigger):
            due = new_name(f"{event.name}_due")
            noted[due] = ONE
            trigger = Compare(">", Name(due), Number(0.5))
            act = act._replace(trigger=trigger, assignments={**act.assignments, due: ZERO}, at_start=False)
        if noted:
            notes.append(event._replace(name=new_name(f"{event.name}_triggered"), assignments=noted))
            memory += noted
        acts.append(act)
    return [*notes, *acts], memory


def timing(event: Jump, varying: Collection[str]) -> dict[str, Any]:
    """The keys that say when it fires."""
    operator, time = _against_time(event.trigger)
    is_fixed = not any(name in varying for name in syntax.names_in(time))
    if (operator == "==" and is_fixed and literal(time) != 0) or (operator and (literal(time) or 0) > 0):
        return {"at": time}
    trigger = Compare("<=", TIME, ZERO) if operator == "==" and is_fixed else event.trigger
    if not syntax.names_in(trigger):
        trigger = Compare(">", syntax.Product(((1, trigger), (1, Compare(">", TIME, Number(-1.0))))), ZERO)
    return {"when": trigger, **({"at_start": True} if event.at_start else {})}


def _against_time(trigger: Node) -> tuple[str, Node]:
    """For a trigger such as `t >= 30`, the comparison and the time."""
    match trigger:
        case Compare(">" | ">=" | "==" as operator, Name("t"), time):
            return operator, time
        case Compare(operator, time, Name("t")) if operator in _MIRRORED:
            return _MIRRORED[operator], time
    return "", TIME


def _at_different_times(first: Jump, second: Jump) -> bool:
    times = [literal(_against_time(event.trigger)[1]) for event in (first, second)]
    return all(time is not None and time > 0 for time in times) and times[0] != times[1]
