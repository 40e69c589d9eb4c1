"""Model time, and the rules for faults in reporting."""

import datetime as dt

import numpy as np
import pytest

from covjax.core.errors import InputError
from covjax.data.series import make_series
from covjax.data.table import Data

NAN = np.nan
MONDAY = np.datetime64("2021-03-01")


def series(values, kind="new", *, days=None, times=None, period="day", **options):
    offsets = np.arange(len(values)) if days is None else np.array(days)
    data = Data(
        time=MONDAY + offsets if times is None else np.array(times, float),
        period=period if times is None else None,
        columns={"x": np.array(values, float)},
    )
    return make_series(data, "x", kind, **options)


def rows(result):
    return list(zip(result.starts.tolist(), result.ends.tolist(), result.values.tolist(), strict=True))


def test_a_daily_row_dated_start_covers_the_first_day():
    result = series([5, 6, 7, 8], start=dt.date(2021, 3, 2), end="2021-03-03")
    assert (rows(result), result.origin, result.notes) == ([(0, 1, 6), (1, 2, 7)], dt.date(2021, 3, 2), ())
    assert rows(series([5, 6], start="2021-02-27")) == [(2, 3, 5), (3, 4, 6)]


def test_a_level_stands_at_the_end_of_its_day():
    assert rows(series([5, NAN, 7], "level")) == [(1, 1, 5), (3, 3, 7)]
    assert rows(series([5, 6, 7], "level", start="2021-03-02")) == [(1, 1, 6), (2, 2, 7)]


def test_a_running_total_needs_a_base():
    assert rows(series([5, 6, 9], "cumulative", start="2021-03-02")) == [(0, 1, 1), (1, 2, 3)]
    unbased = series([5, 6, 9], "cumulative")
    assert rows(unbased) == [(1, 2, 1), (2, 3, 3)]
    assert "base: 2021-03-01 (5)" in unbased.notes[0]


def test_plain_numbers_are_model_time():
    assert rows(series([5, 6], times=[1, 2])) == [(0, 1, 5), (1, 2, 6)]
    assert rows(series([5, 6], times=[14, 21])) == [(7, 14, 5), (14, 21, 6)]
    assert rows(series([5, 6, 7], times=[3, 10, 25])) == [(0, 3, 5), (3, 10, 6), (10, 25, 7)]
    assert rows(series([5, 6], "level", times=[0, 0.5])) == [(0, 0, 5), (0.5, 0.5, 6)]
    assert rows(series([5, 6], "cumulative", times=[0, 0.5])) == [(0, 0.5, 1)]
    assert rows(series([5, 6, 7, 8], times=[1, 2, 3, 4], start=1, end=3)) == [(1, 2, 6), (2, 3, 7)]


def test_a_count_before_time_zero_is_left_out_with_a_note():
    result = series([5, 6], times=[0, 1])
    assert rows(result) == [(0, 1, 6)]
    assert "time -1 to 0" in result.notes[0]


@pytest.mark.parametrize("period", ["day", "week"])
def test_weekly_rows_cover_the_week_that_ends_with_them(period):
    result = series([5, 6], days=[6, 13], period=period, every="week")
    assert (rows(result), result.origin) == ([(0, 7, 5), (7, 14, 6)], dt.date(2021, 3, 1))


def test_weekly_rows_keep_their_weeks_when_start_is_midweek():
    result = series([5, 6, 7], days=[6, 13, 20], start="2021-03-03", every="week")
    assert rows(result) == [(5, 12, 6), (12, 19, 7)]
    assert "left out: 2021-03-01 to 2021-03-07" in result.notes[0]


def test_months_have_their_own_lengths():
    assert rows(series([5, 6], days=[30, 60], period="month")) == [(0, 31, 5), (31, 61, 6)]


def test_dates_are_converted_to_the_time_unit():
    assert rows(series([1] * 14, time_unit="weeks", every="week")) == [(0, 1, 7), (1, 2, 7)]
    assert rows(series([1, 2], time_unit="hour")) == [(0, 24, 1), (24, 48, 2)]
    assert series([1], time_unit="year").ends[0] == pytest.approx(1 / 365.25)


def test_a_partial_last_week_is_left_out_with_a_note():
    result = series(range(1, 18), every="week")
    assert rows(result) == [(0, 7, 28), (7, 14, 77)]
    assert result.notes == ("x: A partial last week was left out: 2021-03-15 to 2021-03-17 (48).",)


def test_every_in_model_time():
    result = series([1] * 6, times=np.arange(1, 7) * 0.1, every=0.3)
    np.testing.assert_allclose(rows(result), [(0, 0.3, 3), (0.3, 0.6, 3)], atol=1e-12)


