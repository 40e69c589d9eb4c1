"""Figures by group: small multiples for a few, and heat maps for many."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.report import style
from covjax.report.blocks import Context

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
        axes.set_xlabel(context.time_label)
        return fig
    fig, panels = style.figure(len(groups), height=1.7 if groups[3:] else None, sharex=True, sharey=True)
    for axes, group, row in zip(panels, groups, values, strict=True):
        axes.plot(time, row, **style.line(0))
        axes.set(title=group, xmargin=0)
        axes.locator_params(nbins=4)
    fig.supxlabel(context.time_label, fontsize=9.5, color=style.INK)
    fig.supylabel(unit, fontsize=9.5, color=style.INK)
    return fig


def matrix(
    values: np.ndarray, rows: Sequence[str], columns: Sequence[str], titles: tuple[str, str], unit: str
) -> "Figure":
    """As the table is written, with its first row on top. `titles` are those of the rows and the columns."""
    fig, axes = heat_map(np.arange(len(columns)), rows, values, unit, margin=1.5)
    shown = _thinned(columns)
    crowded = sum(len(columns[k]) + 2 for k in shown) > 70
    look: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axes.set_xticks(shown, [columns[k] for k in shown], **look)
    axes.set(ylabel=titles[0], xlabel=titles[1])
    for (row, column), value in np.ndenumerate(values) if max(values.shape) <= _MAX_WRITTEN else ():
        colour = style.INK if value > 0.55 * np.nanmax(values) else "white"
        axes.text(column, row, f"{value:.3g}", ha="center", va="center", color=colour, fontsize=8.5)
    return fig


def heat_map(
    x: np.ndarray, groups: Sequence[str], values: np.ndarray, unit: str, *, margin: float = 1.0, **look: Any
) -> tuple["Figure", "Axes"]:
    """A row for each group, the first on top. Of many groups, only some are named."""
    fig, (axes,) = style.figure(height=max(2.6, margin + 0.17 * min(len(groups), _MAX_LABELS)))
    look = {"cmap": style.COLOUR_MAP, "vmin": min(0.0, np.nanmin(values)), **look}
    # As an image, since a page would otherwise hold a shape for each cell.
    mesh = axes.pcolormesh(x, np.arange(len(groups)), values, shading="nearest", rasterized=True, **look)
    shown = _thinned(groups)
    axes.set_yticks(shown, [groups[k] for k in shown])
    axes.invert_yaxis()
    axes.grid(False)
    bar = fig.colorbar(mesh, ax=axes, aspect=30, pad=0.02)
    bar.set_label(unit, fontsize=9.5, color=style.INK)
    bar.ax.tick_params(color=style.GREY, labelcolor=style.INK, labelsize=8.5)
    bar.ax.spines[:].set_visible(False)
    return fig, axes


def _thinned(labels: Sequence[str]) -> list[int]:
    return list(range(0, len(labels), -(-len(labels) // _MAX_LABELS)))
