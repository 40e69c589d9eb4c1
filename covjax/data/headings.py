"""What a heading says about the times below it."""

import re
from functools import lru_cache

from covjax.data.wording import words

DATE = {"date", "datum", "fecha", "data", "datetime", "timestamp", "дата", "日期", "日付", "ቀን"}
DAY = {"day", "days", "jour", "dia", "tag", "ቀን"}
WEEK = {"week", "weeks", "wk", "semaine", "semana", "woche", "kw", "meldewoche", "ሳምንት"}
MONTH = {"month", "months", "mois", "mes", "monat", "ወር"}
QUARTER = {"quarter", "qtr", "trimestre", "quartal"}
YEAR = {"year", "years", "yr", "annee", "ano", "jahr", "efy", "ዓመት", "አመት"}
SEASON = {"season", "saison", "temporada", "fy"}
HOUR = {"hour", "hours"}
PERIOD = {"period", "periode", "periodo", "pe"}
FISCAL = {"budget", "fiscal", "efy", "በጀት", "የበጀት"}
_TIME = DATE | DAY | WEEK | MONTH | YEAR | HOUR | {"t", "time"}
_START = {"start", "started", "starting", "begin", "beginning", "commencing", "from", "ini", "inicio"}
_START |= {"debut", "beginn", "von", "desde", "መጀመሪያ"}
_END = {"end", "ended", "ending", "to", "until", "fin", "fim", "ende", "bis", "hasta", "መጨረሻ", "እስከ"}
_ONSET = {"onset", "symptom", "symptoms", "sintomas", "symptomes", "illness"}
_ETHIOPIAN = {"ec", "ethiopian", "efy", "ዓም"}
_EPIDEMIOLOGICAL = {"epi", "epidemiological", "epidemiologica", "epidemiologique", "epidemiologico"}
_QUALIFIERS = _START | _ETHIOPIAN | _EPIDEMIOLOGICAL | {"of", "iso", "mmwr", "cdc", "gc", "gregorian"}
_QUALIFIERS |= {"number", "num", "no", "nr", "index", "model", "calendar", "decimal", "in", "d", "h"}
_QUALIFIERS |= {"current", "report", "reporting", "surveillance", "notification"}
_STEM = re.compile(r"mmwr|iso|epi|year|week|month|start|ending|end|date|period|id|code|name|report")


@lru_cache(maxsize=4096)
def terms(heading: str) -> tuple[str, ...]:
    """The words of a heading, with those that are run together taken apart, as in `isoweek_enddate`."""
    found: list[str] = []
    for word in words(re.sub(r"(?i)\b([eg])\.c\b|(ዓ)[./]ም", _without_stop, heading[:200])):
        stems = _STEM.findall(word)
        found += stems if "".join(stems) == word else [word]
    # Latin America's semana epidemiológica. Beside other words, SE is as likely a standard error.
    return ("semana", "epidemiologica") if found == ["se"] else tuple(found)


def _without_stop(match: re.Match[str]) -> str:
    return match[0].replace(".", "").replace("/", "")


def says(heading: str, *kinds: set[str]) -> bool:
    return any(not kind.isdisjoint(terms(heading)) for kind in kinds)


def names_time(heading: str) -> bool:
    return says(heading, _TIME)


def names_only(heading: str, kind: set[str]) -> bool:
    """Whether a heading names this part of a date and no more: `MMWR week`, but not `cases this week`."""
    return says(heading, kind) and set(terms(heading)) - _QUALIFIERS - FISCAL <= kind


def names_model_time(heading: str) -> bool:
    parts = terms(heading)
    counts_from = len(parts) > 1 and parts[0] in _TIME and parts[1] in ("since", "after", "from")
    return counts_from or (names_time(heading) and set(parts) <= _TIME | _QUALIFIERS and parts != ("data",))


def names_birth(heading: str) -> bool:
    return says(
        heading, {"dob", "birth", "birthdate", "birthday", "born", "nascimento", "nacimiento", "naissance"}
    )


def end_named(heading: str) -> str | None:
    """Which end of a period the dates under a heading are: "start", "end" or `None`."""
    text = " ".join(terms(heading))
    start = says(heading, _START) or re.search(
        r"\b(week of|month of|semaine du|semana del?|woche vom|first day|w c)\b", text
    )
    end = says(heading, _END) or re.search(r"\b(last day|w e)\b", text)
    if bool(start) == bool(end) or says(heading, _ONSET):
        return None
    return "start" if start else "end"


def calendar_named(heading: str) -> str | None:
    return (
        "ethiopian"
        if says(heading, _ETHIOPIAN)
        else "gregorian"
        if says(heading, {"gc", "gregorian"})
        else None
    )


def weeks_named(heading: str) -> str | None:
    """An "epi week" says nothing: some agencies mean an ISO week by it, and others an MMWR week."""
    if says(heading, {"mmwr", "cdc", "epidemiologica"}):
        return "mmwr"
    return "iso" if says(heading, {"iso"}) else None


def unit_named(heading: str) -> str | None:
    """The shortest unit of time in a heading, as `week of year` counts weeks."""
    units = {"hour": HOUR, "day": DAY, "week": WEEK, "month": MONTH, "year": YEAR}
    return next((unit for unit, kind in units.items() if says(heading, kind)), None)


def order_named(heading: str) -> str | None:
    """The order within dates, or what 2021-02 means."""
    text = heading.lower()
    spelled = re.search(r"dd?\W?mm|mm\W?dd?", text)
    if spelled and "yy" in text:
        year_first = text.index("yy") < spelled.start()
        return "year-first" if year_first else "day-first" if spelled[0][0] == "d" else "month-first"
    if says(heading, WEEK) or "yyww" in text:
        return "year-week"
    return "year-month" if says(heading, MONTH) or "yymm" in text else None
