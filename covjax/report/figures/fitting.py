"""A fit beside its data, its residuals, and what it says about transmission over time."""

import textwrap
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.fitting.results import Estimate, Fit, FittedSeries, by_column
from covjax.report import style
from covjax.report.blocks import Context
from covjax.report.figures.groups import MAX_PANELS, heat_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def fit(result: Fit, context: Context, *, log: bool | None = None) -> "Figure":
    """A panel for each column, with its groups added up."""
    totals = {name: _total(list(series.values())) for name, series in by_column(result.fitted).items()}
    return _compared(result, context, totals, log)


def groups(result: Fit, context: Context, *, log: bool | None = None) -> "Figure":
    """A small panel for each of the largest groups."""
    names = largest(result, [name for name, series in result.fitted.items() if series.group])
    series = {name: result.fitted[name] for name in names}
    # One kind of scale for all, since the panels are there to be compared.
    fig = _compared(result, context, series, bool(log))
    units = (
        _per(column, _usual_length(next(iter(own.values())))[0], result, context)
        for column, own in by_column(series).items()
    )
    fig.supylabel(", ".join(units), fontsize=9.5, color=style.INK)
    return fig


def largest(result: Fit, names: Iterable[str], count: int = MAX_PANELS) -> list[str]:
    """In their own order, those of these series that are whole columns or among the largest groups."""
    sizes = {name: result.fitted[name].observed.sum() for name in names}
    grouped = sorted((name for name in sizes if result.fitted[name].group), key=lambda name: -sizes[name])
    return [name for name in sizes if name not in grouped[count:]]


def _total(series: list[FittedSeries]) -> FittedSeries:
    """Each row has the groups that reported for it. The groups' bands do not add up to a band."""
    if not series[0].group:
        return series[0]
    joined = {
        key: np.concatenate([getattr(one, key) for one in series])
        for key in ("time", "start", "observed", "mean")
    }
    rows, places = np.unique(np.stack([joined["time"], joined["start"]]), axis=1, return_inverse=True)
    sums = {key: np.bincount(places.ravel(), joined[key]) for key in ("observed", "mean")}
    none = np.full(rows.shape[1], np.nan)
    return FittedSeries(
        kind=series[0].kind,
        time=rows[0],
        start=rows[1],
        observed=sums["observed"],
        mean=sums["mean"],
        lower=none,
        upper=none,
        residual=none,
    )


def _compared(
    result: Fit, context: Context, series: Mapping[str, FittedSeries], log: bool | None
) -> "Figure":
    """Counts over uneven intervals are scaled to the usual one."""
    fig, panels = _panels(result, context, len(series), small=any(one.group for one in series.values()))
    for axes, (name, column) in zip(panels, series.items(), strict=True):
        usual, scale = _usual_length(column)
        time = _times(result, column.start, column.time)
        (points,) = axes.plot(time, column.observed * scale, label="Observed", zorder=3, **style.POINTS)
        axes.plot(time, column.mean * scale, label="Fitted", **style.line(0))
        if name in result.fitted:
            band = column.lower * scale, column.upper * scale
            axes.fill_between(time, *band, label="95% band", color=style.BLUE, **style.BAND)
        if ahead := (result.projection or {}).get(name):
            time = np.append(time[-1:], _times(result, ahead.start, ahead.time))
            pairs = ((column.mean, ahead.median), (column.lower, ahead.lower), (column.upper, ahead.upper))
            median, lower, upper = (np.append(past[-1] * scale[-1], future) for past, future in pairs)
            axes.plot(time, median, label="Projected", **style.line(1))
            axes.fill_between(time, lower, upper, color=style.VERMILION, **style.BAND)
        if column.group:
            axes.set_title(column.group if len(by_column(series)) == 1 else name)
        else:
            _label(axes, _per(name if name in result.fitted else f"All {name}", usual, result, context))
        highest = np.nanmax(np.array([column.upper, column.mean, column.observed]) * scale)
        wide = 0 < 500 * np.min(column.observed) < np.max(column.observed)
        if not style.scale(axes, column.observed, log=bool(wide) if log is None else log):
            axes.set_ylim(0, min(axes.get_ylim()[1], 3 * highest) or 1)
            points.set_clip_on(bool(np.any(column.observed < 0)))  # or a count of 0 is cut in half
    style.legend(panels[0])
    return fig


