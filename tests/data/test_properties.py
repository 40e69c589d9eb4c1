"""Seeded properties of the reader and of the rules. COVJAX_EXAMPLES=20000 makes them a fuzzer."""

import contextlib
import csv
import datetime as dt
import io
import json
import os

import numpy as np
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from covjax.core.errors import InputError
from covjax.data.series import make_series
from covjax.data.table import Data

seeded = settings(
    max_examples=int(os.environ.get("COVJAX_EXAMPLES", 150)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
DATE_FORMS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d %b %Y",
    "%B %d, %Y",
    "%Y%m%d",
    "%Y-%m-%d 17:05",
]
PIECES = [
    *(
        ",",
        ",",
        ";",
        "\t",
        " ",
        "\n",
        "\n",
        "\r",
        '"',
        "\0",
        "\ufeff",
        "-",
        ".",
        "/",
        ":",
        "*",
        "é",
        "²",
        "٣",
    ),
    *(
        "date",
        "week",
        "year",
        "month",
        "day",
        "t",
        "cases",
        "Country",
        "Total",
        "NA",
        "Province/State",
        "sep=",
    ),
    *(
        "0",
        "1",
        "13",
        "2021",
        "1.234",
        "1,234",
        "1e400",
        "44207",
        "9" * 30,
        "0000-00-00",
        "9999-12-31",
        "Jan",
    ),
    *("2021-01-13", "2021-01-14", "1/2/21", "2020-W53", "2021-02", "12:00"),
    *("start", "end", "2021Q1", "202101", "Oct-20", "Pagume 2011", "2013-05-06", " to ", "age", "case_id"),
]


@st.composite
def saved_tables(draw):
    """Days and counts, and a file that someone might have saved them as."""
    first = draw(st.dates(dt.date(1970, 1, 1), dt.date(2060, 1, 1)))
    days = [
        first + dt.timedelta(n) for n in sorted(draw(st.sets(st.integers(0, 90), min_size=3, max_size=12)))
    ]
    counts = draw(st.lists(st.none() | st.integers(0, 3_000_000), min_size=len(days), max_size=len(days)))
    assume(sum(count is not None for count in counts) > 1)
    form, group, missing = (draw(st.sampled_from(x)) for x in (DATE_FORMS, ["", ",", " "], ["", "NA", "-"]))
    cells = [missing if count is None else f"{count:,}".replace(",", group) for count in counts]
    body = draw(
        st.permutations([[day.strftime(form), "Côte", n] for day, n in zip(days, cells, strict=True)])
    )
    rows = [["Date", "Place", "Cases"], *body]
    if draw(st.booleans()):
        rows = [row[::-1] for row in rows]
    rows.insert(draw(st.integers(1, len(rows))), [])
    above = draw(st.sampled_from([[], [["Bulletin 12"], []], [["Exported", "2024-04-25"], ["Rows", "12"]]]))
    below = draw(st.sampled_from([[], [["Total", "", "99"]], [[], ["Source: ministry, 2021"]]]))
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=draw(st.sampled_from(",;\t|")),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
    ).writerows(above + rows + below)
    return (
        days,
        counts,
        text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))),
    )


@seeded
@given(saved_tables())
def test_a_saved_table_is_read_back_or_called_ambiguous(read, table):
    days, counts, content = table
    try:
        data = read(content)
    except InputError as error:
        assert "is ambiguous" in str(error)
        assert all(day.day <= 12 for day in days) or "--decimal" in str(error)
    else:
        assert (data.time.tolist(), data.to_dict()["columns"]) == (days, {"Cases": counts})


CELLS = st.lists(st.sampled_from(PIECES), max_size=2).map("".join)
GRIDS = st.lists(st.lists(CELLS, min_size=1, max_size=5).map(",".join), max_size=6).map("\n".join)
DAYS = st.dates(dt.date(2020, 12, 20), dt.date(2021, 2, 5))
KINDS_OF_CELL = [
    *(
        DAYS.map(lambda day, form=form: day.strftime(form))
        for form in ("%F", "%d/%m/2013", "%G-W%V", "%Y%m", "%b-%y")
    ),
    st.sampled_from(["2021-01-03", "2021-01-10", "2021-01-17", "2021-01-04/2021-01-10", ""]),
    st.sampled_from(["2021-01-01", "2021-02-01", "2021-04-01", "Pagume 2012", "5/13/2012"]),
    st.sampled_from(["1", "2", "3", "52", "53", ""]),
    st.sampled_from(["2020", "2021", "2013", "2021.5"]),
    st.sampled_from(["a", "b", "1"]),
]
HEADINGS = [
    "date",
    "start",
    "end",
    "week",
    "year",
    "month",
    "cases",
    "zone",
    "age",
    "case_id",
    "EFY",
    "period",
]


@st.composite
def tables_of_times(draw):
    names = draw(st.lists(st.sampled_from(HEADINGS), min_size=1, max_size=4, unique=True))
    rows = draw(
        st.lists(st.tuples(*(draw(st.sampled_from(KINDS_OF_CELL)) for _ in names)), min_size=1, max_size=5)
    )
    return "\n".join([",".join([*names, "n"]), *(",".join([*row, "5"]) for row in rows)])


TABLES = tables_of_times()
OPTIONS = st.sampled_from(
    [
        {},
        {},
        {"count": True},
        {"absent": "zero"},
        {"dates": "start"},
        {"dates": "end"},
        {"calendar": "ethiopian"},
        {"weeks": "mmwr"},
        {"time_column": "start"},
        {"where": {"zone": "*"}},
    ]
)


@seeded
@given(
    st.binary(max_size=60) | st.lists(st.sampled_from(PIECES), max_size=40).map("".join) | GRIDS | TABLES,
    OPTIONS,
)
def test_any_content_gives_a_sound_table_or_a_message(read, content, options):
    try:
        data = read(content, **options)
    except InputError:
        return
    assert np.all(data.time[1:] > data.time[:-1])
    assert all(len(values) == len(data.time) > 0 for values in data.columns.values())
    assert data.period is None or np.all(data.first_day <= data.time)
    assert data.period is None or np.all(data.first_day[1:] > data.time[:-1])
    for name in data.columns:
        with contextlib.suppress(InputError):
            series = make_series(data, name, "new")
            assert np.all(series.starts < series.ends)
    json.dumps(data.to_dict(), allow_nan=False)


@seeded
@given(
    st.lists(st.sampled_from([0, 0, np.nan, -5, -500]) | st.integers(0, 400), min_size=1, max_size=40),
    st.sampled_from(["new", "cumulative"]),
    st.sampled_from([None, "week"]),
)
def test_observations_are_disjoint_sums_of_reports_and_losses_are_noted(counts, kind, every):
    counts = np.array(counts, float)
    values = counts if kind == "new" else np.where(np.isnan(counts), np.nan, 50_000 + np.nancumsum(counts))
    data = Data(
        time=np.datetime64("2021-03-01") + np.arange(len(counts)), period="day", columns={"x": values}
    )
    try:
        series = make_series(data, "x", kind, every=every)
    except InputError:
        return
    assert np.all(series.starts < series.ends) and np.all(series.ends[:-1] <= series.starts[1:])
    spans = zip(series.starts.astype(int), series.ends.astype(int), strict=True)
    assert series.values.tolist() == [np.nansum(counts[start:end]) for start, end in spans]
    assert series.values.min() >= 0
    assert series.notes or series.values.sum() == counts.sum()
