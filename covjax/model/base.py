"""`Model`: what a user writes or loads."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from covjax.core.compilation import is_traced
from covjax.core.errors import InputError, located, unknown
from covjax.model.knots import Knots, as_float
from covjax.model.structure import Arrow, Structure


class Flow(NamedTuple):
    """People per unit of time, from `source` to `target`. None is outside the model."""

    source: str | None
    target: str | None
    rate: ArrayLike
    infection: bool = False


class Values(dict[str, Any]):
    """Values by name: `x["S"]` or `x.S`."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __missing__(self, name: str) -> Any:
        raise unknown("name", name, self)


class Evaluation(NamedTuple):
    """A model at one time and state. The lists have an entry for each compartment.

    The transitions are the derivatives less the new infections. They are summed on their own, since
    the subtraction would lose a digit for each digit of R0.
    """

    values: Values
    derivatives: list[Any]
    new_infections: list[Any]
    transitions: list[Any]


class Model(eqx.Module):
    """A compartmental model, whose leaves are its parameters and start values.

    Load one from a study file, or subclass it with parameters as fields:

    >>> class SIR(Model):
    ...     beta: float = 0.5
    ...     gamma: float = 0.25
    ...     infected = ("I",)
    ...
    ...     def start(self):
    ...         return {"S": 0.99, "I": 0.01, "R": 0}
    ...
    ...     def flows(self, t, x):
    ...         return {
    ...             "infection": Flow("S", "I", self.beta * x.S * x.I, infection=True),
    ...             "recovery": Flow("I", "R", self.gamma * x.I),
    ...         }
    >>> float(SIR().replace(beta=0.75)["beta"])
    0.75
    """

    start_values: dict[str, Array] | None = eqx.field(default=None, kw_only=True, repr=False)
    infected: ClassVar[Sequence[str]] = ()
    not_people: ClassVar[Sequence[str]] = ()

    def start(self) -> Mapping[str, ArrayLike]:
        """Each compartment's start value. This also gives the compartments their names and order."""
        raise InputError(f"{type(self).__name__} needs a method start(self) that returns the start values.")

    def flows(self, t: Array, x: Values) -> Mapping[str, Flow]:
        """The flows by name, at time `t`. `x` holds the compartments and definitions."""
        raise InputError(f"{type(self).__name__} needs a method flows(self, t, x) that returns its flows.")

    def definitions(self, t: Array, x: Values) -> Mapping[str, ArrayLike]:
        """Named quantities for flows, objectives and observations to use."""
        return {}

    def disease_free(self) -> Mapping[str, ArrayLike]:
        """Values of the disease-free state that the equations leave open."""
        return {}

    def jump_times(self) -> Sequence[ArrayLike]:
        """The times at which a rate jumps, so that the solver stops there."""
        return ()

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters by name."""
        fields = (field for field in dataclasses.fields(self) if not field.metadata.get("static"))
        return {field.name: getattr(self, field.name) for field in fields if field.name != "start_values"}

    def __getitem__(self, name: str) -> Any:
        """A parameter, or a compartment's start value."""
        inputs = self._inputs()
        if name in inputs:
            return inputs[name]
        starts = self.at(0.0)._starts()
        if name not in starts:
            raise unknown("parameter or compartment", name, [*inputs, *starts])
        return as_float(starts[name])

    def replace(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """A copy with other parameters or start values. Start values given as formulas follow."""
        changes = {**(values or {}), **named}
        inputs = self._inputs()
        starts = {}
        for name, value in list(changes.items()):
            if name not in inputs:
                self._require_compartment(name)
            with located(name):
                changes[name] = _as_leaf(value)
            if name not in inputs:
                starts[name] = changes.pop(name)
        model = self._with_inputs(changes)
        if starts:
            object.__setattr__(
                model, "start_values", dict(sorted({**(self.start_values or {}), **starts}.items()))
            )
        return model

    def at(self, t: ArrayLike) -> Self:
        """A copy in which each parameter that varies over time is held at its value at `t`."""
        varying = {name: value(t) for name, value in self._inputs().items() if isinstance(value, Knots)}
        return self._with_inputs(varying) if varying else self

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if type(value) in (int, float, np.float64, np.ndarray) and not field.metadata.get("static"):
                object.__setattr__(self, field.name, as_float(value))

    # A model from a study file overrides the rest. `covjax.model.dynamics` is how other code calls them.

    def _inputs(self) -> dict[str, Any]:
        """The parameters and the controls."""
        return self.parameters

    def _with_inputs(self, changes: Mapping[str, Any]) -> Self:
        model = copy.copy(self)
        for name, value in changes.items():
            object.__setattr__(model, name, value)
        return model

    def _require_compartment(self, name: str) -> None:
        compartments = self._structure().compartments
        if name not in compartments:
            raise unknown("parameter or compartment", name, [*self._inputs(), *compartments])

    def _starts(self) -> dict[str, Any]:
        return {**self.start(), **(self.start_values or {})}

    def _structure(self) -> Structure:
        arrays, static = eqx.partition(self, eqx.is_array)
        leaves, treedef = jax.tree.flatten(static)
        key = (treedef, tuple(leaves))
        if key not in _STRUCTURES:
            with located(type(self).__name__):
                _STRUCTURES[key] = eqx.filter_eval_shape(_trace_structure, arrays, static)
        return _STRUCTURES[key]

    def _evaluate(self, t: Array, state: Mapping[str, Any]) -> Evaluation:
        x = Values(state)
        x.update(self.definitions(t, x))
        moved: dict[str | None, Any] = dict.fromkeys([*state, None], 0.0)
        new = dict(moved)
        flows = self.flows(t, x)
        for flow in flows.values():
            arrivals = new if flow.infection else moved
            moved[flow.source] = moved[flow.source] - flow.rate
            arrivals[flow.target] = arrivals[flow.target] + flow.rate
        rates = {name: flow.rate for name, flow in flows.items()}
        values = Values({**self._inputs(), **x, **rates, "t": t, "infections": sum(new.values())})
        derivatives = [moved[name] + new[name] for name in state]
        return Evaluation(values, derivatives, [new[name] for name in state], [moved[name] for name in state])


_STRUCTURES: dict[Any, Structure] = {}


def _trace_structure(arrays: Model, static: Model) -> Structure:
    model = eqx.combine(arrays, static).at(0.0)
    t = as_float(0.0)
    x = Values({name: as_float(value) for name, value in model.start().items()})
    compartments = tuple(x)
    definitions = model.definitions(t, x)
    x.update(definitions)
    flows = model.flows(t, x)
    seen = {"t", "infections"}
    for name in (*model.parameters, *compartments, *definitions, *flows):
        if name in seen:
            raise InputError(f"the name {name!r} is reserved or used twice. Rename one of them.")
        seen.add(name)
    for name, value in {**x, **{name: flow.rate for name, flow in flows.items()}}.items():
        if np.shape(value):
            raise InputError(f"{name!r} has shape {np.shape(value)}. Give each entry a name of its own.")
    arrows = tuple(Arrow(name, flow.source, flow.target, flow.infection) for name, flow in flows.items())
    return Structure(compartments, tuple(model.infected), tuple(model.not_people), arrows, tuple(definitions))


def _as_leaf(value: Any) -> Any:
    if isinstance(value, eqx.Module):
        return value
    try:
        leaf = as_float(value)
    except (TypeError, ValueError):
        raise InputError(f"{value!r} is not a number. Give a number, an array or Knots.") from None
    if not is_traced(leaf) and not np.all(np.isfinite(leaf)):
        raise InputError(f"{value} is not finite. Give a finite number.")
    return leaf
