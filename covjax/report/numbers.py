"""Numbers and lists as a person would write them."""

import datetime as dt
import math
from typing import Any

from covjax.core.wording import listed as listed

MISSING = "–"


class Numeral(str):
    """A number already rounded for reading, which a table still aligns as one."""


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
    decimals = max(0, digits - 1 - _power(value))
    return _trimmed(f"{value:,.{decimals}f}")


def rounded(value: Any, digits: int = 3) -> Numeral:
    """`digits` significant digits, in whole counts too: 8,040."""
    return Numeral(number(value if value is None else float(f"{float(value):.{digits}g}"), digits))


def estimate(value: Any, lower: Any, upper: Any, *, threshold: float | None = None) -> list[Numeral]:
    """A value and its interval, to the second digit of the interval's width: 0.65, 0.35 and 0.95.

    Each keeps two digits of its own, and enough to stay on its side of `threshold`.
    """
    width = float(upper) - float(lower)

    def shown(one: float) -> Numeral:
        if not (0 < width < math.inf and 0 < abs(one) < math.inf):
            return rounded(one, 4)
        digits = min(max(2, 2 + _power(one) - _power(width)), 7)
        while digits < 7 and float(f"{one:.{digits}g}") == threshold != one:
            digits += 1
        near = float(f"{one:.{digits}g}")
        # Trailing zeros stay, since they say how well the value is known.
        decimals = max(0, digits - 1 - _power(near))
        return Numeral(f"{near:,.{decimals}f}") if 1e-4 <= abs(near) < 1e12 else rounded(one, digits)

    return [shown(float(one)) for one in (value, lower, upper)]


def with_interval(value: Any, lower: Any, upper: Any, kind: str = "interval", **options: Any) -> str:
    """An estimate in a sentence: "0.65 (95% interval 0.35 to 0.95)"."""
    middle, low, high = estimate(value, lower, upper, **options)
    return f"{middle} (95% {kind} {low} to {high})"


def with_error(value: float, error: float) -> Numeral:
    """A value to the second digit of its standard error: "4,512 ± 37"."""
    middle = estimate(value, 0, error)[0]
    return Numeral(f"{middle if 'e' in middle else _trimmed(middle)} ± {rounded(error, 2)}")


def day(date: dt.date) -> str:
    return f"{date.day} {date:%B} {date.year}"


def people(count: Any, digits: int = 3) -> str:
    """A modelled number of people for a sentence, with no false precision: 0.59, 412, 13,800, 4.2 million."""
    if count is None or not math.isfinite(count := float(count)):
        return number(count)
    if abs(count) < 1e-4:
        return "almost 0" if count else "0"
    near = float(f"{count:.{digits}g}")
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if size <= abs(near) < 1e12:
            return f"{number(near / size, 3)} {word}"
    return number(near, 3 if abs(count) >= 100 else 2)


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
    return number(value, digits) if is_number(value) and not isinstance(value, str) else str(value)


def is_number(value: Any) -> bool:
    """Whether a cell belongs in a right-aligned column. A missing one does."""
    value = plain(value)
    return value is None or (
        isinstance(value, int | float | complex | Numeral) and not isinstance(value, bool)
    )


def plain(value: Any) -> Any:
    """NumPy's and JAX's values as Python's."""
    return value.tolist() if hasattr(value, "tolist") else value


def _power(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _trimmed(text: str) -> str:
    return text.rstrip("0").rstrip(".") if "." in text else text
