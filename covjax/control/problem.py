"""What is to be minimised, by which controls, within which limits."""

import copy
import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike

from covjax.core import limits as size_limits
from covjax.core.compilation import is_traced
from covjax.core.errors import InputError, located, unknown
from covjax.model import dynamics
from covjax.model.base import Model, Values
from covjax.model.expression import Expression
from covjax.model.knots import as_float
from covjax.model.syntax import Compare
from covjax.simulation.trajectory import check_horizon

Term = str | float | Expression | Callable[[Values], Any]


class Control(eqx.Module):
    """The bounds of a control. Its baseline is its value in the model."""

    min: Array
    max: Array

    def __init__(self, min: ArrayLike = 0.0, max: ArrayLike = 1.0) -> None:
        self.min, self.max = as_float(min), as_float(max)
        if is_traced(self):
            return
        if not np.isfinite(self.min) or not np.isfinite(self.max):
            raise InputError("a control needs finite bounds. Give one that is too wide to be reached.")
        if float(self.min) > float(self.max):
            raise InputError(f"min ({min}) is above max ({max}). Swap them.")


@dataclasses.dataclass(frozen=True)
class Constraint:
    """`sign * (quantity - bound) <= 0`: at every time for a limit, as an integral for a budget."""

    text: str
    quantity: Expression
    bound: Expression
    sign: int

    @classmethod
    def parse(cls, text: str, known: Collection[str]) -> Self:
        test = Expression(text).check_names(known).tree
        if not isinstance(test, Compare) or test.operator in ("==", "!="):
            raise InputError(f'{text!r} is not one comparison. Write it like "I <= 100", one to an entry.')
        return cls(text, Expression(test.left), Expression(test.right), 1 if "<" in test.operator else -1)


class Problem(eqx.Module):
    """Minimise the integral of `burden + cost`, plus `terminal`, over `horizon`.

    Each control is named after a parameter of the model. The three terms are expressions, or functions
    of the model's named values such as `lambda x: x.I`. `limits` hold at every time, and `budgets`
    bound the integral of their left sides. The model's start values stand at `start_time`.
    """

    model: Model
    horizon: Array
    start_time: Array
    bounds: tuple[Control, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    burden: Callable[[Values], Any] = eqx.field(static=True)
    cost: Callable[[Values], Any] = eqx.field(static=True)
    terminal: Callable[[Values], Any] = eqx.field(static=True)
    limits: tuple[Constraint, ...] = eqx.field(static=True)
    budgets: tuple[Constraint, ...] = eqx.field(static=True)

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
        start_time: ArrayLike = 0.0,
    ) -> None:
        _check_controls(model, controls)
        known = dynamics.known_names(model)
        self.model = model
        self.horizon = as_float(horizon if is_traced(horizon) else check_horizon(horizon))
        self.start_time = as_float(start_time)
        self.names, self.bounds = tuple(controls), tuple(controls.values())
        self.burden = _term("burden", burden, known)
        self.cost = _term("cost", cost, known)
        self.terminal = _term("terminal", terminal, known)
        self.limits = _constraints("limits", limits, known)
        self.budgets = _constraints("budgets", budgets, known)
        for budget in self.budgets:
            if any(name not in model.parameters or name in controls for name in budget.bound.names):
                raise InputError(
                    f"budgets: the right side of {budget.text!r} must be a number or a formula of "
                    'parameters. Put what is spent on the left, as in "u <= 10".'
                )

    @property
    def controls(self) -> dict[str, Control]:
        return dict(zip(self.names, self.bounds, strict=True))

    def replace(self, **changes: Any) -> "Problem":
        """A copy with other arguments, such as `model=` or `limits=`."""
        plain = ("model", "controls", "horizon", "burden", "cost", "terminal", "start_time")
        arguments = {name: getattr(self, name) for name in plain}
        arguments["limits"] = [limit.text for limit in self.limits]
        arguments["budgets"] = [budget.text for budget in self.budgets]
        for name in changes:
            if name not in arguments:
                raise unknown("part of a problem", name, arguments)
        return Problem(**{**arguments, **changes})

    def with_model(self, model: Model) -> "Problem":
        """`replace(model=...)` without the checks, for a model that differs only in its values."""
        problem = copy.copy(self)
        object.__setattr__(problem, "model", model)
        return problem

    def jump_times(self) -> Array:
        """The times at which a rate, the burden, the cost or a budget's spending jumps."""
        terms: list[Callable[[Values], Any]] = [
            self.burden,
            self.cost,
            *(budget.quantity for budget in self.budgets),
        ]
        return dynamics.jump_times(self.model, lambda values: [term(values) for term in terms])


def _check_controls(model: Model, controls: Mapping[str, Control]) -> None:
    if not 0 < len(controls) <= size_limits.CONTROLS:
        raise InputError(f"a problem has 1 to {size_limits.CONTROLS} controls, not {len(controls)}.")
    for name, control in controls.items():
        if name not in dynamics.inputs(model):
            raise unknown("parameter", name, dynamics.inputs(model))
        if not isinstance(control, Control):
            raise InputError(f"give the bounds of {name!r} as covjax.Control(min=0, max=1).")


def _term(key: str, term: Term, known: Collection[str]) -> Callable[[Values], Any]:
    if callable(term) and not isinstance(term, Expression):
        return term
    with located(key):
        return (term if isinstance(term, Expression) else Expression(term)).check_names(known)


def _constraints(key: str, texts: Sequence[str], known: Collection[str]) -> tuple[Constraint, ...]:
    with located(key):
        return tuple(Constraint.parse(text, known) for text in ([texts] if isinstance(texts, str) else texts))
