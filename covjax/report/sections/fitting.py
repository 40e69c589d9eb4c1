"""A fit: its estimates, how well it follows the data, and what to doubt."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from covjax.fitting.results import Backtest, Fit, FittedSeries, by_column, columns_of
from covjax.report.blocks import Block, Chart, Context, Details, Fact, Section, Table, Text, describe
from covjax.report.figures import fitting as figures
from covjax.report.numbers import estimate, listed, number, percent, rounded, with_interval
from covjax.report.sections import sources

_NOTES = 4
_ROWS = ("start", "time", "observed", "mean", "lower", "upper", "residual")
_LIKELIHOODS = {
    "negative-binomial": "maximum likelihood, with negative binomial counts",
    "poisson": "maximum likelihood, with Poisson counts",
    "least-squares": "least squares",
}
_METHODS = {
    "wald": "Wald intervals, from the Fisher information",
    "profile": "profile-likelihood intervals",
    "draws": "draws from the Gaussian approximation",
    "posterior": "the posterior",
}


@describe.register
def _(result: Fit, context: Context) -> Section:
    if result.origin and result.days_per_unit:
        context = dataclasses.replace(context, origin=result.origin, days_per_unit=result.days_per_unit)
    sampled = result.posterior is None or result.posterior.converged
    projected = all(one.converged for one in (result.projection or {}).values())
    return Section(
        "Fit to the data",
        findings=list(_findings(result, context)),
        warnings=result.warnings,
        blocks=[*_main(result, context), *_forecasts(result, context), _method(result, context)],
        facts=_facts(result, context),
        reached=result.converged and sampled and projected and result.misfit != "times",
    )


def _determined(result: Fit) -> bool:
    return all(estimate.determined for estimate in result.estimates.values())


def _findings(result: Fit, context: Context) -> Iterator[str]:
    rows = sum(column.time.size for column in result.fitted.values())
    first = min(column.start[0] for column in result.fitted.values())
    period = f"{context.when(first)} to {context.when(result.end_time, ending=True)}"
    columns = {
        f"{name} in {len(series)} groups" if len(series) > 1 else next(iter(series)): list(series.values())
        for name, series in by_column(result.fitted).items()
    }
    fitted = f"The model was fitted to {rows:,} observations of {listed(columns)}, from {period}."
    if not result.converged:
        yield f"{fitted} The fit did not converge, so do not rely on it."
    elif result.misfit == "times":
        yield f"{fitted} Their times do not line up with the model's, so do not rely on it."
    elif not _determined(result):
        yield f"{fitted} These data cannot determine all that was estimated."
    else:
        yield " ".join([fitted, *_trend(result)])
    for name, series in columns.items():
        column = dataclasses.replace(series[0], **_stacked(series, *_ROWS))
        errors = f"errors add up to {percent(column.relative_error, 2)} of the total, and " * bool(
            column.observed.any()
        )
        inside = round(column.coverage * column.time.size)
        yield f"For {name}, {errors}the 95% band holds {inside:,} of {column.time.size:,} observations."
    if np.isfinite(result.r0):
        varies = any(estimate.time is not None for estimate in result.estimates.values())
        at = f" with the values of {context.when(0)}" * varies
        if result.posterior and not result.r0_interval[0] <= result.r0 <= result.r0_interval[1]:
            value, lower, upper = estimate(result.r0, *result.r0_interval, threshold=1)
            yield f"R0{at} is {lower} to {upper} by the posterior. Without the priors it would be {value}."
        elif result.posterior or _determined(result):
            yield f"R0{at} is {with_interval(result.r0, *result.r0_interval, threshold=1)}."
        else:
            value, lower, upper = estimate(result.r0, *result.r0_interval, threshold=1)
            yield f"R0{at} is {value}, but may lie anywhere from {lower} to {upper}, or beyond."
    for name, ahead in _few(result, result.projection):
        length = ahead.time[-1] - ahead.start[-1]
        span = f"In the {context.duration(length)} to" if length else "At"
        yield (
            f"{span} {context.when(ahead.time[-1], ending=True)}, {name} is projected at "
            f"{with_interval(ahead.median[-1], ahead.lower[-1], ahead.upper[-1], 'band')}."
        )
    for name, test in _few(result, result.backtest):
        yield _verdict(name, test, context)


def _few(result: Fit, records: Mapping[str, Any] | None) -> list[tuple[str, Any]]:
    """Of many groups, only the largest get a sentence. The tables have them all."""
    return [(name, records[name]) for name in figures.largest(result, records, 3)] if records else []


def _trend(result: Fit) -> Iterator[str]:
    effective = result.effective_r
    if effective is None or not np.isfinite(effective.lower[-1]):
        return
    value, lower, upper = effective.value[-1], effective.lower[-1], effective.upper[-1]
    trend = "shrinking" if value < 1 else "growing"
    verdict = f"the outbreak was {trend}"
    if lower <= 1 <= upper:
        other = "growth" if value < 1 else "decline"
        verdict = f"the best estimate is that {verdict}, but the data do not rule out {other}"
    middle, low, high = estimate(value, lower, upper, threshold=1)
    others = f"{middle} others (95% interval {low} to {high})"
    yield f"By the end, each infected person infected {others}: {verdict}."


def _verdict(name: str, test: Backtest, context: Context) -> str:
    closer = np.sum(np.abs(test.mean - test.observed) < np.abs(test.naive - test.observed))
    outcome = "better than" if test.error < test.naive_error else "no better than"
    return (
        f"Forecasts of {name} {context.duration(test.period)} ahead did {outcome} repeating the last value: "
        f"mean absolute errors of {rounded(test.error)} and {rounded(test.naive_error)} over "
        f"{test.time.size} held-out periods. The forecast was the closer in {closer} of them, and its "
        f"95% band held {percent(test.coverage, 2)}."
        + " Some of these fits did not converge."
        * (not test.converged)
    )


def _facts(result: Fit, context: Context) -> list[Fact]:
    effective = result.effective_r
    if effective is None or not result.converged or result.misfit == "times" or not _determined(result):
        return []
    label = f"Effective R, {context.when(result.end_time, ending=True)}"
    value, lower, upper = estimate(effective.value[-1], effective.lower[-1], effective.upper[-1], threshold=1)
    return [Fact(label, value, f"95% interval {lower} to {upper}")]


def _for_reading(table: Mapping[str, Any], middle: str, context: Context) -> dict[str, Any]:
    """A table of estimates with labels, and with each row rounded to what its interval supports."""
    keys = middle, "lower", "upper"
    rows = [estimate(*row) for row in zip(*(table[key] for key in keys), strict=True)]
    shown: dict[str, Any] = dict(zip(keys, zip(*rows, strict=True), strict=True))
    if "time" in table:
        shown["time"] = context.moments(table["time"])
    return {**shown, "name": [context.named(name) for name in table["name"]]}


def _main(result: Fit, context: Context) -> Iterator[Block]:
    def chart(name: str, caption: str, page: bool = True) -> Chart:
        return Chart(name, partial(getattr(figures, name), result, context), caption, page)

    caption = "The data, the fitted model, and the band expected to hold 95% of new observations."
    if groups := {name: one for name, one in result.fitted.items() if one.group}:
        yield chart("fit", "The data and the fitted model, added up over the groups that reported.")
        drawn = len(figures.largest(result, groups))
        yield chart(
            "groups", caption + f" The {drawn} largest of {len(groups)} groups." * (drawn < len(groups))
        )
        yield _by_group(groups)
    else:
        yield chart("fit", caption)
    constants = {name: one for name, one in result.estimates.items() if one.time is None}
    varying = {name: one for name, one in result.estimates.items() if one.time is not None}
    if constants:
        table = columns_of(constants)
        shown = _for_reading(table, "value", context)
        yield Table("estimates", table, "Estimates, with 95% intervals", terminal=True, shown=shown)
    for name, one in varying.items():
        assert one.time is not None
        yield Text(
            f"The estimate of {context.named(name)} varies between {rounded(one.value.min(), 2)} and "
            f"{rounded(one.value.max(), 2)} over {one.time.size} knots, and ends at "
            f"{with_interval(one.value[-1], one.lower[-1], one.upper[-1])}.",
            terminal=True,
        )
    if varying:
        yield chart("knots", "What varies over time, with 95% intervals.", result.effective_r is None)
        yield Table("knots", columns_of(varying), page=False)
    if effective := result.effective_r:
        moves = bool(varying) or np.ptp(effective.value) > 0.05 * np.max(effective.value)
        yield chart("reproduction", "The effective reproduction number, with its 95% interval.", bool(moves))
        yield Table("effective-r", _columns(effective, "time", "value", "lower", "upper"), page=False)
    if posterior := result.posterior:
        table = columns_of(posterior.estimates)
        table = {
            "median" if key == "value" else key: part for key, part in table.items() if key != "determined"
        }
        table["R-hat"] = [posterior.r_hat[name] for name in table["name"]]
        table["effective samples"] = [round(posterior.ess[name]) for name in table["name"]]
        caption = f"The posterior, from {posterior.chains} chains of {posterior.samples:,} samples"
        yield Table("posterior", table, caption, terminal=True, shown=_for_reading(table, "median", context))
    for group in result.trade_offs:
        if all(result[name].determined for name in group):
            names = listed(map(context.named, group))
            yield Text(f"The estimates of {names} are strongly correlated.", terminal=True)
    own = [note for note in result.notes if note.startswith(tuple(groups))]
    yield from sources.notes(note for note in result.notes if note not in own[_NOTES:])
    if own[_NOTES:]:
        yield Text(f"Note: {len(own) - _NOTES} more on single groups are in the JSON.", terminal=True)
        yield Details("The other notes on single groups", [Text(note) for note in own[_NOTES:]])
    yield sources.credit(result.source, result.credit)
    yield from _tables("fitted", result, result.fitted, *_ROWS)


def _by_group(groups: Mapping[str, FittedSeries]) -> Table:
    def size(series: FittedSeries, values: np.ndarray) -> float:
        return float(values.mean() if series.kind == "level" else values.sum())

    columns: dict[str, Any] = {
        "series": list(groups),
        "observed": [size(one, one.observed) for one in groups.values()],
        "fitted": [size(one, one.mean) for one in groups.values()],
        "errors (%)": [100 * one.relative_error for one in groups.values()],
        "in band (%)": [100 * one.coverage for one in groups.values()],
    }
    return Table("groups", columns, "By group: totals of counts, or means of levels", terminal=True, digits=3)


def _tables(kind: str, result: Fit, records: Mapping[str, Any], *keys: str) -> Iterator[Table]:
    """A file for each of the table's columns, in which its groups follow one another."""
    for column, series in by_column({name: result.fitted[name] for name in records}).items():
        groups = [one.group for name, one in series.items() for _ in records[name].time]
        rows = _stacked([records[name] for name in series], *keys)
        yield Table(f"{kind}-{column}", {"group": groups, **rows} if any(groups) else rows, page=False)


