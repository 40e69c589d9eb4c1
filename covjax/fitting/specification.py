"""What to fit to what: the `[fit]` table of a study, or the same keys given in Python."""

import dataclasses
import datetime as dt
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from covjax.core.errors import InputError, located, unknown
from covjax.data.options import ReadOptions
from covjax.fitting.groups import InGroup, estimated_groups, observed_groups
from covjax.fitting.priors import Prior
from covjax.model import dynamics
from covjax.model.base import Model, Values
from covjax.model.expression import Expression
from covjax.model.knots import Knots
from covjax.model.strata import NO_STRATA, Strata

Kind = Literal["new", "cumulative", "level"]
KINDS = ("new", "cumulative", "level")
LIKELIHOODS = ("negative-binomial", "poisson", "least-squares")
MAX_STARTS = 1000
MAX_SAMPLES = 100_000
MAX_AHEAD = 52
_UNKNOWN_KEYS = ("min", "max", "knots_every", "roughness", "prior", "by")


@dataclass(frozen=True)
class Observed:
    """What a column holds: the integral of `quantity` over each row's interval, or its level.

    One group's series has the table's `column`, and the label that its rows have under each heading.
    """

    kind: Kind
    quantity: Callable[[Values], Any]
    column: str | None = None
    groups: tuple[tuple[str, str], ...] = ()

    @property
    def group(self) -> str | None:
        return ",".join(label for _, label in self.groups) or None


@dataclass(frozen=True, kw_only=True)
class Unknown:
    """A value to estimate. With no `min` it is positive."""

    min: float | None = None
    max: float = math.inf
    knots_every: float | None = None
    roughness: float | None = None
    prior: Prior | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class FitSpec:
    """The keys of `[fit]`, checked against a model. `fixed` names what was set after the file was read.

    `dropped` names the estimates that went with that, though only some of their groups were set.
    """

    observe: Mapping[str, Observed] = field(default_factory=dict)
    estimate: Mapping[str, Unknown] = field(default_factory=dict)
    data: str | None = None
    where: Mapping[str, Any] = field(default_factory=dict)
    options: ReadOptions = field(default_factory=ReadOptions)
    start: dt.date | str | float | None = None
    end: dt.date | str | float | None = None
    every: str | float | None = None
    likelihood: str = "negative-binomial"
    starts: int = 8
    profile: bool = False
    samples: int = 0
    project: float = 0
    backtest: int = 0
    window: int = 0
    forecast: int = 0
    control_from: str = "start"
    credit: str | None = None
    time_unit: str = "day"
    fixed: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
    start_is_shared: bool = False  # with a parameter that follows a table

    def __post_init__(self) -> None:
        with located("likelihood"):
            if self.likelihood not in LIKELIHOODS:
                raise unknown("likelihood", str(self.likelihood), LIKELIHOODS)
        if self.control_from not in ("start", "end"):
            raise InputError('control_from: give "start" or "end" (of the data).')
        if not isinstance(self.starts, numbers.Integral) or not 1 <= self.starts <= MAX_STARTS:
            raise InputError(f"starts: give a whole number from 1 to {MAX_STARTS}, not {self.starts!r}.")
        if not isinstance(self.samples, numbers.Integral) or not (
            self.samples == 0 or 20 <= self.samples <= MAX_SAMPLES
        ):
            raise InputError(f"samples: give 20 to {MAX_SAMPLES:,} for each chain; 1000 is usual.")
        if not isinstance(self.project, numbers.Real) or not 0 <= self.project < math.inf:
            raise InputError(f"project: give a length of model time, not {self.project!r}.")
        if not isinstance(self.backtest, numbers.Integral) or self.backtest < 0:
            raise InputError(f"backtest: give a whole number of weeks to hold out, not {self.backtest!r}.")
        if not isinstance(self.window, numbers.Integral) or self.window < 0 or self.window == 1:
            raise InputError(f"window: give 2 or more whole weeks, or 0 for all, not {self.window!r}.")
        if not isinstance(self.forecast, numbers.Integral) or not 0 <= self.forecast <= MAX_AHEAD:
            raise InputError(
                f"forecast: give a whole number of weeks up to {MAX_AHEAD}, not {self.forecast!r}."
            )

    @property
    def columns(self) -> list[str]:
        """The table's column for each observed series. The groups of one column share a dispersion."""
        return [seen.column or name for name, seen in self.observe.items()]

    def require_unknowns(self) -> None:
        if not self.estimate:
            cause = "every value in it has been set" if self.fixed else "it is empty"
            raise InputError(f"fit.estimate: there is nothing to estimate, as {cause}. Leave a value free.")

    def covariates(self, model: Model) -> dict[str, Knots]:
        """The parameters that vary over time as given, and are not estimated."""
        given = dynamics.inputs(model).items()
        return {name: one for name, one in given if isinstance(one, Knots) and name not in self.estimate}

    def require_one_clock(self, model: Model) -> None:
        """A window moves time 0, and all that uses the fit afterwards would find the covariates unmoved."""
        if self.window and (names := self.covariates(model)):
            raise InputError(
                f"fit.window moves time 0, but {', '.join(names)} follows a table from the study's time 0. "
                "Only a forecast can have both. Remove `window`, and choose the rows with `start`."
            )

    def fixing(self, names: Iterable[str], strata: Strata = NO_STRATA) -> "FitSpec":
        """A copy that no longer estimates `names`, or any of their groups."""
        fixed = tuple(dict.fromkeys([*self.fixed, *names]))
        estimate = {
            name: value
            for name, value in self.estimate.items()
            if not any(strata.overlap(name, other) for other in fixed)
        }
        dropped = [name for name in self.estimate if name not in estimate and not strata.covered(name, fixed)]
        still = tuple(name for name in (*self.dropped, *dropped) if not strata.covered(name, fixed))
        return dataclasses.replace(self, estimate=estimate, fixed=fixed, dropped=still)


