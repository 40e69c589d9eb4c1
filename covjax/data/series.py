"""From a column of a table to observations in model time."""

import datetime as dt
from dataclasses import dataclass
from typing import Literal

import numpy as np

from covjax.core.errors import InputError, unknown
from covjax.data import repairs
from covjax.data.headings import says
from covjax.data.repairs import Finding, Reports
from covjax.data.table import Data
from covjax.data.timeline import Timeline, make_timeline
from covjax.data.wording import listed

Kind = Literal["new", "cumulative", "level"]
KINDS = ("new", "cumulative", "level")
_ZERO = '--absent zero, or absent = "zero" in [fit]'


@dataclass(frozen=True, kw_only=True, eq=False)
class Series:
    """What a model is compared with. Nothing in it is missing or negative.

    Attributes:
        starts, ends: The interval of each value in model time. They are equal for a level.
        values: The count in each interval (a running total's increments), or the level at its end.
        origin: The date whose morning is time 0, or `None` where the table has no dates.
        days_per_unit: The length of a unit of model time, or `None` where the table has no dates.
        notes: Everything that was merged or left out.
    """

    column: str
    kind: Kind
    starts: np.ndarray
    ends: np.ndarray
    values: np.ndarray
    origin: dt.date | None
    days_per_unit: float | None
    notes: tuple[str, ...]


def make_series(
    data: Data,
    column: str,
    kind: Kind,
    *,
    start: dt.date | str | float | None = None,
    end: dt.date | str | float | None = None,
    every: str | float | None = None,
    time_unit: str = "day",
) -> Series:
    """The observations of one column, by the rules in docs/data.md.

    `start` and `end` are dates, both included, or numbers where the table holds numbers. `every` is
    "day", "week" or a length of model time. All columns of one table get the same time 0.
    """
    if kind not in KINDS:
        raise unknown("kind of column", kind, KINDS)
    line = make_timeline(data, start=start, end=end, every=every, time_unit=time_unit, level=kind == "level")
    rows, absent = line.reports(data[column])
    findings = repairs.flag(rows, np.isnan(rows.values) & ~absent, "No value")
    findings += repairs.flag(
        rows,
        absent,
        f"No row, so not observed (if that means no cases, use {_ZERO})" if kind == "new" else "No row",
    )
    steps = np.diff(rows.values[~np.isnan(rows.values)])
    if kind == "cumulative" and np.sum(steps < 0) > max(3, steps.size / 4):
        raise InputError(
            f"{column!r} falls in {np.sum(steps < 0)} of {steps.size} steps, so it is no running total. "
            "Observe it as `new` if it holds each period's counts, or as `level`."
        )
    reports = _levels(rows, line, findings) if kind == "level" else _counts(rows, kind, line, findings)
    if not len(reports.values):
        raise InputError(_nothing_left(column, rows, line))
    return Series(
        column=column,
        kind=kind,
        starts=np.maximum(reports.starts, 0) / line.scale,
        ends=reports.ends / line.scale,
        values=reports.values,
        origin=line.origin,
        days_per_unit=line.scale if line.origin else None,
        notes=(*_conversion(line, time_unit), *describe_findings(column, findings, line)),
    )


def faults_in_totals(data: Data, column: str) -> tuple[str, ...]:
    """Where a column falls and what a fit would repair, if it seems to be a running total."""
    known = np.flatnonzero(data[column] > 0)
    values = data[column][known]
    steps = np.diff(values)
    if not _is_running_total(column, values):
        return ()
    falls = [f"{data.time[known[i + 1]]} ({steps[i]:,.10g})" for i in np.flatnonzero(steps < 0)]
    at = "on" if data.period else "at"
    warning = f"{column} looks like a running total, but falls {at} {listed(falls, most=30, separator='; ')}."
    line = make_timeline(data, start=None, end=None, every=None, time_unit=data.unit or "day")
    findings: list[Finding] = []
    repairs.repair(repairs.increments(line.reports(data[column])[0], findings), findings)
    return (
        *[warning] * bool(falls),
        *describe_findings(f"{column}, if fitted as a running total", findings, line),
    )


def _is_running_total(column: str, values: np.ndarray) -> bool:
    steps = np.diff(values)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if says(column, {"cumulative", "cumul", "cum", "accum"}):
        return bool(rises >= 3 and falls <= rises / 2)
    if says(column, {"new", "daily", "weekly"}) or rises < 5:
        return False
    # The counts of a growing outbreak also end at their highest, but fall by more on the way.
    slight = falls <= rises / 4 and values[-1] == values.max() and -steps[steps < 0].sum() <= values[-1] / 10
    return bool(slight or (rises >= 10 and falls <= rises / 20))


def _conversion(line: Timeline, time_unit: str) -> tuple[str, ...]:
    """How the table's own numbers became model time, unless they already are."""
    if line.unit is None or (line.scale == 1 and line.zero == 0):
        return ()
    converted = f"The table's {line.unit}s were converted to the time unit {time_unit!r}. " * (
        line.scale != 1
    )
    movable = " Set `start` to move it." * (line.unit in ("week", "month", "year"))
    return (f"{converted}Time 0 is at {line.unit} {line.zero:.8g}.{movable}",)