def test_levels_are_not_added_up():
    assert rows(series(range(1, 16), "level", every="week")) == [(7, 7, 7), (14, 14, 14)]


def test_a_missing_row_lengthens_the_next_interval():
    result = series([5, 6, 7, 8, 9], days=[0, 1, 2, 4, 5])
    assert rows(result)[3] == (3, 5, 8)
    assert "Rows are missing" in result.notes[0]


def test_a_blank_count_is_unobserved_but_a_blank_total_is_bridged():
    assert rows(series([5, NAN, 7])) == [(0, 1, 5), (2, 3, 7)]
    assert rows(series([5, NAN, 7], "cumulative")) == [(1, 3, 2)]
    assert rows(series([1, 1, NAN, 1, 1, 1, 1], every="week")) == [(0, 2, 2), (3, 7, 4)]


@pytest.mark.parametrize("silence", [0, NAN])
def test_a_gap_and_its_dump_become_one_interval(silence):
    result = series([100, 110, silence, silence, 330, 120])
    assert rows(result) == [(0, 1, 100), (1, 2, 110), (2, 5, 330), (5, 6, 120)]
    assert "2021-03-03 to 2021-03-05 (330)" in result.notes[-1]


def test_a_gap_across_two_weeks_joins_them():
    assert rows(series([100] * 5 + [0, 0, 0, 400] + [100] * 12, every="week")) == [
        (0, 14, 1400),
        (14, 21, 700),
    ]


@pytest.mark.parametrize(
    "values",
    [
        [
            17,
            32,
            31,
            20,
            13,
            16,
            17,
            25,
            24,
            0,
            11,
            16,
            17,
            12,
            29,
            10,
            16,
            10,
            6,
            7,
            18,
            13,
            0,
            35,
            11,
            0,
            15,
        ],
        [0, 0, 0, 0, 0, 90, 40, 50],
        [200, 90, 31, 9, 2, 0, 0, 0, 0],
    ],
    ids=["small counts", "before an outbreak", "after an outbreak"],
)
def test_ordinary_zeros_are_observations(values):
    result = series(values)
    assert (result.values.tolist(), result.notes) == (values, ())


def test_no_merging_without_a_dump():
    zeros = series([100, 110, 0, 105, 120])
    assert zeros.values.tolist() == [100, 110, 0, 105, 120]
    assert "kept as reported: 2021-03-03" in zeros.notes[0]
    assert rows(series([100, *[NAN] * 60, 200, 100]))[1] == (61, 62, 200)


@pytest.mark.parametrize(
    "totals, expected",
    [
        ([100, 110, 107, 120], [(1, 3, 7), (3, 4, 13)]),
        ([100, 110, 11, 130, 140], [(1, 2, 10), (2, 4, 20), (4, 5, 10)]),
        ([100, 110, 1200, 130, 140], [(1, 2, 10), (2, 4, 20), (4, 5, 10)]),
        ([100, 110, 50, 60], [(1, 2, 10), (3, 4, 10)]),
    ],
    ids=["correction", "dip", "spike", "revision"],
)
def test_falling_totals_and_negative_counts(totals, expected):
    as_totals, as_counts = series(totals, "cumulative"), series([NAN, *np.diff(totals)])
    assert rows(as_totals) == rows(as_counts) == expected
    assert "falling total or negative count" in as_totals.notes[-1]


@pytest.mark.parametrize(
    "kind, values", [("cumulative", [90, 180, 270]), ("new", [90] * 3), ("level", [90] * 3)]
)
def test_a_series_that_drops_to_zero_ends_there(kind, values):
    result = series([*values, 0, 0, 0], kind)
    assert result.ends[-1] == 3
    assert any("to zero" in note and "2021-03-04 to 2021-03-06" in note for note in result.notes)


def test_faults_outside_the_period_are_not_noted():
    assert series([100, 0, 0, 300, 100, 100], start="2021-03-05").notes == ()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"start": "2022-01-01"}, "cover 2021-03-01 to 2021-03-02"),
        ({"start": "2021-03-02", "end": "2021-03-01"}, "must come after"),
        ({"start": 3}, "must be a date"),
        ({"start": dt.date(2021, 3, 1), "times": [1, 2]}, "must be a number"),
        ({"time_unit": "generation"}, "Set time_unit"),
        ({"every": "fortnight"}, "`every` must be"),
        ({"every": "week"}, "nothing to compare"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(InputError, match=message):
        series([1, 2], **options)


def test_daily_counts_declared_as_a_running_total_are_refused():
    with pytest.raises(InputError, match="falls in 4 of 8 steps, so it is no running total"):
        series([3, 1, 4, 1, 5, 2, 6, 5, 9], "cumulative")
