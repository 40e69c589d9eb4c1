"""Figures of a trajectory."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from covjax.core.errors import unknown
from covjax.report import style
from covjax.report.blocks import Context

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Series = Mapping[str, np.ndarray]
_MAX_PANELS = 12


def compartments(
    time: np.ndarray, states: Series, context: Context, *, names: Sequence[str] = (), log: bool = False
) -> "Figure":
    """A panel for each compartment, since their sizes can differ a million-fold."""
    shown = _chosen(states, names)
    if len(shown) > _MAX_PANELS:
        return together(time, shown, context, log=log or None)
    fig, panels = style.figure(len(shown), sharex=True)
    for index, (axes, (name, values)) in enumerate(zip(panels, shown.items(), strict=True)):
        axes.plot(time, values, color=style.colour(index), linewidth=1.7)
        axes.set(title=context.named(name), xmargin=0)
        if 0 < context.data_end < time[-1]:
            axes.axvline(context.data_end, **style.GUIDE)
        axes.locator_params(nbins=4)
        style.scale(axes, values, log=log)
    style.time_axis(panels, context)
    return fig


def together(
    time: np.ndarray,
    series: Series,
    context: Context,
    *,
    names: Sequence[str] = (),
    log: bool | None = None,
    unit: str = "Size of compartment",
) -> "Figure":
    """All on one pair of axes."""
    shown = _chosen(series, names)
    fig, (axes,) = style.figure()
    for index, (name, values) in enumerate(shown.items()):
        axes.plot(time, values, label=context.named(name), **style.line(index))
    axes.set(ylabel=unit, xmargin=0)
    style.time_axis([axes], context)
    style.scale(axes, *shown.values(), log=log)
    if len(shown) <= len(style.PALETTE) * len(style.DASHES):
        style.legend(axes)
    return fig


def _chosen(series: Series, names: Sequence[str]) -> Series:
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name not in series:
            raise unknown("name", name, series)
    return {name: series[name] for name in names or series}
