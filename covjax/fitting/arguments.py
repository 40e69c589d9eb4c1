"""From the arguments of `fit` to a model and a `FitSpec`."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Protocol

from covjax.core.errors import InputError, unknown
from covjax.data.options import ReadOptions
from covjax.fitting.specification import FitSpec, read_observed, read_unknowns
from covjax.model import dynamics
from covjax.model.base import Model

_NOT_KEYS = ("data", "options", "fixed", "control_from", "forecast", "start_is_shared")
_READING = tuple(ReadOptions.__dataclass_fields__)
_KEYS = (*(key for key in FitSpec.__dataclass_fields__ if key not in _NOT_KEYS), *_READING)


@dataclasses.dataclass(frozen=True, match_args=False)
class FittableStudy(Protocol):
    """What a fit needs of a study, which is defined above this package."""

    model: Model
    fit: FitSpec | None
    time_unit: str


def resolve(subject: Any, keys: Mapping[str, Any]) -> tuple[Model, FitSpec]:
    """`subject` is a study or a model. Each of `keys` that is not None replaces that key of `[fit]`."""
    for key in keys:
        if key not in _KEYS:
            raise unknown("option", key, _KEYS)
    changes = {key: value for key, value in keys.items() if value is not None}
    if isinstance(subject, Model):
        model, spec = subject, FitSpec()
    elif isinstance(getattr(subject, "model", None), Model) and hasattr(subject, "fit"):
        model, spec = subject.model, subject.fit or FitSpec(time_unit=subject.time_unit)
    else:
        raise InputError(f"give a study, as from covjax.load, or a Model; not a {type(subject).__name__}.")
    if "observe" in changes:
        changes["observe"] = read_observed(changes["observe"], model)
    elif not spec.observe:
        raise InputError(
            "nothing says what the data hold. Add [fit], [fit.observe] and [fit.estimate] to the study "
            "(`covjax new FILE --from ethiopia` shows them), or in Python give "
            'observe={"cases": {"new": "infections"}}.'
        )
    if "estimate" in changes:
        changes["estimate"] = read_unknowns(changes["estimate"], model, changes.get("observe", spec.observe))
        changes["fixed"] = tuple(name for name in spec.fixed if name not in changes["estimate"])
    if spec.start_is_shared and str(changes.get("start", spec.start)) != str(spec.start):
        raise InputError(
            f"start: a parameter follows a table from {spec.start}, and would not move with the data. "
            "Set `start` in the study's [fit]."
        )
    if "where" in changes:
        replaced = {name.casefold() for name in changes["where"]}
        kept = {name: value for name, value in spec.where.items() if name.casefold() not in replaced}
        changes["where"] = {**kept, **changes["where"]}
    reading = {key: changes.pop(key) for key in _READING if key in changes}
    spec = dataclasses.replace(spec, options=dataclasses.replace(spec.options, **reading), **changes)
    if spec.window and (timed := _tied_to_time(model)):
        raise InputError(
            f"window: it moves time 0 along with the data, but {timed[0]} is tied to fixed times. "
            "Remove `window`, and set `start`."
        )
    return model, spec


def _tied_to_time(model: Model) -> list[str]:
    names = dynamics.formulation(model)
    formulas = {**names.formulas, **names.derivatives}
    return [
        *(name for name, formula in formulas.items() if "t" in formula.names),
        *(name for name, event in names.events.items() if event.at is not None),
    ]
