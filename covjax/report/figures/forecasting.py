"""The fan chart."""

import datetime as dt
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.forecasting.results import Forecast, Quantiles, Reported
from covjax.forecasting.scoring import MEDIAN, band
from covjax.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BANDS = {0.95: 0.14, 0.8: 0.2, 0.5: 0.3}  # each with its opacity


def fan(result: Forecast, *, log: bool | None = None) -> "Figure":
    """A panel for each column. Of many origins, it draws as many as do not overlap, back from the last."""
    origins = list(dict.fromkeys(row.origin for row in result.forecasts))
    shown = origins[:: -(result.forecasts[-1].horizon + 1)]
    fig, panels = style.figure(len(result._reported), columns=1, sharex=True)
    for axes, (name, reported) in zip(panels, result._reported.items(), strict=True):
        rows = [row for row in result.forecasts if row.column == name and row.origin in shown]
        axes.plot(np.array(reported.end), reported.values, label="Reported", zorder=3, **style.POINTS)
        for origin in shown:
            _draw_fan(
                axes, [row for row in rows if row.origin == origin], reported, labelled=origin == shown[0]
            )
        unit = "" if reported.is_level else f"per {result.period}"
        axes.set_ylabel(textwrap.fill(style.label(name, unit), 32, max_lines=2))
        known = reported.values[~np.isnan(reported.values)]
        wide = known.size and 0 < 50 * known.min() < known.max()
        if not style.scale(axes, known, log=bool(wide) if log is None else log):
            # The 95% band's upper end can dwarf all else.
            highest = np.nanmax([0, *known, *(band(row.quantiles, 0.8)[1] for row in rows)])
            axes.set_ylim(0, max(min(axes.get_ylim()[1], 1.6 * highest), 1e-300) if highest else 3)
    if isinstance(origins[0], dt.date):
        style.date_axis(panels[-1])
    else:
        panels[-1].set_xlabel("Time, as in the table")
    style.legend(panels[0])
    return fig


def _draw_fan(axes: "Axes", rows: list[Quantiles], reported: Reported, *, labelled: bool) -> None:
    """The fan opens from the report at its origin."""
    opening = np.full_like(rows[0].quantiles, reported.values[reported.end.index(rows[0].origin)])
    time: Any = np.array([rows[0].origin, *(row.end for row in rows)])
    quantiles = np.array([np.maximum(opening, 0), *(row.quantiles for row in rows)])
    axes.plot(time, quantiles[:, MEDIAN], label="Median" if labelled else None, **style.line(0))
    for share, alpha in _BANDS.items():
        label = f"{share:.0%} band" if labelled else None
        axes.fill_between(
            time, *band(quantiles, share), color=style.BLUE, alpha=alpha, linewidth=0, label=label
        )
