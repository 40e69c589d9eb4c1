"""Words that go into a file, in either direction."""

import re

SECONDS = {
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": 86400,
    "week": 604800,
    "month": 2629800,
    "year": 31557600,
}
# Control codes, which neither XML nor TOML allows, and marks that reorder the text around them.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def plain(text: str) -> str:
    """On one line, with U+FFFD for whatever cannot be shown."""
    return _UNPRINTABLE.sub("\ufffd", " ".join(text.split()))
