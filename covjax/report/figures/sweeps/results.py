"""Figures of a sweep: heat maps with the line where R0 is 1, curves, and sensitivity indices."""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.core.errors import InputError, unknown
from covjax.report import style
from covjax.report.blocks import Context
from covjax.report.numbers import listed, number
from covjax.sweeps.designs import Grid
from covjax.sweeps.results import Slice, Sweep
from covjax.sweeps.sensitivity import Index

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_CELLS, _CONTOUR_CELLS, _MAX_PANELS, _MAX_NAMES = 256, 64, 12, 20


def grid(
    result: Sweep, context: Context, *, x: str | None = None, y: str | None = None, measure: str | None = None
) -> "Figure":
    """Heat maps over `x` and `y`, which default to the first two names; curves if only one varies."""
    names = _axes(result, x, y)
    measures = [result._measure(measure)] if measure else list(result.measures[:_MAX_PANELS])
    cut = result._slice(names, _MAX_CELLS if len(names) == 2 else 2000)
    values = result._take(measures, cut.runs)
    coarse = result._slice(names, _CONTOUR_CELLS)
    r0 = result._r0(coarse.runs) if result._plan.model.infected else np.zeros(0)
    crosses = bool(np.any(r0 < 1) and np.any(r0 > 1))
    fig, panels = style.figure(
        len(measures), columns=min(len(measures), 2), height=4.2 if len(measures) == 1 else 2.9
    )
    for axes, name in zip(panels, measures, strict=True):
        label = (
            "R₀" if name == "r0" else context.named(name, context.time_unit * name.startswith("peak_time:"))
        )
        (_heat_map if len(names) == 2 else _curve)(axes, cut, values[name], label, context)
        if crosses:
            _threshold(axes, coarse, r0)
    style.legend(panels[0])
    return fig


def grid_caption(result: Sweep, context: Context) -> str:
    names = _axes(result, None, None)
    held = [
        f"{context.label(name)} at {number(value)}" for name, value in result._slice(names, 1).held.items()
    ]
    caption = (
        f"Each measure over {listed(map(context.label, names))}{', with ' + listed(held) if held else ''}."
    )
    return caption + (
        " Where R₀ crosses 1 in this range, a line marks it." if result._plan.model.infected else ""
    )


def indices(found: Mapping[str, Mapping[str, Mapping[str, Index]]], context: Context) -> "Figure":
    """A panel for each measure, with a bar for each name and kind of index."""
    shown = dict(list(found.items())[:_MAX_PANELS])
    rows = min(_MAX_NAMES, max(len(one) for kinds in shown.values() for one in kinds.values()))
    # Labels need more room than three panels abreast would leave them.
    columns = min(len(shown), 2) if context.labels else None
    fig, panels = style.figure(len(shown), columns=columns, height=max(2.0, 1.1 + 0.33 * rows))
    for axes, (measure, kinds) in zip(panels, shown.items(), strict=True):
        last = list(kinds.values())[-1]
        names = sorted(last, key=lambda name: -np.nan_to_num(abs(last[name].value)))[:rows]
        for position, (kind, by_name) in enumerate(kinds.items()):
            value, lower, upper = np.array([by_name[name] for name in names]).T
            places = np.arange(len(names)) + 0.7 * ((position + 0.5) / len(kinds) - 0.5)
            label = {"first": "Alone (first order)", "total": "With interactions (total)"}.get(kind)
            axes.barh(places, value, 0.7 / len(kinds), color=style.colour(position), label=label)
            axes.hlines(places, lower, upper, color=style.INK, linewidth=1)
        is_prcc = len(kinds) == 1
        axes.set(
            title=context.named(measure),
            xlabel="PRCC" if is_prcc else "Share of the variance",
            ylim=(len(names) - 0.5, -0.5),
        )
        axes.set_xlim((-1.05, 1.05) if is_prcc else (min(0, axes.get_xlim()[0]), max(1, axes.get_xlim()[1])))
        axes.set_yticks(range(len(names)), [_wrapped(context.named(name), 22) for name in names])
        axes.axvline(0, color=style.GREY, linewidth=0.7)
        axes.grid(False, axis="y")
    style.legend(panels[0])
    return fig


