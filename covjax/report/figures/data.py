"""The columns of a table over time."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from covjax.data.table import Data
from covjax.report import style
from covjax.report.blocks import Context

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_PANELS = 6
_MAX_MARKERS = 150


def drawn_columns(data: Data) -> list[str]:
    """The first few columns that vary, other than the parts of a date."""
    varying = [
        name
        for name, values in data.columns.items()
        if np.fmin.reduce(values) < np.fmax.reduce(values) and name.lower() not in ("day", "month", "year")
    ]
    return (varying or list(data.columns))[:_MAX_PANELS]


def series(data: Data, context: Context, *, columns: Sequence[str] | None = None) -> "Figure":
    """One panel for each column. A line breaks where a value is missing."""
    names = [columns] if isinstance(columns, str) else list(columns or drawn_columns(data))
    fig, panels = style.figure(len(names), columns=min(len(names), 2), sharex=True)
    for axes, name in zip(panels, names, strict=True):
        values = data[name]
        known = np.pad(~np.isnan(values), 1)
        marked = known[1:-1] if len(values) <= _MAX_MARKERS else known[1:-1] & ~known[:-2] & ~known[2:]
        axes.plot(
            data.time, values, color=style.BLUE, linewidth=1.2, marker="o", markersize=2.5, markevery=marked
        )
        axes.set_title(textwrap.fill(name, 45, max_lines=2), fontsize=9.5, loc="left")
        if data.period:
            style.date_axis(axes)
    if not data.period:
        for axes in panels[-2:]:
            axes.set_xlabel(data.unit.capitalize() if data.unit else context.time_label)
    return fig
