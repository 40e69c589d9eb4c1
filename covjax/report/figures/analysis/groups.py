"""Figures of an analysis by group: who drives transmission, and the indices of an array's entries."""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.model.strata import COLUMNS, By, Strata
from covjax.report import style
from covjax.report.figures.groups import matrix

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from covjax.analysis.threshold.groups import Group

_MAX_LABELS = 20


def drivers(by_stratum: Mapping[str, Mapping[str, "Group"]]) -> "Figure":
    """A panel for each stratum. One with many groups shows those that transmit most."""
    rows = min(max(map(len, by_stratum.values())), _MAX_LABELS)
    fig, panels = style.figure(len(by_stratum), height=1.3 + 0.2 * rows)
    for axes, (stratum, groups) in zip(panels, by_stratum.items(), strict=True):
        labels, title = list(groups), stratum
        if len(labels) > _MAX_LABELS:
            labels = sorted(labels, key=lambda label: -groups[label].elasticity)[:_MAX_LABELS]
            title = f"{stratum}: the top {_MAX_LABELS} of {len(groups):,}"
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


def entry_indices(label: str, indices: np.ndarray, by: By, strata: Strata) -> "Figure":
    """A heat map over the last two strata, added up over any others; or bars over the only one."""
    quantity = f"Index of R₀ for {label}"
    if len(by) == 1:
        fig, (axes,) = style.figure(height=2.9)
        colours = np.where(indices > 0, style.VERMILION, style.BLUE)
        axes.bar(range(indices.size), indices, color=list(colours))
        axes.set(xlabel=by[0], ylabel=textwrap.fill(quantity, 32, max_lines=2))
        style.name_ticks(axes, "x", strata.labels(by[0]), _MAX_LABELS)
        return fig
    table, (rows, columns) = indices.reshape(-1, *indices.shape[-2:]).sum(axis=0), by[-2:]
    reach, square = np.abs(table).max() or 1.0, columns.endswith(COLUMNS)
    titles = rows + " (row)" * square, columns.removesuffix(COLUMNS) + " (column)" * square
    look: dict[str, Any] = {"cmap": style.SIGNED, "vmin": -reach, "vmax": reach}
    fig = matrix(table, strata.labels(rows), strata.labels(columns), titles, quantity, **look)
    # The colour bar shows only the signs that occur.
    fig.axes[-1].set_ylim(min(table.min(), 0), max(table.max(), 0) or reach * (table.min() == 0))
    return fig
