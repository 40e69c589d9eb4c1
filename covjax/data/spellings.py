"""The ways in which one cell spells a date, a week, a month, a quarter or a range of them."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from covjax.data.wording import without_accents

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
# Amharic has several letters for one sound, and no fixed spelling in Latin letters.
_ETHIOPIAN_MONTHS = re.compile(
    r"(መስከረም|m[ae]s+[kq][ae]r+[ae]m|mesk?)|(ጥቅምት|t[ie]?[kq][ie]?m[ie]?t|tik)|([ኅህሕ]ዳር|h[ie]d+ar|hid)|"
    r"(ታ[ኅህሕ][ሣሳ][ሥስ]|tah[aie]?s+as+|tah)|(ጥር|t[ie]r+)|(የካቲት|y[ae][kc]+atit|yek)|(መጋቢት|m[ae]g+abit|meg)|"
    r"(ሚ?ያዝያ|ሚያዚያ|m[ie]?y?az[ie]?y?ah?|mi[ay])|(ግንቦት|g[ieu]?[nm]bot|gin)|([ሰሠ]ኔ|s[ae]n+(?:i?e|a?y|ey)|sen)|"
    r"([ሐሀሃኃሓ]ምሌ|haml(?:i?e|ey)|ham)|(ነ[ሐሀሃሓ][ሴሤ]|n[ae]h[ae]s+(?:i?e|ey|a)|neh)|"
    r"([ጳጷፓ][ጉጐግጕ][ሜም]ን?|p[uw]?ag(?:[uw]?[ae]?m(?:i?en?|in)?)?)"
)
_ETHIOPIAN_ERA = re.compile(r" ?\(?(?:(?<![a-z])e\.? ?c|[ዓአ][./]? ?ም)\.?\)?$")
_CLOCK = re.compile(
    r"(?:t|,? (?:at )?)(\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?)(?: ?[ap]m)?"
    r" ?(?:z|[a-z]{3,4})? ?([-+]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_WEEK_WORD = r"(?P<kind>sun|wed|thu|sat|mmwr|iso|epi|e)?[- ]?(?P<word>w|wk|kw|week|se)"
_WEEKS = (
    re.compile(rf"(?P<year>\d{{4}})[-_/, ]*{_WEEK_WORD}[- ]?(?P<week>\d\d?)(?:-(?P<day>[1-7]))?"),
    re.compile(rf"{_WEEK_WORD}[- ]?(?P<week>\d\d?)[-,/ ]+(?P<year>\d{{4}})(?P<day>)"),
)
_WEEK_SYSTEMS = {"sun": "mmwr", "se": "mmwr"} | {kind: kind for kind in ("mmwr", "iso", "wed", "thu", "sat")}
_QUARTER = r"(?:q|qtr|quarter) ?(?P<quarter>[1-4])"
_QUARTERS = (
    re.compile(rf"(?P<year>\d{{4}})[-_/ ]*{_QUARTER}"),
    re.compile(rf"{_QUARTER}[-,/ ]+(?P<year>\d{{4}})"),
)
_NUMERIC = re.compile(r"x?(\d{1,4})([-/._ ]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_YEAR_AND_PART = re.compile(r"((?:1[89]|2[01])\d\d)[-/_](\d\d?)|(\d\d?)[-/]((?:1[89]|2[01])\d\d)")
_WEEK_BEFORE_RANGE = re.compile(rf"^(?:\d{{4}}[- ]?)?{_WEEK_WORD} ?\d\d?[:, ]+\(?|\)$|^from ")
_BETWEEN = re.compile(r" ?(?:--?|/|~|_| to | au | bis | al? | እስከ ) ?")
_FILLERS = ("st", "nd", "rd", "th", "of", "de", "er", "ቀን")
_LONGEST = 60
COMPACT_PERIOD = re.compile(r"((?:19|20)\d\d)(0[1-9]|[1-4]\d|5[0-3])")


class Spelling(NamedTuple):
    """A form with its numbers, the year first. `system` is the calendar or kind of week that it names.

    A "triple" or "dotted" date is in the order written. A "pair" may be a week or a month, and a
    "short month" such as Oct-20 may be a day that lacks its year.
    """

    form: str
    parts: tuple[int, ...]
    system: str | None = None

    @property
    def year(self) -> int:
        return full_year(self.parts[-1]) if self.form in ("triple", "dotted") else self.parts[0]


def looks_like_date(text: str) -> bool:
    return len(text) >= 6 and not text.replace(".", "", 1).isdigit() and bool(spell(text))


def has_clock_time(text: str) -> bool:
    clock = _CLOCK.search(text.casefold()) if len(text) <= _LONGEST else None
    return clock is not None and bool((clock[1] + (clock[2] or "")).strip("0:.,+"))


def month_named(name: str) -> tuple[int, str] | None:
    """The number of a month, and its calendar."""
    name = without_accents(name.casefold()).replace("'", "")
    if name in _MONTHS:
        return _MONTHS[name], "gregorian"
    match = _ETHIOPIAN_MONTHS.fullmatch(name)
    return (match.lastindex or 0, "ethiopian") if match else None


def full_year(year: int) -> int:
    return year if year >= 100 else year + (1900 if year >= 69 else 2000)


def spell(text: str) -> tuple[Spelling, ...]:
    """Nothing if the cell is no date, and both ends if it is a range."""
    return _spell(text) if len(text) <= _LONGEST else ()


@lru_cache(maxsize=16384)
def _spell(text: str) -> tuple[Spelling, ...]:
    if not text.isascii():
        text = without_accents(unicodedata.normalize("NFKC", text))
        text = re.sub(r"[年月년월‐‑–—−] ?", "-", text).rstrip("日일")
        text = re.sub(r"[፩-፻]+", _from_ethiopic_numerals, text)
    if not re.search(r"\d\d", text):
        return ()
    text, marked = _ETHIOPIAN_ERA.subn("", text.casefold().lstrip("'=").strip('"').rstrip("*"))
    ends = (single,) if (single := _single(text)) else _range(text)
    return tuple(end._replace(system="ethiopian") for end in ends) if marked else ends


def _from_ethiopic_numerals(match: re.Match[str]) -> str:
    total = 0
    for value in (int(unicodedata.numeric(letter)) for letter in match[0]):
        total = (total or 1) * 100 if value == 100 else total + value
    return str(total)


def _single(text: str) -> Spelling | None:
    for pattern in _WEEKS:
        if match := pattern.fullmatch(text):
            week = int(match["year"]), int(match["week"])
            if match["day"]:
                return Spelling("weekday", (*week, int(match["day"])))
            return Spelling("week", week, _WEEK_SYSTEMS.get(match["kind"] or match["word"]))
    text = _WEEKDAY.sub("", _CLOCK.sub("", text))
    if match := _NUMERIC.fullmatch(text):
        parts = int(match[1]), int(match[3]), int(match[4])
        if len(match[1]) == 4 and len(match[4]) <= 2:
            return Spelling("day", parts)
        if len(match[1]) <= 2 and len(match[4]) in (2, 4):
            return Spelling("dotted" if match[2] == "." and not text.startswith("x") else "triple", parts)
        return None
    if match := _YEAR_AND_PART.fullmatch(text):
        return Spelling("pair", (int(match[1] or match[4]), int(match[2] or match[3])))
    for pattern in _QUARTERS:
        if match := pattern.fullmatch(text):
            return Spelling("quarter", (int(match["year"]), int(match["quarter"])))
    return _with_month_name(text)


def _tokens(text: str) -> list[str]:
    found = re.findall(r"[0-9]+|[^\W0-9]+", re.sub(r"(?<=[a-z])['’](?=[a-z])", "", text))
    return [token for token in found if token not in _FILLERS]


def _with_month_name(text: str) -> Spelling | None:
    tokens = _tokens(text)
    names = [token for token in tokens if not (token.isascii() and token.isdigit())]
    digits = [token for token in tokens if token not in names]
    if len(names) != 1 or not (named := month_named(names[0])):
        return None
    (month, calendar), lengths = named, tuple(map(len, digits))
    if lengths == (4,):
        return Spelling("month", (int(digits[0]), month), calendar)
    if lengths == (2,) and tokens[0] in names:
        return Spelling("short month", (full_year(int(digits[0])), month), calendar)
    if lengths in ((4, 1), (4, 2)):
        return Spelling("day", (int(digits[0]), month, int(digits[1])), calendar)
    if lengths in ((1, 2), (2, 2), (1, 4), (2, 4)):
        return Spelling("day", (full_year(int(digits[1])), month, int(digits[0])), calendar)
    return None


def _range(text: str) -> tuple[Spelling, ...]:
    text = _WEEK_BEFORE_RANGE.sub("", text)
    halves = [(text[: mark.start()], text[mark.end() :]) for mark in _BETWEEN.finditer(text)]
    for left, right in halves:
        first, last = _single(left), _single(right)
        if first and last and first.form == last.form != "short month":
            return first, last
    return next(filter(None, (_shortened_range(*half) for half in halves)), ())


def _shortened_range(left: str, right: str) -> tuple[Spelling, ...]:
    """Ends that share a year or a month: 5-11 Jan 2004, Jan 5-11, 2004, 5.-11.01.2004, Jan-Mar 2021."""
    opening = _tokens(left)
    if not 1 <= len(opening) <= 2:
        return ()
    last = _single(right) or _single(f"{opening[0]} {right}")
    if last is None:
        return ()
    if last.form == "dotted" and re.fullmatch(r"\d\d?\.(\d\d?\.)?", left):
        day, month = [*map(int, opening), last.parts[1]][:2]
        return last._replace(parts=(day, month, last.parts[2] - (month > last.parts[1]))), last
    if last.form not in ("day", "month") or last.system is None:
        return ()
    named = [found[0] for found in map(month_named, opening) if found]
    days = [int(token) for token in opening if re.fullmatch(r"[0-9]{1,2}", token)]
    if len(named) + len(days) < len(opening) or len(days) != (last.form == "day") or len(named) > 1:
        return ()
    month = named[0] if named else last.parts[1]
    return last._replace(parts=(last.parts[0] - (month > last.parts[1]), month, *days)), last
