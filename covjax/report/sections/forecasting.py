"""A forecast: the coming weeks, what went into them, and how earlier forecasts scored."""

import datetime as dt
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from covjax.forecasting.results import Forecast, Moment, Quantiles, Score, hubverse_columns
from covjax.forecasting.scoring import MEDIAN, band
from covjax.report.blocks import Block, Chart, Context, Fact, Section, Table, Text, describe
from covjax.report.figures import forecasting as figures
from covjax.report.numbers import day, estimate, number, percent, rounded
from covjax.report.sections import sources


@describe.register
def _(result: Forecast, context: Context) -> Section:
    latest = [row for row in result.forecasts if row.origin == result.forecasts[-1].origin]
    overall = [score for score in result.scores or () if score.horizon is None]
    findings = [_outlook(result, [row for row in latest if row.column == name]) for name in result._reported]
    first = latest[0]
    note = f"95% band {_band(first, 0.95)}"
    fact = Fact(f"Forecast of {first.column}, {_when(result, first)}", _median(first), note)
    return Section(
        "Forecast",
        findings=[*findings, *(_verdict(score) for score in overall)],
        blocks=list(_blocks(result, latest)),
        facts=[fact] * result.verified,
    )


def _day(moment: Moment) -> str:
    return day(moment) if isinstance(moment, dt.date) else f"time {moment:.8g}"


def _when(result: Forecast, row: Quantiles) -> str:
    return (
        f"{'at' if result._reported[row.column].is_level else f'in the {result.period} to'} {_day(row.end)}"
    )


def _median(row: Quantiles) -> str:
    return estimate(row.quantiles[MEDIAN], *band(row.quantiles, 0.95))[0]


def _band(row: Quantiles, share: float) -> str:
    return " to ".join(estimate(row.quantiles[MEDIAN], *band(row.quantiles, share))[1:])


def _band_in_file(row: Quantiles, share: float) -> str:
    return " to ".join(rounded(end) for end in band(row.quantiles, share))


def _outlook(result: Forecast, rows: list[Quantiles]) -> str:
    parts = [
        f"{_median(row)} {_when(result, row)} (95% band {_band(row, 0.95)})"
        for row in (rows[0], *rows[1:][-1:])
    ]
    origin, name = _day(rows[0].origin), rows[0].column
    return f"From the data up to {origin}, the forecast of {name} is {', and '.join(parts)}."


def _verdict(score: Score) -> str:
    outcome = "better than" if score.wis < score.baseline else "no better than"
    return (
        f"Against later data, {score.count:,} forecasts of {score.column} did {outcome} a flat baseline: "
        f"their weighted interval score is {number(score.relative, 2)} of its score, and "
        f"{number(score.relative_log, 2)} in the log. The 95% band held {percent(score.coverage_95)} of the "
        "outcomes."
    )


def _blocks(result: Forecast, latest: list[Quantiles]) -> Iterator[Block]:
    several = len(latest) < len(result.forecasts)
    caption = (
        "The reports, and forecasts from a few of the origins" if several else "The reports and the forecast"
    )
    yield Chart("forecast", partial(figures.fan, result), f"{caption}, with their bands.")
    table: dict[str, list[Any]] = {
        "column": [row.column for row in latest],
        "horizon": [row.horizon for row in latest],
        "end": [row.end for row in latest],
        "median": [float(f"{row.quantiles[MEDIAN]:.3g}") for row in latest],
        "50% band": [_band_in_file(row, 0.5) for row in latest],
        "95% band": [_band_in_file(row, 0.95) for row in latest],
    }
    if not np.isnan(observed := [row.observed for row in latest]).all():
        table["observed"] = observed
    shown = {f"{share:.0%} band": [_band(row, share) for row in latest] for share in (0.5, 0.95)}
    shown["end"] = [_day(row.end) for row in latest]
    shown["median"] = [_median(row) for row in latest]
    yield Table("latest", table, f"The forecast from {_day(latest[0].origin)}", terminal=True, shown=shown)
    if scores := result.scores:
        headings = {
            "count": "forecasts",
            "wis": "score",
            "relative": "of baseline's",
            "relative_log": "in the log",
            "coverage_50": "in 50% band",
            "coverage_95": "in 95% band",
            "bias": "bias",
        }
        table = {
            "column": [score.column for score in scores],
            "horizon": [str(score.horizon or "all") for score in scores],
            **{heading: [getattr(score, key) for score in scores] for key, heading in headings.items()},
        }
        caption = "Weighted interval scores: lower is better. Bias is from -1 (too low) to 1."
        yield Table("scores", table, caption, terminal=True, digits=2)
        yield Text(
            "If the table was revised after these origins, the scores flatter the forecasts.", terminal=True
        )
    yield Text(" ".join(result.method), terminal=True)
    yield from sources.notes(result.notes)
    yield sources.credit(result.source, result.credit)
    yield Table("hubverse", hubverse_columns(result), page=False)
