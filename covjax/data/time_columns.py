"""Which column of a long table holds the time, and the time of each row."""

import datetime as dt
import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from covjax.core.errors import InputError, unknown
from covjax.data.grid import distinct, sample, texts
from covjax.data.numbers import NumberReader, is_missing, is_number, mostly_numbers
from covjax.data.options import ReadOptions, option_hint
from covjax.data.table import Period
from covjax.data.times import has_clock_time, looks_like_date, month_number, parse_dates
from covjax.data.wording import find_name, fold_name, listed, quoted, words

if TYPE_CHECKING:
    from covjax.data.header import Sheet

_DATE = {"date", "datum", "fecha", "data", "datetime", "timestamp", "дата", "日期", "日付"}
_DAY = {"day", "days", "jour", "dia", "tag"}
_WEEK = {"week", "weeks", "wk", "yearweek", "epiweek", "isoweek", "semaine", "semana", "woche", "kw"}
_MONTH = {"month", "months", "yearmonth", "mois", "mes", "monat"}
_YEAR = {"year", "years", "epiyear", "isoyear", "annee", "ano", "jahr"}
_TIME = _DATE | _DAY | _WEEK | _MONTH | _YEAR | {"t", "time", "hour", "hours"}
_BEGINNING = {"start", "starting", "beginning", "begin", "commencing", "from", "of"}
_LARGEST_TIME = 1e15  # beyond it, floats cannot tell neighbouring times apart
_COUNTED = r"(?i)^ *(day|week|month|wk|w) *"  # as in "Day 3"
_QUALIFIERS = _BEGINNING | {"iso", "epi", "number", "no", "nr", "index", "model", "calendar", "in", "d", "h"}


@dataclass(frozen=True, eq=False)
class RowTimes:
    """The time of every row, NaT or NaN where it has none, and the columns that gave it."""

    values: np.ndarray
    period: Period | None
    columns: tuple[str, ...]


def names_time(heading: str) -> bool:
    return not _TIME.isdisjoint(words(heading))


def find_times(sheet: "Sheet", options: ReadOptions, numbers: NumberReader, notes: list[str]) -> RowTimes:
    candidates = sheet.names
    if options.time_column is not None:
        chosen = find_name(options.time_column, sheet.names)
        if chosen is None:
            raise unknown("time column", options.time_column, sheet.names)
        candidates = [chosen]
    samples = {name: [t for t in sample(sheet.column(name)) if not is_missing(t)] for name in candidates}
    # Numbers stand for dates only where no column spells its dates out.
    for spell in (lambda name, seen: seen, _as_dates):
        dated = [name for name, seen in samples.items() if _mostly_dates(spell(name, seen))]
        if dated:
            return _from_dates(sheet, dated, options, notes)
    if options.time_column is None and (composed := _from_parts(sheet, notes)):
        return composed
    return _from_numbers(sheet, samples, options, replace(numbers, notes=[]), notes)


def _from_numbers(
    sheet: "Sheet",
    samples: dict[str, list[str]],
    options: ReadOptions,
    numbers: NumberReader,
    notes: list[str],
) -> RowTimes:
    """Model time: from the column whose heading says so, or else from a first column in even steps."""

    def read(name: str) -> np.ndarray:
        cells = sheet.column(name)
        if any(re.match(_COUNTED, text) for text in samples[name]):
            cells = pc.replace_substring_regex(cells, _COUNTED, "")
        return numbers.read(name, cells, sheet.place)

    numeric = [
        name
        for name, seen in samples.items()
        if seen and mostly_numbers(re.sub(_COUNTED, "", t) for t in seen)
    ]
    named = numeric if options.time_column else [name for name in numeric if _is_model_time(name)]
    if not named and len(numeric) > 1 and all(name in numeric or not names_time(name) for name in samples):
        named = [name for name in numeric[:1] if _evenly_spaced(read(name))]
        notes += [f"No heading names a time, so {quoted(name)} was taken as model time." for name in named]
    if len(named) != 1:
        raise _no_time(named, samples)
    (name,) = named
    if not (_WEEK | _MONTH | _YEAR).isdisjoint(words(name)):
        notes.append(f"{quoted(name)} holds plain numbers, which are model time, in the study's time unit.")
    times = read(name)
    if len(vast := np.flatnonzero(np.abs(times) > _LARGEST_TIME)):
        raise InputError(f"{sheet.place(vast[0])}: {times[vast[0]]:g} is too large to be a time. Correct it.")
    return RowTimes(times, None, (name,))


