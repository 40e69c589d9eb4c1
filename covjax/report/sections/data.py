"""How a table was read."""

from functools import partial
from typing import Any

import numpy as np

from covjax.data.series import faults_in_totals
from covjax.data.table import Data
from covjax.data.wording import counted
from covjax.report.blocks import Chart, Context, Section, Table, describe
from covjax.report.figures import data as figures
from covjax.report.numbers import number
from covjax.report.sections import sources


@describe.register
def _(result: Data, context: Context) -> Section:
    times = result.time.astype(str) if result.period else result.time
    heading = "date" if result.period else "time"
    while heading in result.columns:
        heading += "_"
    # After the others, so that a script that reads the table by position finds them where they were.
    firsts = {} if result.period in ("day", None) else {"first day": np.asarray(result.first_day).astype(str)}
    summaries = [_summary(name, values, times) for name, values in result.columns.items()]
    drawn = figures.drawn_columns(result)
    caption = "The values as read" + (
        f", in {len(drawn)} of the columns." if len(drawn) < len(summaries) else "."
    )
    return Section(
        "Data",
        findings=[_span(result), *([f"Source: {result.credit}"] if result.credit else [])],
        warnings=[fault for name in result.columns for fault in faults_in_totals(result, name)],
        blocks=[
            *sources.notes(result.notes),
            Chart("series", partial(figures.series, result, context), caption),
            Table("columns", {key: [row[key] for row in summaries] for key in summaries[0]}, terminal=True),
            Table("values", {heading: times, **result.columns, **firsts}, page=False),
        ],
    )


def _span(data: Data) -> str:
    first, last = (data.time[[0, -1]]) if data.period else map(number, data.time[[0, -1]])
    steps = np.diff(data.time).astype(float)
    if data.period not in ("day", None):
        spacing = f"by {data.period if data.period != 'range' else 'period'}, each dated by its last day"
    elif data.period and len(steps):
        shortest, longest = int(steps.min()), int(steps.max())
        spacing = (
            f"{shortest} to {longest} days apart"
            if shortest < longest
            else f"{counted(longest, 'day')} apart"
        )
    else:
        spacing = "by date" if data.period else f"in {data.unit}s" if data.unit else "in model time"
    opening = "" if data.first_day is None else f" The first row covers {data.first_day[0]} to {first}."
    return f"{data.source} gives {counted(len(data.time), 'row')} from {first} to {last}, {spacing}.{opening}"


def _summary(name: str, values: np.ndarray, times: np.ndarray) -> dict[str, Any]:
    known = np.flatnonzero(~np.isnan(values))
    row: dict[str, Any] = dict.fromkeys(["first", "last", "last at", "smallest", "largest"])
    if len(known):
        present = values[known]
        row.update(
            zip(row, [present[0], present[-1], times[known[-1]], present.min(), present.max()], strict=True)
        )
    return {"column": name, "missing": len(values) - len(known), **row}
