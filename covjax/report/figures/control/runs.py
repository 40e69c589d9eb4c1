"""Figures of policies, their consequences and their evidence."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.control import groups
from covjax.control.results import Optimum, PolicyRun
from covjax.report import style
from covjax.report.blocks import Context
from covjax.report.figures.groups import heat_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_PANELS, _MAX_CONTROLS = 12, 18


def controls(
    runs: Mapping[str, PolicyRun], context: Context, *, names: Sequence[str] | None = None
) -> "Figure":
    """A panel for each control, added up over any groups, with a line for each run that uses it."""
    used = [
        name for name in next(iter(runs.values())).controls if any(_uses(run, name) for run in runs.values())
    ]
    names = list(names or groups.wholes(used or next(iter(runs.values())).controls))[:_MAX_CONTROLS]
    fig, panels = style.figure(len(names), sharex=True)
    for axes, name in zip(panels, names, strict=True):
        for _, run, look in _styled(runs):
            if _uses(run, name) or not used or name in (*run._stepwise, *groups.wholes(run._stepwise)):
                axes.plot(*course(run, name), **look)
        axes.set_title(control_title(next(iter(runs.values())), name, context))
        axes.update_datalim([(axes.dataLim.x0, 0.0)])
        axes.autoscale_view()
    style.time_axis(panels, context)
    panels[0].set_ylabel("Control level")
    _strategy_legend(panels[0], runs, hide_baseline=True)
    return fig


def course(run: PolicyRun, control: str) -> tuple[np.ndarray, np.ndarray]:
    """The times and levels to draw: steps where the policy has them, and else a smooth line."""
    if control in (*run._stepwise, *groups.wholes(run._stepwise)):
        return run.time, run[control]
    # Through the middles of the intervals: the staircase is the mesh, not the policy.
    time = np.concatenate([run.time[:1], run.time.reshape(-1, 2).mean(axis=1), run.time[-1:]])
    return time, np.pad(run[control][::2], 1, mode="edge")


def control_title(run: PolicyRun, control: str, context: Context) -> str:
    return context.named(control, "all groups" * (control not in run.controls))


def allocation(
    edges: np.ndarray, names: Sequence[str], levels: np.ndarray, unit: str, context: Context
) -> "Figure":
    """A row of `levels` for each group, between the times in `edges`."""
    fig, axes = heat_map(edges, names, levels, unit)
    style.time_axis([axes], context)
    return fig


def states(
    runs: Mapping[str, PolicyRun],
    context: Context,
    *,
    names: Sequence[str] | None = None,
    log: bool | None = None,
) -> "Figure":
    """A panel for each infected or limited compartment, or those named, with a line for each strategy."""
    first = next(iter(runs.values()))
    caps = first._caps
    usual = context.infected or groups.wholes(first.states)
    names = list(names or dict.fromkeys([*usual[: max(MAX_PANELS - len(caps), 1)], *caps]))[:MAX_PANELS]
    fig, panels = style.figure(len(names), sharex=True)
    for axes, name in zip(panels, names, strict=True):
        curves = [np.atleast_2d(run[name]) for run in runs.values()]
        for (_, run, look), curve in zip(_styled(runs), curves, strict=True):
            axes.plot(run.time, np.median(curve, axis=0), **look)
            if len(curve) > 1:
                band = np.percentile(curve, [2.5, 97.5], axis=0)
                axes.fill_between(run.time, *band, color=look["color"], **style.BAND)
        if name in caps:
            axes.axhline(caps[name], color=style.INK, linewidth=0.8, linestyle=":")
            axes.annotate(
                "limit",
                (1, caps[name]),
                (-2, 2),
                ("axes fraction", "data"),
                "offset points",
                ha="right",
                fontsize=8,
            )
            curves.append(np.full((1, 1), caps[name]))
        style.scale(axes, *curves, log=log)
        axes.set_title(context.named(name))
    style.time_axis(panels, context)
    panels[0].set_ylabel("Number in compartment")
    _strategy_legend(panels[0], runs)
    return fig


def moving_adjoints(runs: Mapping[str, Optimum]) -> dict[str, list[str]]:
    """By panel, those that are not 0 throughout, unless all are. Many groups share their compartment's."""
    names = list(next(iter(runs.values())).adjoints)
    names = [name for name in names if any(np.any(run.adjoints[name]) for run in runs.values())] or names
    panels: dict[str, list[str]] = {}
    for name in names:
        panels.setdefault(groups.whole(name) if len(names) > MAX_PANELS else name, []).append(name)
    return panels


def adjoints(runs: Mapping[str, Optimum], context: Context) -> "Figure":
    shown = list(moving_adjoints(runs).items())[:MAX_PANELS]
    # Those of a strategy that cannot meet its constraints are penalties, and would dwarf the rest.
    feasible = [name for name, run in runs.items() if run.active and run.feasible]
    drawn = feasible or [name for name, run in runs.items() if run.active or len(runs) == 1]
    fig, panels = style.figure(len(shown), sharex=True)
    for axes, (name, entries) in zip(panels, shown, strict=True):
        for strategy, run, look in _styled(runs):
            if strategy in drawn:
                low, middle, high = np.percentile([run.adjoints[each] for each in entries], [0, 50, 100], 0)
                axes.plot(run.time, middle, **look)
                if len(entries) > 1:
                    axes.fill_between(run.time, low, high, color=look["color"], **style.BAND)
        axes.set_title(context.named(name))
    style.time_axis(panels, context)
    fig.supylabel("Adjoint (objective per unit)", fontsize=9.5, color=style.INK)
    _strategy_legend(panels[0], runs, hide_baseline=True, only=drawn)
    return fig


def convergence(runs: Mapping[str, Optimum]) -> "Figure":
    fig, (axes,) = style.figure(height=2.8)
    for _, run, look in _styled(runs):
        if run.active or len(runs) == 1:
            residual = np.maximum(run.history["residual"], 1e-12)
            axes.plot(np.arange(1, residual.size + 1), residual, **{**look, "linewidth": 1.1})
    axes.set(xlabel="Iteration", ylabel="Optimality residual (relative)", yscale="log")
    _strategy_legend(axes, runs, hide_baseline=True)
    return fig


def _uses(run: PolicyRun, control: str) -> bool:
    return control in (*run._names, *groups.wholes(run._names))


def looks(runs: Mapping[str, PolicyRun]) -> dict[str, dict[str, Any]]:
    """The same look for a strategy in every figure; the baseline is grey."""
    acting = [name for name, run in runs.items() if run._names]
    baseline = {"color": style.GREY, "linewidth": 1.7}
    return {
        name: style.line(acting.index(name), dashed=True) if name in acting else baseline for name in runs
    }


def _styled(runs: Mapping[str, PolicyRun]) -> list[tuple[str, Any, dict[str, Any]]]:
    return [(name, runs[name], look) for name, look in looks(runs).items()]


def _strategy_legend(
    axes: "Axes", runs: Mapping[str, PolicyRun], *, hide_baseline: bool = False, only: Sequence[str] = ()
) -> None:
    for name, run, look in _styled(runs):
        unverified = isinstance(run, Optimum) and not run.verified
        note = " (not feasible)" if not np.all(run.feasible) else " (not verified)" * unverified
        is_drawn = not hide_baseline or any(_uses(run, control) for control in run.controls)
        if (len(runs) > 1 or note) and is_drawn and name in (only or runs):
            axes.plot([], [], label=name + note, **look)
    style.legend(axes)