def _levels(rows: Reports, line: Timeline, findings: list[Finding]) -> Reports:
    findings += repairs.flag(rows, rows.values < 0, "A negative level was left out")
    rows = repairs.drop_closing_zeros(rows, findings)
    # The morning of `start` is the end of the day before, whose row is not asked for.
    begun = rows.ends > line.lower if line.origin else rows.ends >= line.lower
    rows = rows.select((rows.values >= 0) & begun & (rows.ends <= line.upper + line.slack))
    if line.width and line.width > line.step + line.slack:
        kept = line.on_boundary(rows.ends)
        if not kept.all():
            rule = "Levels cannot be added up, so only the one at the end of each period was used"
            findings.append(Finding(rule, rows.starts[0], rows.ends[-1]))
        rows = rows.select(kept)
    return Reports(rows.ends, rows.ends, rows.values)


def missing_rows(rows: Reports, kind: Kind, step: float) -> list[Finding]:
    """In a table whose rows are usually a `step` apart."""
    long = rows.ends - rows.starts > 1.5 * step
    rule = "Rows are missing, so the next row was taken to cover the time since the row before"
    rule += f" (if they mean no cases, use {_ZERO}; if not observed, add them blank)" * (kind == "new")
    return [Finding(rule, *span) for span in zip(rows.starts[long], rows.ends[long], strict=True)]


def _counts(rows: Reports, kind: Kind, line: Timeline, findings: list[Finding]) -> Reports:
    findings += missing_rows(rows, kind, line.step) if line.regular else []
    reports = rows
    if kind == "cumulative":
        reports = repairs.increments(rows, findings)
        base = np.flatnonzero(~np.isnan(rows.values))[:1]
        rule = "The first running total has no row before it, and serves only as the base"
        findings += [Finding(rule, rows.starts[i], rows.ends[i], rows.values[i]) for i in base]
    reports = repairs.repair(reports, findings)
    reports = reports.select(~np.isnan(reports.values))
    if line.origin is None and line.lower == 0:
        findings += repairs.flag(reports, reports.ends <= 0, "A count from before time 0 was left out")
    reports = reports.select(line.overlaps(reports.starts, reports.ends))
    inside = (reports.starts >= line.lower - line.slack) & (reports.ends <= line.upper + line.slack)
    findings += repairs.flag(reports, ~inside, "A report that reaches outside the fitted period was left out")
    reports = reports.select(inside)
    if not line.width or not len(reports.values):
        return reports
    if line.width <= line.step + line.slack:
        if not line.on_boundary(reports.ends).all():
            rule = "The rows are too far apart to add up as `every` asks, and keep their own intervals"
            findings.append(Finding(rule, reports.starts[0], reports.ends[-1]))
        return reports
    return _add_up(reports, line, findings)


def _add_up(reports: Reports, line: Timeline, findings: list[Finding]) -> Reports:
    """Sum over periods counted from the start. A report that spans a boundary joins its two periods."""
    assert line.width
    adjoining = np.append(False, reports.starts[1:] == reports.ends[:-1])
    sums = reports.merge(adjoining & ~line.on_boundary(reports.starts))
    if not line.on_boundary(sums.ends[-1]):
        rule = f"A partial last {line.period_name} was left out"
        findings.append(Finding(rule, sums.starts[-1], sums.ends[-1], sums.values[-1]))
        sums = sums.select(slice(-1))
    uneven = np.abs(sums.ends - sums.starts - line.width) > line.slack
    rule = f"Not one whole {line.period_name}, and compared with the model over its own length"
    findings += [Finding(rule, *span) for span in zip(sums.starts[uneven], sums.ends[uneven], strict=True)]
    return sums


def describe_findings(column: str, findings: list[Finding], line: Timeline) -> tuple[str, ...]:
    """One note for each rule that touched the fitted period."""
    places: dict[str, list[str]] = {}
    for finding in findings:
        before_time_zero = line.origin is None and line.lower == 0 and finding.end <= 0
        if line.overlaps(finding.start, finding.end) or before_time_zero:
            amount = "" if finding.amount is None else f" ({finding.amount:,.10g})"
            places.setdefault(finding.rule, []).append(line.describe(finding.start, finding.end) + amount)
    return tuple(
        f"{column}: {rule}: {listed(spans, most=30, separator='; ')}." for rule, spans in places.items()
    )


def _nothing_left(column: str, rows: Reports, line: Timeline) -> str:
    known = rows.select(~np.isnan(rows.values))
    if not len(known.values):
        return f"column {column!r} has no values. Choose another column, or other rows with `where`."
    return (
        f"column {column!r} leaves nothing to compare with the model. Its values cover "
        f"{line.describe(known.starts[0], known.ends[-1])}: check `start`, `end` and `every` in [fit]."
    )
