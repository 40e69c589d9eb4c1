"""Reading [controls], [objective], [strategies] and [policies]."""

from typing import Any

from covjax.control import groups
from covjax.control.policy import parse_rule
from covjax.control.problem import Control, Problem
from covjax.core.errors import InputError, located, unknown
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.expression import Expression
from covjax.study.schema import ObjectiveTable, StudyFile, constant


def read_control(file: StudyFile, model: Model, horizon: float) -> dict[str, Any]:
    """The fields of a `Study` that these tables give."""
    controls = {}
    for name, table in file.controls.items():
        with located(f"controls.{name}"):
            every = None if table.every is None else constant(table.every)
            controls[name] = Control(constant(table.min), constant(table.max), every)
    strategies, policies = _strategies(file), _policies(file, model)
    can_optimise = file.objective is not None and bool(controls)
    if file.objective is not None and not (can_optimise or policies):
        raise InputError(
            "objective: there is nothing to choose. Add [controls], such as u = { max = 1 }, or [policies]."
        )
    objective = file.objective or ObjectiveTable()
    problem = _problem(objective, model, controls, horizon) if can_optimise or policies else None
    return {
        "problem": problem if can_optimise else None,
        "scoring": None if can_optimise else problem,
        "strategies": strategies,
        "policies": policies,
        "effect": objective.effect,
        "cost_unit": " ".join(objective.cost_unit.split()),
    }


def _problem(table: ObjectiveTable, model: Model, controls: dict[str, Control], horizon: float) -> Problem:
    parts = table.model_dump(exclude={"effect", "cost_unit", "end_time"})
    if table.effect != "burden":
        with located("objective.effect"):
            Expression(table.effect).check_names(dynamics.known_names(model))
    if ends := table.end_time:
        with located("objective.end_time"):
            parts["end_time"] = constant(ends.min), horizon if ends.max is None else constant(ends.max)
    try:
        return Problem(model, controls=controls, horizon=horizon, **parts)
    except InputError as error:
        raise InputError(f"{'' if str(error).startswith('controls.') else 'objective.'}{error}") from None


def _strategies(file: StudyFile) -> dict[str, tuple[str, ...]]:
    for name, controls in file.strategies.items():
        with located(f"strategies.{name[:80]}"):
            if name == "none" and controls:
                raise InputError(
                    "`none` is the strategy with every control at its baseline. Rename this one."
                )
            for control in controls:
                if groups.whole(control) not in file.controls:
                    raise unknown("control", control, file.controls)
    strategies = {
        name: tuple(dict.fromkeys(used)) for name, used in file.strategies.items() if name != "none"
    }
    return strategies or ({"all": tuple(file.controls)} if file.controls else {})


def _policies(file: StudyFile, model: Model) -> dict[str, dict[str, str]]:
    for name, policy in file.policies.items():
        with located(f"policies.{name[:80]}"):
            if name == "none" or (file.objective and name in _strategies(file)):
                raise InputError("a strategy has this name too. Rename the policy.")
            parse_rule(model, policy)
    return file.policies
