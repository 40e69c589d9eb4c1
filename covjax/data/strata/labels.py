"""Matching a table's labels to a study's groups: by spelling, or by the ages that they span."""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from covjax.core.errors import InputError
from covjax.data.wording import fold_value, listed, quoted, without_accents

Span = tuple[float, float]  # from the first age up to, but not including, the second

_WORDS = re.compile(r"^(ages?d?|y)\s*(?=[\d<>≤≥\[(])|(?<=[\d+])\s*(years?|yrs?|y)\b( old)?")
_RANGE = re.compile(r"(\d{1,3})\s*(?:-+|to|\s)\s*(\d{1,3})")
_INTERVAL = re.compile(r"([\[(])\s*(\d{1,3})\s*[,;]\s*(\d{1,3}|inf)\s*([\])])")
_OPEN = re.compile(r"(\d{1,3})\s*(?:\+|plus|(?:and|or) (?:over|older|above|more))|(?:>=|≥)\s*(\d{1,3})")
_OVER = re.compile(r"(?:>|over|above|older than)\s*(\d{1,3})")
_UNDER = re.compile(r"(?:<|under|(<=|≤))\s*(\d{1,3})")
_WHOLE = re.compile(r"\d{1,3}")
_POSITION = re.compile(r"(?:x|v|var|col|column|\.\.\.)?\s*(\d{1,6})(?:\.0*)?")
OLDEST = 130  # a greater number is a code, such as 999 for unknown
_SPARSE = 90  # from here on, a table by single years may well skip some
_SINGLE_YEARS = 60  # so many consecutive numbers are ages; fewer only count the rows


class Match(NamedTuple):
    """`members[g, k]` says that the label `k` makes up the group `g`, or else that it contains it."""

    members: np.ndarray
    notes: tuple[str, ...] = ()
    wider: tuple[str, ...] = ()  # the groups that are only a part of their label

    @property
    def merges(self) -> bool:
        return bool(np.any(self.members.sum(axis=1) > 1))

    @property
    def splits(self) -> bool:
        return bool(self.wider or np.any(self.members.sum(axis=0) > 1))


def fold_label(label: str) -> str:
    return re.sub(r"^(\d+)\.0+(e0)?$", r"\1", without_accents(fold_value(label)))


def are_positions(labels: Sequence[str]) -> bool:
    """Whether these only count, as R's X1, X2 and pandas' 0, 1 do."""
    found = [_POSITION.fullmatch(fold_label(label)) for label in labels]
    numbers = [int(match[1]) for match in found if match]
    if not numbers or len(numbers) < len(labels) or numbers[0] > 1:
        return False
    are_ages = numbers[0] == 0 and len(numbers) >= _SINGLE_YEARS and fold_label(labels[0]) == "0"
    return numbers == list(range(numbers[0], numbers[0] + len(numbers))) and not are_ages


def age_spans(labels: Sequence[str]) -> list[Span | None]:
    """The ages of each label, read together: 0-5 beside 5-10 ends before 5, and 0, 5, 10 are lower limits."""
    texts = [_WORDS.sub("", fold_label(label)).strip() for label in labels]
    ranges = [(int(m[1]), int(m[2])) for text in texts if (m := _RANGE.fullmatch(text))]
    ends_are_shared = any(low < high == other for low, high in ranges for other, _ in ranges)
    opens = {int(m[1] or m[2]) for text in texts if (m := _OPEN.fullmatch(text))}
    whole = _plain_ages(texts)
    spans = [_span(text, lambda end: ends_are_shared or end in opens) for text in texts]
    ends = {span[1] for span in spans if span}
    for place, text in enumerate(texts):
        if over := _OVER.fullmatch(text):  # beside 75-84, both "over 84" and "over 85" begin at 85
            spans[place] = int(over[1]) + (int(over[1]) not in ends), math.inf
    starts = sorted({*whole, *(span[0] for span in spans if span)})
    if not whole or starts[0] > 0 or are_positions(labels):
        return spans
    following = dict(zip(starts, [*starts[1:], math.inf], strict=True))
    return [
        (int(text), following[int(text)]) if _plain_ages([text]) else span
        for text, span in zip(texts, spans, strict=True)
    ]


def _plain_ages(texts: Sequence[str]) -> list[int]:
    return sorted({int(text) for text in texts if _WHOLE.fullmatch(text) and int(text) <= OLDEST})


def _span(text: str, is_shared: Callable[[int], bool]) -> Span | None:
    if found := _RANGE.fullmatch(text):
        low, high = float(found[1]), float(found[2]) + (not is_shared(int(found[2])))
    elif found := _INTERVAL.fullmatch(text):
        low, high = float(found[2]), float(found[3]) + (found[1] + found[4] == "[]")
    elif found := _OPEN.fullmatch(text):
        low, high = float(found[1] or found[2]), math.inf
    elif found := _UNDER.fullmatch(text):
        low, high = 0.0, float(found[2]) + bool(found[1])
    else:
        return None
    return (low, high) if low < high else None


def recognised(labels: Sequence[str], groups: Sequence[str]) -> float:
    """The share of the labels that name one of the groups, or are ages as the groups are."""
    known = set(map(fold_label, groups))
    spans = age_spans(labels) if all(age_spans(groups)) else [None] * len(labels)
    found = [bool(span) or fold_label(label) in known for label, span in zip(labels, spans, strict=True)]
    return float(np.mean(found)) if found else 0.0


