"""Reading the estimates that `--fitted` names."""

import json
from pathlib import Path
from typing import Any

from covjax.core.errors import InputError
from covjax.model.knots import Knots
from covjax.report.output import RESULTS

_HOW = "Give the results.json that `covjax fit STUDY --output DIR` or `covjax report` wrote."


def read_estimates(path: Path) -> tuple[dict[str, Any], bool]:
    """The estimates in the JSON of `fit` or `report`, or in its folder, and whether that fit converged."""
    try:
        results = json.loads((path / RESULTS if path.is_dir() else path).read_bytes())
    except OSError as error:
        raise InputError(f"{error.strerror}. {_HOW}") from None
    except (ValueError, RecursionError):
        raise InputError(f"this is not JSON. {_HOW}") from None
    try:
        if results.get("format", 1) != 1:
            raise InputError("this covjax reads format 1. Upgrade it to read this file.")
        fit = results.get("fit") or results
        values = {name: _value(estimate) for name, estimate in fit["estimates"].items()}
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(f"it holds no estimates. {_HOW}") from None
    return values, bool(fit.get("converged", True))


def _value(estimate: dict[str, Any]) -> float | Knots:
    if "time" not in estimate:
        return float(estimate["value"])
    values = [float(value) for value in estimate["value"]]
    return Knots(estimate["time"], values, log=bool(estimate.get("log", min(values) > 0)))