def scatter(result: Sweep, context: Context, *, measure: str | None = None) -> "Figure":
    """One measure against each name."""
    measure, names = result._measure(measure), result.varied[:_MAX_PANELS]
    runs = np.random.default_rng(0).choice(result.runs, min(result.runs, 3000), replace=False)
    values = result._take([*names, measure], runs)
    fig, panels = style.figure(len(names), sharey=True)
    for axes, name in zip(panels, names, strict=True):
        axes.plot(values[name], values[measure], ".", markersize=2.5, alpha=0.4, rasterized=True)
        axes.set_xlabel(_wrapped(context.named(name), 26))
    fig.supylabel(context.named(measure), fontsize=9.5, color=style.INK)
    return fig


def _axes(result: Sweep, x: str | None, y: str | None) -> list[str]:
    assert isinstance(result._design, Grid)
    chosen = [name for name in (x, y) if name is not None]
    for name in chosen:
        if name not in result.varied:
            raise unknown("varied name", name, result.varied)
    if x is not None and x == y:
        raise InputError("x and y are the same name. Choose two.")
    moving = [name for name, axis in zip(result.varied, result._design.axes, strict=True) if np.ptp(axis)]
    rest = iter(name for name in moving or result.varied[:1] if name not in chosen)
    return [name for name in (x or next(rest, None), y or next(rest, None)) if name]


def _heat_map(axes: "Axes", cut: Slice, values: np.ndarray, label: str, context: Context) -> None:
    from matplotlib.colors import LogNorm

    (x_name, x), (y_name, y) = cut.axes.items()
    finite = values[np.isfinite(values)]
    norm = LogNorm(max(finite.min(), 1e-9 * finite.max()), finite.max()) if _spans_decades(finite) else None
    mesh = axes.pcolormesh(_edges(x), _edges(y), values.T, cmap=style.COLOUR_MAP, norm=norm, rasterized=True)
    axes.set(
        xlabel=_wrapped(context.named(x_name)),
        ylabel=_wrapped(context.named(y_name)),
        title=label,
        xscale=_scale(x),
        yscale=_scale(y),
        facecolor=style.FAINT,
    )
    axes.grid(False)
    _few_ticks(axes, x)
    style.colour_bar(axes, mesh)


def _curve(axes: "Axes", cut: Slice, values: np.ndarray, label: str, context: Context) -> None:
    ((name, x),) = cut.axes.items()
    axes.plot(x, values, marker="o" if x.size <= 25 else "", markersize=3.5, **style.line(0))
    axes.set(xlabel=_wrapped(context.named(name)), ylabel=_wrapped(label), xscale=_scale(x))
    axes.set_yscale("log" if _spans_decades(values[np.isfinite(values)]) else "linear")
    _few_ticks(axes, x)


def _threshold(axes: "Axes", cut: Slice, r0: np.ndarray) -> None:
    look: dict[str, Any] = {"color": style.VERMILION, "linewidth": 1.8}
    if r0.ndim == 1:
        (x,) = cut.axes.values()
        for left in np.flatnonzero((r0[:-1] - 1) * (r0[1:] - 1) <= 0):
            share = (1 - r0[left]) / ((r0[left + 1] - r0[left]) or 1)
            axes.axvline(x[left] + share * (x[left + 1] - x[left]), **look)
    else:
        axes.contour(*cut.axes.values(), r0.T, [1.0], colors=look["color"], linewidths=look["linewidth"])
    axes.plot([], [], label="R₀ = 1", **look)


def _wrapped(text: str, width: int = 34) -> str:
    return textwrap.fill(text, width, max_lines=2, placeholder="…")


def _few_ticks(axes: "Axes", x: np.ndarray) -> None:
    if _scale(x) == "linear":
        axes.locator_params(axis="x", nbins=5)


def _spans_decades(values: np.ndarray) -> bool:
    return bool(values.size and 0 < 1e3 * values.min() < values.max())


def _scale(axis: np.ndarray) -> Any:
    """The scale on which the values are more evenly spaced."""
    if axis.size < 3 or not 0 < 10 * axis[0] <= axis[-1]:
        return "linear"
    plain, logarithmic = (np.std(gaps) / np.mean(gaps) for gaps in (np.diff(axis), np.diff(np.log(axis))))
    return "log" if logarithmic < plain else "linear"


def _edges(axis: np.ndarray) -> np.ndarray:
    if axis.size == 1:
        return axis + np.array([-0.5, 0.5]) * (abs(axis[0]) or 1)
    is_log = _scale(axis) == "log"
    points = np.log(axis) if is_log else axis
    padded = np.concatenate([[2 * points[0] - points[1]], points, [2 * points[-1] - points[-2]]])
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if is_log else edges
