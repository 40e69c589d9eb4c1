"""A vintage: the data as they stood at an origin, made ready for a fit."""

import datetime as dt
from typing import NamedTuple

import numpy as np

from covjax.core.errors import InputError
from covjax.data.repairs import Finding, Reports, mean_rate, totals
from covjax.data.series import Series, missing_rows
from covjax.fitting.projection import reporting
from covjax.fitting.projection.history import History

RECENT_PERIODS = 4


class Column(NamedTuple):
    """One observed column at an origin. Values are totals per period, or levels.

    Attributes:
        rows: What the model is fitted to.
        last: The time of the last report that can be trusted.
        latest, recent: The value in the period that ends then, and the mean over the last few.
        lag: How much earlier than a period its reports usually end.
        backlog: The length of time whose reports are overdue, and will count in the next period.
        counts: Whether the values are counts, which vary by chance and are whole.
        offset: What is added to a value before its log is taken.
    """

    rows: Reports
    last: float
    latest: float
    recent: float
    lag: float
    backlog: float
    counts: bool
    offset: float
    findings: list[Finding]


class Vintage(NamedTuple):
    """The data up to `origin`. The model starts at `zero`, which a `window` moves on."""

    origin: float
    zero: float
    columns: list[Column]

    @property
    def end(self) -> float:
        return max(column.last for column in self.columns)


class _Cleaned(NamedTuple):
    rows: Reports
    counts: bool
    findings: list[Finding]


def vintage_at(history: History, origin: float) -> Vintage | None:
    """Nothing in it depends on a row after `origin`. None if the observations are too few to fit."""
    cleaned = [_cleaned(history, index, origin) for index in range(len(history.is_level))]
    if not all(len(one.rows.values) for one in cleaned):
        return None
    zero, lower = 0.0, history.line.lower / history.line.scale
    if window := history.spec.window:
        first, end = min(one.rows.starts[0] for one in cleaned), max(one.rows.ends[-1] for one in cleaned)
        zero = lower = max(lower, first, float(history.shifted(end, np.array(-window))))
    columns = [_column(history, index, one, origin, lower) for index, one in enumerate(cleaned)]
    vintage, sizes = Vintage(origin, zero, columns), [len(one.rows.values) for one in columns]
    return vintage if all(sizes) and sum(sizes) >= _fewest_rows(history) and vintage.end > zero else None


def require_vintage(history: History, origin: float, fix: str = "Give a longer series") -> Vintage:
    if vintage := vintage_at(history, origin):
        return vintage
    raise InputError(
        f"the data up to {history.label(origin)} are too few to forecast from: once `start` and `every` "
        f"apply, the fit needs {_fewest_rows(history)} observations, and one of each column. {fix}."
    )


def last_window(history: History) -> tuple[Series, ...]:
    """The observations of a fit with a `window`, whose first morning is time 0."""
    _, zero, columns = require_vintage(history, history.end)
    line = history.line
    moved = (
        f"Only the last {history.spec.window} {history.period_name}s are fitted, and time 0 is at their start"
    )
    return tuple(
        Series(
            column=name,
            kind=seen.kind,
            starts=np.maximum(column.rows.starts - zero, 0),
            ends=column.rows.ends - zero,
            values=column.rows.values,
            origin=line.origin and line.origin + dt.timedelta(round(zero * line.scale)),
            days_per_unit=line.scale if line.origin else None,
            notes=(f"{moved}, after {history.label(zero)}.", *history.notes(name, column.findings)),
        )
        for (name, seen), column in zip(history.spec.observe.items(), columns, strict=True)
    )


def _fewest_rows(history: History) -> int:
    return max(2, len(history.spec.estimate))


def _cleaned(history: History, index: int, origin: float) -> _Cleaned:
    rows, findings = history.reported(index, origin), list[Finding]()
    counts = np.sum(rows.values % 1 > 0) <= np.sum(rows.values > 0) / 10
    if history.is_level[index]:
        rows = Reports(rows.ends, rows.ends, rows.values).select(rows.values >= 0)
    else:
        if history.line.regular and list(history.spec.observe.values())[index].kind == "new":
            findings += missing_rows(rows, "new", history.step)
        rows = reporting.clean(rows, history.period, findings) if counts else rows.select(rows.values >= 0)
    return _Cleaned(rows, bool(counts), findings)


def _column(history: History, index: int, cleaned: _Cleaned, origin: float, lower: float) -> Column:
    rows, counts, findings = cleaned
    period, last, lag, backlog = history.period, float(rows.ends[-1]), 0.0, 0.0
    width = (history.line.width or 0.0) / history.line.scale
    regroup = width >= history.step - history.slack
    since = history.shifted(last, -np.array([1, RECENT_PERIODS]))
    if history.is_level[index]:
        latest, recent = rows.values[-1], rows.values[rows.ends > since[1]].mean()
        if regroup:
            rows = rows.select(history.among(rows.ends, np.arange(last, lower - width, -width)[::-1]))
    else:
        latest, recent = period * mean_rate(rows, since, np.full(2, last))
        raw = history.reported(index, origin)
        if origin - last < period - history.slack and not np.any(raw.values[raw.ends > last] != 0):
            silence = float(raw.ends[-1]) - last
            lag = min(silence, reporting.usual_lag(raw, origin, period))
            backlog = silence - lag
        if regroup:
            rows = _regrouped(rows, max(lower, rows.starts[0]), width)
    rows = rows.select((rows.starts >= lower - history.slack) & ~np.isnan(rows.values))
    offset = 1.0 if counts else 0.01 * float(recent or rows.values.max(initial=0.0)) or 1.0
    findings = [one for one in findings if one.end > lower]
    return Column(rows, last, float(latest), float(recent), lag, backlog, counts, offset, findings)


def _regrouped(rows: Reports, lower: float, width: float) -> Reports:
    """Totals counted back from the last report, so that it is used, and weekday effects cancel."""
    ends = np.arange(rows.ends[-1], lower + 0.4 * width, -width)[::-1]
    starts = np.maximum(ends - width, lower)
    count, covered = totals(rows, starts, ends)
    known = covered > 0.4 * (ends - starts)
    return Reports(starts, ends, np.maximum(count, 0) * (ends - starts) / np.where(known, covered, np.nan))
