"""Values that make no sense are refused before anything is compiled."""

import numpy as np

from covjax.core.errors import InputError, located
from covjax.model.evaluator import Values
from covjax.model.file_model import FileModel
from covjax.model.formulation import Formulation
from covjax.model.knots import Knots


def check_start(model: FileModel) -> None:
    """Refuse negative rates and start values, and whatever is not finite at time 0."""
    formulation = model.formulation
    strata, given = formulation.strata, _given(model)
    if given is None:
        return
    for name in formulation.parameters:
        value = model.input_values[name]
        lowest = np.asarray(value.values).min() if isinstance(value, Knots) else given[name]
        if np.any(lowest < 0):
            _refuse_negative_rate(formulation, {**given, name: np.asarray(lowest)}, name)
    with located("compartments"):
        values = formulation.values_at_start(given, np)
    # An output that nothing else uses may be undefined at first, as a share of no deaths is.
    shown_only = set(formulation.needed_by(formulation.outputs)) - _used(formulation)
    for name in formulation.start_order:
        if name not in shown_only and not np.all(finite := np.isfinite(values[name])):
            table = "compartments" if name in formulation.compartments else "definitions"
            formula = {**formulation.formulas, **formulation.start_formulas}[name]
            entry, value = strata.entries(name)[np.argmin(finite)], np.ravel(values[name])[np.argmin(finite)]
            table = "flows" if name in formulation.flows else table
            raise InputError(f"{table}.{entry}: {_not_finite(formula.text, value)}")
    for name in formulation.compartments:
        if (lowest := np.min(values[name])) < 0 and name not in formulation.not_people:
            entry = strata.entries(name)[np.argmin(values[name])]
            raise InputError(
                f"compartments.{entry}: it starts at {lowest:g}. Give a start value of 0 or more."
            )
    for name, formula in formulation.disease_free.items():
        with located(f"disease_free.{name}"):
            for value in np.ravel(formula.shaped_like(name, values, np)):
                if not 0 <= value < np.inf:
                    raise InputError(f"it is {value:g}. Give a finite value of 0 or more.")
    _check_events(formulation, values)


def values_at_start(model: FileModel) -> Values:
    """Every named value at time 0, with nothing compiled. Empty for a batch of models."""
    given = _given(model)
    return Values() if given is None else model.formulation.values_at_start(given, np)


def _given(model: FileModel) -> dict[str, np.ndarray] | None:
    strata = model.formulation.strata
    given = {
        name: np.asarray(value.values)[0] if isinstance(value, Knots) else np.asarray(value)
        for name, value in {**model.input_values, **(model.start_values or {})}.items()
    }
    is_single = all(x.dtype == float and x.shape == strata.shape(strata.of(key)) for key, x in given.items())
    return given if is_single else None


def _used(formulation: Formulation) -> set[str]:
    """The formulas that the equations, the start values or the events rest on."""
    formulas = [*formulation.derivatives.values(), *formulation.start_formulas.values()]
    for event in formulation.events.values():
        parts = [*(event.at or ()), event.every, event.until, event.when, event.amount, *event.set.values()]
        formulas += filter(None, parts)
    return set(formulation.needed_by(name for formula in formulas for name in formula.names))


def _check_events(formulation: Formulation, values: Values) -> None:
    for name, event in formulation.events.items():
        with located(f"events.{name}"):
            for time in event.at or ():
                if np.isnan(time(values, np)):
                    raise InputError(_not_finite(time.text, np.nan))
            if event.every is not None and not event.every(values, np) > 0:
                raise InputError(f"`every` is {event.every(values, np):g}. Give a positive length of time.")
            for changed, formula in event.set.items():
                with located(f"set.{changed}"):
                    formula.shaped_like(changed, values, np)


def _not_finite(text: str, value: float) -> str:
    return (
        f"{text[:80]!r} is {value} at time 0. "
        "Look for a division by zero, an overflow, or the log or root of 0 or less."
    )


def _refuse_negative_rate(formulation: Formulation, given: dict[str, np.ndarray], name: str) -> None:
    """A phase or an exponent may be negative; a parameter that makes a flow run backwards may not."""
    strata = formulation.strata
    state = {key: np.full(strata.shape(strata.of(key)), 0.3)[()] for key in formulation.compartments}
    sizes = {"t": np.float64(0), **{key: abs(value) for key, value in given.items()}}
    positive = formulation.values_at({**sizes, **state}, np)
    negative = formulation.values_at({**sizes, **state, name: given[name]}, np)
    for flow in formulation.flows:
        if np.any((negative[flow] < 0) & (positive[flow] >= 0)):
            raise InputError(
                f"parameters.{name}: {np.min(given[name]):g} is negative, so the flow {flow!r} would run "
                "backwards. Give a value of 0 or more; a minus sign belongs in the expression."
            )
