"""Figures of a decision under uncertainty."""

from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.control import groups
from covjax.report import style
from covjax.report.blocks import Context
from covjax.report.figures.control import runs
from covjax.report.figures.control.ranking import effect_label
from covjax.sweeps.acceptability import Decision

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKERS, _MAX_POINTS = "osD^v", 500


def strategies(result: Decision, context: Context) -> "Figure":
    """The cost-effectiveness plane with a point for each draw, and the acceptability curves."""
    fig, (plane, curves) = style.figure(2, height=3.2)
    acceptability = result.acceptability()
    lines = runs.looks({**result.comparison.strategies, **result.comparison.policies})
    for index, (name, each) in enumerate(result.strategies.items(), -1):
        line = lines[name]
        look: dict[str, Any] = {
            "color": line["color"],
            "marker": _MARKERS[index % len(_MARKERS)],
            "linestyle": "",
        }
        plane.plot(
            each.effect[:_MAX_POINTS], each.cost[:_MAX_POINTS], markersize=3, alpha=0.35, mew=0, **look
        )
        plane.plot(
            np.mean(each.effect), np.mean(each.cost), markersize=6, mec="white", zorder=3, label=name, **look
        )
        if name in acceptability.probability:
            shares = 100 * acceptability.probability[name]
            curves.plot(acceptability.willingness_to_pay, shares, **line)
    plane.set(xlabel=effect_label(result.comparison.effect, context), ylabel=context.costed("Cost"))
    plane.locator_params(axis="x", nbins=4)
    price = context.costed("Willingness to pay for one averted").replace(" (", "\n(", 1)
    curves.set(xlabel=price, ylabel="Chance of being the best buy (%)")
    curves.set(xscale="log", ylim=(-3, 103))
    style.legend(plane)
    return fig


def policies(result: Decision, context: Context) -> "Figure":
    """A panel for each control of the chosen strategy."""
    best, average = result.comparison[result.strategy], result.average_policy
    names = groups.wholes(average.active)
    fig, panels = style.figure(len(names), height=2.5, sharex=True)
    for axes, name in zip(panels, names, strict=True):
        axes.plot(*runs.course(average, name), label="Best on average", **style.line(0))
        axes.plot(*runs.course(best, name), label="For the best estimate", **style.line(1, dashed=True))
        axes.set_title(runs.control_title(best, name, context))
    style.time_axis(panels, context)
    panels[0].set_ylabel("Control level")
    style.legend(panels[0])
    return fig
