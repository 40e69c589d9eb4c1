"""What is to be minimised, by which controls, within which limits."""

import copy
import dataclasses
import re
from collections.abc import Callable, Collection, Mapping, Sequence, Set
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike

from covjax.control import groups
from covjax.core import limits as size_limits
from covjax.core.compilation import is_traced
from covjax.core.errors import InputError, located, unknown
from covjax.model import dynamics
from covjax.model.base import Model, Values
from covjax.model.expression import Expression
from covjax.model.knots import Knots, as_float
from covjax.model.repeated_terms import repeated_terms
from covjax.model.strata import Strata
from covjax.model.syntax import Compare
from covjax.simulation.trajectory import check_horizon

Term = str | float | Expression | Callable[[Values], Any]
_EQUALS = re.compile(r"(?<![<>=!])==?(?![^()]*\))")  # outside any bracket


class Control(eqx.Module):
    """The bounds of a control. Its baseline is its value in the model.

    Args:
        min: The lowest value that it may take.
        max: The highest.
        every: If given, it changes only at multiples of this time, counted from time 0.

    Raises:
        InputError: If a bound is not finite, the bounds are out of order, or `every` is not positive.

    Examples:
        >>> fortnightly = covjax.Control(max=0.5, every=14)
        >>> float(fortnightly.max)
        0.5
    """

    min: Array
    max: Array
    every: Array | None

    def __init__(self, min: ArrayLike = 0.0, max: ArrayLike = 1.0, every: ArrayLike | None = None) -> None:
        self.min, self.max = as_float(min), as_float(max)
        self.every = None if every is None else as_float(every)
        if is_traced(self):
            return
        if not np.isfinite(self.min) or not np.isfinite(self.max):
            raise InputError("a control needs finite bounds. Give one that is too wide to be reached.")
        if float(self.min) > float(self.max):
            raise InputError(f"min ({min}) is above max ({max}). Swap them.")
        if self.every is not None and not 0 < float(self.every) < np.inf:
            raise InputError(f"every is {every}. Give the time between changes, such as 14, or leave it out.")


@dataclasses.dataclass(frozen=True)
class Constraint:
    """`sign * (quantity - bound) <= 0`, or `== 0` if `equal`.

    A "limit" holds at every time, a "budget" as an integral, and an "end condition" at the end. A "floor"
    is a limit that nobody stated: it keeps a compartment from going negative.
    """

    text: str = dataclasses.field(metadata={"caption": True})
    quantity: Expression
    bound: Expression
    sign: int
    kind: str = "limit"
    equal: bool = False
    group: str = ""  # where a constraint with strata has been taken apart

    @classmethod
    def parse(cls, text: str, known: Collection[str], kind: str) -> Self:
        sides = _EQUALS.split(text)
        if len(sides) == 2:
            if kind == "limit":
                raise InputError(f"{text!r} cannot hold at every time. Use <= or >=, or move it to `final`.")
            quantity, bound = (Expression(side.strip()).check_names(known) for side in sides)
            return cls(text, quantity, bound, 1, kind, equal=True)
        test = Expression(text).check_names(known).tree if len(sides) == 1 else None
        if not isinstance(test, Compare) or test.operator not in ("<", "<=", ">", ">="):
            raise InputError(f'{text!r} is not one comparison. Write it like "I <= 100", one to an entry.')
        return cls(
            text, Expression(test.left), Expression(test.right), 1 if "<" in test.operator else -1, kind
        )

    @classmethod
    def floor(cls, compartment: str, strata: Strata) -> Self:
        quantity = groups.entry_expression(strata, compartment)
        return cls(f"{compartment} >= 0", quantity, Expression("0"), -1, "floor", group=compartment)

    def by_group(self, strata: Strata) -> list[Self]:
        """A constraint with strata holds in each group."""
        return [
            dataclasses.replace(
                self, text=f"{self.text} for {group}", quantity=left, bound=right, group=group
            )
            if group
            else self
            for group, (left, right) in groups.each_group(strata, self.quantity, self.bound)
        ]


