import datetime as dt
import io

import openpyxl
import pytest

from covjax.core.errors import InputError

DAYS = [dt.date(2021, 1, 1), dt.date(2021, 1, 2)]
ROWS = [["date", "cases", "rate"], [DAYS[0], 870, 1.125], [DAYS[1], "1,250", 2.375]]


def workbook(merge=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        if merge:
            sheet.merge_cells(merge)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def test_a_merged_year_belongs_to_each_of_its_weeks(read):
    data = read(
        workbook("A2:A3", Data=[["Year", "Week", "Cases"], [2022, 51, 1], [None, 52, 2], [2023, 1, 3]])
    )
    assert data["Cases"].tolist() == [1, 2, 3] and str(data.time[1]) == "2023-01-01"


def test_dates_that_a_spreadsheet_has_swapped_are_refused(read):
    def march(date):
        days = [date(day) if day <= 12 else f"{day}/03/2021" for day in range(8, 18)]
        return workbook(Data=[["date", "cases"], *([day, 5] for day in days)])

    assert len(read(march(lambda day: dt.date(2021, 3, day))).time) == 10
    with pytest.raises(InputError, match="row 2: '2021-08-03' seems to have its day and month swapped"):
        read(march(lambda day: dt.date(2021, day, 3)))


def test_the_one_sheet_with_a_table_is_found(read):
    rows = [["Weekly bulletin"], [], *ROWS, ["Total", 2120]]
    data = read(workbook(About=[["Cases by day"], ["Version", 2]], Data=rows, Empty=[]))
    assert data.time.tolist() == DAYS
    assert data.to_dict()["columns"] == {"cases": [870, 1250], "rate": [1.125, 2.375]}
    assert "row 6 ('Total 2120')" in " ".join(data.notes)


def test_several_sheets_need_a_choice(read):
    content = workbook(North=ROWS, South=[ROWS[0], [DAYS[0], 1, 1], [DAYS[1], 2, 2]])
    with pytest.raises(InputError, match=r'--sheet North \(in \[fit\]: sheet = "North"\)'):
        read(content)
    assert read(content, sheet="south")["cases"].tolist() == [1, 2]
    with pytest.raises(InputError, match="Did you mean 'South'"):
        read(content, sheet="Soth")


def test_dates_as_columns(read):
    data = read(workbook(Data=[["zone", *DAYS], ["A", 1, 2], ["B", 3, 4]]), where={"zone": "B"})
    assert (data.time.tolist(), data["value"].tolist()) == (DAYS, [3, 4])


def test_a_merged_label_belongs_to_all_its_rows(read):
    rows = [["zone", "date", "cases"], ["A", DAYS[0], 1], [None, DAYS[1], 2], ["B", DAYS[0], 3]]
    assert read(workbook("A2:A3", Data=rows), where={"zone": "A"})["cases"].tolist() == [1, 2]


def test_damaged_workbook(read):
    with pytest.raises(InputError, match="damaged"):
        read(workbook(Data=ROWS)[:-200])
