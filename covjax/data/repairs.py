"""The rules for faults in reporting. They merge or leave out reports, and never invent a value."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# Below this many expected cases, a zero can be chance in an overdispersed count.
_TOO_MANY_FOR_ZERO = 30
_DUMP_RATIO = 1.5
_DUMP_RATIO_AFTER_BLANKS = 1.75
_NEIGHBOURS = 7
_LONG_SILENCE = 3
_LONGEST_CORRECTION = 14
# Unlike a blank, a report that was left out must never be merged over.
_LEFT_OUT = -np.inf


class Reports(NamedTuple):
    """Values on consecutive intervals, with NaN where an interval was not observed."""

    starts: np.ndarray
    ends: np.ndarray
    values: np.ndarray

    def select(self, index: np.ndarray | slice) -> "Reports":
        return Reports(self.starts[index], self.ends[index], self.values[index])

    def merge(self, joins_previous: np.ndarray) -> "Reports":
        """Add each flagged report to the one before."""
        first = np.flatnonzero(~joins_previous)
        if len(first) == len(self.values):
            return self
        last = np.append(first[1:], len(self.values)) - 1
        return Reports(self.starts[first], self.ends[last], np.add.reduceat(self.values, first))

    def rate(self, first: int, stop: int) -> float:
        """The mean count per unit of time over some reports, or NaN if none has a value."""
        starts, ends, values = self.select(slice(max(first, 0), stop))
        seen = np.isfinite(values)
        return values[seen].sum() / (ends - starts)[seen].sum() if seen.any() else np.nan


@dataclass(frozen=True)
class Finding:
    """One use of a rule, on the interval from `start` to `end`."""

    rule: str
    start: float
    end: float
    amount: float | None = None


def runs(flags: np.ndarray) -> list[tuple[int, int]]:
    """The first index and the stop of each run of true flags."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def flag(reports: Reports, flags: np.ndarray, rule: str) -> list[Finding]:
    return [Finding(rule, reports.starts[first], reports.ends[stop - 1]) for first, stop in runs(flags)]


