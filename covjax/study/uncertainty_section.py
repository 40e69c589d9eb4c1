"""The `[uncertainty]` table of a study file: what is known of each uncertain value."""

from collections.abc import Mapping
from typing import Any

from pydantic import StrictBool

from covjax.core.errors import InputError, located
from covjax.model.base import Model
from covjax.model.file_model import FileModel
from covjax.study import schema
from covjax.study.checks import check_start
from covjax.study.schema import constant
from covjax.sweeps.distributions import Distribution, Range, Spread

Ranges = Mapping[str, Distribution]


class _Entry(schema.TomlTable):
    min: schema.Formula | None = None
    max: schema.Formula | None = None
    mode: schema.Formula | None = None
    log: StrictBool = False
    mean: schema.Formula | None = None
    sd: schema.Formula | None = None
    distribution: str = "gamma"


def read_uncertainty(table: Mapping[str, Any], *, model: Model) -> Ranges:
    """The distribution of each parameter or start value that the table names."""
    ranges = {}
    for name, given in table.items():
        place = f"uncertainty.{name[:80]}"
        if isinstance(given, list) and len(given) == 2:
            given = {"min": given[0], "max": given[1]}
        if not isinstance(given, dict):
            raise InputError(f"{place}: expected a range, such as {{ min = 0.1, max = 0.3 }}.")
        entry = schema.validate(_Entry, given, place)
        with located(place):
            ranges[name] = _distribution(entry)
            lowest = model.replace({name: ranges[name].min})
            if isinstance(lowest, FileModel) and ranges[name].min < 0:
                with located("at its lowest"):
                    check_start(lowest)
    return ranges


def _distribution(entry: _Entry) -> Distribution:
    keys = entry.model_fields_set
    if entry.min is not None and entry.max is not None and keys <= {"min", "max", "mode", "log"}:
        mode = None if entry.mode is None else float(constant(entry.mode))
        return Range(float(constant(entry.min)), float(constant(entry.max)), entry.log, mode)
    if entry.mean is not None and entry.sd is not None and keys <= {"mean", "sd", "distribution"}:
        return Spread(float(constant(entry.mean)), float(constant(entry.sd)), entry.distribution)
    raise InputError(
        "give either min and max (with mode or log if you like), or mean and sd (with distribution)."
    )
