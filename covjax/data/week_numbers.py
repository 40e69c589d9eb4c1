"""Week numbers beside dates say which week each date stands for."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from covjax.data import calendars, headings
from covjax.data.date_columns import DateColumn
from covjax.data.grid import sample, texts
from covjax.data.header import Sheet
from covjax.data.options import ReadOptions, option_hint
from covjax.data.readings import Reading, read_column
from covjax.data.spellings import COMPACT_PERIOD, spell
from covjax.data.times import ORDERS
from covjax.data.wording import listed, quoted

_MOST = 0.75
_TURN_OF_YEAR = (1, 52, 53)  # where agencies number weeks in ways of their own


def with_week_numbers(sheet: Sheet, dates: Reading, rows: np.ndarray, options: ReadOptions) -> Reading | None:
    """The weeks of dates that lie a week apart, if a column numbers them as ISO or MMWR does."""
    dated = np.flatnonzero(~np.isnat(dates.last))
    days = dates.last[dated].astype(np.int64)
    if dates.period != "day" or dates.error or dates.count < 2:
        return None
    weekdays = np.bincount(calendars.weekday(np.unique(days)))
    if weekdays.max() < _MOST * dates.count:
        return None
    end = options.dates or dates.end
    for name, numbers in _columns_of_weeks(sheet, dates.names, rows[dated]):
        known, given = numbers > 0, options.weeks or headings.weeks_named(name)
        fits = []
        for system in [given] if given else ["iso", "mmwr"]:
            position = (int(weekdays.argmax()) - calendars.FIRST_WEEKDAY[system]) % 7
            edge = {0: "start", 6: "end"}.get(position)
            wrong = known & (calendars.week_number(days, system) != numbers)
            allowed = edge == end if end else edge or system == (given or "iso")
            if allowed and wrong[known].mean() <= 1 - _MOST:
                fits.append((edge, system, wrong))
        if not fits:
            continue
        fits.sort(key=lambda fit: (fit[2].sum(), fit[0] is None))
        edge, system, wrong = fits[0]
        which = {"start": "the first day of", "end": "the last day of", None: "a day in"}[edge]
        note = f"{dates.what} is {which} the {system.upper()} week that {quoted(name)} numbers."
        if len(fits) > 1 and fits[1][0] and fits[1][2].sum() == wrong.sum():
            note += f" The numbers also fit MMWR weeks: for those, use {option_hint('weeks', 'mmwr')}."
        starts, notes = calendars.week_containing(days, system), [*dates.notes, note]
        # A date off the usual weekday is the likelier slip, and otherwise the number is.
        ahead = numbers - calendars.week_number(days, system)
        slips = wrong & (calendars.weekday(days) != weekdays.argmax()) & (np.abs(ahead) <= 2)
        for astray, trusted in ((slips, "week"), (wrong & ~slips & ~np.isin(numbers, _TURN_OF_YEAR), "date")):
            if len(found := np.flatnonzero(astray)):
                places = [
                    f"{sheet.place(rows[dated[i]])} ({dates.last[dated[i]]}, week {numbers[i]})"
                    for i in found[:5]
                ]
                notes.append(
                    f"Date and week disagree, and the {trusted} was used: {listed(places, len(found))}."
                )
        first = dates.first.copy()
        first[dated] = calendars.as_days(starts + 7 * ahead * slips)
        return replace(
            dates,
            names=(*dates.names, name),
            first=first,
            last=first + 6 * calendars.DAY,
            period="week",
            end=None,
            notes=notes,
        )
    return None


def ethiopian_by_weeks(sheet: Sheet, column: DateColumn, rows: np.ndarray) -> DateColumn:
    """Ethiopia's reports have ISO week numbers, which show the calendar of the dates beside them."""
    if column.convention.calendar or len(column.names) > 1:
        return column
    rows = rows[:: len(rows) // 200 + 1]
    for name, numbers in _columns_of_weeks(sheet, column.names, rows):

        def agrees(dates: Reading, numbers: np.ndarray = numbers) -> bool:
            found = calendars.week_number(dates.last[~np.isnat(dates.last)].astype(np.int64), "iso")
            return len(found) > 0 and np.mean(found == numbers[~np.isnat(dates.last)]) > _MOST

        plain = read_column(column, rows)
        # Weeks counted from the start of an outbreak can agree by chance.
        official = headings.says(name, {"epi", "iso", "who"}) or any(
            headings.says(x, headings.FISCAL) for x in sheet.names
        )
        if agrees(plain) or not (plain.error or official):
            break
        for order in dict.fromkeys([column.convention.order or order for order in ORDERS]):
            if agrees(read_column(other := column.under(calendar="ethiopian", order=order), rows)):
                return other
    return column


def _columns_of_weeks(
    sheet: Sheet, skipped: tuple[str, ...], rows: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Each with its week number in these rows, 0 where there is none."""
    for name in sheet.names:
        headed = headings.says(name, headings.WEEK) and headings.names_model_time(name)
        headed = headed or headings.names_only(name, headings.WEEK) or headings.says(name, headings.PERIOD)
        cells = sheet.column(name)
        if name not in skipped and any(_week(text, headed) for text in sample(cells[:20])):
            numbers = np.array([_week(text, headed) for text in texts(cells.take(rows))])
            if numbers.any():
                yield name, numbers


def _week(text: str, headed: bool) -> int:
    if (ends := spell(text)) and (ends[0].form == "week" or (headed and ends[0].form == "pair")):
        return ends[0].parts[1]
    match = COMPACT_PERIOD.fullmatch(text) or re.fullmatch(r"(\D{0,9})([0-9]{1,2})(?:\.0)?", text)
    return int(match[2]) if match and headed else 0
