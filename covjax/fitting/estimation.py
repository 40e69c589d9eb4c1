"""`fit`: from a model and data to estimates with their uncertainty."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.analysis.threshold.first_guess import prior_immunity_notes
from covjax.core.devices import on_device
from covjax.core.errors import InputError
from covjax.core.user_code import follows_edits
from covjax.fitting import forecasts, intervals
from covjax.fitting import posterior as sampling
from covjax.fitting.approximation import Approximation, approximate, band
from covjax.fitting.arguments import resolve
from covjax.fitting.coordinates import Box, apply, lay_out, spans
from covjax.fitting.diagnostics import fit_warnings
from covjax.fitting.distribution import gaussian
from covjax.fitting.loss import Loss
from covjax.fitting.misfit import diagnose
from covjax.fitting.observations import Observations, Source, read_observations
from covjax.fitting.optimisation import Best, given_roughness, in_own_units, optimise
from covjax.fitting.paths import compiling_paths, reproduction_numbers
from covjax.fitting.results import Estimate, Fit, FittedSeries
from covjax.fitting.ridges import along_ridges
from covjax.fitting.search import FitProblem
from covjax.fitting.specification import FitSpec
from covjax.model.base import Model
from covjax.simulation.trajectory import simulate

if TYPE_CHECKING:
    from covjax.fitting.arguments import FittableStudy

_MAX_SLOPES = 5_000_000

_ROUGH_DRAWS = (
    "The draws of the estimates do not cover the values that fit the data. Do not rely on the reproduction "
    "numbers' intervals, or on decisions under uncertainty. Fix some values, or sample the posterior."
)
_PRIOR_DECIDES = (
    "The estimates are those of maximum likelihood, and their R0 lies outside its posterior interval. So the "
    "priors matter: read the posterior's medians."
)


@follows_edits
def fit(
    subject: "FittableStudy | Model",
    data: Any = None,
    *,
    observe: Mapping[str, Any] | None = None,
    estimate: Mapping[str, Any] | Iterable[str] | None = None,
    likelihood: str | None = None,
    profile: bool | None = None,
    samples: int | None = None,
    project: float | None = None,
    backtest: int | None = None,
    seed: int = 0,
    device: str | None = None,
    progress: Callable[[str], None] | None = None,
    **keys: Any,
) -> Fit:
    """Estimate parameters and start values, from several starts and within bounds.

    Args:
        subject: A study with a `[fit]` table, or a model. The search starts from its values.
        data: A file, a DataFrame or a mapping of columns, in place of the study's own.
        observe: As `[fit.observe]`: `{"cases": {"new": "infection"}}`. A quantity may also be a function
            of the model's named values.
        estimate: As `[fit.estimate]`: `{"beta": {"min": 0.1, "max": 5}}`, `{"beta": (0.1, 5)}` or `["beta"]`.
        likelihood: "negative-binomial" (the default), "poisson" or "least-squares".
        profile: Find intervals from the profile likelihood, rather than from its curvature.
        samples: Draw this many from the posterior by NUTS, in each of four chains. Needs `[bayes]`.
        project: Project this much model time past the data.
        backtest: Forecast each of this many last weeks from the data before it, and score the forecasts.
        seed: For the starts and all draws.
        device: "cpu", "gpu" or "gpu:1". By default, a GPU if there is one.
        **keys: Other keys of `[fit]`, such as `where`, `start`, `end`, `every`, `starts` and `time_unit`.
        progress: Called with a few words as each step starts.

    Returns:
        The estimates with their intervals. Read `verified` and `warnings` before using them.

    Raises:
        InputError: If the table cannot be read, or a name or a key is unknown.

    Examples:
        >>> result = covjax.fit(covjax.load("ethiopia"))
        >>> result["beta"].lower < result["beta"].value < result["beta"].upper
        True
    """
    keys.update(observe=observe, estimate=estimate, likelihood=likelihood)
    keys.update(profile=profile, samples=samples, project=project, backtest=backtest)
    model, spec = resolve(subject, keys)
    spec.require_unknowns()
    spec.require_one_clock(model)
    if spec.samples:
        sampling.require_extra()
    with on_device(device):
        return _fit(model, spec, *read_observations(spec, data), seed, progress or (lambda _: None))


def _fit(
    model: Model, spec: FitSpec, seen: Observations, source: Source, seed: int, say: Callable[[str], None]
) -> Fit:
    asked = forecasts.request(spec, seen, source)
    axes, box = lay_out(model, spec.estimate, seen.times[-1])
    if box.start.size * seen.values.size > _MAX_SLOPES:
        raise InputError(
            f"{box.start.size} values times {seen.values.size:,} observations is over the limit of "
            f"{_MAX_SLOPES:,}. Use fewer knots, or add reports up with `every`."
        )
    task = FitProblem(model, axes, seen, np.zeros((box.start.size,) * 2))

    say("Fitting")
    with compiling_paths(model, axes, seen, box.start):
        best = optimise(task, box, given_roughness(spec, axes), starts=spec.starts, seed=seed)
    if not np.isfinite(best.optimum.point.objective):
        raise _unsolvable(best, box)
    best, box = in_own_units(best, box)
    point, axes = best.optimum.point, best.task.axes
    task = FitProblem(model, axes, seen, task.penalty)
    approximation = approximate(best.task, point)
    found = intervals.wald(best, box, approximation)
    groups = intervals.trade_offs(axes, approximation, found)
    if spec.profile:
        say("Profiling the likelihood")
        found = intervals.profile(best, box, approximation, found)
    estimates, fitted = _estimates(spec, best, box, found), _comparisons(spec, best, approximation)
    misfit = diagnose(best, box, fitted, spec.time_unit)
    warnings = list(fit_warnings(spec, best, box, estimates, fitted, groups, misfit))

    distribution, posterior = gaussian(point.x, approximation, box), None
    if spec.samples:
        say("Sampling the posterior")
        distribution, posterior = sampling.sample(spec, best, distribution, approximation, spec.samples, seed)
        warnings += sampling.convergence_warnings(posterior)
    elif best.optimum.converged:
        distribution, is_sound = along_ridges(best, box, distribution, seed)
        warnings += [_ROUGH_DRAWS] * (not is_sound)

    say("Finding the reproduction numbers")
    method = "posterior" if posterior else "wald" if found.determined.all() else "draws"
    rivals = [end.point.x for end in intervals.rivals(best, approximation)] if method == "draws" else []
    r0, effective, paths = reproduction_numbers(task, distribution, method=method, rivals=rivals, seed=seed)
    if posterior and (r0.value < r0.lower or r0.value > r0.upper):
        warnings.append(_PRIOR_DECIDES)
    calibrated = apply(model, axes, point.x)
    if paths.negative[0]:
        warnings += simulate(calibrated, times=seen.times[-1:]).warnings
    if np.isfinite(r0.value):
        warnings += prior_immunity_notes(calibrated)

    ahead = forecasts.Forecasts()
    if asked:
        ahead = forecasts.run(asked, task, distribution, approximation.noise, seed, say)

    noises = {"poisson": 0, "least-squares": 1, "negative-binomial": len(set(spec.columns))}[spec.likelihood]
    count = approximation.effective_parameters + noises
    dispersion = zip(spec.columns, np.exp(point.log_dispersion).tolist(), strict=True)
    return Fit(
        model=calibrated,
        estimates=estimates,
        fitted=fitted,
        converged=bool(best.optimum.converged),
        misfit=misfit.cause if misfit else None,
        non_negative=not paths.negative[0],
        likelihood=spec.likelihood,
        loss=float(point.loss),
        loss_function=Loss(seen, tuple(spec.observe)),
        aic=float(2 * point.objective - point.x @ best.task.penalty @ point.x + 2 * count),
        effective_parameters=count,
        dispersion=dict(dispersion) if spec.likelihood == "negative-binomial" else {},
        r0=r0.value,
        r0_interval=(r0.lower, r0.upper),
        effective_r=effective,
        trade_offs=tuple(groups),
        start_losses=tuple(float(end.point.loss) for end in best.ends),
        seed=seed,
        source=source.name,
        credit=source.credit,
        origin=source.series[0].origin,
        days_per_unit=source.series[0].days_per_unit,
        notes=(*source.notes, *ahead.notes),
        warnings=(*warnings, *ahead.warnings),
        posterior=posterior,
        projection=ahead.projection,
        backtest=ahead.backtest,
        end_time=float(seen.times[-1]),
        _axes=axes,
        _distribution=distribution,
        _fixed=spec.fixed,
        _end_state=paths.end_state[0],
    )


def _estimates(spec: FitSpec, best: Best, box: Box, found: intervals.Intervals) -> dict[str, Estimate]:
    estimates = {}
    for axis, span in spans(best.task.axes):
        value, lower, upper = (
            axis.value(part[span]) for part in (best.optimum.point.x, found.lower, found.upper)
        )
        # The search's own limits stand in for bounds that were not given.
        bounds = spec.estimate[axis.name]
        lower = np.where(found.lower[span] <= box.lower[span], bounds.min or 0.0, lower)
        upper = np.where(found.upper[span] >= box.upper[span], bounds.max, upper)
        value = np.clip(value, lower, upper)
        details: dict[str, Any] = {"determined": bool(found.determined[span].all())}
        if axis.knots is None:
            value, lower, upper = value.item(), lower.item(), upper.item()
            details["method"] = "profile" if axis.name in found.profiled else "wald"
        else:
            roughness = best.roughness[axis.name] * (1.0 if axis.log else float(axis.unit))
            details.update(time=axis.knots, log=axis.log, roughness=roughness)
        estimates[axis.name] = Estimate(value=value, lower=lower, upper=upper, **details)
    return estimates


def _comparisons(spec: FitSpec, best: Best, approximation: Approximation) -> dict[str, FittedSeries]:
    seen, point = best.task.observations, best.optimum.point
    noise = approximation.noise.variance(seen.column, point.mean)
    lower, upper = band(
        approximation, point.mean, point.jacobian, noise, counts=spec.likelihood != "least-squares"
    )
    rows = {
        "start": seen.starts,
        "time": seen.ends,
        "observed": seen.values,
        "mean": point.mean,
        "lower": lower,
        "upper": upper,
        "residual": (seen.values - point.mean) / np.sqrt(noise),
    }
    return {
        name: FittedSeries(
            kind=observed.kind,
            group=observed.group,
            **{key: part[seen.column == index] for key, part in rows.items()},
        )
        for index, (name, observed) in enumerate(spec.observe.items())
    }


def _unsolvable(best: Best, box: Box) -> InputError:
    task = best.task
    run = simulate(apply(task.model, task.axes, box.start), times=task.observations.times[-1:])
    cause = run.message or "An observed quantity, or its slope, is not finite: look for a division by zero."
    return InputError(f"the model cannot be compared with the data from any start. {cause}")
