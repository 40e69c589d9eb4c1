"""Figures of an analysis by group: who drives transmission, and the indices of an array's entries."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.model.strata import COLUMNS, Strata
from covjax.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from covjax.analysis.groups import Group

_MOST_LABELS = 20


def drivers(by_stratum: Mapping[str, Mapping[str, "Group"]]) -> "Figure":
    """A panel for each stratum. One with many groups shows those that transmit most."""
    rows = min(max(map(len, by_stratum.values())), _MOST_LABELS)
    fig, panels = style.figure(len(by_stratum), height=1.3 + 0.2 * rows)
    for axes, (stratum, groups) in zip(panels, by_stratum.items(), strict=True):
        labels, title = list(groups), stratum
        if len(labels) > _MOST_LABELS:
            labels = sorted(labels, key=lambda label: -groups[label].elasticity)[:_MOST_LABELS]
            title = f"{stratum}: the top {_MOST_LABELS} of {len(groups):,}"
        places = np.arange(len(labels))
        shares = 100 * np.array([(groups[x].elasticity, groups[x].infections) for x in labels]).T
        axes.barh(places, shares[0], height=0.68, color=style.VERMILION, label="Share of transmission")
        axes.plot(shares[1], places, "o", color=style.INK, markersize=3.5, label="Share of early cases")
        axes.set_yticks(places, labels)
        axes.set(title=title, xlabel="Share (%)", ylim=(len(labels) - 0.4, -0.6))
        axes.grid(False, axis="y")
        axes.tick_params(axis="y", length=0)
    style.legend(panels[0])
    return fig


def entry_indices(name: str, indices: np.ndarray, strata: Strata) -> "Figure":
    """A heat map over the last two strata, added up over any others; or bars over the only one."""
    by = strata.of(name)
    quantity = f"Index of R₀ for {name}"
    if len(by) == 1:
        fig, (axes,) = style.figure(height=2.9)
        colours = np.where(indices > 0, style.VERMILION, style.BLUE)
        axes.bar(range(indices.size), indices, color=list(colours))
        axes.set(xlabel=by[0], ylabel=quantity)
        _label(axes, "x", strata.labels(by[0]))
        return fig
    table, (rows, columns) = indices.reshape(-1, *indices.shape[-2:]).sum(axis=0), by[-2:]
    fig, (axes,) = style.figure(height=min(1.9 + 0.2 * len(table), 5.2))
    reach = np.abs(table).max() or 1.0
    look: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach, "interpolation": "nearest"}
    bar = fig.colorbar(axes.imshow(table, aspect="auto", **look), label=quantity)
    bar.ax.set_ylim(min(table.min(), 0), max(table.max(), 0) or reach * (table.min() == 0))
    bar.ax.tick_params(labelsize=8.5)
    matrix = columns.endswith(COLUMNS)
    axes.set(ylabel=rows + " (row)" * matrix, xlabel=columns.removesuffix(COLUMNS) + " (column)" * matrix)
    axes.grid(False)
    _label(axes, "y", strata.labels(rows))
    _label(axes, "x", strata.labels(columns))
    return fig


def _label(axes: "Axes", axis: str, labels: Sequence[str]) -> None:
    places = range(0, len(labels), -(-len(labels) // _MOST_LABELS))
    shown = [labels[place] for place in places]
    slanted = axis == "x" and len(shown) * max(map(len, shown)) > 60
    look = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    getattr(axes, f"set_{axis}ticks")(places, shown, **look)
