"""Dates, weeks and months in the ways that they are spelled."""

import calendar
import datetime as dt
import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from covjax.core.errors import InputError
from covjax.data.options import option_hint
from covjax.data.table import Period
from covjax.data.wording import quoted, without_accents

# English, French, Spanish, Portuguese, German and Italian. Any start of three letters or more will do.
_MONTH_NAMES = (
    "january janvier enero janeiro januar gennaio",
    "february fevrier febrero fevereiro februar febbraio",
    "march mars marzo marco marz mrz",
    "april avril abril aprile",
    "may mai mayo maio maggio",
    "june juin junio junho juni giugno",
    "july juillet julio julho juli luglio",
    "august aout agosto",
    "september septembre septiembre setembro settembre",
    "october octobre octubre outubro oktober ottobre",
    "november novembre noviembre novembro",
    "december decembre diciembre dezembro dezember dicembre",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_CLOCK = re.compile(
    r"(?:t|,? (?:at )?)(\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?)(?: ?[ap]m)?"
    r" ?(?:z|[a-z]{3,4})? ?([-+]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_WEEK_WORD = r"(?:w|wk|kw|week|se)"
_WEEKS = (
    re.compile(rf"(?P<year>\d{{4}})[-_/ ]*{_WEEK_WORD}[- ]?(?P<week>\d\d?)(?:-(?P<day>[1-7]))?"),
    re.compile(rf"{_WEEK_WORD}[- ]?(?P<week>\d\d?)[-,/ ]+(?P<year>\d{{4}})(?P<day>)"),
)
_NUMERIC = re.compile(r"x?(\d{1,4})([-/._ ]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_YEAR_AND_PART = re.compile(r"((?:1[89]|2[01])\d\d)[-/_](\d\d?)|(\d\d?)[-/]((?:1[89]|2[01])\d\d)")
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}

# The form of a cell and its numbers. Forms "triple", "dotted" and "pair" still need an order.
Spelling = tuple[str, tuple[int, ...]]


def looks_like_date(text: str) -> bool:
    return 6 <= len(text) <= 60 and _spelling(text) is not None


def has_clock_time(text: str) -> bool:
    clock = _CLOCK.search(text.casefold()) if len(text) <= 60 else None
    return clock is not None and bool((clock[1] + (clock[2] or "")).strip("0:.,+"))


def month_number(name: str) -> int | None:
    return _MONTHS.get(without_accents(name.casefold()))


@lru_cache(maxsize=4096)
def _spelling(text: str) -> Spelling | None:
    if not text.isascii():
        text = without_accents(unicodedata.normalize("NFKC", text))
        text = re.sub(r"[年月년월‐‑–−] ?", "-", text).rstrip("日일")
    text = _WEEKDAY.sub("", _CLOCK.sub("", text.casefold().lstrip("'=").strip('"').rstrip("*")))
    if match := _NUMERIC.fullmatch(text):
        parts = int(match[1]), int(match[3]), int(match[4])
        if len(match[1]) == 4 and len(match[4]) <= 2:
            return "day", parts
        if len(match[1]) <= 2 and len(match[4]) in (2, 4):
            return "dotted" if match[2] == "." and not text.startswith("x") else "triple", parts
        return None
    if match := _YEAR_AND_PART.fullmatch(text):
        return "pair", (int(match[1] or match[4]), int(match[2] or match[3]))
    for pattern in _WEEKS:
        if match := pattern.fullmatch(text):
            week = int(match["year"]), int(match["week"])
            return ("weekday", (*week, int(match["day"]))) if match["day"] else ("week", week)
    return _with_month_name(text)


def _with_month_name(text: str) -> Spelling | None:
    tokens = [
        t
        for t in re.findall(r"[0-9]+|[^\W0-9]+", text)
        if t not in ("st", "nd", "rd", "th", "of", "de", "er")
    ]
    names = [token for token in tokens if not (token.isascii() and token.isdigit())]
    digits = [token for token in tokens if token not in names]
    if len(names) != 1 or names[0] not in _MONTHS:
        return None
    month, lengths = _MONTHS[names[0]], tuple(map(len, digits))
    if lengths == (4,):
        return "month", (int(digits[0]), month)
    if lengths in ((4, 1), (4, 2)):
        return "day", (int(digits[0]), month, int(digits[1]))
    if lengths in ((1, 2), (2, 2), (1, 4), (2, 4)):
        return "day", (_full_year(int(digits[1])), month, int(digits[0]))
    return None


def _full_year(year: int) -> int:
    return year if year >= 100 else year + (1900 if year >= 69 else 2000)


def _last_day(spelling: Spelling, order: str) -> dt.date | None:
    form, parts = spelling
    try:
        if form in ("triple", "dotted"):
            year, month, day = (parts[index] for index in _ORDERS[order])
            return dt.date(_full_year(year), month, day)
        if form in ("week", "weekday"):
            return dt.date.fromisocalendar(*(*parts, 7)[:3])
        if form == "month":
            return dt.date(parts[0], parts[1], calendar.monthrange(parts[0], parts[1])[1])
        return dt.date(*parts)
    except ValueError:
        return None


def parse_dates(
    labels: list[str],
    *,
    order: str | None,
    clue: Callable[[], str | None],
    place: Callable[[int], str],
    notes: list[str],
) -> tuple[np.ndarray, Period]:
    """The last day of each label, NaT where it spells no date, and what the labels name.

    `clue` offers an order from outside the labels, and `place` says where a label is.
    """
    spelled = {i: s for i, text in enumerate(labels) if len(text) <= 60 and (s := _spelling(text))}

    def cite(index: int) -> str:
        return f"{place(index)}: {quoted(labels[index])}"

    pairs = {i: parts for i, (form, parts) in spelled.items() if form == "pair"}
    if pairs:
        form = _week_or_month(pairs, order, clue, cite)
        spelled.update({i: (form, parts) for i, parts in pairs.items()})
    triples = {i: s for i, s in spelled.items() if s[0] in ("triple", "dotted")}
    if triples and order not in _ORDERS:
        order = _date_order(triples, clue, cite, notes)
    periods: dict[Period, int] = {}
    days = np.full(len(labels), "NaT", "datetime64[D]")
    for index, spelling in spelled.items():
        day = _last_day(spelling, order or "")
        period: Period = "week" if spelling[0] == "week" else "month" if spelling[0] == "month" else "day"
        if day is None:
            how = f", read {order}" if index in triples else ""
            kind = {"day": "date", "week": "ISO week", "month": "month"}[period]
            raise InputError(f"{cite(index)} is no {kind} of the calendar{how}. Correct it.")
        days[index] = day
        periods.setdefault(period, index)
    if len(periods) > 1:
        examples = " and ".join(cite(index) for index in periods.values())
        raise InputError(f"days, weeks or months are mixed ({examples}). Keep one kind.")
    return days, next(iter(periods), "day")


def _week_or_month(
    pairs: dict[int, tuple[int, ...]],
    order: str | None,
    clue: Callable[[], str | None],
    cite: Callable[[int], str],
) -> str:
    if order not in ("year-week", "year-month"):
        order = "year-week" if any(part > 12 for _, part in pairs.values()) else clue()
        if order is None and any(
            (year + 1, 1) in pairs.values() for year, part in pairs.values() if part == 12
        ):
            order = "year-month"
    if order not in ("year-week", "year-month"):
        raise InputError(
            f"{cite(next(iter(pairs)))} is ambiguous: it may be a week or a month. "
            f"Say which with {option_hint('date_order', 'year-week', 'year-month')}."
        )
    return order.removeprefix("year-")


def _date_order(
    triples: dict[int, Spelling], clue: Callable[[], str | None], cite: Callable[[int], str], notes: list[str]
) -> str:
    readings = {order: {i: _last_day(s, order) for i, s in triples.items()} for order in _ORDERS}
    valid = {order: sorted(filter(None, days.values())) for order, days in readings.items()}
    possible = [order for order in _ORDERS if len(valid[order]) == len(triples)]
    if not possible:
        # The caller names the first date that does not fit the order of the others.
        return max(valid, key=lambda order: len(valid[order]))
    span = {order: (valid[order][-1] - valid[order][0]).days for order in possible}
    if len(possible) > 1 and "year-first" in possible:
        # Two-digit years come last, unless that scatters over the years what would be a compact series.
        others = min(span[order] for order in possible if order != "year-first")
        if span["year-first"] >= others:
            possible.remove("year-first")
    if all(readings[order] == readings[possible[0]] for order in possible):
        return possible[0]
    if (hint := clue()) in possible:
        return str(hint)
    first = next(i for i in triples if len({readings[order][i] for order in possible}) > 1)
    if possible == ["day-first", "month-first"] and all(form == "dotted" for form, _ in triples.values()):
        fix = option_hint("date_order", "month-first")
        notes.append(f"Dates with dots were read with the day first. For the other order, use {fix}.")
        return "day-first"
    meanings = " or ".join(str(readings[order][first]) for order in possible)
    raise InputError(
        f"{cite(first)} is ambiguous: it may be {meanings}, and no other date settles the order of day and "
        f"month. Say which with {option_hint('date_order', *possible)}."
    )
