"""Choosing one series, and a file given in place of a study's own source."""

import pytest

from covjax.core.errors import InputError

LONG = """date,Country,code,age,cases
2021-01-13,Côte d’Ivoire,CI,65,1
2021-01-13,Côte d’Ivoire,CI,65+,2
2021-01-14,Côte d’Ivoire,CI,65,4
2021-01-14,Côte d’Ivoire,CI,65+,
2021-01-13,Namibia,NA,65,8
2021-01-14,NAMIBIA ,NA,65,16
"""
WIDE = """Province/State,Country/Region,Lat,1/14/21,1/13/21
,Ethiopia,9.145,20,10
North,Ruritania,1.5,2,1
,Ruritania,2.5,200,100
,"Korea, South",35.9,7,5
"""


@pytest.mark.parametrize(
    "where, cases",
    [
        ({"Country": "Namibia"}, [8, 16]),
        ({"code": "NA"}, [8, 16]),
        ({"country": "cote_d'ivoire", "age": 65}, [1, 4]),
        ({"location": "Côte d'Ivoire", "age": "65+"}, [2, None]),
        ({"code": "CI", "age": "*"}, [3, None]),
        ({"age": 65.0, "Country": "*"}, [9, 20]),
    ],
)
def test_where(read, where, cases):
    assert read(LONG, where=where).to_dict()["columns"]["cases"] == cases


@pytest.mark.parametrize(
    "where, message",
    [
        (None, r"several series: column 'Country' .*--where .*\[fit\]: where = "),
        ({"code": "CI"}, "age"),
        ({"Country": "Nambia"}, "Did you mean 'Namibia'"),
        ({"Contry": "Namibia"}, "Did you mean 'Country'"),
    ],
)
def test_where_that_leaves_no_single_series(read, where, message):
    with pytest.raises(InputError, match=message):
        read(LONG, where=where)


def test_countries_are_not_spliced_where_their_dates_differ(read):
    with pytest.raises(InputError, match="several series"):
        read("date,country,cases\n2021-01-13,A,1\n2021-01-14,B,2\n")


def test_a_total_is_not_added_to_its_parts(read):
    with pytest.raises(InputError, match="'Total' twice"):
        read("t,zone,cases\n1,A,1\n1,Total,1\n2,A,2\n2,Total,2\n", where={"zone": "*"})


@pytest.mark.parametrize(
    "where, values",
    [
        ({"Country/Region": "Korea, South"}, [5, 7]),
        ({"Country/Region": "Ruritania"}, [101, 202]),
        ({"Country/Region": "Ruritania", "Province/State": ""}, [100, 200]),
        ({"Province/State": "North"}, [1, 2]),
    ],
)
def test_dates_as_columns(read, where, values):
    content = read("Cases by country\n" + WIDE + "Source: none\n", where=where).to_dict()
    assert (content["time"], content["columns"]) == (["2021-01-13", "2021-01-14"], {"value": values})


def test_rows_of_different_measures_are_not_added(read):
    with pytest.raises(InputError, match="--where measure=cases"):
        read("measure,2021-01-13,2021-01-14\ncases,5,7\ndeaths,0,1\n")


@pytest.mark.parametrize(
    "text, where",
    [
        (WIDE, None),
        (WIDE, {"Country": "Ethiopia"}),
        ("date,confirmed\n2021-01-13,10\n2021-01-14,20\n", {"Country": "Ethiopia"}),
        ("t,location,confirmed\n1,Ethiopia,10\n1,Kenya,1\n2,Ethiopia,20\n", None),
        ("t,country,confirmed\n1,Kenya,10\n2,Kenya,20\n", None),
    ],
)
def test_file_in_place_of_a_download(read, text, where):
    data = read(text, where=where, columns=["confirmed"], replaces="jhu:Ethiopia")
    assert data["confirmed"].tolist() == [10, 20]
    assert data.notes


def test_one_series_cannot_stand_for_two(read):
    with pytest.raises(InputError, match="single series"):
        read(WIDE, columns=["confirmed", "deaths"], replaces="jhu:Ethiopia")
