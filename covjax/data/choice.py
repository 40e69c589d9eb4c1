"""Which of a table's readings of the time to go by."""

import numpy as np

from covjax.core.errors import InputError
from covjax.data import headings
from covjax.data.header import Sheet
from covjax.data.options import ReadOptions, option_hint
from covjax.data.readings import Reading
from covjax.data.week_numbers import with_week_numbers
from covjax.data.wording import fold_name, listed, quoted


def same_days(one: Reading, other: Reading) -> bool:
    return not (one.error or other.error) and all(
        np.array_equal(a, b, equal_nan=True) for a, b in ((one.first, other.first), (one.last, other.last))
    )


def choose(
    sheet: Sheet,
    readings: list[Reading],
    parts: list[tuple[str, ...]],
    rows: np.ndarray,
    options: ReadOptions,
) -> Reading:
    """The finest reading. Among equals one that states periods, as a date may be any day in or after one."""
    if options.time_column:
        chosen = next(one for one in readings if options.time_column in one.names)
        ranges = [one for one in readings if one.period == "range" and _is_edge(chosen, one)]
        return ranges[0] if ranges else with_week_numbers(sheet, chosen, rows, options) or chosen
    # Columns of year, month and day beside a date mostly repeat it.
    readings = [
        one for one in readings if one.names not in parts or len(readings) == 1 or _adds_to(one, readings)
    ]
    readings = [
        one for i, one in enumerate(readings) if not any(same_days(one, other) for other in readings[:i])
    ]
    most = max(one.count for one in readings)
    finest = [one for one in readings if one.count == most]
    if ranges := [one for one in finest if one.period == "range"]:
        if len({one.calendar for one in ranges}) < len(ranges):
            raise several_times([one.names[-1] for one in ranges])
        return ranges[0]
    dates = [one for one in finest if one.period == "day"]
    stated = [one for one in finest if one.period != "day"]
    numbered = [found for one in dates if (found := with_week_numbers(sheet, one, rows, options))]
    if numbered and all(same_days(one, numbered[0]) for one in numbered):
        return numbered[0]
    ends = [one for one in dates if one.end == "end"]
    edges = ends or [one for one in dates if one.end or options.dates]
    if options.count:  # The end of a case's isolation is not the end of a period.
        edges = [one for one in edges if headings.says(one.what, headings.WEEK)]
    if stated and (options.weeks or not edges or any(_is_edge(one, stated[0]) for one in edges)):
        stated = [one for one in stated if not one.error] or stated
        stated = [one for one in stated if one.calendar == "ethiopian"] or stated
    else:
        stated = []
    plain = [one for one in readings if fold_name(one.names[0]) in headings.DATE and one.count > 1]
    # Dates of onset and of report differ in number too, and the choice between them is the user's.
    varied = [one for one in readings if 2 * one.count > most]
    for preferred in (stated, [] if stated else edges, plain, varied):
        if len(preferred) == 1:
            return preferred[0]
    if all(one.error for one in varied):
        return (varied or readings)[0]
    raise several_times([one.names[-1] for one in varied])


def _is_edge(date: Reading, periods: Reading) -> bool:
    """Whether a column of single dates gives the first days of some periods, or their last."""
    days = date.last
    known = date.period == "day" and not (date.error or periods.error)
    return known and any(np.array_equal(days, edge, equal_nan=True) for edge in (periods.first, periods.last))


def _adds_to(parts: Reading, readings: list[Reading]) -> bool:
    """Whether separate columns for the year and the week or month say more than the dates beside them."""
    others = [one for one in readings if one is not parts]
    if parts.error or parts.count < 2:
        return False
    if all(one.error or 2 * one.count <= parts.count for one in others):
        return parts.count >= max(one.count for one in others)
    # Dates scattered within their months or weeks, as those of surveys are, stand for themselves.
    offsets = [(one.last - parts.first)[~np.isnat(one.last - parts.first)].astype(int) for one in others]
    inside = [bool(np.all((one.last >= parts.first) == (one.last <= parts.last))) for one in others]
    scattered = any(
        len(days) and np.ptp(days) > 3 and within for days, within in zip(offsets, inside, strict=True)
    )
    return parts.period != "day" and not scattered


def several_times(names: list[str]) -> InputError:
    return InputError(
        f"several columns may hold the time: {listed([quoted(name) for name in names])}. "
        f"Choose one with {option_hint('time_column', *names[:3])}."
    )
