"""The days that each row covers, however the agency writes them."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from covjax.core.errors import InputError
from covjax.data import calendars
from covjax.data.options import ReadOptions
from covjax.data.reading import read_data
from covjax.data.series import faults_in_totals, make_series

TABLES = Path(__file__).parent / "tables"


def table(text):
    """From "heading | row | row", with a column of counts added."""
    heading, *rows = text.split(" | ")
    return f"{heading},cases\n" + "".join(f"{row},{20 + 10 * i}\n" for i, row in enumerate(rows))


def span(data):
    """The period, both days of the first row, and the last day of the table."""
    return f"{data.period} {data.first_day[0]} {data.time[0]} {data.time[-1]}"


def intervals(data, kind="new", **settings):
    series = make_series(data, "cases", kind, **settings)
    return list(zip(series.starts.tolist(), series.ends.tolist(), strict=True))


@pytest.mark.parametrize(
    "name, expected",
    [
        ("ethiopian_calendar", "week 2017-01-02 2017-01-08 2017-02-26"),
        ("dhis2_months", "month 2020-10-01 2020-10-31 2021-03-31"),
        ("start_and_end", "month 2023-04-01 2023-04-30 2023-09-30"),
        ("week_start", "week 2023-12-31 2024-01-06 2024-02-24"),
        ("month_first_day", "month 2023-04-01 2023-04-30 2023-09-30"),
        ("month_last_day", "month 2023-04-01 2023-04-30 2023-09-30"),
        ("mmwr_week_53", "week 2014-12-07 2014-12-13 2015-01-17"),
        ("mmwr_headed", "week 2025-12-14 2025-12-20 2026-01-17"),
        ("date_ranges", "week 2004-01-05 2004-01-11 2004-02-15"),
    ],
)
def test_layouts_of_agencies(name, expected):
    where = {"adm_0_name": "ETHIOPIA"} if name == "start_and_end" else None
    assert span(read_data(TABLES / f"{name}.csv", where=where)) == expected


@pytest.mark.parametrize(
    "name, column, where, expected",
    [
        ("start_and_end", "calendar_start_date", {"adm_0_name": "ETHIOPIA"}, "2023-04-30"),
        ("week_start", "data_iniSE", None, "2024-01-06"),
        ("ethiopian_calendar", "Report Started Date", None, "2017-01-08"),
    ],
)
def test_a_chosen_column_is_still_read_with_the_others(name, column, where, expected):
    data = read_data(TABLES / f"{name}.csv", where=where, options=ReadOptions(time_column=column))
    assert str(data.time[0]) == expected


FIRST_WEEKS = "week 2004-01-05 2004-01-11 2004-01-18"
MMWR_2024 = "week 2023-12-31 2024-01-06 2024-01-13"
QUARTERS = "quarter 2021-01-01 2021-03-31 2021-06-30"
SPRING = "month 2023-04-01 2023-04-30 2023-05-31"
NEW_YEAR = "month 2019-08-07 2019-09-05 2019-10-11"


@pytest.mark.parametrize(
    "text, expected",
    [
        ("x | 5-11 Jan 2004 | 12–18 Jan 2004", FIRST_WEEKS),
        ('x | "Jan 5 - Jan 11, 2004" | "Jan 12-18, 2004"', FIRST_WEEKS),
        ("x | 05.01.-11.01.2004 | 12.-18.01.2004", FIRST_WEEKS),
        ("x | 05/01/2004 to 11/01/2004 | 12/01/2004-18/01/2004", FIRST_WEEKS),
        ("x | Week 2 2004-01-05 - 2004-01-11 | Week 3 2004-01-12 - 2004-01-18", FIRST_WEEKS),
        ("x | 29 Dec - 4 Jan 2004", "week 2003-12-29 2004-01-04 2004-01-04"),
        ("pe | 2004W2 | 2004W3", FIRST_WEEKS),
        ("a,b | 2004-01-05,2004-01-11 | 2004-01-12,2004-01-18", FIRST_WEEKS),
        ("from,to | 2004-01-05,2004-01-12 | 2004-01-12,2004-01-19", FIRST_WEEKS),
        ("start,end | 05/01/2004,11/01/2004 | 12/01/2004,18/01/2004", FIRST_WEEKS),
        ("date,week | 2004-01-05,2 | 2004-01-12,3", FIRST_WEEKS),
        ("date,week | 2004-01-07,2 | 2004-01-14,3", FIRST_WEEKS),
        ("x | 2024SunW1 | 2024SunW2", MMWR_2024),
        ("SE | 202401 | 202402", MMWR_2024),
        ("MMWRyear,MMWRweek | 2024,1 | 2024,2", MMWR_2024),
        ("date,epiweek | 2023-12-31,1 | 2024-01-07,2", MMWR_2024),
        ("date,year,week | 2024-01-06,2024,1 | 2024-01-13,2024,2", MMWR_2024),
        ("x | 2021WedW1 | 2021WedW2", "week 2020-12-30 2021-01-05 2021-01-12"),
        ("week_ending,week | 2024-01-05,1 | 2024-01-12,2", "week 2023-12-30 2024-01-05 2024-01-12"),
        ("x | 2021Q1 | 2021Q2", QUARTERS),
        ("x | January - March 2021 | Apr to Jun 2021", QUARTERS),
        ("Year,Quarter | 2021,Q1 | 2021,Q2", QUARTERS),
        ("date | 2021-01-01 | 2021-04-01", QUARTERS),
        ("x | Apr-23 | May-23", SPRING),
        ("start,end | 20230401,20230430 | 20230501,20230531", SPRING),
        ("date,month | 2023-05-05,2023-04 | 2023-06-09,2023-05", SPRING),
        ("x | 202011 | 202012 | 202101", "month 2020-11-01 2020-11-30 2021-01-31"),
        ("date | 2021-01-01 | 2022-01-01", "year 2021-01-01 2021-12-31 2022-12-31"),
        ("period_start | 2024-01-01 | 2024-01-15 | 2024-01-29", "range 2024-01-01 2024-01-14 2024-02-11"),
        ("x | Nehase 2011 | Pagumen 2011 | Meskerem 2012", NEW_YEAR),
        ("ወር | ነሐሴ 2011 | ጳጉሜ 2011 ዓ.ም | መስከረም ፳፻፲፪", NEW_YEAR),
        ("Year,Month | 2011,Nehasie | 2011,ጳጉሜን | 2012,Meskerem", NEW_YEAR),
        ("Budget Year,Month | 2012,Nehase | 2012,Pagume | 2012,Meskerem", NEW_YEAR),
        ("Current MMWR Year,MMWR WEEK | 2024,1 | 2024,2", MMWR_2024),
        ("Year,Month | 2011,12 | 2011,13 | 2012,1", NEW_YEAR),
        ("x | 6 Pagume 2011 | መስከረም 1 ቀን 2012", "day 2019-09-11 2019-09-11 2019-09-12"),
        ("Date (E.C.) | 2012-01-01 | 2012-01-02", "day 2019-09-12 2019-09-12 2019-09-13"),
        ("a,b | 1/1/2012,2019-09-12 | 2/1/2012,2019-09-13", "day 2019-09-12 2019-09-12 2019-09-13"),
        ("EFY,Week | 2009,27 | 2010,28", "week 2017-07-03 2017-07-09 2017-07-16"),
        ("Epi week,date | 1,4/30/2009 | 2,5/7/2009", "week 2017-01-02 2017-01-08 2017-01-15"),
        (
            "start,end | 12/22/2009,12/28/2009 | 12/29/2009,13/5/2009 | 1/1/2010,1/7/2010",
            "week 2017-08-28 2017-09-03 2017-09-17",
        ),
    ],
)
def test_ways_to_write_a_period(read, text, expected):
    assert span(read(table(text))) == expected


@pytest.mark.parametrize(
    "text, option, value, assumed, asked",
    [
        ("date | 2024-01-01 | 2024-01-08", "dates", "start", "2024-01-01", "2024-01-07"),
        ("date | 2023-04-01 | 2023-05-01", "dates", "end", "2023-04-30", "2023-04-01"),
        ("year,week | 2024,1 | 2024,2", "weeks", "mmwr", "2024-01-07", "2024-01-06"),
        ("date,week | 2015-01-04,1 | 2015-01-11,2", "weeks", "mmwr", "2015-01-04", "2015-01-10"),
        (
            "date | 2012-01-29 | 2012-01-30 | 2012-02-01 | 2012-02-02",
            "calendar",
            "ethiopian",
            "2012-01-29",
            "2019-10-10",
        ),
    ],
)
def test_an_assumption_is_noted_with_the_flag_that_changes_it(read, text, option, value, assumed, asked):
    data = read(table(text))
    assert str(data.time[0]) == assumed
    assert any(f"--{option} {value}" in note for note in data.notes)
    assert str(read(table(text), **{option: value}).time[0]) == asked


@pytest.mark.parametrize(
    "text, cause",
    [
        ("a,b | 2012-01-01,2019-09-12 | 2012-01-02,2019-09-14", "row 3: the calendars disagree"),
        ("x | 5 Pagume 2012 | 6 Pagume 2012", "row 3: '6 Pagume 2012' is no date of the Ethiopian"),
        ("start,end | 2024-01-01,2024-01-07 | 2024-01-14,2024-01-08", "row 3: 'end' comes before 'start'"),
        ("x | Oct-20 | Oct-21", "a day with no year"),
        ("ISO year,ISO week | 2014,52 | 2014,53", "no ISO week"),
    ],
)
def test_periods_that_cannot_be_right(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(table(text))


def test_a_slip_in_a_date_is_put_right_by_its_week(read):
    days = ["03-18", "03-25", "04-01", "04-04", "04-15"]
    data = read(
        table(" | ".join(["data_iniSE,SE", *(f"2018-{day},2018{12 + i}" for i, day in enumerate(days))]))
    )
    assert str(data.first_day[3]) == "2018-04-08"
    assert "row 5 (2018-04-04, week 15)" in " ".join(data.notes)


def test_periods_as_columns_and_in_a_frame(read):
    assert span(read("unit,202011,202012,202101\nA,1,2,3\n")) == "month 2020-11-01 2020-11-30 2021-01-31"
    assert span(read_data(pd.Series([1, 2], pd.period_range("2021Q1", periods=2, freq="Q")))) == QUARTERS


def test_weeks_are_numbered_as_the_standard_library_and_the_cdc_number_them():
    days = np.arange(9000, 22000)
    dates = calendars.as_days(days).tolist()
    assert calendars.week_number(days, "iso").tolist() == [date.isocalendar().week for date in dates]
    long_years = {
        date.year
        for date, week in zip(dates, calendars.week_number(days, "mmwr"), strict=True)
        if week == 53 and date.month == 12
    }
    assert long_years == {1997, 2003, 2008, 2014, 2020, 2025}


@pytest.mark.parametrize(
    "ethiopian, gregorian",
    [
        ((2000, 1, 1), "2007-09-12"),  # the millennium
        ((1888, 6, 23), "1896-03-01"),  # the battle of Adwa
        ((2009, 13, 5), "2017-09-10"),
        ((2016, 4, 28), "2024-01-07"),  # Genna
    ],
)
def test_known_ethiopian_dates(ethiopian, gregorian):
    day = calendars.day_number(*ethiopian, "ethiopian")
    assert str(calendars.as_days(day)) == gregorian
    assert divmod(calendars.month_index(np.array(day), "ethiopian"), 13) == (ethiopian[0], ethiopian[1] - 1)


def test_a_week_with_no_row_is_not_added_to_the_next(read):
    assert intervals(read(table("week | 2024-W01 | 2024-W02 | 2024-W05"))) == [(0, 7), (7, 14), (28, 35)]
    assert intervals(read(table("week | 1 | 2 | 3 | 5"))) == [(0, 7), (7, 14), (14, 21), (28, 35)]


def test_rows_of_unequal_length_keep_their_own(read):
    assert intervals(read(table("x | Nehase 2011 | Pagume 2011 | Meskerem 2012"))) == [
        (0, 30),
        (30, 36),
        (36, 66),
    ]


@pytest.mark.parametrize(
    "text, settings, expected",
    [
        ("week | 1 | 2", {}, [(0, 7), (7, 14)]),
        ("week | 1 | 2", {"time_unit": "weeks"}, [(0, 1), (1, 2)]),
        ("week | 1 | 2", {"time_unit": "generation"}, [(0, 1), (1, 2)]),
        ("t | Week 1 | Week 2", {}, [(0, 7), (7, 14)]),
        ("week | 31 | 32 | 33", {"start": 30, "end": 32}, [(0, 7), (7, 14)]),
        ("week | 51 | 52 | 1 | 2", {"start": 51}, [(0, 7), (7, 14), (14, 21)]),
        ("day | 7 | 14", {"time_unit": "week"}, [(0, 1), (1, 2)]),
        ("time | 2023.25 | 2023.5", {"start": 2023, "time_unit": "year"}, [(0, 0.25), (0.25, 0.5)]),
        ("time | 2023.25 | 2023.5", {"start": dt.date(2023, 1, 1), "time_unit": "month"}, [(0, 3), (3, 6)]),
        ("time | 2023.5 | 2023.75", {"time_unit": "year"}, [(0, 0.25), (0.25, 0.5)]),
        ("year | 2010 | 2011 | 2012", {"start": 2010, "end": 2011, "time_unit": "year"}, [(0, 1), (1, 2)]),
        ("t | 2010 | 2011", {"start": 2009, "time_unit": "year"}, [(1, 2), (2, 3)]),
        ("year | 2010 | 2011", {"kind": "level", "time_unit": "year"}, [(0, 0), (1, 1)]),
    ],
)
def test_numbers_are_converted_to_the_time_unit(read, text, settings, expected):
    np.testing.assert_allclose(intervals(read(table(text)), **settings), expected, atol=1e-9)


def test_a_falling_total_is_named_with_its_days():
    warning, *_ = faults_in_totals(read_data(TABLES / "falling_total.csv"), "Cases_A")
    assert "falls on 2014-07-08 (-5); 2014-07-13 (-10)" in warning
