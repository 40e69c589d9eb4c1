"""A study at the values of a fit: one just made, or one read from the JSON of `fit` or `report`."""

import dataclasses
import datetime as dt
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from covjax.core.errors import InputError
from covjax.core.user_code import follows_edits
from covjax.core.wording import listed
from covjax.fitting.calibration import Calibration, restore
from covjax.model import dynamics
from covjax.model.expression import Expression
from covjax.study.loading import Study, as_date

_HOW = "Give the results.json that `covjax fit STUDY --output DIR` or `covjax report` wrote."


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Stored(Calibration):
    """A fit read back, with the date of its time 0 as `Fit` has it."""

    origin: dt.date | None
    doubts: tuple[str, ...]  # checks that it failed
    cautions: tuple[str, ...]


@follows_edits
def apply_fit(
    study: Study, fit: Calibration | str | os.PathLike[str], *, control_from: str | None = None
) -> Study:
    """Put the estimates of a fit into a study's model and its control problem.

    Args:
        study: The study that was fitted.
        fit: A result of `covjax.fit`, or the path of its JSON or of the folder that holds it.
        control_from: Overrides that key of `[fit]`. With "end", the problem starts from the fitted state at
            the end of the data, with estimated knots held at their last value. The model still starts
            at time 0.

    Returns:
        A copy of the study.

    Raises:
        InputError: If the path holds no fit, or one of another model.

    Examples:
        >>> study = covjax.load("ethiopia")
        >>> result = covjax.fit(study)
        >>> fitted = covjax.apply_fit(study, result)
        >>> float(fitted.model["beta"]) == result["beta"].value
        True
    """
    if not isinstance(fit, Calibration):
        fit = read_calibration(fit, study)
    control_from = control_from or (study.fit.control_from if study.fit else "start")
    if control_from not in ("start", "end"):
        raise InputError('control_from: give "start" or "end" (of the data).')
    estimated = [axis.name for axis in fit._axes]
    # A table that the study has read itself keeps its note on how.
    read = {name: study.model[name] for name in study.tables.notes}
    values = {n: x for n, x in fit._set().items() if not (n in read and np.array_equal(x, read[n]))}
    fitted = study.replace({**values, **fit._estimated(fit.model)})
    problem = fitted.problem or fitted.scoring
    if problem is not None and control_from == "end":
        model = problem.model.replace(fit._estimated(fit.at_end()))
        model = model.replace({**fit._end_settings, **fit._end_starts})
        problem = problem.replace(model=model, start_time=fit.end_time)
    strata = dynamics.formulation(fit.model).strata
    estimated += [name for name in strata.by if strata.covered(name, estimated)]
    basis = "Estimated by the fit" + ("." if fit.converged else ", which did not converge.")
    timed = [
        f"The policy {name!r} uses `t`, which counts from the start of the data. The plan begins at t = "
        f"{float(fit.end_time):g}."
        for name, rule in study.policies.items()
        if control_from == "end" and any("t" in Expression(str(value)).names for value in rule.values())
    ]
    return dataclasses.replace(
        fitted,
        cautions=tuple(dict.fromkeys([*fitted.cautions, *timed, *getattr(fit, "cautions", ())])),
        doubts=(*fitted.doubts, *getattr(fit, "doubts", ())),
        problem=fitted.problem and problem,
        scoring=fitted.scoring and problem,
        fit=study.fit,
        data_end=float(fit.end_time),
        origin=getattr(fit, "origin", None) or study.origin,
        assumed=tuple(name for name in study.assumed if name not in estimated),
        basis={
            **study.basis,
            **{name: basis for name in estimated if name not in study.basis or name in study.assumed},
        },
    )


def read_calibration(path: str | os.PathLike[str], study: Study) -> Calibration:
    """An earlier fit of this study, from its JSON or the folder that holds it. It can `draws` again."""
    path = Path(path)
    try:
        results = json.loads((path / "results.json" if path.is_dir() else path).read_bytes())
    except OSError as error:
        raise InputError(f"{error.strerror}. {_HOW}") from None
    except (ValueError, RecursionError):
        raise InputError(f"this is not JSON. {_HOW}") from None
    try:
        if results.get("format", 1) != 1:
            raise InputError("this covjax reads format 1. Upgrade it to read this file.")
        stored = results.get("fit") or results
        fit, origin = restore(study.model, stored), as_date(stored.get("origin"))
        return _Stored(**vars(fit), origin=origin, doubts=_doubts(stored), cautions=_cautions(stored))
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(f"it holds no whole fit. {_HOW}") from None


def _doubts(stored: Mapping[str, Any]) -> tuple[str, ...]:
    checks = {
        "that did not converge": stored["converged"],
        "whose posterior's chains did not converge": (stored.get("posterior") or {}).get("converged", True),
        "whose times seem to be wrong": stored.get("misfit") != "times",
        "in which people become negative": stored.get("non_negative", True),
    }
    return tuple(f"This rests on a fit {fault}." for fault, passed in checks.items() if not passed)


def _cautions(stored: Mapping[str, Any]) -> tuple[str, ...]:
    """Where the estimates, which are all that later commands use, stand for little."""
    estimates, sampled = stored.get("estimates", {}), (stored.get("posterior") or {}).get("estimates", {})
    posterior = {name: one for name, one in sampled.items() if "time" not in one}
    if outside := [
        x for x, one in posterior.items() if not one["lower"] <= estimates[x]["value"] <= one["upper"]
    ]:
        medians = " ".join(f'--set "{name}={one["value"]:.6g}"' for name, one in posterior.items())
        return (
            "This uses the estimates of maximum likelihood, though the posterior rules out those of "
            f"{listed(outside, 8)}. For the posterior's medians, add {medians}.",
        )
    if open_ := [name for name, one in estimates.items() if not one.get("determined", True)]:
        return (
            f"The data did not determine {listed(open_, 8)}. This uses one of many values that fit as well.",
        )
    return ()
