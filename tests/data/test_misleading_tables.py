"""Tables that look ordinary, and would give wrong counts or dates if taken at their word."""

import numpy as np
import pytest

from covjax.core.errors import InputError


def table(*rows):
    return "\n".join(rows)


def by_area(**counts):
    days = ("2021-04-13", "2021-04-14", "2021-04-15")
    rows = (f"{day},{area},{count + k}" for k, day in enumerate(days) for area, count in counts.items())
    return table("Date,Area,Cases", *rows)


@pytest.mark.parametrize("total", ["Coast Total", "Subtotal Coast", "All regions", "Total général"])
def test_a_total_is_not_added_to_its_parts(read, total):
    with pytest.raises(InputError, match=f"would count '{total}' twice"):
        read(by_area(Mombasa=200, Kilifi=130, **{total: 360}), where={"Area": "*"})


def test_a_clinic_may_be_named_like_a_total(read):
    text = by_area(Mombasa=200, Kilifi=130, **{"All Saints": 20, "Total Care": 7})
    assert read(text, where={"Area": "*"})["Cases"].tolist() == [357, 361, 365]


@pytest.mark.parametrize(
    "weeks",
    [
        ["2024,50", "2024,51", "2024,52", "2024,1", "2025,2"],
        ["2021,50", "2021,51", "2022,52", "2022,1", "2022,2"],
        ["2022,3", "2022,2", "2022,1", "2022,52", "2022,51"],
    ],
)
def test_a_week_in_the_wrong_year_is_refused(read, weeks):
    with pytest.raises(InputError, match="give each week its own year"):
        read(table("Year,Week,Cases", *(f"{week},{10 + k}" for k, week in enumerate(weeks))))


def test_a_second_group_may_start_the_year_again(read):
    rows = [
        f"{area},2022,{week},{week + extra}" for area, extra in (("A", 0), ("B", 9)) for week in range(1, 53)
    ]
    assert read(table("Area,Year,Week,Cases", *rows), where={"Area": "*"})["Cases"][-1] == 113


@pytest.mark.parametrize("heading", ["Season", "Financial year", "Period"])
def test_seasons_are_not_weeks(read, heading):
    with pytest.raises(InputError, match=r"not a whole date|no column of dates"):
        read(table(f"{heading},Cases", "2017-18,100", "2018-19,200", "2019-20,300"))


def test_the_weeks_of_one_season_are_counted_on(read):
    data = read(table("Season,Week,Cases", "2022/23,51,20", "2022/23,52,30", "2022/23,1,40", "2022/23,2,50"))
    assert data.time.tolist() == [51, 52, 53, 54]


@pytest.mark.parametrize(
    ("rows", "where", "message"),
    [
        (["Week,Cases", "2022.51,2", "2022.52,3", "2023.01,4"], {}, "join a year and a week"),
        (["t;Cases;Rate", "1;987;0.5", "2;1.350;0.7", "3;1.512;0.8"], {}, "1.350 is ambiguous"),
        (["Area,t,Cases", "A,1,4", ",2,5", "B,1,6", ",2,7"], {"Area": "A"}, "row 3: 'Area' is blank"),
        (["t,Area,Cases", "1,A,4", ",B,5", "2,A,6", ",B,7", "3,A,8"], {"Area": "*"}, "row 3: 't' is blank"),
    ],
)
def test_what_would_be_misread_is_refused(read, rows, where, message):
    with pytest.raises(InputError, match=message):
        read(table(*rows), where=where)


def test_lakhs(read):
    assert read(table("t,Cases", '1,"98,500"', '2,"1,84,372"'))["Cases"].tolist() == [98_500, 184_372]


def test_a_withheld_count_is_not_zero(read):
    text = table("Date,Site,Cases", "2021-04-13,a,12", "2021-04-13,b,<5", "2021-04-14,a,8", "2021-04-14,b,")
    np.testing.assert_equal(read(text, count=True, columns=["Cases"])["Cases"], [np.nan, 8])


def test_codes_among_counts_are_noted(read):
    assert "2 negative numbers" in " ".join(read(by_area(A=30, B=-2), where={"Area": "*"}).notes)
    assert "'nil' was read as missing" in " ".join(read(table("t,Cases", "1,4", "2,Nil", "3,5")).notes)


def test_a_french_week_is_named_by_its_first_day(read):
    data = read(table("Semaine du;Cas", "19/12/2022;10", "26/12/2022;20", "02/01/2023;30"))
    assert str(data.first_day[0]) == "2022-12-19"