class Problem(eqx.Module):
    """Minimise the integral of `burden + cost`, plus `terminal`.

    The three terms are expressions, or functions of the model's named values such as `lambda x: x.I`.

    Args:
        model: Its start values stand at `start_time`.
        controls: The bounds of each control, under the name of the parameter that it replaces. One with
            strata is a control in each group; `doses[60+]` picks groups.
        horizon: How long the policy runs.
        burden: The harm done in a unit of time.
        cost: What is spent in a unit of time.
        terminal: The harm left at the end.
        limits: Comparisons that hold at every time, the first and the last included.
        budgets: Comparisons that bound the integral of their left sides.
        final: Comparisons or equalities that hold at the end, such as "I <= 5" or "X == 2.6".
        end_time: The shortest and the longest that the policy may run. The length is then chosen too,
            in place of `horizon`.
        start_time: When the policy starts.

    Raises:
        InputError: For an unknown name, or a constraint that is not one comparison.

    Examples:
        >>> model = covjax.load("seir").model
        >>> controls = {"u1": covjax.Control(max=0.8)}
        >>> problem = covjax.Problem(model, controls=controls, horizon=20, burden="I", cost="20 * u1^2")
        >>> capped = problem.replace(limits=["I <= 50"])
    """

    model: Model
    horizon: Array
    start_time: Array
    end_time: tuple[Array, Array] | None
    bounds: tuple[Control, ...]
    reviews: Array  # when a control with `every` may change, padded with infinity
    names: tuple[str, ...] = eqx.field(static=True)
    burden: Callable[[Values], Any] = eqx.field(static=True)
    cost: Callable[[Values], Any] = eqx.field(static=True)
    terminal: Callable[[Values], Any] = eqx.field(static=True)
    limits: tuple[Constraint, ...] = eqx.field(static=True)
    budgets: tuple[Constraint, ...] = eqx.field(static=True)
    final: tuple[Constraint, ...] = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        controls: Mapping[str, Control],
        horizon: ArrayLike,
        burden: Term = "0",
        cost: Term = "0",
        terminal: Term = "0",
        limits: Sequence[str] = (),
        budgets: Sequence[str] = (),
        final: Sequence[str] = (),
        end_time: tuple[ArrayLike, ArrayLike] | None = None,
        start_time: ArrayLike = 0.0,
    ) -> None:
        controls = groups.by_group(model, controls)
        _check_controls(controls)
        known = dynamics.known_names(model)
        self.model = model
        self.horizon = as_float(horizon if is_traced(horizon) else check_horizon(horizon))
        self.start_time = as_float(start_time)
        with located("end_time"):
            self.end_time = None if end_time is None else _end_time(end_time)
        self.names, self.bounds = tuple(controls), tuple(controls.values())
        self.reviews = _reviews(controls, self.start_time, self.span)
        self.burden = _term("burden", burden, known)
        self.cost = _term("cost", cost, known)
        self.terminal = _term("terminal", terminal, known)
        given = set(model.parameters) - set(groups.wholes(controls))
        self.limits = _constraints("limits", limits, model, "limit", {*given, "t"})
        self.budgets = _constraints("budgets", budgets, model, "budget")
        self.final = _constraints("final", final, model, "end condition", {*given, "t"})
        for budget in self.budgets:
            if not _sources(model, budget.bound) <= given:
                raise InputError(
                    f"budgets: the right side of {budget.text!r} must be a number or a formula of "
                    'parameters. Put what is spent on the left, as in "u <= 10".'
                )

    @property
    def controls(self) -> dict[str, Control]:
        return dict(zip(self.names, self.bounds, strict=True))

    @property
    def span(self) -> Array:
        """The longest that the policy may run."""
        return self.horizon if self.end_time is None else self.end_time[1]

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The limits, the budgets and the end conditions."""
        return (*self.limits, *self.budgets, *self.final)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with other arguments, such as `model=` or `limits=`."""
        terms = ("burden", "cost", "terminal", "limits", "budgets", "final")
        names = ("model", "controls", "horizon", *terms, "end_time", "start_time")
        arguments = {name: getattr(self, name) for name in names}
        for name in changes:
            if name not in arguments:
                raise unknown("part of a problem", name, arguments)
        return Problem(**{**arguments, **changes})

    def with_model(self, model: Model) -> "Problem":
        """`replace(model=...)` without the checks, for a model that differs only in its values."""
        problem = copy.copy(self)
        object.__setattr__(problem, "model", model)
        return problem

    def with_fixed_end(self) -> "Problem":
        """For a policy whose end has been chosen. Sizes stay relative to the longest span."""
        problem = copy.copy(self)
        object.__setattr__(problem, "horizon", self.span)
        object.__setattr__(problem, "end_time", None)
        return problem

    def _repeated_terms(self) -> list[str]:
        """A warning for each term of the objective that is counted once for every group."""
        terms = {"burden": self.burden, "cost": self.cost, "terminal": self.terminal}
        names = dynamics.formulation(self.model)
        return [warning for key, term in terms.items() for warning in repeated_terms(names, key, term)]

    def _reads_time(self, formula: Expression) -> bool:
        """Whether it may change while the compartments and the controls do not."""
        names, inputs = dynamics.formulation(self.model), dynamics.inputs(self.model)
        hidden = set(names.definitions) - set(names.formulas)  # inside a Python class
        return any(
            name in ("t", *names.settings) or name in hidden or isinstance(inputs.get(name), Knots)
            for name in _sources(self.model, formula)
        )

    def jump_times(self) -> Array:
        """The times at which a rate, the burden, the cost or a budget's spending is known to jump."""
        terms: list[Callable[[Values], Any]] = [
            self.burden,
            self.cost,
            *(each.quantity for each in self.budgets),
        ]
        return dynamics.jump_times(self.model, lambda values: [term(values) for term in terms])