def _stacked(records: Iterable[object], *keys: str) -> dict[str, Any]:
    return {key: np.concatenate([getattr(one, key) for one in records]) for key in keys}


def _forecasts(result: Fit, context: Context) -> Iterator[Block]:
    yield from _tables(
        "projection", result, result.projection or {}, "start", "time", "median", "lower", "upper"
    )
    if result.backtest:
        caption = "Each held-out period, forecast from the data before it, with 95% bands."
        yield Chart("backtest", partial(figures.backtest, result, context), caption)
        keys = ("time", "observed", "mean", "lower", "upper", "naive")
        yield from _tables("backtest", result, result.backtest, *keys)


def _method(result: Fit, context: Context) -> Details:
    losses = np.array(result.start_losses)
    agreeing = int(np.sum(np.abs(losses - losses[0]) <= 1e-3 + 1e-6 * abs(losses[0])))
    methods = listed(dict.fromkeys(_METHODS[one.method] for one in result.estimates.values()))
    sentences = [
        f"Estimated by {_LIKELIHOODS[result.likelihood]}. {agreeing} of {losses.size} starts "
        f"(seed {result.seed}) ended at the best optimum found, which need not be the best there is.",
        f"The estimates have {methods}. They take the model and every fixed value as right.",
    ]
    if result.effective_r:
        sentences.append(
            f"The reproduction numbers' uncertainty comes from {_METHODS[result.effective_r.method]}."
        )
    sentences += [
        f"The estimate of {context.named(name)} is smoothed as a random walk "
        f"with steps of {number(one.roughness, 2)}" + (" in its log." if one.log else ".")
        for name, one in result.estimates.items()
        if one.roughness
    ]
    figures_ = {
        "sum of squares" if result.likelihood == "least-squares" else "negative log-likelihood": result.loss,
        "AIC": result.aic,
        "effective parameters": result.effective_parameters,
        **{f"dispersion of {name}": value for name, value in result.dispersion.items()},
    }
    caption = "Observed less fitted, in standard deviations. Runs of one sign show what the model misses."
    return Details(
        "Method and checks",
        [
            Text(" ".join(sentences)),
            Table("summary", {"measure": list(figures_), "value": list(figures_.values())}, digits=6),
            Chart("residuals", partial(figures.residuals, result, context), caption),
        ],
    )


def _columns(record: object, *keys: str) -> dict[str, Any]:
    return {key: getattr(record, key) for key in keys}
