"""What a fit is given at an origin, when a steady 200 cases a day are reported badly."""

import dataclasses

import numpy as np
import pytest

import covjax
from covjax.data.series import make_series
from covjax.fitting.projection import reporting
from covjax.fitting.projection.history import History
from covjax.fitting.projection.vintages import vintage_at


@pytest.fixture(scope="module")
def spec():
    return covjax.load("outbreak").fit


def column_of(spec, cases, step=1):
    dates = np.datetime64("2021-01-03") + step * np.arange(len(cases))
    history = History(spec, covjax.read_data({"date": dates, "cases": np.array(cases, float)}))
    return vintage_at(history, history.end).columns[0]


@pytest.mark.parametrize("is_backlog", [False, True])
def test_growth_across_a_blank_is_no_backlog(spec, is_backlog):
    cases = np.round(100 * 1.75 ** np.arange(10))
    cases[-2:] = np.nan, cases[-1] + is_backlog * cases[-2]
    assert [found.rule for found in column_of(spec, cases, step=7).findings] == [
        reporting.BACKLOG
    ] * is_backlog
    series = make_series(covjax.read_data({"week": np.arange(1, 11), "cases": cases}), "cases", "new")
    assert series.ends[-1] - series.starts[-1] == 7 * (1 + is_backlog)


def test_missing_rows_are_noted(spec):
    dates = np.datetime64("2021-01-03") + np.delete(np.arange(60), [40, 41, 42])
    history = History(spec, covjax.read_data({"date": dates, "cases": np.full(57, 200)}))
    assert "Rows are missing" in vintage_at(history, history.end).columns[0].findings[0].rule


@pytest.mark.parametrize(
    ("tail", "rule"),
    [
        ([200] * 3, None),
        ([9000, 200], reporting.DUMP),
        ([9000], reporting.DUMP),
        ([-5000, 200, 200], reporting.CORRECTION),
        ([5200, -4800, 200], reporting.CORRECTION),
        ([0] * 9 + [2000, 200, 200], reporting.BACKLOG),
        ([0] * 4 + [200] * 5, reporting.LOST),
        ([0] * 3, reporting.LATE),
        ([np.nan] * 3 + [200], None),
    ],
)
def test_a_fault_does_not_pass_for_a_trend(spec, tail, rule):
    column = column_of(spec, [200] * 100 + tail)
    assert column.rows.values == pytest.approx([1400] * 8) and column.latest == pytest.approx(1400)
    assert rule in [found.rule for found in column.findings] if rule else not column.findings


@pytest.mark.parametrize(
    ("week", "lag"),
    [
        ([600, 200, 200, 200, 200, 0, 0], 2),
        ([0, 0, 1400, 0, 0, 0, 0], 4),
        ([50, 400, 300, 250, 200, 150, 50], 0),
    ],
)
def test_weekday_patterns_cancel_and_are_not_taken_as_late(spec, week, lag):
    column = column_of(spec, week * 15)
    assert column.rows.values == pytest.approx([1400] * 8)
    assert (column.lag, column.backlog, column.findings) == (lag, 0, [])


def test_overdue_reports_are_expected_in_the_next_week(spec):
    column = column_of(spec, [200] * 100 + [0] * 3)
    assert (column.last, column.lag, column.backlog) == (100, 0, 3)


@pytest.mark.parametrize(
    ("weeks", "kept"),
    [
        ([500, 200, 80, 20, 4, 0, 0], 7),
        ([90, 100, 110, 700], 4),
        ([90, 100, 110, 7000], 3),
        ([0, 1, 0, 2, 45], 5),
    ],
)
def test_real_zeros_and_real_growth_in_weekly_rows_are_kept(spec, weeks, kept):
    assert column_of(spec, weeks, step=7).rows.values == pytest.approx(weeks[:kept])


def test_a_long_silence_is_taken_as_it_is_and_named(spec):
    column = column_of(spec, [200] * 100 + [0] * 21)
    assert column.latest == 0 and [found.rule for found in column.findings] == [reporting.STOPPED]


def test_monthly_rows_are_forecast_by_calendar_month(spec):
    months = np.arange("2019-01", "2021-01", dtype="datetime64[M]").astype(str)
    table = covjax.read_data({"month": months, "cases": np.arange(100.0, 124)})
    history = History(dataclasses.replace(spec, window=0), table)
    edges = history.shifted(history.end, np.arange(-2, 3))
    assert [str(history.moment(edge)) for edge in edges[2:]] == ["2020-12-31", "2021-01-31", "2021-02-28"]
    assert history.observed(0, edges, exact=True) == pytest.approx([122, 123, np.nan, np.nan], nan_ok=True)
