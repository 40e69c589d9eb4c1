"""A model given by expressions, as a study file states it."""

import functools
import graphlib
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covjax.core.compilation import is_traced
from covjax.core.errors import InputError
from covjax.model.base import Evaluation, Flow, Model, Values
from covjax.model.expression import Expression
from covjax.model.structure import Structure
from covjax.model.switches import switch_times


@dataclass(frozen=True, eq=False)
class Formulation:
    """All of a model but its numbers."""

    structure: Structure
    parameters: tuple[str, ...]
    controls: tuple[str, ...]  # those not named like a parameter
    formulas: Mapping[str, Expression]  # definitions, flows and `infections`, each after those it uses
    derivatives: Mapping[str, Expression]
    new_infections: Mapping[str, Expression]  # only where there are any
    transitions: Mapping[str, Expression]  # there, the derivative less the new infections
    start_formulas: Mapping[str, Expression]  # the start values that depend on other names
    disease_free: Mapping[str, Expression]

    @functools.cached_property
    def fingerprint(self) -> str:
        parts = [getattr(self, name) for name in self.__dataclass_fields__]
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    @functools.cached_property
    def start_order(self) -> list[str]:
        return evaluation_order({**self.formulas, **self.start_formulas})

    def values_at_start(self, given: Mapping[str, Any], library: Any = jnp) -> Values:
        """Every named value at time 0, from the parameters and the start values that are numbers."""
        values = Values(given, t=np.float64(0))
        formulas = {**self.formulas, **self.start_formulas}
        for name in self.start_order:
            if name not in given:
                values[name] = formulas[name](values, library)
        return values

    def values_at(self, given: Mapping[str, Any], library: Any = jnp) -> Values:
        """Every named value, from the parameters, the compartments and `t`."""
        values = Values(given)
        for name, formula in self.formulas.items():
            values[name] = formula(values, library)
        return values

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formulation) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)


def evaluation_order(formulas: Mapping[str, Expression]) -> list[str]:
    """The names, each after those that it uses."""
    needs = {name: [used for used in formula.names if used in formulas] for name, formula in formulas.items()}
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(reversed(error.args[1][-12:]))
        raise InputError(f"circular definition: {circle}. Give one of these a value of its own.") from None


class FileModel(Model):
    """The `Model` of a study file. Parameters are also attributes: `model.beta`."""

    input_values: dict[str, Any]
    formulation: Formulation = eqx.field(static=True)

    def __getattr__(self, name: str) -> Any:
        values = self.__dict__.get("input_values", {})
        if name not in values:
            raise AttributeError(f"the model has no parameter {name!r}")
        return values[name]

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            is_number = eqx.is_array(value) and value.ndim == 0 and not is_traced(value)
            return f"{float(value):g}" if is_number else "..."

        values = ", ".join(f"{name}={show(value)}" for name, value in self._inputs().items())
        return f"Model({' '.join(self._structure().compartments)}; {values})"

    @property
    def infected(self) -> Sequence[str]:  # type: ignore[override]
        return self.formulation.structure.infected

    @property
    def not_people(self) -> Sequence[str]:  # type: ignore[override]
        return self.formulation.structure.not_people

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: self.input_values[name] for name in self.formulation.parameters}

    def start(self) -> dict[str, Any]:
        values = self._values_at_start()
        return {name: values[name] for name in self.formulation.structure.compartments}

    def flows(self, t: Array, x: Values) -> dict[str, Flow]:
        values = self._evaluate(t, x).values
        arrows = self.formulation.structure.arrows
        return {name: Flow(source, target, values[name], marked) for name, source, target, marked in arrows}

    def definitions(self, t: Array, x: Values) -> dict[str, Any]:
        values = self._evaluate(t, x).values
        return {name: values[name] for name in self.formulation.structure.definitions}

    def disease_free(self) -> dict[str, Any]:
        if not self.formulation.disease_free:
            return {}
        values = self._values_at_start()
        return {name: formula(values) for name, formula in self.formulation.disease_free.items()}

    def jump_times(self) -> list[Any]:
        formulation = self.formulation
        return switch_times(formulation.derivatives.values(), formulation.formulas, self.input_values)

    def _values_at_start(self) -> Values:
        return self.formulation.values_at_start({**self.at(0.0).input_values, **(self.start_values or {})})

    def _inputs(self) -> dict[str, Any]:
        formulation = self.formulation
        return {name: self.input_values[name] for name in (*formulation.parameters, *formulation.controls)}

    def _with_inputs(self, changes: Mapping[str, Any]) -> Self:
        return super()._with_inputs({"input_values": {**self.input_values, **changes}})

    def _require_compartment(self, name: str) -> None:
        if name in self.formulation.formulas:
            raise InputError(f"{name!r} is computed from other values. Set a parameter that it uses instead.")
        super()._require_compartment(name)

    def _starts(self) -> dict[str, Any]:
        return self.start()

    def _structure(self) -> Structure:
        return self.formulation.structure

    def _evaluate(self, t: Array, state: Mapping[str, Any]) -> Evaluation:
        formulation = self.formulation
        values = formulation.values_at({**self.input_values, **state, "t": t})
        derivatives = {name: formula(values) for name, formula in formulation.derivatives.items()}
        new, moved = dict.fromkeys(derivatives, 0.0), dict(derivatives)
        for name, formula in formulation.new_infections.items():
            new[name], moved[name] = formula(values), formulation.transitions[name](values)
        return Evaluation(values, list(derivatives.values()), list(new.values()), list(moved.values()))
