"""From the cells of one column to the first and last day that each names."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from covjax.core.errors import InputError
from covjax.data import calendars
from covjax.data.options import option_hint
from covjax.data.spellings import Spelling, full_year, spell
from covjax.data.table import Period

ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
PAIR_ORDERS = ("year-week", "year-month")
_PERIODS: dict[str, Period] = {"week": "week", "month": "month", "short month": "month", "quarter": "quarter"}
_WEEKS = {"iso": "ISO weeks, Monday to Sunday", "mmwr": "MMWR weeks, Sunday to Saturday"}

Cite = Callable[[int], str]
Spelled = list[tuple[int, Spelling]]  # each with the index of its cell, which a range has twice


@dataclass(frozen=True, kw_only=True)
class Convention:
    """How to read what the cells leave open. `clue` offers an order where `order` and the cells do not."""

    order: str | None = None
    calendar: str | None = None
    weeks: str | None = None
    fiscal: bool = False
    clue: Callable[[], str | None] = field(default=lambda: None)


class Dates(NamedTuple):
    """The first and last day of each cell, NaT where it spells no date, and how they were read."""

    first: np.ndarray
    last: np.ndarray
    period: Period
    calendar: str


def parse_dates(labels: list[str], given: Convention, *, what: str, cite: Cite, notes: list[str]) -> Dates:
    """`what` names the column in notes, and `cite` says where a label is and what it holds."""
    spelled = [(index, end) for index, text in enumerate(labels) for end in spell(text)]
    spelled = _weeks_or_months(spelled, given, cite)
    _check_short_months(spelled, cite)
    how = replace(given, calendar=_calendar(spelled, given, what, notes))
    how = replace(how, order=_date_order(spelled, how, cite, notes), weeks=_weeks(spelled, how, what, notes))
    first, last = np.full((2, len(labels)), "NaT", "datetime64[D]")
    periods: dict[Period, int] = {}
    for index, spelling in spelled:
        span = _span(spelling, how)
        if span is None:
            raise _no_such_date(cite(index), spelling, spelled, how, given)
        if np.isnat(first[index]):
            first[index] = span[0]
        last[index] = span[1]
        is_range = len(spell(labels[index])) == 2
        periods.setdefault("range" if is_range else _PERIODS.get(spelling.form, "day"), index)
    if "range" in periods:
        periods = {"range": periods["range"]}
    if len(periods) > 1:
        examples = " and ".join(cite(index) for index in periods.values())
        raise InputError(f"days, weeks or months are mixed ({examples}). Keep one kind.")
    if len(backwards := np.flatnonzero(last < first)):
        raise InputError(f"{cite(int(backwards[0]))} ends before it begins. Correct it.")
    _check_not_swapped(spelled, how, cite)
    if given.calendar is None and how.calendar == "gregorian":
        _check_not_ethiopian(spelled, how, what, notes)
    if how.calendar == "ethiopian" and spelled:
        index = spelled[0][0]
        meaning = first[index] if first[index] == last[index] else f"{first[index]} to {last[index]}"
        notes.append(f"{what} was read in the Ethiopian calendar ({cite(index)} is {meaning}).")
    return Dates(first, last, next(iter(periods), "day"), str(how.calendar))


def _span(spelling: Spelling, how: Convention) -> tuple[int, int] | None:
    """`None` for what the calendar lacks."""
    form, parts, system = spelling
    calendar = system if system in ("gregorian", "ethiopian") else str(how.calendar)
    if how.fiscal and calendar == "ethiopian" and form != "week" and parts[1] >= 11:
        parts = (parts[0] - 1, *parts[1:])  # The fiscal year opens with Hamle of the year before.
    try:
        if form in ("month", "short month"):
            return calendars.months(parts[0], parts[1], 1, calendar)
        if form == "quarter":
            # Ethiopia's quarters are of its fiscal year, or else of its calendar year: the cell cannot say.
            return (
                None if calendar == "ethiopian" else calendars.months(parts[0], 3 * parts[1] - 2, 3, calendar)
            )
        if form == "week":
            weeks = system if system in calendars.FIRST_WEEKDAY else how.weeks or "iso"
            if calendar == "ethiopian":
                day = calendars.week_of_ethiopian_year(parts[0], parts[1], weeks, fiscal=how.fiscal)
            else:
                day = calendars.week_start(parts[0], parts[1], weeks)
            return day, day + 6
        if form == "weekday":
            day = calendars.week_start(parts[0], parts[1], "iso") + parts[2] - 1
        elif form == "day":
            day = calendars.day_number(parts[0], parts[1], parts[2], calendar)
        else:
            year, month, date = (parts[index] for index in ORDERS[str(how.order)])
            day = calendars.day_number(full_year(year), month, date, calendar)
        return day, day
    except ValueError:
        return None


def _all_days(spelled: Spelled, how: Convention) -> np.ndarray | None:
    """The distinct first days in order, or `None` if the calendar lacks any."""
    days = set()
    for _, spelling in spelled:
        if (span := _span(spelling, how)) is None:
            return None
        days.add(span[0])
    return np.array(sorted(days))


def _readings(spelled: Spelled, how: Convention) -> Iterator[np.ndarray]:
    """The days in each order of day and month that is still open, and that fits all cells."""
    for order in [how.order] if how.order in ORDERS else ORDERS:
        if (days := _all_days(spelled, replace(how, order=order))) is not None:
            yield days


def _fits(spelled: Spelled, how: Convention) -> bool:
    return next(_readings(spelled, how), None) is not None


def _calendar(spelled: Spelled, given: Convention, what: str, notes: list[str]) -> str:
    """Names of months say which it is. So does a thirteenth month, where it follows on from the twelfth."""
    systems = {spelling.system for _, spelling in spelled}
    if named := [calendar for calendar in ("ethiopian", "gregorian") if calendar in systems]:
        return named[0]
    if given.calendar:
        return given.calendar
    thirteenth = any(s.form != "week" and 13 in s.parts[:2] for _, s in spelled)
    if not thirteenth or _fits(spelled, replace(given, calendar="gregorian")):
        return "gregorian"
    for days in _readings(spelled, replace(given, calendar="ethiopian")):
        pagume, steps = calendars.month_index(days, "ethiopian") % 13 == 12, np.diff(days)
        beside = steps[pagume[1:] | pagume[:-1]]
        if len(steps) > 1 and len(beside) and beside.max() <= np.sort(steps)[len(steps) // 2]:
            notes.append(f"{what} has a thirteenth month, which only the Ethiopian calendar has.")
            return "ethiopian"
    return "gregorian"


def _check_not_ethiopian(spelled: Spelled, how: Convention, what: str, notes: list[str]) -> None:
    """Months of 30 days give Ethiopian dates away: read as Gregorian, their steps are uneven."""
    if any(spelling.system or spelling.form in _PERIODS for _, spelling in spelled):
        return
    other = _all_days(spelled, replace(how, calendar="ethiopian"))
    if other is None or len(other) < 4:
        return
    steps, days = set(np.diff(other)), _all_days(spelled, how)
    if days is None or not steps <= {1, 6, 7} or set(np.diff(days)) == steps:
        return
    fix = option_hint("calendar", "ethiopian", "gregorian")
    if steps == {1}:
        notes.append(
            f"{what} has no 31st of a month, as in the Ethiopian calendar. Say which it is with {fix}."
        )
    elif steps == {7} or len(spelled) > len({index for index, _ in spelled}):
        raise InputError(
            f"the dates in {what} are a week apart in the Ethiopian calendar, but unevenly spaced in the "
            f"Gregorian. Say which they are with {fix}."
        )


def _check_not_swapped(spelled: Spelled, how: Convention, cite: Cite) -> None:
    """A spreadsheet set for another country makes dates of the days up to 12, and leaves the rest as text."""
    typed = [(index, s) for index, s in spelled if s.form == "day"]
    left = [(index, s) for index, s in spelled if s.form in ("triple", "dotted")]
    if not (typed and left) or any(s.parts[2] > 12 for _, s in typed):
        return
    swapped = [(index, s._replace(parts=(s.parts[0], s.parts[2], s.parts[1]))) for index, s in typed]
    days, others = _all_days(typed + left, how), _all_days(swapped + left, how)
    if days is not None and others is not None and np.ptp(others) + 20 < np.ptp(days):
        odd = next(index for index, s in typed if s.parts[1] != s.parts[2])
        raise InputError(
            f"{cite(odd)} seems to have its day and month swapped by a spreadsheet, which left "
            f"{cite(left[0][0])} as text. Import the original file again, with its dates as text."
        )


def _no_such_date(
    cell: str, spelling: Spelling, spelled: Spelled, how: Convention, given: Convention
) -> InputError:
    ethiopian = how.calendar == "ethiopian"
    if spelling.form == "quarter" and ethiopian:
        return InputError(
            f"{cell} may be a quarter of Ethiopia's fiscal year or of its calendar year. "
            "Write its months, as in Hamle 2011 - Meskerem 2012."
        )
    if spelling.form == "week":
        system, other = ("mmwr", "iso") if how.weeks == "mmwr" else ("iso", "mmwr")
        fits = _fits(spelled, replace(how, weeks=other))
        fix = f"Use {option_hint('weeks', other)}, or correct it" if fits else "Correct it"
        return InputError(f"{cell} is no {system.upper()} week of the calendar. {fix}.")
    read = f", read {how.order}" if spelling.form in ("triple", "dotted") else ""
    fits = not given.calendar and not ethiopian and _fits(spelled, replace(given, calendar="ethiopian"))
    fix = f", or if the dates are Ethiopian use {option_hint('calendar', 'ethiopian')}" if fits else ""
    calendar = "Ethiopian calendar" if ethiopian else "calendar"
    return InputError(
        f"{cell} is no {_PERIODS.get(spelling.form, 'date')} of the {calendar}{read}. Correct it{fix}."
    )


def _weeks(spelled: Spelled, how: Convention, what: str, notes: list[str]) -> str | None:
    weeks = [
        (index, s) for index, s in spelled if s.form == "week" and s.system not in calendars.FIRST_WEEKDAY
    ]
    if not weeks:
        return how.weeks
    if how.weeks:
        notes.append(f"{what} was read as {_WEEKS[how.weeks]}.")
        return how.weeks
    fitting = [system for system in _WEEKS if _fits(weeks, replace(how, weeks=system))]
    if len(fitting) == 1:
        notes.append(f"{what} was read as {_WEEKS[fitting[0]]}, since only they have its week 53.")
        return fitting[0]
    notes.append(
        f"{what} was taken as {_WEEKS['iso']}. For {_WEEKS['mmwr']}, use {option_hint('weeks', 'mmwr')}."
    )
    return "iso"


def _weeks_or_months(spelled: Spelled, given: Convention, cite: Cite) -> Spelled:
    """Settle what 2021-02 means."""
    pairs = {spelling.parts for _, spelling in spelled if spelling.form == "pair"}
    if not pairs:
        return spelled
    order = given.order
    if order not in PAIR_ORDERS:
        largest = max(part for _, part in pairs)
        turns = any((year + 1, 1) in pairs for year, part in pairs if part == largest >= 12)
        if largest > 13:
            order = "year-week"
        elif (order := given.clue()) not in PAIR_ORDERS:
            thirteenth = largest == 13 and given.calendar != "ethiopian"
            if turns:
                order = None if thirteenth else "year-month"
            elif thirteenth or given.weeks:
                order = "year-week"
    if order not in PAIR_ORDERS:
        first = next(index for index, spelling in spelled if spelling.form == "pair")
        raise InputError(
            f"{cite(first)} is ambiguous: it may be a week or a month. "
            f"Say which with {option_hint('date_order', *PAIR_ORDERS)}."
        )
    form = str(order).removeprefix("year-")
    return [(index, s._replace(form=form) if s.form == "pair" else s) for index, s in spelled]


def _check_short_months(spelled: Spelled, cite: Cite) -> None:
    """Oct-20, Nov-20 are months. Oct-20, Oct-21 are more likely days."""
    short = {spelling.parts: index for index, spelling in spelled if spelling.form == "short month"}
    steps = np.diff(sorted(12 * year + month for year, month in short))
    if short and not (len(steps) and np.median(steps) <= 3 and len(short) > len({year for year, _ in short})):
        raise InputError(
            f"{cite(min(short.values()))} may be a month, or a day with no year. "
            "Write the year in full, as in Oct 2020 or 20 Oct 2020."
        )


def _date_order(spelled: Spelled, how: Convention, cite: Cite, notes: list[str]) -> str | None:
    triples = [(index, spelling) for index, spelling in spelled if spelling.form in ("triple", "dotted")]
    if not triples or how.order in ORDERS:
        return how.order
    conventions = {order: replace(how, order=order) for order in ORDERS}
    readings = {order: [_span(s, conventions[order]) for _, s in triples] for order in ORDERS}
    valid = {order: sorted(span[0] for span in spans if span) for order, spans in readings.items()}
    possible = [order for order in ORDERS if len(valid[order]) == len(triples)]
    if not possible:
        # The caller names the first date that does not fit the order of the others.
        return max(valid, key=lambda order: len(valid[order]))
    length = {order: valid[order][-1] - valid[order][0] for order in possible}
    if len(possible) > 1 and "year-first" in possible:
        # Two-digit years come last, unless that scatters over the years what would be a compact series.
        others = min(length[order] for order in possible if order != "year-first")
        if length["year-first"] >= others:
            possible.remove("year-first")
    if all(readings[order] == readings[possible[0]] for order in possible):
        return possible[0]
    if (hint := how.clue()) in possible:
        return hint
    if possible == ["day-first", "month-first"] and all(s.form == "dotted" for _, s in triples):
        fix = option_hint("date_order", "month-first")
        notes.append(f"Dates with dots were read with the day first. For the other order, use {fix}.")
        return "day-first"
    first = next(i for i in range(len(triples)) if len({readings[order][i] for order in possible}) > 1)
    meanings = " or ".join(str(calendars.as_days(readings[order][first])[0]) for order in possible)
    raise InputError(
        f"{cite(triples[first][0])} is ambiguous: it may be {meanings}, and no other date settles the order "
        f"of day and month. Say which with {option_hint('date_order', *possible)}."
    )