def totals(reports: Reports, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The count in each interval, and the length of it that was reported. A report is spread evenly."""
    known = reports.select(~np.isnan(reports.values))
    if not len(known.values):
        return np.zeros(np.shape(ends)), np.zeros(np.shape(ends))
    edges = np.column_stack([known.starts, known.ends]).ravel()

    def between(amounts: np.ndarray) -> np.ndarray:
        running = np.repeat(np.append(0.0, np.cumsum(amounts)), 2)[1:-1]
        return np.interp(ends, edges, running) - np.interp(starts, edges, running)

    return between(known.values), between(known.ends - known.starts)


def mean_rate(reports: Reports, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The count per unit of time over what was reported of each interval, or 0 if nothing was."""
    count, covered = totals(reports, starts, ends)
    return count / np.where(covered > 0, covered, np.inf)


def is_growth(reports: Reports, first: int, after: int) -> bool:
    """Whether steady growth before some blanks explains the count after them."""
    if not np.isnan(reports.values[first:after]).all():
        return False
    begin, resumes, end = reports.starts[first], reports.starts[after], reports.ends[after]
    edges = begin - (end - begin) * np.arange(3, -1, -1)
    rates = mean_rate(reports, edges[:-1], edges[1:])
    rates = rates[np.argmax(rates > 0) :]
    if len(rates) < 2 or not np.all(np.diff(rates) > 0):
        return False
    growth = np.min(rates[1:] / rates[:-1])
    own_share = (growth - growth ** ((resumes - begin) / (end - begin))) / (growth - 1)
    # In the log, it is nearer its own share of the gap's count than the whole.
    return bool(reports.values[after] < rates[-1] * growth * (end - begin) * np.sqrt(own_share))


def increments(running: Reports, findings: list[Finding]) -> Reports:
    """The rise of a running total between the rows that have one. A total that drops to zero is missing."""
    dropped = (running.values <= 0) & (np.fmax.accumulate(running.values) > 0)
    findings += flag(running, dropped, "A running total that drops to zero was taken as missing")
    known = running.select(~dropped & ~np.isnan(running.values))
    return Reports(known.ends[:-1], known.ends[1:], np.diff(known.values))


def repair(counts: Reports, findings: list[Finding]) -> Reports:
    """Apply every rule for counts. Corrections go first, so that none is mistaken for a gap."""
    starts, ends, values = merge_gaps(
        drop_closing_zeros(merge_corrections(counts, findings), findings), findings
    )
    return Reports(starts, ends, np.where(values == _LEFT_OUT, np.nan, values))


def drop_closing_zeros(reports: Reports, findings: list[Finding]) -> Reports:
    """Leave out the zeros that end a series which was still high: its reporting has stopped."""
    positive = np.flatnonzero(reports.values > 0)
    if not len(positive):
        return reports
    stop = positive[-1] + 1
    recent = reports.values[max(stop - _NEIGHBOURS, 0) : stop]
    still_high = reports.values[stop - 1] >= max(_TOO_MANY_FOR_ZERO, recent[recent >= 0].mean() / 2)
    if not still_high or np.count_nonzero(reports.values[stop:] == 0) < _LONG_SILENCE:
        return reports
    rule = "The reports drop abruptly to zero for good, as when reporting stops, and were left out"
    findings.append(Finding(rule, reports.starts[stop], reports.ends[-1]))
    return reports.select(slice(stop))


def merge_corrections(reports: Reports, findings: list[Finding]) -> Reports:
    """Merge each negative count with the fewest neighbours, on one side, that outweigh it."""
    if not np.any(reports.values < 0):
        return reports
    rows = list(zip(*(part.tolist() for part in reports), strict=True))
    done: list[tuple[float, float, float]] = []
    index = 0
    while index < len(rows):
        start, end, value = rows[index]
        index += 1
        if value < 0:
            before = _needed(value, done[: -_LONGEST_CORRECTION - 1 : -1])
            after = _needed(value, rows[index : index + _LONGEST_CORRECTION])
            if before is None and after is None:
                rule = "A falling total or negative count too large for its neighbours to absorb was left out"
                findings.append(Finding(rule, start, end, value))
                done.append((start, end, _LEFT_OUT))
                continue
            if before is not None and (after is None or before <= after):
                group = [*done[-before:], (start, end, value)]
                del done[-before:]
            else:
                assert after is not None
                group = rows[index - 1 : index + after]
                index += after
            start, end = group[0][0], group[-1][1]
            rule = "A falling total or negative count was merged with its neighbours into one interval"
            findings.append(Finding(rule, start, end, value))
            value = max(sum(row[2] for row in group), 0.0)
        done.append((start, end, value))
    return Reports(*np.array(done).T)


def _needed(deficit: float, neighbours: list[tuple[float, float, float]]) -> int | None:
    for count, (_, _, value) in enumerate(neighbours, start=1):
        deficit += value
        if deficit >= 0:
            return count
    return None


def merge_gaps(reports: Reports, findings: list[Finding]) -> Reports:
    """Merge a silence that cannot be chance with the dump that follows it."""
    starts, ends, values = reports
    joins_previous = np.zeros(len(values), dtype=bool)
    filled = values.copy()
    for first, dump in runs(~(values > 0)):
        if first == 0 or dump == len(values) or _LEFT_OUT in values[first:dump]:
            continue
        sides = [reports.rate(first - _NEIGHBOURS, first), reports.rate(dump + 1, dump + 1 + _NEIGHBOURS)]
        too_many = _TOO_MANY_FOR_ZERO / (2 if dump - first >= _LONG_SILENCE else 1)
        if np.nanmin(sides) * (starts[dump] - starts[first]) < too_many:
            continue
        length = ends[dump] - starts[dump]
        least = _DUMP_RATIO * np.nanmean(sides) * length
        if np.isnan(values[first:dump]).any():
            # Blanks may hide counts that never came: the value must be nearer the gap's than its own.
            least = max(_DUMP_RATIO_AFTER_BLANKS, np.sqrt(dump - first + 1)) * np.nanmax(sides) * length
        if values[dump] >= max(least, too_many) and not is_growth(reports, first, dump):
            joins_previous[first + 1 : dump + 1] = True
            filled[first:dump] = 0
            rule = "A gap in reporting and the dump after it were merged into one interval"
            findings.append(Finding(rule, starts[first], ends[dump], values[dump]))
        elif np.any(values[first:dump] == 0):
            rule = "Zeros among large counts, with no dump after them, were kept as reported"
            findings.append(Finding(rule, starts[first], starts[dump]))
    return Reports(starts, ends, filled).merge(joins_previous)
