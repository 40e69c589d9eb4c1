"""Reading `[events]`."""

from collections.abc import Collection, Mapping

from covjax.core.errors import InputError, located
from covjax.model import syntax
from covjax.model.events import Event, map_event
from covjax.model.expression import Expression
from covjax.model.stoichiometry import Formulas, Route
from covjax.model.strata import Strata, describe
from covjax.model.syntax import Call, Compare, Name, Node
from covjax.study.schema import StudyFile


def read_events(
    file: StudyFile, formulas: Formulas, known: Collection[str], strata: Strata
) -> tuple[dict[str, Event], Strata]:
    """The events, and the strata with those of their amounts. `formulas` are in the order of evaluation."""
    events, by = {}, dict(strata.by)
    moving = _moving({"t", *file.compartments}, formulas, stepwise=True)
    for name, table in file.events.items():
        with located(f"events.{name}"):
            event = map_event(lambda text, _: Expression(text).check_names(known), Event(**dict(table)), name)
            for time in filter(None, [*(event.at or ()), event.every, event.until]):
                if varying := [used for used in time.names if used in moving]:
                    raise InputError(f"its time depends on {varying[0]}, which changes. Use `when` for that.")
                _require_one(time, strata, "time")
            if event.when is not None:
                _check_condition(event.when, formulas, file.compartments)
                _require_one(event.when, strata, "condition")
            if event.amount is not None:
                route = Route(name, event.source, event.target)
                route.check(list(file.compartments), strata)
                if found := route.strata(event.amount.strata(strata), strata):
                    by[name] = found
            events[name] = event
    return events, Strata(strata.groups, by)


def refuse_instants(formulas: Formulas, others: Mapping[str, Expression]) -> None:
    """`t == 30` holds for no length of time, so a rate that it switches would silently do nothing."""
    moving = _moving({"t"}, formulas, stepwise=False)
    for name, formula in {**formulas, **others}.items():
        if test := _equality(formula.tree, moving):
            raise InputError(f"{name}: {test} holds only for an instant. Use a range, or an event with `at`.")


def _check_condition(condition: Expression, formulas: Formulas, compartments: Collection[str]) -> None:
    if not condition.names:
        raise InputError('`when` is a condition, such as "I > 5000". For a time, use `at`.')
    moving = _moving({"t", *compartments}, formulas, stepwise=False)
    if test := _equality(condition.tree, moving):
        raise InputError(f"{test} holds only for an instant. Compare with > or <, or give a time with `at`.")
    if _glides(condition.tree, moving):
        raise InputError(
            f'{condition.text[:80]!r} is a quantity, not a condition. Compare it, as in "I > 5000".'
        )


def _require_one(formula: Expression, strata: Strata, what: str) -> None:
    if by := formula.strata(strata):
        raise InputError(f"its {what} differs by {describe(by)}. Use sum(...), or pick a group.")


def _equality(tree: Node, moving: Collection[str]) -> str | None:
    tests = (node for node in syntax.walk(tree) if isinstance(node, Compare) and node.operator == "==")
    return next(
        (syntax.unparse(x)[:80] for x in tests if _glides(x.left, moving) or _glides(x.right, moving)), None
    )


def _moving(names: set[str], formulas: Formulas, *, stepwise: bool) -> set[str]:
    """These names and the formulas that follow them: smoothly, or with `stepwise` in any way."""
    found = set(names)
    for name, formula in formulas.items():
        if found.intersection(formula.names) if stepwise else _glides(formula.tree, found):
            found.add(name)
    return found


def _glides(node: Node, moving: Collection[str]) -> bool:
    match node:
        case Name(name):
            return name in moving
        case Compare() | Call("floor" | "ceil"):
            return False
        case Call("where", (_, *branches)):
            return any(_glides(branch, moving) for branch in branches)
    return any(_glides(part, moving) for part in syntax.children(node))
