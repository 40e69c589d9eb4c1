"""Figures by group: small multiples for a few, and heat maps for many."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.report import style
from covjax.report.blocks import Context
from covjax.report.numbers import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_PANELS = 12
_MAX_LABELS = 40
_MAX_WRITTEN = 8  # a matrix up to this size has its numbers written in


def over_time(
    time: np.ndarray, values: np.ndarray, groups: Sequence[str], unit: str, context: Context
) -> "Figure":
    """`values` has a row for each group. All share one scale."""
    if len(groups) > MAX_PANELS:
        fig, axes = heat_map(time, groups, values, unit)
        style.time_axis([axes], context)
        return fig
    fig, panels = style.figure(len(groups), height=1.9 if groups[3:] else None, sharex=True, sharey=True)
    for axes, group, row in zip(panels, groups, values, strict=True):
        axes.plot(time, row, **style.line(0))
        axes.set(title=group, xmargin=0)
        axes.locator_params(nbins=4)
    style.time_axis(panels, context)
    fig.supylabel(unit, fontsize=9.5, color=style.INK)
    return fig


def matrix(
    values: np.ndarray,
    rows: Sequence[str],
    columns: Sequence[str],
    titles: tuple[str, str],
    unit: str,
    **look: Any,
) -> "Figure":
    """As the table is written, with its first row on top. `titles` are those of the rows and the columns."""
    fig, axes = heat_map(np.arange(len(columns)), rows, values, unit, margin=1.5, **look)
    style.name_ticks(axes, "x", columns, _MAX_LABELS)
    axes.set(ylabel=titles[0], xlabel=titles[1])
    darkest = np.nanmax(np.abs(values))
    for (row, column), value in np.ndenumerate(values) if max(values.shape) <= _MAX_WRITTEN else ():
        colour = "white" if abs(value) > 0.6 * darkest else style.INK
        axes.text(column, row, number(value, 3), ha="center", va="center", color=colour, fontsize=8.5)
    return fig


def heat_map(
    x: np.ndarray, groups: Sequence[str], values: np.ndarray, unit: str, *, margin: float = 1.0, **look: Any
) -> tuple["Figure", "Axes"]:
    """A row for each group, the first on top. `x` has the middle of each column, or the edges of all."""
    fig, (axes,) = style.figure(height=max(2.6, margin + 0.17 * min(len(groups), _MAX_LABELS)))
    look = {"cmap": style.AMOUNTS, "vmin": min(0.0, np.nanmin(values)), **look}
    y = np.arange(len(groups) + 1) - 0.5 if len(x) > values.shape[1] else np.arange(len(groups))
    # As an image, since a page would otherwise hold a shape for each cell.
    mesh = axes.pcolormesh(x, y, values, shading="auto", rasterized=True, **look)
    style.name_ticks(axes, "y", groups, _MAX_LABELS)
    axes.invert_yaxis()
    axes.grid(False)
    axes.set_facecolor(style.FAINT)  # where a value is missing
    for edge in np.arange(0.5, len(groups) - 1) if len(groups) <= _MAX_LABELS else ():
        axes.axhline(edge, color="white", linewidth=1)
    style.colour_bar(axes, mesh, textwrap.fill(unit, 30, max_lines=2))
    return fig, axes
