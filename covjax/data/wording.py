"""Comparing names as a person would, and quoting a file's content in messages."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f-\x9f\u200b\u200e\u200f\u202a-\u202e\ufeff]")
_PUNCTUATION = str.maketrans("_’‘`–—", " '''--")
TOTALS = {"total", "totals", "grand total", "sum", "all", "overall", "gesamt", "summe", "totale", "national"}


def tidy(text: str) -> str:
    """Without control characters, and with single plain spaces between words."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def fold_value(text: str) -> str:
    """Equal for `South_Africa` and `south africa.`, but not for `65` and `65+`."""
    plain = unicodedata.normalize("NFKC", tidy(text)).casefold().translate(_PUNCTUATION)
    return " ".join(plain.split()).rstrip(".*")


def without_accents(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFD", text) if not "\u0300" <= c <= "\u036f")


def words(name: str) -> list[str]:
    """The lower-case words of a heading: `dateRep` and `Date_rep` both give date, rep."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200])
    return re.findall(r"[^\W_]+|[<>+%]", without_accents(fold_value(spaced)))


def fold_name(name: str) -> str:
    """Equal for `New_cases`, `new cases` and `NewCases`."""
    return "".join(words(name))


def find_name(name: str, names: Iterable[str]) -> str | None:
    """The one of `names` that `name` means, exactly or but for spelling."""
    options = list(names)
    if name in options:
        return name
    wanted = fold_name(name)
    alike = [option for option in options if fold_name(option) == wanted]
    return alike[0] if len(alike) == 1 else None


def quoted(text: str) -> str:
    text = tidy(text[:200])
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(items: Sequence[object], total: int | None = None, *, most: int = 5, separator: str = ", ") -> str:
    """The first few items, and how many more there are."""
    shown = items[:most]
    more = (total or len(items)) - len(shown)
    return separator.join(map(str, shown)) + (f" and {more:,} more" if more else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
