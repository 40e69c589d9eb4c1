"""A file as people save it reads like the clean one, or is refused with the cause."""

import gzip
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

from covjax.core.errors import InputError
from covjax.data.decoding import decode_with_guess
from covjax.data.options import ReadOptions
from covjax.data.reading import read_data

DATES = ["2021-01-11", "2021-01-12", "2021-01-13"]
CASES = [870, 1250, 12403]
CLEAN = "date,cases\n2021-01-11,870\n2021-01-12,1250\n2021-01-13,12403\n"
BODY = CLEAN.removeprefix("date,cases\n")


def table(times, values=CASES, *, heading="date", separator=","):
    rows = [(heading, "cases"), *zip(times, values, strict=True)]
    return "".join(separator.join(f'"{cell}"' for cell in row) + "\n" for row in rows)


def assert_clean(data, column="cases"):
    assert data.to_dict()["time"] == DATES
    assert data[column].tolist() == CASES


def test_clean_file_has_no_notes(read):
    data = read(CLEAN)
    assert_clean(data)
    assert (data.notes, data.period, data.credit) == ((), "day", None)
    assert data.to_pandas().loc["2021-01-12", "cases"] == 1250


SAVED = {
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", ", ", "   ")},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n", "\n,\n")},
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Daily cases, 2021\n\n" + CLEAN,
    "metadata": "Source,Ministry\nExported,2021-02-01\nRows,3\n" + CLEAN,
    "period above": "Period,2021-01-11,2021-01-13\n" + CLEAN,
    "group names": "When,How many\n" + CLEAN,
    "units": "date,cases\n(day),(people)\n" + BODY,
    "total and notes": CLEAN + "Total,14523\n\nSource: ministry, 2021, table 3\n",
    "headings repeated": CLEAN.replace("2021-01-12", "date,cases\n2021-01-12"),
    "headings repeated late": CLEAN.replace("2021-01-13", "date,cases\n2021-01-13"),
    "row repeated": CLEAN + "2021-01-12,1250\n",
    "any order": "cases,date\n12403,2021-01-13\n870,2021-01-11\n1250,2021-01-12",
    "R's row numbers": '"date" "cases"\n"1" 2021-01-11 870\n"2" 2021-01-12 1250\n"3" 2021-01-13 12403\n',
    "parts of a date": "year,month,day,cases\n2021,Jan,11,870\n2021,Jan,12,1250\n2021,Jan,13,12403\n",
    "export date": "as of,reported,cases\n" + "".join(f"2021-02-01,{row}\n" for row in BODY.split()),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
}


@pytest.mark.parametrize("name", SAVED)
def test_ways_of_saving(read, name):
    data = read(SAVED[name])
    assert_clean(data)
    assert list(data.columns) == ["cases"]


def test_zipped_table(read):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("readme.txt", "Daily cases")
        archive.writestr("cases.csv", CLEAN)
    assert_clean(read(packed.getvalue()))


@pytest.mark.parametrize(
    "form",
    [
        *("{}/01/2021", "1/{}/21", "{}.01.2021", "2021/1/{}", "{}-Jan-21", "January {}th, 2021", "202101{}"),
        *("{} janv. 2021", "{} de enero de 2021", "2021年1月{}日", "Mon, {} Jan 2021 08:00:00 GMT"),
        *("2021-01-{}T23:30:00+03:00", "2021-01-{} 00:00:00.000", "1/{}/2021 11:59 PM"),
    ],
)
def test_date_spellings(read, form):
    assert_clean(read(table([form.format(day) for day in (11, 12, 13)])))


@pytest.mark.parametrize("first, step", [(44207, 1), (1610323200, 86400), (1610323200000, 86400000)])
def test_numbers_that_stand_for_dates(read, first, step):
    data = read(table([first + step * day for day in range(3)]))
    assert_clean(data)
    assert "read as dates" in data.notes[0]


