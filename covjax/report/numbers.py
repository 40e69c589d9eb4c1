"""Numbers and lists as a person would write them."""

import math
from typing import Any

from covjax.core.wording import listed as listed

MISSING = "–"


def number(value: Any, digits: int = 4) -> str:
    """`digits` significant digits, but whole counts in full: 0.8611, 121,279,189, 5.8e-7."""
    if value is None or math.isnan(value := float(value)):
        return MISSING
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if value == 0:
        return "0"
    if not 1e-4 <= abs(value) < 1e12:
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        return f"{_trimmed(mantissa)}e{int(exponent)}"
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(value))))
    return _trimmed(f"{value:,.{decimals}f}")


def people(count: Any) -> str:
    """A modelled number of people for a sentence, with no false precision: 0.59, 412, 13,800, 4.2 million."""
    if count is None or not math.isfinite(count := float(count)):
        return number(count)
    if abs(count) < 1e-4:
        return "almost 0" if count else "0"
    rounded = float(f"{count:.3g}")
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if size <= abs(rounded) < 1e12:
            return f"{number(rounded / size, 3)} {word}"
    return number(rounded, 3 if abs(count) >= 100 else 2)


def percent(fraction: Any, digits: int = 3) -> str:
    """0.256 as 25.6%. What is short of the whole is never rounded to 100%."""
    text = number(None if fraction is None else 100 * fraction, digits)
    if text == "100" and fraction < 1:
        return "over 99.9%" if fraction > 0.999 else "over 99%"
    return text if text == MISSING else f"{text}%"


def interval(lower: Any, upper: Any, digits: int = 3) -> str:
    """Two ends in words: "0.74 to 0.98"."""
    return f"{number(lower, digits)} to {number(upper, digits)}"


def cell(value: Any, digits: int = 4) -> str:
    """Any cell of a table, for reading."""
    value = plain(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, complex):
        imaginary = f" {'-' if value.imag < 0 else '+'} {number(abs(value.imag), digits)}i"
        return number(value.real, digits) + (imaginary if value.imag else "")
    return number(value, digits) if is_number(value) else str(value)


def is_number(value: Any) -> bool:
    """Whether a cell belongs in a right-aligned column. A missing one does."""
    value = plain(value)
    return value is None or (isinstance(value, int | float | complex) and not isinstance(value, bool))


def plain(value: Any) -> Any:
    """NumPy's and JAX's values as Python's."""
    return value.tolist() if hasattr(value, "tolist") else value


def _trimmed(text: str) -> str:
    return text.rstrip("0").rstrip(".") if "." in text else text
