"""Reasons to doubt a fit, in words."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from covjax.data.wording import listed
from covjax.fitting.coordinates import Box, spans
from covjax.fitting.groups import InGroup
from covjax.fitting.misfit import Misfit, beyond_chance, is_poor
from covjax.fitting.optimisation import Best
from covjax.fitting.results import Estimate, FittedSeries
from covjax.fitting.specification import FitSpec
from covjax.model import dynamics
from covjax.model.repeated_terms import repeated_terms


def fit_warnings(
    spec: FitSpec,
    best: Best,
    box: Box,
    estimates: Mapping[str, Estimate],
    fitted: Mapping[str, FittedSeries],
    groups: Sequence[tuple[str, ...]],
    misfit: Misfit | None,
) -> Iterator[str]:
    if misfit:
        yield misfit.warning
    for name in spec.dropped:
        yield (
            f"{name} is no longer estimated in any group, since some were set: the others keep the study's "
            "values. To estimate them, give them entries of their own in [fit.estimate]."
        )
    # Away from an optimum, or on the wrong days, errors and curvature say nothing of the data.
    at_optimum = best.optimum.converged and not (misfit and misfit.cause == "times")
    open_ = [name for name, estimate in estimates.items() if not estimate.determined]
    if open_ and (at_optimum or not any(map(is_poor, fitted.values()))):
        yield _undetermined(open_, groups, others=len(open_) < len(estimates))
    for name, estimate in estimates.items():
        if spec.profile and estimate.time is None and estimate.method != "profile":
            yield f"The profile of {name} failed, or led to a better optimum, so its interval is Wald's."
    x, gradient = best.optimum.point.x, best.optimum.point.gradient
    for axis, span in spans(best.task.axes):
        for key, bound in (("min", box.lower[span]), ("max", box.upper[span])):
            # A value that is left open may drift to a bound, which matters only if the data press on it.
            pressed = (axis.name not in open_) | (np.abs(gradient[span]) > 2)
            if np.any(pressed & (np.abs(x[span] - bound) < 1e-9)):
                yield (
                    f"{axis.name} ended at its {key} of {axis.value(bound[0]):g}, so the data may favour a "
                    "value beyond it, and the intervals are rough. Widen the bound if that is plausible."
                )
    names = dynamics.formulation(best.task.model)
    compartments = {*names.structure.compartments, *names.compartments, *names.stages} - {
        name for name, parts in names.stages.items() if parts[0] in names.flows
    }
    for column, run in itertools.groupby(zip(spec.columns, spec.observe, strict=True), lambda pair: pair[0]):
        series = [name for _, name in run]
        observed = spec.observe[series[0]]
        if isinstance(observed.quantity, InGroup):
            yield from repeated_terms(names, column, observed.quantity.expression, observed.quantity.by)
        yield from repeated_terms(names, column, observed.quantity)
        if observed.kind != "level" and str(observed.quantity).strip() in compartments:
            yield (
                f"{column} is compared with the integral of the compartment {observed.quantity} over time. "
                f"Unless that is meant, name a flow, or use `level`."
            )
        if spec.likelihood != "least-squares" and 0 < max(fitted[name].observed.max() for name in series) < 1:
            yield f'{column} holds fractions, not counts. Use likelihood = "least-squares", or give counts.'
        found = {name: list(_about_errors(name, fitted[name], spec.likelihood)) for name in series}
        doubted = beyond_chance(series, found.get) if at_optimum else []
        yield from (warning for name in doubted[:2] for warning in found[name])
        if doubted[2:]:
            yield f"{len(doubted) - 2} more of {len(series)} groups have such faults: {listed(doubted[2:])}."


def _undetermined(names: list[str], groups: Sequence[tuple[str, ...]], *, others: bool) -> str:
    sentences = [
        f"The data cannot determine {listed(names, most=30)}: very different values fit about as well."
    ]
    sentences += [
        f"These trade off: {listed(list(group), most=30)}." for group in groups if set(group) & set(names)
    ]
    if others:
        sentences.append("The other intervals may be too narrow.")
    return " ".join([*sentences, "Fix some values from other sources, or observe more."])


def _about_errors(column: str, fitted: FittedSeries, likelihood: str) -> Iterator[str]:
    residual, count = fitted.residual, fitted.residual.size
    if count < 8 or fitted.relative_error < 1e-3:
        return
    scatter = np.mean(residual**2)
    if likelihood == "poisson" and scatter > max(1.5, 1 + 3 * np.sqrt(2 / count)):
        yield (
            f"{column} varies {scatter:.3g} times as much as Poisson counts would, so the intervals are too "
            'narrow. Use likelihood = "negative-binomial".'
        )
    elif fitted.relative_error > 1 and fitted.observed.mean() > 5:
        yield (
            f"The model fits {column} poorly: its errors add up to more than the data do. Check that "
            "[fit.observe] says what the column holds."
        )
    elif fitted.coverage < 0.7:
        yield f"The model fits {column} poorly: its 95% band holds only {fitted.coverage:.0%} of the rows."
    if fitted.errors_run:
        yield (
            f"The errors in {column} come in runs (correlation {fitted.autocorrelation:.2f} from one row to "
            "the next): the model misses part of the pattern, and the intervals are too narrow."
        )