def test_counts_are_not_taken_for_serial_dates(read):
    data = read("day,cases to date,data\n1,44207,44207\n2,44300,44300\n")
    assert (data.period, data.time.tolist(), list(data.columns)) == (None, [1, 2], ["cases to date", "data"])


@pytest.mark.parametrize(
    "text",
    [
        table(["2020-W52", "2020-W53", "2021-W01"]),
        table(["2020-52", "2020-53", "2021-01"]),
        table(["W52 2020", "W53 2020", "W1 2021"]),
        table([202052, 202053, 202101], heading="yearweek"),
        table(["2020-12-21", "2020-12-28", "2021-01-04"], heading="Week starting"),
        "Year,Week,cases\n2020,52,1\n2020,53,2\n2021,1,3\n",
        "dateRep,year_week,cases\n28/12/2020,2020-52,1\n04/01/2021,2020-53,2\n11/01/2021,2021-01,3\n",
    ],
)
def test_weeks_end_on_sunday(read, text):
    data = read(text)
    assert (data.to_dict()["time"], data.period) == (["2020-12-27", "2021-01-03", "2021-01-10"], "week")


def test_numbered_days_and_weeks_are_model_time(read):
    assert read(table(["Day 1", "Day 2", "day 3"], heading="day")).time.tolist() == [1, 2, 3]
    weeks = read(table([1, 2, 3], heading="week"))
    assert (weeks.time.tolist(), weeks.period) == ([1, 2, 3], None)
    assert "time unit" in weeks.notes[0]


def test_withheld_counts_do_not_make_a_column_text(read):
    assert read(table(DATES, ["<5", "<5", 7])).to_dict()["columns"] == {"cases": [None, None, 7]}


def test_months_end_on_their_last_day(read):
    data = read(table(["Jan 2020", "Feb 2020", "Mar 2020"]))
    assert (data.to_dict()["time"], data.period) == (["2020-01-31", "2020-02-29", "2020-03-31"], "month")


@pytest.mark.parametrize(
    "values, separator",
    [
        (["870", "1,250", "12,403"], ","),
        (["870", "1.250", "12.403"], ";"),
        (["870,0", "1.250,0", "12.403,0"], ";"),
        (["870", "1\u202f250", "12\u00a0403"], ";"),
        (["870", "1'250", "12’403"], "\t"),
        (["8.7e2", "1.25E+03", "12403.0"], ","),
        (["８７０", "1250*", " +12403 "], ","),
    ],
)
def test_number_spellings(read, values, separator):
    assert_clean(read(table(DATES, values, separator=separator)))


def test_another_column_settles_the_decimal_mark(read):
    assert read("t;a;b\n1;1,250;0,5\n2;2,500;1,5\n")["a"].tolist() == [1.25, 2.5]
    assert read("t;a;b\n1;1.250;0,5\n2;2.500;1,5\n")["a"].tolist() == [1250, 2500]


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "-", "..", "NULL", "#DIV/0!", "nan"])
def test_marks_for_missing(read, mark):
    assert read(table(DATES, [870, mark, 3])).to_dict()["columns"] == {"cases": [870, None, 3]}


@pytest.mark.parametrize("cell", ["<5", "about 12", "inf", "1e999", "-999"])
def test_what_is_no_count_is_missing_with_a_note(read, cell):
    data = read(table(DATES, [870, cell, 3]))
    assert np.isnan(data["cases"][1])
    assert cell in data.notes[0]


@pytest.mark.parametrize("cell", ["-12", "−12", "(12)", "12-"])
def test_negative_numbers(read, cell):
    assert read(table(DATES, [870, cell, 3]))["cases"][1] == -12


def test_skipped_rows_are_noted(read):
    notes = " ".join(read("Daily cases\n" + CLEAN + "Total,14523\n").notes)
    assert "'Daily cases'" in notes
    assert "row 6 ('Total 14523')" in notes


def test_table_without_headings(read):
    assert_clean(read(BODY), "column 2")


