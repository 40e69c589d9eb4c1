"""A study's table on the model's clock, in the periods that are forecast."""

import dataclasses
import datetime as dt
from typing import Any

import numpy as np

from covjax.data.calendars import DAY
from covjax.data.repairs import Finding, Reports, increments, totals
from covjax.data.series import describe_findings
from covjax.data.table import MONTHS_IN, Data
from covjax.data.timeline import DAYS_PER_UNIT, make_timeline
from covjax.fitting.specification import FitSpec


class History:
    """Each observed column as it was reported. Forecasts are of totals over a `period`, or of levels.

    The period is a week, or else a row: where rows are further apart, or time has no known unit.
    """

    def __init__(self, spec: FitSpec, table: Data, *, whole_rows: bool = False) -> None:
        """With `whole_rows`, the period is the whole number of rows that is nearest to a week."""
        self.is_level = [seen.kind == "level" for seen in spec.observe.values()]
        keys: dict[str, Any] = {key: getattr(spec, key) for key in ("start", "end", "every", "time_unit")}
        line = make_timeline(table, **keys, level=all(self.is_level))
        self.spec, self.line = spec, line
        self._rows = [
            Reports(starts / line.scale, ends / line.scale, values)
            for starts, ends, values in (line.reports(table[name])[0] for name in spec.observe)
        ]
        self.step = line.step / line.scale
        week = 7 / DAYS_PER_UNIT.get(spec.time_unit.strip().lower().removesuffix("s"), np.inf)
        self.period = self.step * max(1, round(week / self.step))
        if line.origin and not whole_rows and self.step < week:
            self.period = week
        # Ethiopian months do not end with Gregorian ones, and are taken as periods of one length.
        gregorian = table.period and str(table.time[0] + DAY).endswith("-01")
        self._months = MONTHS_IN.get(table.period or "day") if gregorian else None
        self.period_name = "week" if np.isclose(self.period, week) else "period"
        if self._months:
            self.period_name = str(table.period)
        self.slack = 1e-6 * self.period
        known = np.concatenate([rows.ends[~np.isnan(rows.values)] for rows in self._rows])
        self.first_row, self.last_row = float(line.starts[0] / line.scale), float(known.max(initial=0.0))
        # The last row that the study's own `end` lets it see.
        self.end = float(known[known <= line.upper / line.scale + self.slack].max(initial=0.0))

    def moment(self, time: float) -> dt.date | float:
        """The day that ends at `time`, or the number that the table would give for it."""
        if self.line.origin:
            return self.line.origin + dt.timedelta(round(time * self.line.scale) - 1)
        return round(float(time * self.line.scale + self.line.zero), 9)

    def time(self, moment: Any) -> float:
        """The inverse of `moment`."""
        line = self.line
        return ((moment - line.origin).days + 1 if line.origin else moment - line.zero) / line.scale

    def label(self, time: float) -> str:
        return (
            str(self.moment(time))
            if self.line.origin
            else f"{self.line.unit or 'time'} {self.moment(time):.8g}"
        )

    def notes(self, name: str, findings: list[Finding]) -> tuple[str, ...]:
        """What was done to a column, in the table's own times."""
        scale = self.line.scale
        found = [dataclasses.replace(one, start=one.start * scale, end=one.end * scale) for one in findings]
        return describe_findings(name, found, dataclasses.replace(self.line, upper=np.inf))

    def shifted(self, origin: float, periods: np.ndarray) -> np.ndarray:
        """The times some whole periods after `origin`. Months keep their own lengths."""
        if not self._months:
            return origin + self.period * periods
        month = (np.datetime64(str(self.moment(origin))) + DAY).astype("datetime64[M]")
        days = (month + periods * np.timedelta64(self._months, "M")).astype("datetime64[D]") - month.astype(
            "datetime64[D]"
        )
        return origin + days.astype(float) / self.line.scale

    def reported(self, column: int, origin: float = np.inf) -> Reports:
        """The counts or levels up to `origin`, unrepaired."""
        rows = self._rows[column]
        rows = rows.select(rows.ends <= origin + self.slack)
        is_total = list(self.spec.observe.values())[column].kind == "cumulative"
        return increments(rows, []) if is_total else rows

    def observed(self, column: int, edges: np.ndarray, *, origin: float = np.inf, exact: bool) -> np.ndarray:
        """What was reported by `origin` for the periods between `edges`, or NaN.

        Unless `exact`, a period may be pieced together from rows that cover most of it.
        """
        rows = self.reported(column, origin)
        rows = rows.select(~np.isnan(rows.values))
        starts, ends = edges[:-1], edges[1:]
        if not len(rows.values):
            return np.full(ends.size, np.nan)
        if self.is_level[column]:
            inside = (rows.ends[0] - self.slack <= ends) & (ends <= rows.ends[-1] + self.slack)
            known = self.among(ends, rows.ends) if exact else inside
            return np.where(known, np.interp(ends, rows.ends, rows.values), np.nan)
        count, covered = totals(rows, starts, ends)
        if exact:
            aligned = self.among(starts, rows.starts) & self.among(ends, rows.ends)
            return np.where(aligned & (covered >= ends - starts - self.slack), count, np.nan)
        return count * (ends - starts) / np.where(covered > (ends - starts) / 2, covered, np.nan)

    def among(self, times: np.ndarray, increasing: np.ndarray) -> np.ndarray:
        """Whether each time is one of `increasing`, but for rounding."""
        after = np.append(increasing, np.inf)[np.searchsorted(increasing, times - self.slack)]
        return after <= times + self.slack