def adjoint_names(compartments: tuple[str, ...], taken: set[str]) -> dict[str, str]:
    """`lambda_S` for `S`, with `_adjoint` added while the model uses that name itself."""
    names: dict[str, str] = {}
    for compartment in compartments:
        name = f"lambda_{compartment}"
        while name in taken or name in names.values():
            name += "_adjoint"
        names[compartment] = name
    return names


def _check_controls(controls: Mapping[str, Control]) -> None:
    if len(controls) > size_limits.CONTROLS:
        raise InputError(f"a problem has at most {size_limits.CONTROLS} controls, not {len(controls)}.")
    for name, control in controls.items():
        if not isinstance(control, Control):
            raise InputError(f"give the bounds of {name!r} as covjax.Control(min=0, max=1).")


def _term(key: str, term: Term, known: Collection[str]) -> Callable[[Values], Any]:
    if callable(term) and not isinstance(term, Expression):
        return term
    with located(key):
        return (term if isinstance(term, Expression) else Expression(term)).check_names(known)


def _constraints(
    key: str, given: Sequence[Any], model: Model, kind: str, bounds: Set[str] = frozenset()
) -> tuple[Constraint, ...]:
    """A side that uses only the names in `bounds` is the bound, on whichever side it is written."""
    known, strata = dynamics.known_names(model), dynamics.structure(model).strata

    def read(item: str | Constraint) -> list[Constraint]:
        if isinstance(item, Constraint) and item.group:
            return [item]
        one = Constraint.parse(item.text if isinstance(item, Constraint) else item, known, kind)
        if bounds and _sources(model, one.quantity) <= bounds and not _sources(model, one.bound) <= bounds:
            one = dataclasses.replace(
                one, quantity=one.bound, bound=one.quantity, sign=1 if one.equal else -one.sign
            )
        return one.by_group(strata)

    with located(key):
        return tuple(each for item in ([given] if isinstance(given, str) else given) for each in read(item))


def _sources(model: Model, formula: Expression) -> set[str]:
    """The names that it uses, with definitions traced back to what they use."""
    names = dynamics.formulation(model)
    inner = [name for name in names.needed_by(formula.names) if name in names.definitions]
    return {*formula.names, *(used for name in inner for used in names.formulas[name].names)} - set(inner)


def _end_time(bounds: Any) -> tuple[Array, Array]:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError("give the earliest and the latest end, as in (1, 200).")
    if not is_traced(bounds):
        shortest, longest = float(bounds[0]), check_horizon(bounds[1])
        if not 0 <= shortest < longest:
            raise InputError(
                f"min ({shortest:g}) must be at least 0 and below max ({longest:g}). "
                "For a fixed end, give `horizon` alone."
            )
    return as_float(bounds[0]), as_float(bounds[1])


def _reviews(controls: Mapping[str, Control], start_time: Array, span: Array) -> Array:
    periods = {name: control.every for name, control in controls.items() if control.every is not None}
    if not periods:
        return as_float([])
    if is_traced((periods, start_time, span)):
        raise InputError("`every`, and with it the horizon, cannot be traced. Give them as plain numbers.")
    begin, end, times = float(start_time), float(start_time) + float(span), np.zeros(0)
    for name, period in periods.items():
        every = float(period)
        if times.size + (end - begin) / every > 2 * size_limits.REVIEWS:
            times = np.zeros(size_limits.REVIEWS + 1)
        else:
            times = np.union1d(times, every * np.arange(np.floor(begin / every) + 1, end / every))
        if times.size > size_limits.REVIEWS:
            raise InputError(
                f"controls.{name}.every: {every:g} makes more than {size_limits.REVIEWS:,} changes. "
                "Give a longer time, or leave it out for a control that changes freely."
            )
    # Few sizes, so that another `every` seldom compiles again.
    size = max(32, 1 << times.size.bit_length())
    return as_float(np.pad(times, (0, size - times.size), constant_values=np.inf))
