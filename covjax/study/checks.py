"""Values that make no sense are refused before anything is compiled."""

import numpy as np

from covjax.core.errors import InputError, located
from covjax.model.formulation import FileModel, Formulation
from covjax.model.knots import Knots


def check_start(model: FileModel) -> None:
    """Refuse negative rates and start values, and whatever is not finite at time 0."""
    formulation = model.formulation
    given = {
        name: np.asarray(value.values)[0] if isinstance(value, Knots) else np.asarray(value)
        for name, value in {**model.input_values, **(model.start_values or {})}.items()
    }
    if any(value.dtype != float or value.ndim for value in given.values()):
        return
    for name in formulation.parameters:
        if given[name] < 0:
            _refuse_negative_rate(formulation, given, name)
    with located("compartments"):
        values = formulation.values_at_start(given, np)
    structure = formulation.structure
    for name in formulation.start_order:
        if not np.isfinite(values[name]):
            table = (
                "compartments"
                if name in structure.compartments
                else "flows"
                if name in structure.flows
                else "definitions"
            )
            formula = {**formulation.formulas, **formulation.start_formulas}[name]
            raise InputError(f"{table}.{name}: {_not_finite(formula.text, values[name])}")
    for name in structure.compartments:
        if values[name] < 0:
            raise InputError(
                f"compartments.{name}: it starts at {values[name]:g}. Give a start value of 0 or more."
            )
    for name, formula in formulation.disease_free.items():
        if not 0 <= formula(values, np) < np.inf:
            raise InputError(
                f"disease_free.{name}: it is {formula(values, np):g}. Give a finite value of 0 or more."
            )


def _not_finite(text: str, value: float) -> str:
    return (
        f"{text[:80]!r} is {value} at time 0. "
        "Look for a division by zero, an overflow, or the log or root of 0 or less."
    )


def _refuse_negative_rate(formulation: Formulation, given: dict[str, np.ndarray], name: str) -> None:
    """A phase or an exponent may be negative; a parameter that makes a flow run backwards may not."""
    state = {**dict.fromkeys(formulation.structure.compartments, np.float64(0.3)), "t": np.float64(0)}
    sizes = {key: abs(value) for key, value in given.items()}
    positive = formulation.values_at({**sizes, **state}, np)
    negative = formulation.values_at({**sizes, **state, name: given[name]}, np)
    for flow in formulation.structure.flows:
        if negative[flow] < 0 <= positive[flow]:
            raise InputError(
                f"parameters.{name}: {given[name]:g} is negative, so the flow {flow!r} would run backwards. "
                "Give a value of 0 or more; a minus sign belongs in the expression."
            )