def residuals(result: Fit, context: Context) -> "Figure":
    if len(result.fitted) > 4 and any(series.group for series in result.fitted.values()):
        return _residual_map(result, context)
    fig, panels = _panels(result, context, len(result.fitted), height=2.2)
    for axes, (name, column) in zip(panels, result.fitted.items(), strict=True):
        axes.axhspan(-1.96, 1.96, color=style.GREY, alpha=0.1, linewidth=0)
        axes.axhline(0, **style.GUIDE)
        axes.plot(_times(result, column.start, column.time), column.residual, **style.POINTS)
        _label(axes, f"Residual of {name}")
    return fig


def _residual_map(result: Fit, context: Context) -> "Figure":
    time = np.unique(np.concatenate([series.time for series in result.fitted.values()]))
    values = np.full((len(result.fitted), time.size), np.nan)
    for row, series in zip(values, result.fitted.values(), strict=True):
        row[np.searchsorted(time, series.time)] = series.residual
    look: dict[str, Any] = {"cmap": style.SIGNED, "vmin": -4, "vmax": 4}
    fig, axes = heat_map(_times(result, time, time), list(result.fitted), values, "Residual", **look)
    if result.origin is None:
        style.time_axis([axes], context)
    else:
        style.date_axis(axes)
    return fig


def reproduction(result: Fit, context: Context) -> "Figure":
    assert result.effective_r
    fig, (axes,) = _panels(result, context, 1, height=2.6)
    axes.axhline(1, **style.GUIDE)
    _curve(axes, result, result.effective_r)
    _label(axes, "Effective reproduction number")
    axes.set_ylim(bottom=0)
    return fig


def knots(result: Fit, context: Context) -> "Figure":
    varying = {name: one for name, one in result.estimates.items() if one.time is not None}
    fig, panels = _panels(result, context, len(varying), height=2.6)
    for axes, (name, estimate) in zip(panels, varying.items(), strict=True):
        _curve(axes, result, estimate, marker="o", markersize=3)
        _label(axes, context.named(name))
    return fig


def backtest(result: Fit, context: Context, *, log: bool | None = None) -> "Figure":
    assert result.backtest
    tests = {name: result.backtest[name] for name in largest(result, result.backtest, 3)}
    fig, panels = _panels(result, context, len(tests))
    for axes, (name, test) in zip(panels, tests.items(), strict=True):
        length = test.period * (result.fitted[name].kind != "level")
        time = _times(result, test.time - length, test.time)
        axes.plot(time, test.observed, label="Observed", zorder=3, **style.POINTS)
        axes.vlines(time, test.lower, test.upper, color=style.BLUE, alpha=0.3, linewidth=3)
        axes.plot(time, test.mean, "_", color=style.BLUE, markersize=7, markeredgewidth=2, label="Forecast")
        axes.plot(time, test.naive, "x", color=style.VERMILION, markersize=4, label="Last value repeated")
        _label(axes, _per(name, length, result, context))
        wide = test.observed.min() > 0 and test.observed.max() > 30 * test.observed.min()
        style.scale(axes, test.observed, log=bool(wide) if log is None else log)
    style.legend(panels[0])
    return fig


def _panels(
    result: Fit, context: Context, count: int, height: float | None = None, *, small: bool = False
) -> tuple["Figure", list["Axes"]]:
    fig, panels = style.figure(count, columns=None if small else 1, height=height, sharex=True)
    if result.origin is None:
        style.time_axis(panels, context)
    else:
        style.date_axis(panels[-1])
    return fig, panels


def _times(result: Fit, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """A row stands at its end in model time, and by date in the middle of its days."""
    if result.origin is None or result.days_per_unit is None:
        return end
    days = (start + end) / 2 * result.days_per_unit - 0.5 * (end > start)
    return np.datetime64(result.origin) + np.round(days * 24 * 60).astype("timedelta64[m]")


def _curve(axes: "Axes", result: Fit, estimate: Estimate, **look: Any) -> None:
    assert estimate.time is not None
    time = _times(result, estimate.time, estimate.time)
    axes.plot(time, estimate.value, **style.line(0), **look)
    axes.fill_between(time, estimate.lower, estimate.upper, color=style.BLUE, **style.BAND)


def _usual_length(column: FittedSeries) -> tuple[float, np.ndarray]:
    lengths = column.time - column.start
    usual = float(np.sort(lengths)[(lengths.size - 1) // 2])
    return usual, usual / lengths if usual else np.ones_like(lengths)


def _per(name: str, length: float, result: Fit, context: Context) -> str:
    days = result.days_per_unit
    period = (Context("day").duration(length * days) if days else context.duration(length)).removeprefix("1 ")
    return style.label(name, f"per {'week' if period == '7 days' else period}" if length else "")


def _label(axes: "Axes", text: str) -> None:
    axes.set_ylabel(textwrap.fill(text, 32, max_lines=2))
