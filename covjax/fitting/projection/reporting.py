"""Faults of reporting that would pass for a change in transmission. Times are in any one unit.

A fit of the past can merge a fault with its neighbours. A forecast reads the trend from the last few
reports, so here a fault is set aside, and the rest of its week stands in for it.
"""

import numpy as np

from covjax.data.repairs import Finding, Reports, flag, is_growth, mean_rate, runs, totals

_TOO_MANY_FOR_CHANCE = 30
DUMP_RATIO = 4
_BEYOND_GROWTH = 10  # from one period to the next
_LONGEST_SILENCE = 2  # periods; after that, zeros are taken as they are
_SLACK = 1e-6

CORRECTION = "A negative count was set aside, as a correction of earlier ones"
LOST = "Zeros among large counts, with no backlog after them, were taken as missing"
BACKLOG = "A backlog was spread over the gap in reporting before it"
DUMP = "A count far above its neighbours was set aside as a dump"
LATE = "The latest zeros were taken as late reports"
STOPPED = "The counts drop abruptly to zero for good, as when reporting stops, and were taken as they are"


def clean(counts: Reports, period: float, findings: list[Finding]) -> Reports:
    """Counts with their faults spread out or set to NaN. They end with the last that can be trusted."""
    negative = counts.values < 0
    findings += flag(counts, negative, CORRECTION)
    counts = counts._replace(values=np.where(negative, np.nan, counts.values))
    counts = _without_late_reports(counts, period, findings)
    counts = _with_gaps_filled(counts, negative[: len(counts.values)], period, findings)
    counts = _without_dumps(counts, period, findings)
    return counts.select(slice(np.flatnonzero(~np.isnan(counts.values)).max(initial=-1) + 1))


def usual_lag(counts: Reports, origin: float, period: float) -> float:
    """How long before the end of a period its last report usually comes, as on the Friday of each week."""
    reported = np.append(-np.inf, counts.ends[counts.values > 0])
    earlier = origin - period * np.arange(1, 4)
    return float(np.median(earlier - reported[np.searchsorted(reported, earlier + _SLACK * period) - 1]))


def _without_late_reports(counts: Reports, period: float, findings: list[Finding]) -> Reports:
    stop = np.flatnonzero(counts.values > 0).max(initial=-1) + 1
    if not stop or not np.any(counts.values[stop:] == 0):
        return counts
    last, end = counts.ends[stop - 1], counts.ends[-1]
    if mean_rate(counts, last - period, last) * min(end - last, period) < _TOO_MANY_FOR_CHANCE:
        return counts
    if end - last > (_LONGEST_SILENCE + _SLACK) * period:
        findings.append(Finding(STOPPED, last, end))
        return counts
    if end - last > usual_lag(counts, end, period) + _SLACK * period:
        findings.append(Finding(LATE, last, end))
    return counts.select(slice(stop))


def _with_gaps_filled(
    counts: Reports, negative: np.ndarray, period: float, findings: list[Finding]
) -> Reports:
    """A silence that cannot be chance joins the report after it if that holds its backlog, or is missing."""
    starts, ends, values = counts
    silences = [run for run in runs(~(values > 0) & ~negative) if run[0] and run[1] < len(values)]
    if not silences:
        return counts
    first, after = np.array(silences).T
    begins, resumes, own = starts[first], starts[after], ends[after] - starts[after]
    gap = resumes - begins
    around = np.minimum(
        mean_rate(counts, begins - period, begins), mean_rate(counts, resumes, resumes + period)
    )
    suspect = around * np.minimum(gap, period) >= _TOO_MANY_FOR_CHANCE
    habitual = (gap < period) & (totals(counts, begins - period, resumes - period)[0] < 0.5)
    usual = mean_rate(counts, begins - np.maximum(period, gap + own), begins)
    # In the log, the report is nearer the count of the whole gap than that of its own interval.
    backlog = habitual | (values[after] > usual * np.sqrt(own * (gap + own)))
    values, joins_previous = values.copy(), np.zeros(len(values), dtype=bool)
    for index in np.flatnonzero(suspect & ~negative[after]):
        silence = slice(first[index], after[index])
        backlog[index] &= habitual[index] or not is_growth(counts, first[index], after[index])
        if backlog[index]:
            joins_previous[first[index] + 1 : after[index] + 1] = True
            if not habitual[index]:
                findings.append(Finding(BACKLOG, begins[index], ends[after[index]], values[after[index]]))
        elif np.any(values[silence] == 0):
            findings.append(Finding(LOST, begins[index], resumes[index]))
        values[silence] = 0.0 if backlog[index] else np.nan
    return Reports(starts, ends, values).merge(joins_previous)


def _without_dumps(counts: Reports, period: float, findings: list[Finding]) -> Reports:
    starts, ends, values = counts
    rates = np.nan_to_num(values / (ends - starts))
    dumps = np.zeros(len(values), dtype=bool)
    adjacent = np.maximum(np.append(0, rates[:-1]), np.append(rates[1:], 0))
    for index in np.flatnonzero((values >= _TOO_MANY_FOR_CHANCE) & (rates > DUMP_RATIO * adjacent)):
        reach = (1 - _SLACK) * period
        near = (ends > starts[index] - reach) & (starts < ends[index] + reach)
        near[index] = False
        # A whole week can be several times the one before, and no later week yet shows that it fell back.
        ratio = _BEYOND_GROWTH if index == len(values) - 1 and near.sum() < 3 else DUMP_RATIO
        if index and near.any() and np.median(rates[near]) > 0:
            dumps[index] = rates[index] > ratio * max(rates[near].max(), _TOO_MANY_FOR_CHANCE / period)
    findings += [Finding(DUMP, *row) for row in zip(*counts.select(dumps), strict=True)]
    return Reports(starts, ends, np.where(dumps, np.nan, values))
