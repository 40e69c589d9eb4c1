"""The cost-effectiveness plane."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.control.cost_effectiveness import Ranking
from covjax.report import style
from covjax.report.blocks import Context
from covjax.report.numbers import rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# In points: about the size of the axes, of a letter and half a line, and a label's distance from its point.
_AXES, _LETTER, _HALF_LINE, _GAP = np.array([450.0, 180.0]), 5.4, 6.0, 7.0
_SIDES = ((-1, 1), (0, 1), (1, -1), (1, 0), (-1, 0), (0, -1), (1, 1), (-1, -1))  # the best first


def plane(
    ranking: Ranking, context: Context, *, effect: str = "", unverified: Sequence[str] = ()
) -> "Figure":
    """Cost against effect, with the efficient strategies joined."""
    fig, (axes,) = style.figure()
    points = np.array([(row.effect, row.cost) for row in ranking])
    efficient = np.array([row.status == "efficient" for row in ranking])
    axes.plot(*points[efficient].T, "o-", color=style.BLUE, label="Efficient")
    if not efficient.all():
        hollow: dict[str, Any] = {"color": style.VERMILION, "markerfacecolor": "none", "markersize": 9}
        axes.plot(*points[~efficient].T, "o", label="Dominated", **hollow)
    axes.margins(x=0.2, y=0.14)
    labels = [
        row.strategy
        + " (not verified)" * (row.strategy in unverified)
        + (f", ICER {rounded(row.icer, context.digits)}" if row.icer else "")
        for row in ranking
    ]
    _annotate(axes, points, labels, points[efficient])
    axes.set(xlabel=effect_label(effect, context), ylabel=context.costed("Cost"))
    style.legend(axes)
    return fig


def effect_label(effect: str, context: Context) -> str:
    return f"Effect ({context.label(effect)} averted)" if effect else "Effect"


def _annotate(axes: "Axes", points: np.ndarray, labels: Sequence[str], line: np.ndarray) -> None:
    """Put each label on the side of its point where it covers least of the points, the line and the rest."""
    low, high = np.array([axes.get_xlim(), axes.get_ylim()]).T
    places, corners = ((xy - low) / (high - low) * _AXES for xy in (points, line))
    boxes = [(place, np.full(2, 5.0)) for place in places]
    boxes += [(at, np.ones(2)) for ends in itertools.pairwise(corners) for at in np.linspace(*ends, 40)]
    centres, halves = map(np.array, zip(*boxes, strict=True))
    for point, place, label in zip(points, places, labels, strict=True):
        half = np.array([_LETTER * len(label) / 2, _HALF_LINE])
        options = place + np.array(_SIDES) * (half + _GAP)
        shared = np.clip(half + halves - np.abs(options[:, None] - centres), 0, None).prod(axis=2).sum(axis=1)
        outside = np.clip(np.abs(options - _AXES / 2) + half - _AXES / 2, 0, None).sum(axis=1)
        # A label that is nearer to another point would be read as that one's.
        gaps = np.linalg.norm(np.clip(np.abs(options[:, None] - places) - half, 0, None), axis=2)
        own = np.linalg.norm(np.clip(np.abs(options - place) - half, 0, None), axis=1)
        best = int(np.argmin(shared + 12 * outside + 15 * np.clip(own + 3 - gaps.T, 0, None).sum(axis=0)))
        x, y = _SIDES[best]
        side = {"ha": ("right", "center", "left")[x + 1], "va": ("top", "center", "bottom")[y + 1]}
        offset = np.array([x, y]) * _GAP * (0.7 if x and y else 1)
        axes.annotate(label, tuple(point), tuple(offset), textcoords="offset points", fontsize=9, **side)  # type: ignore[arg-type]
        centres, halves = np.vstack([centres, options[best]]), np.vstack([halves, half])