def _mostly_dates(labels: list[str]) -> bool:
    return bool(labels) and 2 * sum(map(looks_like_date, labels)) >= len(labels)


def _no_time(named: list[str], samples: dict[str, list[str]]) -> InputError:
    if named:
        return InputError(
            f"several columns may hold the time: {listed([quoted(name) for name in named])}. "
            f"Choose one with {option_hint('time_column', named[0])}."
        )
    for name, seen in samples.items():
        if seen and (names_time(name) or len(samples) == 1) and not mostly_numbers(seen):
            return InputError(
                f"column {quoted(name)} holds {quoted(seen[0])}, which is not a whole date, a week or a "
                "number. Write dates like 2020-03-13, or name another column with "
                f"{option_hint('time_column', 'NAME')}."
            )
    return InputError(
        f"no column of dates, weeks or model time was found among {listed([quoted(n) for n in samples])}. "
        f"Add one, or name it with {option_hint('time_column', 'NAME')}."
    )


def _is_model_time(name: str) -> bool:
    parts = words(name)
    counts_from = len(parts) > 1 and parts[0] in _TIME and parts[1] in ("since", "after", "from")
    return counts_from or (names_time(name) and set(parts) <= _TIME | _QUALIFIERS and parts != ["data"])


def _evenly_spaced(values: np.ndarray) -> bool:
    steps = np.diff(np.unique(values[~np.isnan(values)]))
    return len(steps) > 1 and bool(np.allclose(steps, steps[0]))


def _as_dates(name: str, labels: list[str]) -> list[str]:
    """Spell out the numbers that stand for dates under a heading that says so."""
    parts = set(words(name))
    dated = parts & (_DATE - {"data"}) and "to" not in parts  # but not "cases to date"
    if not (dated or _is_model_time(name)):
        return labels
    serials = not parts.isdisjoint(_DATE | _DAY | _WEEK) and "since" not in parts
    return [_spell_out(text, serials, not parts.isdisjoint(_WEEK | _MONTH)) for text in labels]


def _spell_out(text: str, serials: bool, pairs: bool) -> str:
    match = re.fullmatch(r"([0-9]{5,13})(?:[.,][0-9]+(?:e0)?)?", text)
    if not match:
        return text
    digits, number = match[1], int(match[1])
    if re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", digits):
        return f"{digits[:4]}-{digits[4:6]}-{digits[6:]}"
    if pairs and re.fullmatch(r"(19|20)\d\d[0-5]\d", digits):
        return f"{digits[:4]}-{digits[4:]}"
    if serials and 20_000 <= number < 80_000:  # a spreadsheet's days, 1954 to 2119
        return str(dt.date(1899, 12, 30) + dt.timedelta(days=number))
    if len(digits) in (10, 13):  # Unix seconds or milliseconds
        return str(dt.datetime(1970, 1, 1) + dt.timedelta(seconds=int(digits[:10])))
    return text


def _from_dates(sheet: "Sheet", names: list[str], options: ReadOptions, notes: list[str]) -> RowTimes:
    name = names[0] if len(names) == 1 else _choose_dates(sheet, names, notes)
    dictionary, codes = distinct(sheet.column(name))
    period: Period
    try:
        days, period = pc.cast(dictionary, pa.date32()).to_numpy(zero_copy_only=False), "day"
    except pa.ArrowInvalid:
        written = texts(dictionary)
        labels = _as_dates(name, written)
        if labels != written:
            example = next(pair for pair in zip(written, labels, strict=True) if pair[0] != pair[1])
            notes.append(f"The numbers in {quoted(name)} were read as dates: {example[0]} is {example[1]}.")
        if any(map(has_clock_time, labels)):
            notes.append("Times of day and time zones were ignored: each row stands at the end of its date.")
        days, period = parse_dates(
            labels,
            order=options.date_order,
            clue=lambda: _order_clue(sheet, name),
            place=lambda label: sheet.place(int(np.argmax(codes == label))),
            notes=notes,
        )
    parts = set(words(name))
    if period == "day" and parts & _WEEK and parts & _BEGINNING:
        notes.append(f"{quoted(name)} gives the first day of each week, so rows are dated six days later.")
        days, period = days + np.timedelta64(6, "D"), "week"
    elif period == "week":
        notes.append(f"{quoted(name)} was read as ISO weeks, each dated by the Sunday that ends it.")
    return RowTimes(days[codes], period, (name,))


