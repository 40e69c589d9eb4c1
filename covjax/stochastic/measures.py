"""What is recorded of each run: the sweeps' measures, the time of extinction, and which limits broke."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from covjax.core.errors import InputError, located
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.evaluator import values_over
from covjax.model.expression import Expression
from covjax.model.reactions import reactions_of
from covjax.model.syntax import Compare
from covjax.stochastic import steps
from covjax.stochastic.chain import Subject
from covjax.stochastic.kernels import Record
from covjax.stochastic.policies import Policy
from covjax.sweeps import status
from covjax.sweeps.lockstep import Wanted
from covjax.sweeps.measures import Measures, read_measures
from covjax.sweeps.storage import Columns

SIZE, EXTINCTION, BROKE = "total:infections", "extinction_time", "broke:"


class Recorded(NamedTuple):
    subject: Subject
    measures: Measures
    peak: str | None  # the column with the peak of all infected people


def read_recorded(model: Model, policy: Policy, measures: Any, limits: Sequence[str]) -> Recorded:
    """`measures`, and after them the final size and the peak."""
    names = dynamics.formulation(model)
    infected = [name for name in names.infected if name not in names.not_people]
    everyone = " + ".join(f"sum({name})" if names.strata.of(name) else name for name in infected)
    usual = [SIZE, *([f"peak:{everyone}", f"peak_time:{everyone}"] if infected else [])]
    given = read_measures(measures or usual, model, None, None) if _are_along(measures) else None
    if given is None or given.computed:
        raise InputError(
            "a measure of a run is peak:X, peak_time:X, final:X or total:X. For others, use a sweep."
        )
    along = {one.column: one for one in given.along}
    for one in read_measures(usual, model, None, None).along:
        if along.setdefault(one.column, one) != one:
            raise InputError(f"the column {one.column!r} is always recorded. Give your measure another name.")
    if taken := [column for column in along if column == EXTINCTION or column.startswith(BROKE)]:
        raise InputError(f"the column {taken[0]!r} is reserved. Give your measure another name.")

    def quantities(*kinds: str) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(one.quantity for one in along.values() if one.kind in kinds))

    weights = {one: _weights(one, model, policy) for one in quantities("total")}
    counted = {one: row for one, row in weights.items() if row is not None}
    wanted = Wanted(
        quantities("final"),
        tuple(one for one in weights if one not in counted),
        quantities("peak", "peak_time"),
    )
    subject = Subject(
        model, policy, wanted, tuple(counted), np.stack([*counted.values()]), _limits(limits, model)
    )
    return Recorded(
        subject, Measures(tuple(along), tuple(along.values()), ()), usual[1] if infected else None
    )


def columns_of(recorded: Recorded, finals: Sequence[Any], record: Record, horizon: float) -> Columns:
    """A run that failed has no measures."""
    subject, columns = recorded.subject, {}
    tables = {
        "final": (subject.wanted.finals, finals),
        "total": ((*subject.wanted.totals, *subject.counted), record.totals),
        "peak": (subject.wanted.peaks, record.peaks),
        "peak_time": (subject.wanted.peaks, record.peak_times),
    }
    for measure in recorded.measures.along:
        quantities, rows = tables[measure.kind]
        columns[measure.column] = rows[quantities.index(measure.quantity)]
    codes = np.where(np.isfinite([*columns.values()]).all(axis=0), status.OK, status.UNDEFINED)
    codes = np.where(record.failure > 0, status.NOT_INTEGRATED, codes)
    codes = np.where(record.failure == steps.NEGATIVE, status.NEGATIVE, codes)
    if recorded.peak:
        columns[EXTINCTION] = np.where(record.last_infected < horizon, record.last_infected, np.nan)
    columns.update(
        {
            BROKE + limit.text: 1.0 - (held != 0)
            for limit, held in zip(subject.limits, record.held, strict=True)
        }
    )
    found = {
        name: np.where((record.failure == 0) & np.isfinite(values), values, np.nan)
        for name, values in columns.items()
    }
    return {**found, "status": codes.astype(np.int8)}


def _are_along(measures: Any) -> bool:
    """False for the measures that the sweeps would ask a study for."""
    items = (
        measures.values()
        if isinstance(measures, dict)
        else measures
        if isinstance(measures, list | tuple)
        else [measures]
    )
    return not any(item in ("r0", "loss", "objective") for item in items)


def _limits(limits: Sequence[str], model: Model) -> tuple[Expression, ...]:
    found = []
    for text in dict.fromkeys([limits] if isinstance(limits, str) else limits):
        with located(f"limit {text[:80]!r}"):
            found.append(Expression(text).check_names(dynamics.known_names(model)))
            if not isinstance(found[-1].tree, Compare):
                raise InputError('it is not one comparison. Write it like "I <= 100".')
    return tuple(found)


def _weights(quantity: Expression, model: Model, policy: Policy) -> np.ndarray | None:
    """What each reaction adds to the total, if `quantity` is a sum of flows with constant weights."""
    names, inputs = dynamics.formulation(model), dynamics.inputs(model)
    reactions, arrows, strata = reactions_of(names), names.structure.arrows, names.strata
    varying = {*names.settings, *policy.levels, *(name for name, _ in policy.rule)}
    fixed = {name: np.asarray(x) for name, x in inputs.items() if hasattr(x, "shape") and name not in varying}
    moving = {*names.flows, *names.reactions, *names.transfers, "infections"}
    # A study file's definitions may stand between, as `cases = "0.3 * infection"` does.
    between, used = list[str](), {*quantity.names}
    for name in reversed([name for name in names.formulas if name not in moving]):
        if name in used:
            between, used = [name, *between], used - {name} | {*names.formulas[name].names}
    if not used <= {*fixed, *moving}:
        return None
    is_new = np.array([arrow.infection and arrow.target in names.counted for arrow in arrows])
    if quantity.text == "infections":
        return np.bincount(reactions.of_flow, reactions.counts * is_new)

    def value(counts: np.ndarray) -> float:
        flows = counts[reactions.of_flow] * reactions.counts
        values = values_over(
            strata, fixed, {name: np.zeros(strata.shape(strata.of(name))) for name in names.transfers}
        )
        sizes = [len(strata.entries(name)) for name in names.flows]
        for name, part in zip(names.flows, np.split(flows, np.cumsum(sizes)[:-1]), strict=True):
            values[name] = part.reshape(strata.shape(strata.of(name)))
        for name, parts in names.reactions.items():
            values[name] = values[min(parts)] / parts[min(parts)].value
        values["infections"] = flows @ is_new
        for name in between:
            values[name] = names.formulas[name].shaped_like(name, values, np)
        return float(quantity(values, np))

    size = reactions.jumps.size
    weights, trial = np.array([value(np.arange(size) == j) for j in range(size)]), np.linspace(2.0, 3.0, size)
    is_linear = value(np.zeros(size)) == 0 and np.isclose(value(trial), weights @ trial, rtol=1e-9, atol=0)
    return weights if is_linear else None