def test_repeated_headings_take_their_group(read):
    data = read(",Cases,,Deaths,\ndate,new,total,new,total\n2021-01-11,1,2,3,4\n2021-01-12,5,6,7,8\n")
    assert list(data.columns) == ["Cases new", "Cases total", "Deaths new", "Deaths total"]


def test_columns_keep_the_names_that_were_asked_for(read):
    assert_clean(read(CLEAN.replace("cases", " NEW CASES "), columns=["new_cases"]), "new_cases")


@pytest.mark.parametrize(
    "text, option, value, expected",
    [
        (table(["01/02/2021", "02/02/2021"], [1, 2]), "date_order", "day-first", "2021-02-01"),
        (table(["01/02/2021", "02/02/2021"], [1, 2]), "date_order", "month-first", "2021-01-02"),
        (table(["20-03-13", "20-03-14"], [1, 2]), "date_order", "year-first", "2020-03-13"),
        (table(["2021-01", "2021-02"], [1, 2]), "date_order", "year-week", "2021-01-10"),
        (table(["2021-01", "2021-02"], [1, 2]), "date_order", "year-month", "2021-01-31"),
        (
            "onset,sent,cases\n2021-01-11,2021-01-14,1\n2021-01-12,2021-01-15,2",
            "time_column",
            "sent",
            "2021-01-14",
        ),
        ("t;cases\n1;1.250\n2;2.500\n", "decimal", ",", 1250),
        ("t;cases\n1;1.250\n2;2.500\n", "decimal", ".", 1.25),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, text, option, value, expected):
    with pytest.raises(InputError, match=rf"--{option.replace('_', '-')} .*\[fit\]: {option} = "):
        read(text)
    content = read(text, **{option: value}).to_dict()
    assert expected in (content["time"][0], content["columns"]["cases"][0])


@pytest.mark.parametrize(
    "text",
    [
        table(["01.02.2021", "02.02.2021"], [1, 2]),
        table(["01/02/2021", "02/02/2021"], [1, 2], heading="Date (dd/mm/yyyy)"),
        "date,month,cases\n01/02/2021,2,1\n02/02/2021,2,2\n",
    ],
)
def test_other_clues_to_the_order_of_a_date(read, text):
    assert read(text).to_dict()["time"] == ["2021-02-01", "2021-02-02"]


@pytest.mark.parametrize(
    "content, cause",
    [
        ("", "empty"),
        ("date,cases\n", "no rows of data"),
        ("country,1/13/21,1/14/21\n", "no rows of data"),
        (CLEAN.replace("01-12", "02-30"), "row 3: '2021-02-30' is no date"),
        (CLEAN.replace("01-12", "O1-12"), "row 3: '2021-O1-12' is not a time"),
        (table(["13/01/2021", "14/01/2021", "01/15/2021"]), "row 4: '01/15/2021' is no date"),
        (table(["2021-W52", "2021-W53"], [1, 2]), "is no ISO week"),
        (table(["11 Jan", "12 Jan", "13 Jan"]), "'11 Jan', which is not a whole date"),
        (CLEAN.replace("1250", "1,250"), "row 3 has 3 fields under 2 headings"),
        (CLEAN.replace("870", '"870'), "line 2 opens a quote"),
        (CLEAN + "2021-01-12,9\n", "rows 3 and 5 are both for 2021-01-12"),
        (CLEAN + "date,deaths\n2021-01-14,1\n", "row 5 starts a second table"),
        (table(DATES, ["0.5", "0,5", "1"]), "mixes decimal points and commas"),
        ("cases,deaths\n5,1\n9,0\n4,2\n", "--time-column"),
        ("zone,13/01/2021,14/O1/2021,15/01/2021\nA,1,2,3\n", "'14/O1/2021' is not a date"),
        ("t,id,cases\n1,7,10\n1,8,0\n2,7,2\n2,8,3\n", "--where id=VALUE"),
        ("<!DOCTYPE html><html>", "a web page"),
        (bytes(range(256)) * 4, "not a text file"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "an xls workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_faults_are_refused_with_their_place(read, content, cause):
    with pytest.raises(InputError, match=rf"reports\.csv: .*{re.escape(cause)}"):
        read(content)


def test_bad_sources_and_options(tmp_path, read):
    for source, cause in (
        (tmp_path / "absent.csv", "no such file"),
        (tmp_path, "not a file"),
        (3, "DataFrame"),
    ):
        with pytest.raises(InputError, match=cause):
            read_data(source)
    with pytest.raises(InputError, match="Did you mean 'day-first'"):
        ReadOptions(date_order="dayfirst")
    with pytest.raises(InputError, match="unknown encoding"):
        read(CLEAN, encoding="rot13")
    with pytest.raises(InputError, match="Did you mean 'cases'"):
        read(CLEAN, columns=["case"])


@pytest.mark.parametrize(
    "text, encoding",
    [
        ("Côte d’Ivoire, São Tomé, Conceição", "cp1252"),
        ("Москва, Новосибирская область", "cp1251"),
        ("Гата Гатеси", "cp1251"),
        ("北京市, 上海市, 广东省, 湖北省, 累计确诊", "gbk"),
        ("東京都, 北海道, おおさか, 新規陽性者数", "cp932"),
        ("서울특별시, 부산광역시, 확진자", "cp949"),
    ],
)
def test_legacy_code_pages(text, encoding):
    assert decode_with_guess(text.encode(encoding))[0] == text


def test_stray_byte_and_stated_encoding():
    assert decode_with_guess("β γ δ ".encode() + b"caf\xe9")[0] == "β γ δ café"
    assert decode_with_guess("Łódź".encode("cp1250"), "cp1250")[0] == "Łódź"


def test_guessed_encoding_is_named_where_it_may_be_the_cause(read):
    content = "date,city,cases\n2021-01-11,Łódź,1\n2021-01-11,Kraków,2\n".encode("cp1250")
    with pytest.raises(InputError, match="--encoding"):
        read(content, where={"city": "Łódź"})
    assert read(content, where={"city": "Łódź"}, encoding="cp1250")["cases"].tolist() == [1]


def test_data_frames_and_mappings():
    frame = pd.DataFrame({"cases": CASES, "rate": [1.125, np.nan, 20.0]}, index=pd.to_datetime(DATES))
    for source in (
        frame,
        frame.tz_localize("Asia/Tokyo"),
        frame.to_period("D"),
        frame.rename_axis("day").reset_index(),
    ):
        data = read_data(source)
        assert_clean(data)
        assert data.to_dict()["columns"]["rate"] == [1.125, None, 20.0]
    assert_clean(read_data(frame["cases"]))
    assert read_data({"t": [2, 1], "I": [0.1 + 0.2, 1e-9]})["I"].tolist() == [1e-9, 0.1 + 0.2]


@pytest.mark.parametrize("separator, mark", [(",", "."), (";", ","), ("\t", ".")])
def test_large_file_keeps_titles_notes_and_row_numbers(read, separator, mark):
    count = 90_000
    rows = [f"{t}{separator}{t}{mark}5{separator}é" for t in range(count)]
    rows[70_000] = f"70000{separator}oops{separator}é"
    lines = ["\ufeffA title", "", separator.join(["t", "cases", "remark"]), *rows, "", "Source: none"]
    data = read("\r\n".join(lines))
    np.testing.assert_array_equal(
        data["cases"], np.where(data.time == 70_000, np.nan, np.arange(count) + 0.5)
    )
    notes = " ".join(data.notes)
    assert "'oops' in row 70004" in notes
    assert f"row {count + 5} ('Source: none')" in notes


def test_stray_quotes_in_a_large_file_lose_no_rows(read):
    rows = [f"{t},{t},remark" for t in range(90_000)]
    rows[80_000], rows[80_005] = '80000,1,"remark', '80005,1,remark"'
    with pytest.raises(InputError, match="line 80002 opens a quote"):
        read("t,cases,remark\n" + "\n".join(rows))
