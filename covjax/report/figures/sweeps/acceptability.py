"""Figures of a decision under uncertainty."""

from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.report import style
from covjax.report.blocks import Context
from covjax.sweeps.acceptability import Decision

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKERS, _MOST_POINTS = "osD^v", 500


def effect_name(result: Decision) -> str:
    effect = result.comparison.effect
    return effect if effect == "infections" else f"units of {effect}"


def strategies(result: Decision) -> "Figure":
    """The cost-effectiveness plane with a point for each draw, and the acceptability curves."""
    fig, (plane, curves) = style.figure(2, height=3.2)
    acceptability = result.acceptability()
    # The looks of the control section: `none`, which comes first, is grey.
    for index, (name, each) in enumerate(result.strategies.items(), -1):
        line = style.line(index, dashed=True) if index >= 0 else {**style.line(0), "color": style.GREY}
        look: dict[str, Any] = {
            "color": line["color"],
            "marker": _MARKERS[index % len(_MARKERS)],
            "linestyle": "",
        }
        plane.plot(
            each.effect[:_MOST_POINTS], each.cost[:_MOST_POINTS], markersize=3, alpha=0.35, mew=0, **look
        )
        plane.plot(
            np.mean(each.effect), np.mean(each.cost), markersize=6, mec="white", zorder=3, label=name, **look
        )
        if name in acceptability.probability:
            shares = 100 * acceptability.probability[name]
            curves.plot(acceptability.willingness_to_pay, shares, **line)
    plane.set(xlabel=f"Effect ({effect_name(result)} averted)", ylabel="Cost")
    plane.locator_params(axis="x", nbins=5)
    curves.set(xlabel="Willingness to pay for one averted", ylabel="Chance of being the best buy (%)")
    curves.set(xscale="log", ylim=(-3, 103))
    style.legend(plane)
    return fig


def policies(result: Decision, context: Context) -> "Figure":
    """A panel for each control of the chosen strategy."""
    best, average = result.comparison[result.strategy], result.average_policy
    fig, panels = style.figure(len(average.active), height=2.5)
    for axes, name in zip(panels, average.active, strict=True):
        axes.plot(average.time, average.controls[name], label="Best on average", **style.line(0))
        axes.plot(best.time, best.controls[name], label="For the best estimate", **style.line(1, dashed=True))
        axes.set(title=context.label(name), xlabel=context.time_label)
    panels[0].set_ylabel("Level of the control")
    style.legend(panels[0])
    return fig
