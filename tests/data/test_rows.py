"""Line lists, totals and absent rows, and that the advice in an error leads to the right reading."""

import json
import re
import shlex
from pathlib import Path

import pytest

from covjax.cli.app import run
from covjax.core.errors import InputError

TABLES = Path(__file__).parent / "tables"
CASES = """Outbreak of Zewditu's household
onset,name,phone,district,age,died,remark
2024-03-01,Zewditu Alemu,0911000001,North,83,1,seen at Qorqos
pending,Xavier Bekele,0911000002,North,71,0,
2024-03-01,Yirgalem Desta,0911000003,South,64,0,
,Quincy Tesfa,0911000004,South,59,0,
2024-03-03,Wubit Girma,0911000005,North,77,Kassahun says no,
2024-03-04,Ulfata Haile,0911000006,North,96,1,
"""
DETAILS = re.compile(
    r"Zewditu|Xavier|Yirgalem|Quincy|Wubit|Ulfata|Qorqos|Kassahun|091100|\b(83|71|64|59|77|96)\b"
)


def sample(name):
    return (TABLES / f"{name}.csv").read_text()


def values(data):
    return data.to_dict()["columns"]


@pytest.mark.parametrize(
    "text",
    [
        sample("line_list"),
        CASES,
        "date\n2024-03-01\n2024-03-01\n2024-03-03\n",
        "case_id,onset,sent\nA1,2024-03-01,2024-03-05\nA2,2024-03-02,2024-03-09\n",
        "patient_id,date,ct_value\nA1,2024-03-01,21.5\nA2,2024-03-02,30.1\n",
        "date,sex,age,weight\n2024-03-01,f,3,12\n2024-03-02,m,30,70\n2024-03-02,m,41,80\n2024-03-03,f,9,30\n",
    ],
)
def test_a_line_list_is_named_as_one(read, text):
    with pytest.raises(InputError, match=r" a line list.*--count"):
        read(text)


def test_cases_are_counted_by_date_and_by_group(read):
    assert values(read(sample("line_list"), count=True)) == {"count": [1, 2, 4, 3, 2]}
    assert values(read(sample("line_list"), count=True, where={"sex": "f"})) == {"count": [0, 1, 2, 2, 1]}
    assert values(read(CASES, count=True, where={"district": "*"})) == {"count": [2, 0, 1, 1]}
    assert values(read(CASES, count=True, columns=["cases", "died"])) == {
        "cases": [2, 0, 1, 1],
        "died": [1, 0, 0, 1],
    }


def test_equal_rows_of_one_case_each_are_all_counted(read):
    assert values(read(sample("line_list_ones"))) == {"cases": [1, 2, 4, 3, 2]}


def test_tables_by_age_and_sex_are_no_line_lists(read):
    text = "date,sex,age,flu\n" + "".join(
        f"2024-03-0{day},{sex},30,{day}\n" for day in (1, 2) for sex in "fm"
    )
    assert values(read(text, where={"sex": "*"}, columns=["flu"])) == {"flu": [2, 4]}


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--column", "age"],
        ["--time-column", "name"],
        ["--count"],
        ["--count", "--column", "died"],
        ["--count", "--column", "age"],
        ["--count", "--where", "name=*"],
        ["--count", "--where", "name=Zewdit"],
        ["--count", "--where", "remark=seen"],
    ],
)
def test_no_detail_of_a_person_is_shown_or_written(tmp_path, capsys, flags):
    (tmp_path / "cases.csv").write_text(CASES)
    writes = ["--output", str(tmp_path / "out")] * (flags == ["--count"])
    run(["data", str(tmp_path / "cases.csv"), *flags, *writes])
    written = [path.read_text() for path in tmp_path.glob("out/**/*") if path.suffix in (".json", ".csv")]
    assert bool(written) == bool(writes)
    assert not DETAILS.search("".join([*capsys.readouterr(), *written]).replace(str(tmp_path), ""))


def by_group(**groups):
    rows = (
        f"2024-03-0{day},{name},{n}\n" for name, counts in groups.items() for day, n in enumerate(counts, 1)
    )
    return "date,zone,cases\n" + "".join(rows)


@pytest.mark.parametrize(
    "text",
    [
        by_group(A=[3, 9, 4], Whole=[10, 11, 12], B=[7, 2, 8]),
        by_group(A=[300, 900, 400], Whole=[1000, 1104, 1200], B=[700, 200, 800]),
        by_group(A=[3, 9, 4, 1], Whole=[10, 11, 12, 9], B=[7, 2, 8, ""]),
        by_group(a=[1, 2], b=[5, 3], AB=[6, 5], c=[2, 2], d=[7, 1], CD=[9, 3], Whole=[15, 8]),
        "zone,2024-03-01,2024-03-02\nA,3,9\nWhole,10,11\nB,7,2\n",
    ],
)
def test_a_total_is_known_by_its_values(read, text):
    with pytest.raises(InputError, match="'Whole' twice"):
        read(text, where={"zone": "*"})