def read_observed(table: Mapping[str, Any], model: Model) -> dict[str, Observed]:
    """From `{"cases": {"new": "infection"}}`."""
    if not isinstance(table, Mapping) or not table:
        raise InputError('observe: say what a column holds, such as cases = { new = "infections" }.')
    observed = {}
    for column, entry in table.items():
        with located(f"observe.{str(column)[:80]}"):
            entry = dict(entry) if isinstance(entry, Mapping) else {}
            by, only = entry.pop("by", None), entry.pop("groups", None)
            if len(entry) != 1:
                raise InputError('give one of `new`, `cumulative` and `level`, such as { level = "I" }.')
            ((kind, quantity),) = entry.items()
            if kind not in KINDS:
                raise unknown("key", str(kind), KINDS)
            if isinstance(quantity, str):
                quantity = Expression(quantity).check_names(dynamics.known_names(model))
            elif not callable(quantity):
                raise InputError(f'expected an expression in quotes, such as {{ {kind} = "I" }}.')
            if by is None:
                if only is not None:
                    raise InputError("`groups` chooses among the groups of `by`. Add that.")
                observed[column] = Observed(kind, quantity)
                continue
            for part, groups in observed_groups(quantity, by, only, dynamics.formulation(model).strata):
                seen = Observed(kind, part, column, groups)
                observed[f"{column}[{seen.group}]"] = seen
    return observed


def read_unknowns(
    table: Mapping[str, Any] | Iterable[str], model: Model, observed: Mapping[str, Observed]
) -> dict[str, Unknown]:
    """From `{"beta": {"min": 0.1, "max": 5}}`, `{"beta": (0.1, 5)}` or `["beta"]`.

    Unless `by` says otherwise, a parameter is estimated for each of its groups, and a start value for each
    group that the observations tell apart.
    """
    if not isinstance(table, Mapping):
        table = {name: {} for name in ([table] if isinstance(table, str) else table)}
    names, unknowns = dynamics.formulation(model), dict[str, Unknown]()
    seen = {s for one in observed.values() if isinstance(one.quantity, InGroup) for s in one.quantity.by}
    for name, entry in table.items():
        with located(f"estimate.{str(name)[:80]}"):
            wanted, whole = _unknown(entry), names.strata.split(str(name))[0]
            _check_target(model, whole, wanted)
            by = entry.get("by") if isinstance(entry, Mapping) else None
            if twice := [other for other in unknowns if names.strata.overlap(name, other)]:
                raise InputError(f"{twice[0]} is estimated already. Name each group once.")
            groups = estimated_groups(name, by, seen if whole in names.compartments else None, names.strata)
            unknowns.update(dict.fromkeys(groups, wanted))
    return unknowns


def _unknown(entry: Any) -> Unknown:
    if isinstance(entry, tuple | list) and len(entry) == 2:
        entry = {"min": entry[0], "max": entry[1]}
    if not isinstance(entry, Mapping):
        raise InputError(
            "give its bounds, such as { min = 0.01, max = 5 }. The search starts from its value."
        )
    for key in entry:
        if key not in _UNKNOWN_KEYS:
            raise unknown("key", str(key), _UNKNOWN_KEYS)
    given: dict[str, Any] = {
        key: _number(key, value) for key, value in entry.items() if key not in ("prior", "by")
    }
    lower, upper = given.get("min", 0.0), given.get("max", math.inf)
    if lower >= upper:
        fix = "Swap them." if lower > upper else "To fix the value, do not estimate it."
        raise InputError(
            f"min ({lower:g}) must be below max ({upper:g}). {fix if 'min' in given else 'Add min.'}"
        )
    for key in ("knots_every", "roughness"):
        if given.get(key, 1) <= 0:
            raise InputError(f"{key} is {given[key]:g}. Give a positive number.")
    if "roughness" in given and "knots_every" not in given:
        raise InputError("roughness applies to a value that varies over time. Add knots_every.")
    if "prior" in entry:
        with located("prior"):
            given["prior"] = Prior.read(entry["prior"], lower, upper)
    return Unknown(**given)


def _number(key: str, value: Any) -> float:
    if isinstance(value, str):
        with located(key):
            expression = Expression(value)
        value = value if expression.names else float(expression({}, np))
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{key}: expected a number, but found {str(value)[:60]!r}.")
    if not math.isfinite(value) and (key, value) != ("max", math.inf):
        raise InputError(f"{key}: {value} is not finite. Give a finite number.")
    return float(value)


def _check_target(model: Model, name: str, wanted: Unknown) -> None:
    inputs, names = dynamics.inputs(model), dynamics.formulation(model)
    if name in names.stages and names.stages[name][0] in names.compartments:
        raise InputError(f"{name} is split into stages. Estimate one, such as {names.stages[name][0]}.")
    if name in (*names.definitions, *names.flows):
        raise InputError(f"{name!r} is computed from other values. Estimate a parameter that it uses.")
    if name in names.compartments:
        if wanted.knots_every:
            raise InputError("a start value cannot vary over time. Remove knots_every.")
        if (wanted.min or 0) < 0:
            raise InputError("a start value cannot be negative. Give a min of 0 or more.")
    elif name not in inputs:
        raise unknown("parameter or compartment", str(name), [*inputs, *names.compartments])
    elif names.strata.of(name):
        if wanted.knots_every:
            raise InputError("it differs by group, so it has no knots. Multiply it by a parameter that has.")
    elif not isinstance(inputs[name], Knots) and getattr(inputs[name], "shape", None) != ():
        raise InputError(
            "only single numbers are estimated. Train an array or a network with optax, on `loss_function`."
        )