def match(labels: Sequence[str], groups: Sequence[str], *, partial: bool = False) -> Match:
    """Which labels belong to each group. Unless `partial`, a group with none is refused."""
    places: dict[str, list[int]] = {}
    for place, label in enumerate(labels):
        places.setdefault(fold_label(label), []).append(place)
    members, notes = np.zeros((len(groups), len(labels)), dtype=bool), list[str]()
    wanted, spans = age_spans(groups), age_spans(labels)
    # A lower limit such as 20 has the same spelling whatever its width.
    is_spelt_alike = places.keys() == set(map(fold_label, groups))
    by_age = all(wanted) and any(spans) and not is_spelt_alike
    wider = []
    if by_age and not partial:
        _refuse_skipped(labels, max(span[1] for span in wanted if span))
    if by_age:
        spans = _with_same_top(spans, labels, max(span for span in wanted if span), notes)
    for row, (group, span) in enumerate(zip(groups, wanted, strict=True)):
        found = places.get(fold_label(group), [])
        if by_age and span and not any(spans[place] == span for place in found):
            found = _covering(group, span, spans, labels)
            wider += [group] * (len(found) == 1 and spans[found[0]] != span)
        elif len(found) > 1:
            raise InputError(f"{quoted(group)} is there {len(found)} times. Keep one.")
        elif by_age and span and spans.count(span) > 1:
            twins = [quoted(label) for label, other in zip(labels, spans, strict=True) if other == span]
            raise InputError(f"{listed(twins)} are the same ages. Spell them alike.")
        if not found and not partial:
            raise _missing(group, labels)
        members[row, found] = True
    if unused := [quoted(labels[k]) for k in np.flatnonzero(~members.any(axis=0)).tolist()]:
        notes.append(f"Left out, as not among the groups: {listed(unused)}.")
    return Match(members, tuple(notes), tuple(wider))


def _refuse_skipped(labels: Sequence[str], end: float) -> None:
    """Among many evenly spaced lower limits, one wide step is a lost row and not a wider group."""
    ages = _plain_ages([fold_label(label) for label in labels])
    steps = np.diff(ages)
    for k in range(1, len(steps) - 1) if len(ages) > 10 else ():
        if steps[k] > steps[k - 1] == steps[k + 1] == np.median(steps) and ages[k] < min(end, _SPARSE):
            raise InputError(
                f"no row gives the age {ages[k] + steps[k - 1]}. Add it, or write ages as ranges."
            )


def overlapping(groups: Sequence[str]) -> tuple[str, str] | None:
    """Two groups that share an age, if all are ages."""
    spans = age_spans(groups)
    ordered = sorted((span, group) for span, group in zip(spans, groups, strict=True) if span)
    pairs = itertools.pairwise(ordered if all(spans) else [])
    return next(((first, second) for (a, first), (b, second) in pairs if b[0] < a[1]), None)


def _with_same_top(
    spans: list[Span | None], labels: Sequence[str], oldest: Span, notes: list[str]
) -> list[Span | None]:
    """One table calls its last group 75+, and another 75-79."""
    last = max(span for span in spans if span)
    if not oldest[0] <= last[0] < oldest[1] or math.isinf(last[1]) == math.isinf(oldest[1]):
        return spans
    for label in (label for label, span in zip(labels, spans, strict=True) if not span):
        numbers = [int(digits) for digits in re.findall(r"\d{1,9}", label)]
        if numbers and last[1] - 1 <= max(numbers) <= OLDEST:
            raise InputError(
                f"{quoted(label)} looks like the oldest ages, but is in no known form. Write it as in "
                f"{last[1]:g}+, or remove it."
            )
    notes.append(f"{quoted(labels[spans.index(last)])} was taken to end where the oldest group does.")
    return [(last[0], oldest[1]) if span == last else span for span in spans]


def _covering(group: str, span: Span, spans: Sequence[Span | None], labels: Sequence[str]) -> list[int]:
    """The labels that tile these ages, or the one that contains them."""
    touching = sorted(
        (one, k) for k, one in enumerate(spans) if one and one[0] < span[1] and span[0] < one[1]
    )
    if not touching:
        return []
    starts, ends = ([one[side] for one, _ in touching] for side in (0, 1))
    contains = len(touching) == 1 and starts[0] <= span[0] and span[1] <= ends[0]
    if contains or [*starts, span[1]] == [span[0], *ends]:
        return [k for _, k in touching]
    raise InputError(
        f"the ages {listed([quoted(labels[k]) for _, k in touching], most=8)} do not make up the group "
        f"{quoted(group)}: they overlap, leave a gap or cross its edge. Correct the table, or choose groups "
        f"whose edges it has.{_about_dates(labels)}"
    )


def _missing(group: str, labels: Sequence[str]) -> InputError:
    return InputError(
        f"the group {quoted(group)} is missing: there are {listed([quoted(x) for x in labels], most=8)}. "
        f"Add it, or spell it as in [strata].{_about_dates(labels)}"
    )


def _about_dates(labels: Sequence[str]) -> str:
    dated = (x for x in labels if re.search(r"(?i)\b(may|sep|oct)\b|^\d+[-/.]\d+[-/.]\d+$", x))
    label = next(dated, None)
    return f" A spreadsheet may have turned an age into the date {quoted(label)}." if label else ""
