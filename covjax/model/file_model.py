"""A model given by expressions, as a study file states it."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
from jaxtyping import Array

from covjax.core.compilation import is_traced
from covjax.core.errors import InputError
from covjax.model.base import Flow, Model
from covjax.model.evaluator import Values
from covjax.model.events import Event, map_event
from covjax.model.expression import Expression
from covjax.model.formulation import Formulation
from covjax.model.strata import Strata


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
        return f"Model({' '.join(self.formulation.compartments)}; {values})"

    @property
    def infected(self) -> Sequence[str]:  # type: ignore[override]
        return self.formulation.infected

    @property
    def not_people(self) -> Sequence[str]:  # type: ignore[override]
        return self.formulation.not_people

    @property
    def strata(self) -> Mapping[str, Sequence[str]]:  # type: ignore[override]
        return self.formulation.strata.groups

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: self.input_values[name] for name in self.formulation.parameters}

    def start(self) -> dict[str, Any]:
        values = self._values_at_start()
        return {name: values[name] for name in self.formulation.compartments}

    def flows(self, t: Array, x: Values) -> dict[str, Flow]:
        values = self._values(t, x)
        return {
            r.name: Flow(r.source, r.target, values[r.name], r.infection, r.along, r.between)
            for r in self.formulation.routes
        }

    def definitions(self, t: Array, x: Values) -> dict[str, Any]:
        values = self._values(t, x)
        return {name: values[name] for name in self.formulation.definitions}

    def events(self, t: Array, x: Values) -> dict[str, Event]:
        rules = self.formulation.events
        values = self._values(t, x) if rules else x

        def value(formula: Expression, owner: str | None) -> Any:
            return formula.shaped_like(owner, values) if owner else formula(values)

        return {name: map_event(value, event, name) for name, event in rules.items()}

    def disease_free(self) -> dict[str, Any]:
        if not self.formulation.disease_free:
            return {}
        values = self._values_at_start()
        return {
            name: given.shaped_like(name, values) for name, given in self.formulation.disease_free.items()
        }

    def _values_at_start(self) -> Values:
        return self.formulation.values_at_start({**self.at(0.0).input_values, **(self.start_values or {})})

    def _inputs(self) -> dict[str, Any]:
        formulation = self.formulation
        return {name: self.input_values[name] for name in (*formulation.parameters, *formulation.controls)}

    def _with_inputs(self, changes: Mapping[str, Any]) -> Self:
        return super()._with_inputs({"input_values": {**self.input_values, **changes}})

    def _require_compartment(self, name: str) -> None:
        if (parts := self.formulation.stages.get(name)) and parts[0] in self.formulation.compartments:
            raise InputError(f"{name} is split into stages. Set one of them, such as {parts[0]}.")
        if name in self.formulation.formulas:
            raise InputError(f"{name!r} is computed from other values. Set a parameter that it uses instead.")
        super()._require_compartment(name)

    def _starts(self) -> dict[str, Any]:
        return self.start()

    def _strata(self) -> Strata:
        return self.formulation.strata

    def _formulation(self) -> Formulation:
        return self.formulation

    def _values(self, t: Array, state: Mapping[str, Any]) -> Values:
        return self.formulation.values_at({**self.input_values, **state, "t": t})