def test_a_large_group_is_no_total(read):
    assert values(read(by_group(A=[3, 9, 4], C=[11, 9, 12], B=[7, 2, 8]), where={"zone": "*"})) == {
        "cases": [21, 20, 24]
    }


def test_absent_rows_can_mean_zero(read):
    text, column = sample("absent_zeros"), "Daily lab-confirmed cases"
    lacking = read(text, where={"Area name": "*"})
    assert values(lacking)[column] == [None, 4, None, 11, None]
    assert "--absent zero" in " ".join(lacking.notes)
    assert values(read(text, where={"Area name": "*"}, absent="zero"))[column] == [2, 4, 4, 11, 9]
    assert values(read(text, where={"Area name": "South"}, absent="zero"))[column] == [0, 1, 4, 5, 0]


@pytest.mark.parametrize(
    "times",
    [
        ("2024-03-01", "2024-03-02", "2024-03-05"),
        ("2024-W01", "2024-W02", "2024-W05"),
        ("2024-01-01", "2024-02-01", "2024-05-01"),
        ("Nehase 2011", "Pagume 2011", "Hidar 2012"),
        (1, 2, 5),
    ],
)
def test_absent_times_are_zero_but_a_blank_stays_missing(read, times):
    text = "time,cases\n{},5\n{},\n{},7\n".format(*times)
    assert values(read(text, absent="zero")) == {"cases": [5, None, 0, 0, 7]}


@pytest.mark.parametrize(
    "text, flags, first, counts",
    [
        (sample("line_list"), [], "2024-03-01", [1, 2, 4, 3, 2]),
        (sample("start_and_end"), [], "2023-04-30", [100, 130, 160, 190, 220, 250]),
        (sample("total_row"), ["--where", "location=*"], "2024-01-06", [15, 30, 45, 60]),
        (sample("dhis2_period"), [], "2021-01-10", [*range(110, 190, 10)]),
        (
            "id,dob,onset,sent\n1,1990-01-13,2024-03-01,2024-03-04\n2,1980-01-13,2024-03-02,2024-03-09\n",
            [],
            "2024-03-01",
            [1, 1],
        ),
        ("date,cases\n2024-03-01,1\n2024-03-02,2\n2024-03-02,2\n2024-03-03,1\n", [], "2024-03-01", [1, 4, 1]),
        (
            "ref,date,cases\na,2024-03-01,1\nb,2024-03-02,7\nc,2024-03-02,2\nd,2024-03-03,4\n",
            [],
            "2024-03-01",
            [1, 9, 4],
        ),
        ("date,zone,cases\n2024-03-01,$1 'a',1\n2024-03-01,b,2\n", [], "2024-03-01", [1]),
        ("date,cases\n2/23/2010,5\n2/30/2010,6\n3/7/2010,7\n", [], "2017-11-02", [5, 6, 7]),
        ("date,cases\n5/21/2009,5\n5/28/2009,6\n6/5/2009,7\n6/12/2009,8\n", [], "2017-01-29", [5, 6, 7, 8]),
        ("Budget Year,Week,cases\n2009,27,5\n2010,28,6\n", [], "2017-07-09", [5, 6]),
        ("a,b,cases\n2012-01-01,2019-09-12,5\n2012-01-05,2019-09-13,6\n", [], "2019-09-12", [5, 6]),
        ("year,week,cases\n2014,52,5\n2014,53,6\n", ["--weeks", "iso"], "2014-12-27", [5, 6]),
        ("start,end,mean\n2024-01-01,2024-01-07,5\n2024-01-02,2024-01-08,6\n", [], "2024-01-07", [5, 6]),
        (
            "kind,start,end,cases\nweek,2024-01-01,2024-01-07,5\nweek,2024-01-08,2024-01-14,6\n"
            "month,2024-01-01,2024-01-31,30\nmonth,2024-02-01,2024-02-29,40\n",
            [],
            "2024-01-07",
            [5, 6],
        ),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_following_the_advice_gives_the_right_reading(tmp_path, capsys, text, flags, first, counts):
    (tmp_path / "reports.csv").write_text(text)
    flags, errors = dict([flags] if flags else []), 0
    while run(
        ["data", str(tmp_path / "reports.csv"), "--json", *(x for pair in flags.items() for x in pair if x)]
    ):
        errors += 1
        assert errors <= 2
        advice = re.search(r" (--[a-z].*?)( or --| \(in \[fit\])", capsys.readouterr().err)[1]
        for flag in re.split(r" (?=--)", advice):
            name, *value = shlex.split(flag)
            flags[name] = "".join(value)
    content = json.loads(capsys.readouterr().out)
    assert errors
    assert (content["time"][0], [*content["columns"].values()][-1]) == (first, counts)
