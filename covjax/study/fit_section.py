"""The `[fit]` table of a study file. Reading it opens no data."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, StrictBool, StrictFloat, StrictInt

from covjax.core.errors import InputError, located
from covjax.data.options import ReadOptions
from covjax.fitting.specification import FitSpec, read_observed, read_unknowns
from covjax.model.base import Model
from covjax.study.schema import Moment, ReadingKeys, validate

__all__ = ["FitSpec", "read_fit"]


def _period(value: Any) -> Any:
    is_length = type(value) in (int, float) and 0 < value < float("inf")
    if not is_length and str(value).lower() not in ("day", "week"):
        raise ValueError('expected "day", "week" or a positive length of model time')
    return value


class FitTable(ReadingKeys):
    data: str | None = None
    credit: str | None = None
    end: Moment = None
    every: Annotated[Any, BeforeValidator(_period)] = None
    likelihood: str = FitSpec.likelihood
    starts: StrictInt = FitSpec.starts
    profile: StrictBool = False
    samples: StrictInt = 0
    project: StrictFloat = 0
    backtest: StrictInt = 0
    window: StrictInt = 0
    forecast: StrictInt = 0
    control_from: str = FitSpec.control_from
    observe: dict[str, Any]
    estimate: dict[str, Any]


def read_fit(
    table: dict[str, Any], *, model: Model, folder: Path, time_unit: str, shared_start: Any = None
) -> FitSpec:
    """`shared_start` is the time 0 of the parameters that follow tables, which the data must keep to."""
    keys = dict(validate(FitTable, table, "fit"))
    if shared_start is not None:
        keys.update(start=shared_start, start_is_shared=True)
    with located("fit"):
        options = ReadOptions(**{key: keys.pop(key) for key in ReadOptions.__dataclass_fields__})
    data = keys["data"]
    if data is not None and not data.lower().startswith("jhu:") and "://" not in data:
        keys["data"] = str(folder / Path(data).expanduser())
    try:
        keys["observe"] = read_observed(keys["observe"], model)
        keys["estimate"] = read_unknowns(keys["estimate"], model, keys["observe"])
        return FitSpec(**keys, options=options, time_unit=time_unit)
    except InputError as error:
        raise InputError(f"fit.{error}") from None
