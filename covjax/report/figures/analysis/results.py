"""Figures of the analysis: indices, the effective reproduction number and bifurcation diagrams."""

import itertools
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np

from covjax.core.errors import unknown
from covjax.report import style
from covjax.report.blocks import Context
from covjax.report.numbers import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from covjax.analysis.equilibria.continuation import Continuation
    from covjax.analysis.outbreak import Outbreak

_MAX_BARS = 24
_MARKERS = {"transcritical": ("o", "Transcritical"), "fold": ("s", "Fold"), "hopf": ("D", "Hopf")}


def indices(values: Mapping[str, float], context: Context, quantity: str = "R₀") -> "Figure":
    """A bar for each parameter that has an effect, the strongest on top."""
    names = sorted(
        (name for name in values if abs(values[name]) > 1e-13), key=lambda name: -abs(values[name])
    )
    names = names[:_MAX_BARS]
    lengths = [values[name] for name in names]
    fig, (axes,) = style.figure(height=0.9 + 0.235 * max(len(names), 3))
    colours = [style.VERMILION if length > 0 else style.BLUE for length in lengths]
    bars = axes.barh(range(len(names)), lengths, height=0.68, color=colours)
    labels = [("+" if length > 0 else "−") + number(abs(length), context.digits) for length in lengths]
    axes.bar_label(bars, labels, padding=3, fontsize=8, color=style.INK)
    axes.set_yticks(range(len(names)), [_brief(context.mark(name)) for name in names])
    axes.axvline(0, color=style.GREY, linewidth=0.8)
    reach = 0.22 * (np.ptp([0, *lengths]) or 1)
    axes.set(
        xlabel=textwrap.fill(f"Change in {quantity} (%) for a 1% rise in the parameter", 56),
        xlim=(min(0, *lengths, 0) - reach, max(0, *lengths, 0) + reach),
        ylim=(len(names) - 0.4, -0.6),
    )
    axes.grid(False, axis="y")
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    return fig


def _brief(text: str) -> str:
    """A long label is cut short, and the name after it kept."""
    words, bracket, name = text.rpartition(" (")
    return f"{words[:33]}…{bracket}{name}" if len(words) > 34 else text


def effective_r(outbreak: "Outbreak", context: Context) -> "Figure":
    fig, (axes,) = style.figure(height=2.8)
    values = outbreak.effective_r
    axes.plot(outbreak.time, values, **style.line(0))
    axes.axhline(1, **style.GUIDE)
    axes.set_ylabel("Effective reproduction number")
    style.time_axis([axes], context)
    if np.nanmax(values, initial=0) > 100:
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    return fig


def bifurcation(
    result: "Continuation",
    context: Context,
    *,
    compartment: str | None = None,
    against: Literal["value", "r0"] = "value",
) -> "Figure":
    """All infected people, or one `compartment`, against the parameter's value or R0."""
    names = list(result.branches[0].state)
    groups = [name for name in names if compartment in (name, name.partition("[")[0])]
    if compartment is not None and not groups:
        raise unknown("compartment", compartment, names)
    if against not in ("value", "r0"):
        raise unknown("axis", against, ["value", "r0"])
    people = [name for name in result.infected if name not in result.not_people] or result.infected
    shown = groups or people
    fig, (axes,) = style.figure()
    labelled = set()
    for branch in result.branches:
        x, y = getattr(branch, against), sum(branch.state[name] for name in shown)
        # A stretch is stable if either end is, since a bifurcation point itself never counts as stable.
        stretches = (branch.stable[:-1] | branch.stable[1:]).tolist()
        for stable, run in itertools.groupby(range(len(stretches)), stretches.__getitem__):
            first, *rest = run
            stretch = slice(first, first + len(rest) + 2)
            look = style.line(0) if stable else {**style.line(1, dashed=True), "linewidth": 1.5}
            label = "_nolegend_" if stable in labelled else "Stable" if stable else "Unstable"
            axes.plot(x[stretch], y[stretch], label=label, **look)  # type: ignore[index]
            labelled.add(stable)
    for kind, (marker, label) in _MARKERS.items():
        if points := [point for point in result.points if point.kind == kind]:
            heights = [sum(point.state[name] for name in shown) for point in points]
            look = {"color": style.INK, "markerfacecolor": "white", "markersize": 6, "zorder": 3}
            axes.plot([getattr(point, against) for point in points], heights, marker, label=label, **look)
    if against == "value" and result.lower < result.current < result.upper:
        axes.axvline(result.current, label="Value in the model", zorder=1, **style.GUIDE)
    few = len(shown) <= 5 and "[" not in shown[0]
    total = context.named(compartment or " + ".join(shown)) if compartment or few else "Infected"
    if few and not compartment and len(shown) > 1 and any(name in context.labels for name in shown):
        total = f"Infected ({total})"
    axes.set(
        xlabel=context.named(result.parameter) if against == "value" else "R₀",
        ylabel=f"{total} at equilibrium",
    )
    across = getattr(result.branches[0], against)
    if across.min() > 0 and across.max() > 50 * across.min():
        axes.set_xscale("log")
    style.legend(axes, ncols=6, columnspacing=1.2)
    return fig
