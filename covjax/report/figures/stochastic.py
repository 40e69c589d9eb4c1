"""Figures of stochastic runs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from covjax.report import style
from covjax.report.blocks import Context
from covjax.stochastic.measures import EXTINCTION, SIZE
from covjax.stochastic.results import Ensemble

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_PANELS, _BINS = 12, 30
_COLOURS = {"all": style.BLUE, "major": style.VERMILION, "minor": style.BLUE}


def bands(result: Ensemble, context: Context, kind: str, *, names: Sequence[str] = ()) -> "Figure":
    """A panel for each compartment. Minor outbreaks are drawn at their own scale, without the curve."""
    wholes = [name for name in result.deterministic if "[" not in name]
    shown = [names] if isinstance(names, str) else names or wholes[:_MAX_PANELS]
    fig, panels = style.figure(len(shown), sharex=True)
    time, colour = result.time, _COLOURS[kind]
    if kind == "minor" and (ends := result.sample(EXTINCTION, kind) if result.peak else np.zeros(0)).size:
        lasting = ends.size < 0.99 * result.sample(SIZE, kind).size
        time = time if lasting else time[: max(5, np.searchsorted(time, 1.2 * np.quantile(ends, 0.99)) + 1)]
    for axes, name in zip(panels, shown, strict=True):
        levels = {level: one.value[: time.size] for level, one in result.quantiles(name, kind).items()}
        axes.fill_between(time, levels[0.025], levels[0.975], color=colour, label="95% of runs", **style.BAND)
        axes.fill_between(
            time, levels[0.25], levels[0.75], color=colour, label="50%", alpha=0.35, linewidth=0
        )
        axes.plot(time, levels[0.5], color=colour, linewidth=1.7, label="median")
        if kind != "minor":
            curve = result.deterministic[name]
            axes.plot(
                time, curve, color=style.INK, linestyle=style.DASHES[1], linewidth=1.2, label="deterministic"
            )
        axes.set(title=context.named(name), xmargin=0)
        axes.locator_params(nbins=4)
    style.time_axis(panels, context)
    style.legend(panels[0])
    return fig


def distributions(result: Ensemble, context: Context, kinds: Sequence[str]) -> "Figure":
    """A row of histograms for each kind of outbreak, since their scales differ."""
    labels = {
        SIZE: "New infections",
        str(result.peak): "Most infected at once",
        EXTINCTION: f"Extinction: {context.time_label.lower()}",
    }
    fig, panels = style.figure(3 * len(kinds), columns=3)
    for row, kind in enumerate(kinds):
        for axes, (name, label) in zip(panels[3 * row :], labels.items(), strict=False):
            values = result.sample(name, kind)
            if values.size:
                low, high = values.min(), values.max()
                # Whole numbers get bins of a whole width, or some bins would hold more of them than others.
                width = np.ceil((high - low + 1) / _BINS)
                bins = _BINS if name == EXTINCTION else np.arange(low - 0.5, high + width, width).tolist()
                axes.hist(values, bins, color=_COLOURS[kind])
            else:
                axes.text(0.5, 0.5, "in no run", ha="center", color=style.GREY, transform=axes.transAxes)
                axes.set(xticks=[], yticks=[])
            axes.set(xlabel=label)
            axes.locator_params(nbins=4)
            if name == EXTINCTION and values.size and context.date(values.max()):
                style.date_axis(axes, context)
                axes.set_xlabel("Date of extinction")
        panels[3 * row].set(ylabel="Runs" if kind == "all" else f"{kind.title()} outbreaks")
    return fig
