"""Where the boxes, arrows and labels of a flow diagram go. Lengths are in inches."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from covjax.analysis.stability.region import connected
from covjax.model.structure import Structure

_BENDS = (0.0, *(side * bend for bend in (0.3, 0.7, 1.1, 1.5, 1.9, 2.4, 3.0) for side in (1, -1)))
_STUB = 0.36
_ALONG = np.linspace(0, 1, 90)[:, None]
_DOWN, _UP, _LEFT, _RIGHT = (0, -1), (0, 1), (-1, 0), (1, 0)
_CORNERS = ((0.75, -0.66), (-0.75, -0.66), (0.75, 0.66), (-0.75, 0.66))


def grid(structure: Structure, influences: Sequence[tuple[str, str]]) -> dict[str, tuple[float, int]]:
    """Each compartment's column and row. The longest chain, in the order given, runs along the first row."""
    order = {name: slot for slot, name in enumerate(structure.compartments)}
    moves = {(a.source, a.target) for a in structure.arrows if a.source and a.target}
    before = {name: [a for a, b in sorted(moves) if b == name and order[a] < order[b]] for name in order}
    places: dict[str, tuple[float, int]] = {}
    for group in connected(structure):
        top = max((row + 1 for _, row in places.values()), default=0)
        waiting = sorted(group, key=order.__getitem__)
        while waiting:
            chain = _longest_chain(waiting, before, structure.infected)
            feeders = [places[name][0] for name in before[chain[0]] if name in places]
            acted_on = [places[a][0] for a, b in influences if b in chain and a in places]
            column = max(feeders) + (len(chain) > 1) if feeders else 0.0
            if len(group) == 1 and acted_on:
                column = round(2 * float(np.mean(acted_on))) / 2
            columns = [column + step for step in range(len(chain))]
            taken = set(places.values())
            row = next(r for r in itertools.count(top) if not any((c, r) in taken for c in columns))
            places.update({name: (c, row) for name, c in zip(chain, columns, strict=True)})
            waiting = [name for name in waiting if name not in chain]
    return places


def _longest_chain(names: list[str], before: Mapping[str, list[str]], infected: Sequence[str]) -> list[str]:
    def merit(chain: list[str]) -> tuple[int, int]:
        # The course of infection comes first, with one compartment before it.
        leading = len(list(itertools.takewhile(lambda name: name not in infected, chain)))
        return sum(name in infected for name in chain), len(chain) - 2 * max(0, leading - 1) * (
            leading < len(chain)
        )

    chains: dict[str, list[str]] = {}
    for name in names:
        chains[name] = max(
            ([*chains[a], name] for a in before[name] if a in chains), key=merit, default=[name]
        )
    return max(chains.values(), key=merit)


class DiagramSheet:
    """Remembers what has been drawn, and puts each new thing where it is least in the way."""

    def __init__(self, centres: Mapping[str, np.ndarray], half_box: np.ndarray) -> None:
        self.centres, self.half_box = centres, half_box
        self.ink = np.zeros((0, 2))
        self.boxes = [(centre, half_box) for centre in centres.values()]

    def link(self, source: str, target: str, two_way: bool) -> np.ndarray:
        """A curve between two boxes."""
        start, end = self.centres[source], self.centres[target]
        across = _normal(end - start)

        def curve(bend: float) -> np.ndarray:
            handles = (start + share * (end - start) + 0.67 * bend * across for share in (0.15, 0.85))
            corners = (start, *handles, end)
            weights = (
                (1 - _ALONG) ** 3,
                3 * _ALONG * (1 - _ALONG) ** 2,
                3 * _ALONG**2 * (1 - _ALONG),
                _ALONG**3,
            )
            points = np.hstack(weights) @ np.array(corners)
            return points[~self._inside(points, start, 0.02) & ~self._inside(points, end, 0.02)]

        bends = [bend for bend in _BENDS if bend or not two_way]
        return self._drawn(min(map(curve, bends), key=lambda points: self._clutter(points) + _length(points)))

    def stub(self, name: str, entering: bool, label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A short arrow to or from outside, and the centre of its label, whose half size is `label`."""
        sides = (_LEFT, _UP, _DOWN, _RIGHT) if entering else (_DOWN, _UP, _RIGHT, _LEFT)
        options = []
        for rank, direction in enumerate(np.array([*sides, *_CORNERS], dtype=float)):
            with np.errstate(divide="ignore"):
                edge, beyond = (
                    np.min(half / np.abs(direction)) for half in (self.half_box + 0.02, label + 0.02)
                )
            points = self.centres[name] + direction * (edge + _STUB * _ALONG[::6])
            centre = points[-1] + direction * beyond
            options.append(
                (
                    self._clutter(points) + self._overlap(centre, label + 0.06) + 0.1 * rank,
                    rank,
                    points,
                    centre,
                )
            )
        _, _, points, centre = min(options, key=lambda option: option[:2])
        self.boxes.append((centre, label))
        return self._drawn(points[::-1] if entering else points), centre

    def label(self, points: np.ndarray, half: np.ndarray) -> np.ndarray:
        """The centre of a label beside a curve."""
        options = []
        for share, side in itertools.product((0.5, 0.38, 0.62, 0.25, 0.75), (1, -1)):
            index = int(share * (len(points) - 1))
            across = side * _normal(points[min(index + 1, len(points) - 1)] - points[max(index - 1, 0)])
            centre = points[index] + across * (np.abs(across) @ half + 0.04)
            # Beside another curve too, it would be unclear which one is meant.
            others, own = (
                np.all(np.abs(ink - centre) < half + 0.15, axis=1).sum() for ink in (self.ink, points)
            )
            cost = self._overlap(centre, half) + (others > own) + abs(share - 0.5) - 0.01 * across[1]
            options.append((cost, centre))
        centre = min(options, key=lambda option: option[0])[1]
        self.boxes.append((centre, half))
        return centre

    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        corners = np.vstack(
            [self.ink, *(centre + side * half for centre, half in self.boxes for side in (1, -1))]
        )
        return corners.min(axis=0) - 0.1, corners.max(axis=0) + 0.1

    def _inside(self, points: np.ndarray, centre: np.ndarray, margin: float) -> np.ndarray:
        return np.all(np.abs(points - centre) < self.half_box + margin, axis=1)

    def _clutter(self, points: np.ndarray) -> float:
        centres, halves = (np.array(part) for part in zip(*self.boxes, strict=True))
        covered = np.all(np.abs(points[:, None] - centres) < halves + 0.015, axis=2).any(axis=1)
        grazed = np.all(np.abs(points[:, None] - centres) < halves + 0.12, axis=2).any(axis=1)
        near = (np.abs(points[:, None] - self.ink[::2]).max(axis=2) < 0.07).any(axis=1)
        return float(
            (100 * covered.sum() + 2 * grazed.sum() + 20 * near.sum()) * _length(points) / len(points)
        )

    def _overlap(self, centre: np.ndarray, half: np.ndarray) -> float:
        boxes = sum(bool(np.all(np.abs(centre - other) < half + size)) for other, size in self.boxes)
        return 10.0 * boxes + 5.0 * bool(np.all(np.abs(self.ink - centre) < half + 0.02, axis=1).any())

    def _drawn(self, points: np.ndarray) -> np.ndarray:
        self.ink = np.vstack([self.ink, points])
        return points


def _normal(direction: np.ndarray) -> np.ndarray:
    return np.array([-direction[1], direction[0]]) / np.linalg.norm(direction)


def _length(points: np.ndarray) -> float:
    return float(np.linalg.norm(np.diff(points, axis=0), axis=1).sum())
