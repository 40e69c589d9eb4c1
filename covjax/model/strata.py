"""Arrays over named strata, which line up by those names.

A matrix has its stratum twice. The second, its columns, is written with a prime: `("age", "age'")`.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from covjax.core.errors import InputError, suggest, unknown
from covjax.core.wording import listed

By = tuple[str, ...]
COLUMNS = "'"


@dataclass(frozen=True)
class Strata:
    """The groups of each stratum, and the strata of each name that has any."""

    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    by: Mapping[str, By] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.groups)

    def __hash__(self) -> int:
        return hash((*self.groups.items(), *self.by.items()))

    def of(self, name: str) -> By:
        return self.by.get(name, ())

    def labels(self, stratum: str) -> tuple[str, ...]:
        return self.groups[stratum.removesuffix(COLUMNS)]

    def shape(self, by: By) -> tuple[int, ...]:
        return tuple(len(self.labels(stratum)) for stratum in by)

    def entries(self, name: str) -> list[str]:
        """`S[Afar,0-19]` and the like, in the order of the flattened array; or just the name."""
        if name not in self.by:
            return [name]
        cells = itertools.product(*map(self.labels, self.by[name]))
        return [f"{name}[{','.join(cell)}]" for cell in cells]

    def ordered(self, by: Iterable[str]) -> By:
        """In the order in which the strata were declared, with columns last."""
        order = [*self.groups, *(stratum + COLUMNS for stratum in self.groups)]
        return tuple(sorted(set(by), key=order.index))

    def declared(self, names: Sequence[str]) -> By:
        """The strata of a name, from a list in which a matrix repeats one."""
        for name in names:
            if name not in self.groups:
                raise unknown("stratum", name, self.groups)
            if names.count(name) > 2:
                raise InputError(f"the stratum {name} is listed more than twice. A matrix has it twice.")
        return tuple(name + COLUMNS * (name in names[:k]) for k, name in enumerate(names))

    def locate(self, by: By, labels: Sequence[str]) -> dict[str, int]:
        """The stratum and place of each label. One label for each stratum is read in their order."""
        if not by:
            raise InputError(
                f"[{', '.join(labels)[:80]}] picks a group of a value with no strata. To multiply, write *."
            )
        if len(labels) == len(by) and all(x in self.labels(s) for x, s in zip(labels, by, strict=True)):
            return {stratum: self.labels(stratum).index(x) for x, stratum in zip(labels, by, strict=True)}
        found: dict[str, int] = {}
        for label in labels:
            options = [stratum for stratum in by if stratum not in found and label in self.labels(stratum)]
            if not options:
                left = (x for stratum in by if stratum not in found for x in self.labels(stratum))
                raise InputError(f"there is no group {label[:80]!r} to pick. {suggest(label, left)}")
            if len({stratum.removesuffix(COLUMNS) for stratum in options}) > 1:
                raise InputError(
                    f"{label!r} is a group of {describe(options)}. Give a label for each stratum."
                )
            found[options[0]] = self.labels(options[0]).index(label)
        return found

    def split(self, entry: str) -> tuple[str, tuple[str, ...]]:
        """`S[Afar,0-19]` as the name and the labels. A label may itself hold commas, as `[0,5)` does."""
        name, bracket, inside = entry.strip().partition("[")
        if not bracket or not inside.endswith("]") or name not in self.by:
            return entry, ()
        known = {label for stratum in self.by[name] for label in self.labels(stratum)}
        pieces, labels = inside[:-1].split(",") if inside[:-1] else [], []
        while pieces:
            joins = (",".join(pieces[:k]).strip().strip("\"'") for k in range(1, len(pieces) + 1))
            count, label = next(
                ((k, x) for k, x in enumerate(joins, 1) if x in known), (1, pieces[0].strip())
            )
            labels.append(label)
            del pieces[:count]
        return name, tuple(labels)

    def mask(self, name: str, labels: Sequence[str]) -> np.ndarray:
        """True in these groups of the array of `name`, or with no labels in all."""
        places = self.locate(self.of(name), labels) if labels else {}
        mask = np.zeros(self.shape(self.of(name)), dtype=bool)
        mask[tuple(places.get(stratum, slice(None)) for stratum in self.of(name))] = True
        return mask

    def covered(self, name: str, entries: Iterable[str]) -> bool:
        """Whether these entries take in every group of `name`, which may itself pick groups."""
        name, picked = self.split(name)
        masks = [self.mask(name, labels) for whole, labels in map(self.split, entries) if whole == name]
        return bool(masks and np.any(masks, axis=0)[self.mask(name, picked)].all())

    def overlap(self, entry: str, other: str) -> bool:
        """Whether two names, such as `I` and `I[60+]`, share a group."""
        (name, labels), (second, more) = self.split(entry), self.split(other)
        return name == second and (
            not self.of(name) or (self.mask(name, labels) & self.mask(name, more)).any()
        )


NO_STRATA = Strata()


class Grouped(NamedTuple):
    """An array with an axis for each stratum in `by`."""

    array: Any
    by: By = ()

    def aligned(self, by: By) -> Any:
        """The array with its axes in the order of `by`, and one of length 1 for each that it lacks."""
        if not self.by or self.by == by:
            return self.array
        array = self.array.transpose([self.by.index(stratum) for stratum in by if stratum in self.by])
        return array[tuple(slice(None) if stratum in self.by else None for stratum in by)]

    def spread(self, by: By, strata: Strata, library: Any) -> Any:
        """The array of a name whose strata are `by`, the same across those that this lacks."""
        if extra := [stratum for stratum in self.by if stratum not in by]:
            raise InputError(
                f"the value differs by {describe(extra)}, which it should not here. "
                f"Add it up, as in sum(x, {extra[0].removesuffix(COLUMNS)}), or pick a group."
            )
        array = self.aligned(by)
        return array if len(self.by) == len(by) else library.broadcast_to(array, strata.shape(by))

    def without(self, dropped: Iterable[str], library: Any) -> "Grouped":
        """Summed over these strata."""
        axes = tuple(self.by.index(stratum) for stratum in dropped)
        kept = tuple(stratum for axis, stratum in enumerate(self.by) if axis not in axes)
        return Grouped(library.sum(self.array, axis=axes), kept) if axes else self


def describe(by: Iterable[str]) -> str:
    return listed(list(dict.fromkeys(stratum.removesuffix(COLUMNS) for stratum in by)))


def _sum(strata: Strata, library: Any, labels: By, x: Grouped) -> Grouped:
    for stratum in strata.declared(list(dict.fromkeys(labels))):
        if stratum not in x.by:
            raise InputError(f"sum(..., {stratum}): the value does not differ by {stratum}. Remove the sum.")
        if stratum + COLUMNS in x.by:
            raise InputError(f"sum(..., {stratum}): a matrix has {stratum} twice. For its rows, write C @ 1.")
    return x.without(dict.fromkeys(labels) or x.by, library)


def _pick(strata: Strata, library: Any, labels: By, x: Grouped) -> Grouped:
    places = strata.locate(x.by, labels)
    array = x.array[tuple(places.get(stratum, slice(None)) for stratum in x.by)]
    kept = [stratum for stratum in x.by if stratum not in places]
    # One row of a matrix is an ordinary array over its stratum.
    return Grouped(
        array, tuple(s if s.removesuffix(COLUMNS) in kept else s.removesuffix(COLUMNS) for s in kept)
    )


def _contract(strata: Strata, library: Any, labels: By, matrix: Grouped, x: Grouped) -> Grouped:
    columns = [stratum for stratum in matrix.by if stratum.endswith(COLUMNS)]
    if len(matrix.by) < 2 or any(stratum.endswith(COLUMNS) for stratum in x.by):
        raise InputError(
            '@ takes a matrix on its left, such as one with by = ["age", "age"], and a value by group on its '
            "right. To multiply group by group, write *."
        )
    summed = columns or [matrix.by[-1]]
    by = tuple(stratum + COLUMNS * (stratum + COLUMNS in columns) for stratum in x.by)
    if by and (missing := [stratum for stratum in summed if stratum not in by]):
        raise InputError(f"the right side of @ does not differ by {describe(missing)}, as the columns do.")
    if not by:
        rows = matrix.without(summed, library)
        return Grouped(rows.array * x.array, rows.by)
    everything = strata.ordered((*matrix.by, *by))
    kept = tuple(stratum for stratum in everything if stratum not in summed)
    left, right, result = ([everything.index(stratum) for stratum in part] for part in (matrix.by, by, kept))
    return Grouped(library.einsum(matrix.array, left, x.array, right, result), kept)


def _columns(strata: Strata, library: Any, labels: By, x: Grouped) -> Grouped:
    if labels or not x.by or any(stratum.endswith(COLUMNS) for stratum in x.by):
        raise InputError("columns takes one value that differs by group, as in columns(N).")
    return Grouped(x.array, tuple(stratum + COLUMNS for stratum in x.by))


# The rest say where a flow's people go. They are written by `stoichiometry`, and cannot be typed.


def _collect(strata: Strata, library: Any, labels: By, x: Grouped) -> Grouped:
    """Summed over the strata in `labels`. Columns that lose their rows become rows."""
    array, by = x.without(labels, library)
    return Grouped(array, tuple(s if s.removesuffix(COLUMNS) in by else s.removesuffix(COLUMNS) for s in by))


def _next(strata: Strata, library: Any, labels: By, x: Grouped) -> Grouped:
    """Each group's value, in the group after it."""
    widths = [(int(stratum in labels), 0) for stratum in x.by]
    kept = tuple(slice(-1 if stratum in labels else None) for stratum in x.by)
    return Grouped(library.pad(x.array[kept], widths), x.by)


def _masked(mask: Callable[..., Grouped], strata: Strata, library: Any, labels: By, x: Grouped) -> Grouped:
    where = mask(strata, *labels)
    by = tuple(dict.fromkeys((*x.by, *where.by)))
    return Grouped(library.where(where.aligned(by), x.aligned(by), 0.0), by)


def _only(strata: Strata, stratum: str, label: str) -> Grouped:
    return Grouped(np.array(strata.labels(stratum)) == label, (stratum,))


def _but_last(strata: Strata, stratum: str) -> Grouped:
    return Grouped(np.array(strata.labels(stratum)) != strata.labels(stratum)[-1], (stratum,))


def _off_diagonal(strata: Strata, stratum: str) -> Grouped:
    return Grouped(~np.eye(len(strata.labels(stratum)), dtype=bool), (stratum, stratum + COLUMNS))


OPERATIONS: dict[str, Callable[..., Grouped]] = {
    "sum": _sum,
    "pick": _pick,
    "@": _contract,
    "columns": _columns,
    "collect": _collect,
    "next": _next,
    "only": functools.partial(_masked, _only),
    "but_last": functools.partial(_masked, _but_last),
    "off_diagonal": functools.partial(_masked, _off_diagonal),
}