def _choose_dates(sheet: "Sheet", names: list[str], notes: list[str]) -> str:
    """The finest column; among equals weeks, as a date beside a week may be any day in or after it."""
    counts = {name: len(set(filter(looks_like_date, _labels(sheet, name)))) for name in names}
    finest = [name for name in names if counts[name] == max(counts.values())]
    weeks = [name for name in finest if _holds_weeks(sheet, name)]
    ends = [name for name in finest if not {"end", "ending", "to"}.isdisjoint(words(name))]
    plain = [name for name in names if fold_name(name) in _DATE and counts[name] > 1]
    # Dates of onset and of report differ in number too, and the choice between them is the user's.
    varied = [name for name in names if 2 * counts[name] > max(counts.values())]
    for chosen in (weeks, ends, plain, varied):
        if len(chosen) == 1:
            others = listed([quoted(name) for name in names if name != chosen[0]])
            notes.append(f"The time was taken from {quoted(chosen[0])}, not from {others}.")
            return chosen[0]
    raise _no_time(varied, {})


def _labels(sheet: "Sheet", name: str) -> list[str]:
    return _as_dates(name, texts(sheet.column(name).unique()))


def _holds_weeks(sheet: "Sheet", name: str) -> bool:
    form = r"\d{4}\D\d\d?" if _WEEK & set(words(name)) else r"\d{4}\D?[wW]\d\d?"
    return any(re.fullmatch(form, text) for text in _labels(sheet, name))


def _part(sheet: "Sheet", kind: set[str]) -> str | None:
    found = [
        name for name in sheet.names if set(words(name)) - _QUALIFIERS - {"mmwr"} <= kind and names_time(name)
    ]
    return found[0] if len(found) == 1 else None


def _order_clue(sheet: "Sheet", name: str) -> str | None:
    """What the heading, or a column of months, says about the order within dates."""
    spelled = re.search(r"dd?\W?mm|mm\W?dd?", name.lower())
    if spelled and "yy" in name.lower():
        year_first = name.lower().index("yy") < spelled.start()
        return "year-first" if year_first else "day-first" if spelled[0][0] == "d" else "month-first"
    for kind, order in ((_WEEK, "year-week"), (_MONTH, "year-month")):
        if kind & set(words(name)):
            return order
    month = _part(sheet, _MONTH)
    if month is None:
        return None
    rows = zip(texts(sheet.column(name)[:500]), texts(sheet.column(month)[:500]), strict=True)
    pairs = [(re.findall(r"\d+", date), text) for date, text in rows if looks_like_date(date)]
    for position, order in ((1, "day-first"), (0, "month-first")):
        if all(len(parts) > 2 and parts[position].lstrip("0") == _month_text(text) for parts, text in pairs):
            return order
    return None


def _month_text(text: str) -> str:
    return str(month_number(text) or text.lstrip("0"))


def _from_parts(sheet: "Sheet", notes: list[str]) -> RowTimes | None:
    """Dates from separate columns for the year and the month and day, the week, or the month."""
    year, month, week, day = (_part(sheet, kind) for kind in (_YEAR, _MONTH, _WEEK, _DAY))
    for parts, form in (((year, month, day), "{}-{}-{}"), ((year, week), "{}-W{}"), ((year, month), "{}-{}")):
        names = [name for name in parts if name]
        if len(names) < len(parts):
            continue
        dictionary, codes = distinct(pc.binary_join_element_wise(*map(sheet.column, names), "|"))
        labels = []
        for text in texts(dictionary):
            cells = [re.sub(r"^[wW]|\.0$", "", _month_text(cell.strip())) for cell in text.split("|")]
            labels.append(
                form.format(*cells) if len(cells) == len(names) and all(map(is_number, cells)) else ""
            )
        if not any(map(looks_like_date, labels)):
            continue
        days, period = parse_dates(
            labels,
            order="year-month",
            clue=lambda: None,
            place=lambda label, codes=codes: sheet.place(int(np.argmax(codes == label))),  # type: ignore[misc]
            notes=notes,
        )
        kind = "ISO weeks" if period == "week" else "Dates"
        notes.append(f"{kind} were put together from {listed([quoted(name) for name in names])}.")
        return RowTimes(days[codes], period, tuple(names))
    return None
