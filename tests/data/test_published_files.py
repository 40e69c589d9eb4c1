"""The agencies' own files, against values known from their publishers."""

import datetime as dt

import numpy as np
import pytest

from covjax.core.errors import InputError
from covjax.data.reading import read_data
from covjax.data.series import make_series

JHU = "layouts/jhu_time_series_covid19_{}_global.csv"
ETHIOPIA = {"Country": "Ethiopia"}


def on(data, column, date):
    (value,) = data[column][data.time == np.datetime64(date)]
    return value


@pytest.mark.parametrize(
    "file, column, date, value",
    [
        ("ethiopia_daily.csv", "confirmed", "2020-09-18", 67_515),
        (JHU.format("confirmed"), "value", "2023-03-09", 500_116),
        (JHU.format("deaths"), "value", "2020-12-31", 1_923),
        (JHU.format("recovered"), "value", "2020-12-31", 112_096),
        ("layouts/who_global_daily_2021.csv", "Cumulative_cases", "2021-01-01", 124_264),
        ("layouts/who_global_weekly_2025.csv", "Cumulative_deaths", "2023-03-12", 7_572),
        ("layouts/owid_covid_data_2020.csv", "total_cases", "2020-04-17", 92),
        ("layouts/owid_ethiopia_weekly_r_export_2024.csv", "total_deaths", "2023-03-12", 7_572),
    ],
)
def test_known_values(shared_data, file, column, date, value):
    data = read_data(shared_data / file, columns=[column], replaces="jhu:Ethiopia")
    assert on(data, column, date) == value


def test_ecdc_files_agree(shared_data):
    daily, semicolon, weekly = (
        read_data(shared_data / f"layouts/ecdc_{name}.csv", where=ETHIOPIA)
        for name in ("daily_2020", "daily_semicolon_2020", "weekly_2021")
    )
    assert daily["cases"].sum() == 64_301
    np.testing.assert_array_equal(semicolon.time, daily.time[: len(semicolon.time)])
    weeks = make_series(weekly, "cases_weekly", "new")
    assert weeks.origin.weekday() == 0
    assert set(weeks.ends - weeks.starts) == {7}


def test_namibia_is_not_missing(shared_data):
    path = shared_data / "layouts/who_global_daily_2021.csv"
    by_code, by_name = (
        read_data(path, where=where) for where in ({"Country_code": "NA"}, {"Country": "Namibia"})
    )
    assert by_code.to_dict()["columns"] == by_name.to_dict()["columns"]


def test_the_gap_of_july_2020_is_one_interval(shared_data):
    data = read_data(shared_data / "ethiopia_daily.csv")
    series = make_series(data, "confirmed", "cumulative", start="2020-06-29", end="2020-07-09")
    assert (series.starts[1], series.ends[1], series.values[1]) == (1, 10, 928)
    assert "2020-06-30 to 2020-07-08 (928)" in series.notes[0]


def test_recovered_ends_where_jhu_writes_zero(shared_data):
    data = read_data(shared_data / JHU.format("recovered"), where=ETHIOPIA)
    series = make_series(data, "value", "cumulative")
    assert series.origin + dt.timedelta(series.ends[-1]) == dt.date(2021, 8, 5)
    assert series.values.sum() == on(data, "value", "2021-08-04")
    assert series.values.min() >= 0


@pytest.mark.parametrize(
    "file, where, period, first, last",
    [
        ("amhara_weekly_malaria_2017.xlsx", {"Woreda/Hospital": "*"}, "week", "2017-01-02", "2017-12-31"),
        ("cdc_ilinet_national.csv", None, "week", "1997-09-28", "2020-02-15"),
        ("dhis2_malawi_monthly.csv", None, "month", "2015-01-01", "2021-12-31"),
        ("infodengue_fortaleza.csv", None, "week", None, "2025-01-04"),
        ("rki_influenza.tsv", {"Region": "Deutschland", "Altersgruppe": "00+"}, "week", "2019-12-30", None),
    ],
)
def test_periods_follow_on_without_a_gap(shared_data, file, where, period, first, last):
    data = read_data(shared_data / "layouts" / file, where=where)
    assert data.period == period
    assert first in (None, str(data.first_day[0])) and last in (None, str(data.time[-1]))
    np.testing.assert_array_equal(data.first_day[1:], data.time[:-1] + np.timedelta64(1, "D"))


@pytest.mark.parametrize(
    "file, where, total",
    [
        ("flusight_admissions.csv", {"location": "*"}, "US"),
        ("rki_influenza.tsv", {"Region": "*", "Altersgruppe": "00+"}, "Deutschland"),
        ("rki_influenza.tsv", {"Region": "Berlin", "Altersgruppe": "*"}, r"00\+"),
    ],
)
def test_totals_beside_their_parts(shared_data, file, where, total):
    with pytest.raises(InputError, match=f"'{total}' twice"):
        read_data(shared_data / "layouts" / file, where=where)
