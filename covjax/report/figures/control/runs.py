"""Figures of policies, their consequences and their evidence."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.control import groups
from covjax.control.cost_effectiveness import Ranking
from covjax.control.results import Optimum, PolicyRun
from covjax.report import style
from covjax.report.blocks import Context
from covjax.report.numbers import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_CONTROLS = 9, 18


def controls(
    runs: Mapping[str, PolicyRun], context: Context, *, names: Sequence[str] | None = None
) -> "Figure":
    """A panel for each control, added up over any groups, with a line for each run that uses it."""
    used = [
        name for name in next(iter(runs.values())).controls if any(_uses(run, name) for run in runs.values())
    ]
    names = list(names or groups.wholes(used or next(iter(runs.values())).controls))[:_MOST_CONTROLS]
    fig, panels = style.figure(len(names), sharex=True)
    for axes, name in zip(panels, names, strict=True):
        for _, run, look in _looks(runs):
            if name in (*run._stepwise, *groups.wholes(run._stepwise)):
                axes.plot(run.time, run[name], **look)
            elif _uses(run, name) or not used:
                # Through the middles of the intervals: the staircase is the mesh, not the policy.
                time = np.concatenate([run.time[:1], run.time.reshape(-1, 2).mean(axis=1), run.time[-1:]])
                axes.plot(time, np.pad(run[name][::2], 1, mode="edge"), **look)
        axes.set(title=_titled(name, context), xlabel=context.time_label)
        axes.update_datalim([(axes.dataLim.x0, 0.0)])
        axes.autoscale_view()
    panels[0].set_ylabel("Control level")
    _strategy_legend(panels[0], runs, hide_baseline=True)
    return fig


def states(
    runs: Mapping[str, PolicyRun],
    context: Context,
    *,
    names: Sequence[str] | None = None,
    log: bool | None = None,
) -> "Figure":
    """A panel for each infected compartment, or those named, with a line for each strategy."""
    names = list(names or context.infected or groups.wholes(next(iter(runs.values())).states))[:_MOST_PANELS]
    fig, panels = style.figure(len(names), sharex=True)
    for axes, name in zip(panels, names, strict=True):
        curves = [np.atleast_2d(run[name]) for run in runs.values()]
        for (_, run, look), curve in zip(_looks(runs), curves, strict=True):
            axes.plot(run.time, np.median(curve, axis=0), **look)
            if len(curve) > 1:
                band = np.percentile(curve, [2.5, 97.5], axis=0)
                axes.fill_between(run.time, *band, color=look["color"], **style.BAND)
        style.scale(axes, *curves, log=log)
        axes.set(title=_titled(name, context), xlabel=context.time_label)
    panels[0].set_ylabel("Number in compartment")
    _strategy_legend(panels[0], runs)
    return fig


def adjoints(runs: Mapping[str, Optimum], context: Context) -> "Figure":
    names = list(next(iter(runs.values())).adjoints)[:_MOST_PANELS]
    fig, panels = style.figure(len(names), sharex=True)
    for axes, name in zip(panels, names, strict=True):
        for _, run, look in _looks(runs):
            if run.active or len(runs) == 1:
                axes.plot(run.time, run.adjoints[name], **look)
        axes.set(title=f"Adjoint of {name}", xlabel=context.time_label)
    fig.supylabel("Objective per extra unit", fontsize=9.5)
    _strategy_legend(panels[0], runs, hide_baseline=True)
    return fig


def convergence(runs: Mapping[str, Optimum]) -> "Figure":
    fig, (axes,) = style.figure(height=2.8)
    for _, run, look in _looks(runs):
        if run.active or len(runs) == 1:
            residual = np.maximum(run.history["residual"], 1e-12)
            axes.plot(np.arange(1, residual.size + 1), residual, **{**look, "linewidth": 1.1})
    axes.set(xlabel="Iteration", ylabel="Optimality residual (relative)", yscale="log")
    _strategy_legend(axes, runs, hide_baseline=True)
    return fig


def plane(ranking: Ranking, *, effect: str = "", unverified: Sequence[str] = ()) -> "Figure":
    """Cost against effect, with the efficient strategies joined."""
    fig, (axes,) = style.figure()
    efficient = [row for row in ranking if row.status == "efficient"]
    others = [row for row in ranking if row.status != "efficient"]
    axes.plot(
        [r.effect for r in efficient], [r.cost for r in efficient], "o-", color=style.BLUE, label="Efficient"
    )
    if others:
        hollow: dict[str, Any] = {"color": style.VERMILION, "markerfacecolor": "none", "markersize": 9}
        axes.plot([r.effect for r in others], [r.cost for r in others], "o", label="Dominated", **hollow)
    axes.margins(x=0.14, y=0.14)
    spans = np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())
    groups: list[list[Any]] = []
    for row in ranking:
        near = (
            g
            for g in groups
            if abs(g[0].effect - row.effect) < 0.1 * spans[0] and abs(g[0].cost - row.cost) < 0.06 * spans[1]
        )
        group = next(near, None)
        group.append(row) if group else groups.append([row])
    for group in groups:
        labels = [
            row.strategy
            + (" (not verified)" if row.strategy in unverified else "")
            + (f", ICER {number(row.icer, 3)}" if row.icer else "")
            for row in group
        ]
        on_right = group[0].effect > np.mean(axes.get_xlim())
        place: dict[str, Any] = {
            "xytext": (-9 if on_right else 0, 7),
            "ha": "right" if on_right else "center",
            "va": "bottom",
        }
        axes.annotate(
            "; ".join(labels),
            (group[0].effect, group[0].cost),
            textcoords="offset points",
            fontsize=9,
            **place,
        )
    axes.set(xlabel=f"Effect ({effect} averted)" if effect else "Effect", ylabel="Cost")
    style.legend(axes)
    return fig


def _titled(name: str, context: Context) -> str:
    return name if context.label(name) == name else f"{name}: {context.label(name)}"


def _uses(run: PolicyRun, control: str) -> bool:
    return control in (*run._names, *groups.wholes(run._names))


def _looks(runs: Mapping[str, PolicyRun]) -> list[tuple[str, Any, dict[str, Any]]]:
    """The same look for a strategy in every figure; the baseline is grey."""
    acting = [name for name, run in runs.items() if run._names]
    baseline = {"color": style.GREY, "linewidth": 1.7}
    return [
        (name, run, style.line(acting.index(name), dashed=True) if name in acting else baseline)
        for name, run in runs.items()
    ]


def _strategy_legend(axes: "Axes", runs: Mapping[str, PolicyRun], *, hide_baseline: bool = False) -> None:
    for name, run, look in _looks(runs):
        unverified = isinstance(run, Optimum) and not run.verified
        note = " (not feasible)" if not np.all(run.feasible) else " (not verified)" * unverified
        is_drawn = not hide_baseline or any(_uses(run, control) for control in run.controls)
        if (len(runs) > 1 or note) and is_drawn:
            axes.plot([], [], label=name + note, **look)
    style.legend(axes)
