"""The arithmetic of calendars and of numbered weeks. Days are counted from 1970-01-01, as in NumPy."""

import datetime as dt
from typing import Any

import numpy as np

# The weekday on which each kind of week begins, Monday being 0. The last three are DHIS2's.
FIRST_WEEKDAY = {"iso": 0, "mmwr": 6, "wed": 2, "thu": 3, "sat": 5}
DAY = np.timedelta64(1, "D")
_UNIX_EPOCH = dt.date(1970, 1, 1).toordinal()
_ETHIOPIAN_EPOCH = dt.date(8, 8, 27).toordinal() - _UNIX_EPOCH  # Meskerem 1 of the year 1


def as_days(numbers: Any) -> np.ndarray:
    return np.asarray(numbers, np.int64).astype("datetime64[D]")


def months_in_year(calendar: str) -> int:
    return 13 if calendar == "ethiopian" else 12


def month_start(index: Any, calendar: str) -> Any:
    """The first day of each month, where months are counted from the first of the year 0."""
    if calendar == "ethiopian":
        # Twelve months of 30 days, then Pagume: 5 days, and 6 in the year before a multiple of four.
        year, month = divmod(index, 13)
        return _ETHIOPIAN_EPOCH + 365 * (year - 1) + year // 4 + 30 * month
    return (np.asarray(index) - 12 * 1970).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def month_index(days: np.ndarray, calendar: str) -> np.ndarray:
    """The month in which each day lies, counted as `month_start` does."""
    if calendar == "ethiopian":
        year = (4 * (days - _ETHIOPIAN_EPOCH) + 1463) // 1461
        return 13 * year + (days - month_start(13 * year, calendar)) // 30
    return as_days(days).astype("datetime64[M]").astype(np.int64) + 12 * 1970


def day_number(year: int, month: int, day: int, calendar: str = "gregorian") -> int:
    """Raises `ValueError` for a date that the calendar lacks."""
    if calendar != "ethiopian":
        return dt.date(year, month, day).toordinal() - _UNIX_EPOCH
    first, last = months(year, month, 1, calendar)
    if not 1 <= day <= last - first + 1:
        raise ValueError(day)
    return first + day - 1


def months(year: int, month: int, count: int, calendar: str) -> tuple[int, int]:
    """The first and last day of `count` months. Raises `ValueError` for a month that the calendar lacks."""
    if not (1 <= month <= months_in_year(calendar) and 1 <= year < 9990):
        raise ValueError(month)
    index = year * months_in_year(calendar) + month - 1
    return int(month_start(index, calendar)), int(month_start(index + count, calendar)) - 1


def weekday(days: Any) -> Any:
    return (days + 3) % 7


def week_containing(days: Any, system: str) -> Any:
    """The first day of the week in which each day lies."""
    return days - (weekday(days) - FIRST_WEEKDAY[system]) % 7


def week_start(year: int, week: int, system: str) -> int:
    """In every system, week 1 holds 4 January. Raises `ValueError` for a week that the year lacks."""
    first = week_containing(day_number(year, 1, 4), system) + 7 * (week - 1)
    if week < 1 or first >= week_containing(day_number(year + 1, 1, 4), system):
        raise ValueError(week)
    return first


def week_number(days: np.ndarray, system: str) -> np.ndarray:
    middle = as_days(week_containing(days, system) + 3)
    return (middle - middle.astype("datetime64[Y]")).astype(np.int64) // 7 + 1


def week_of_ethiopian_year(year: int, week: int, system: str, *, fiscal: bool) -> int:
    """The first day of the week with this number whose middle lies in an Ethiopian year.

    The fiscal year begins on Hamle 1 of the year before.
    """
    opening = month_start(13 * year - 3 * fiscal, "ethiopian")
    for gregorian in (year + 7, year + 8):
        try:
            first = week_start(gregorian, week, system)
        except ValueError:
            continue
        if first + 3 >= opening:
            return first
    raise ValueError(week)
