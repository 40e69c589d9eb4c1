"""One look for every figure, without touching matplotlib's global state or pyplot.

    fig, (axes,) = style.figure()
    axes.plot(time, infected, label="I", **style.line(0))
    axes.set_ylabel("People")
    style.time_axis([axes], context)
    style.scale(axes, infected)
    style.legend(axes)
    return fig

Labels are plain text: `$` is a dollar sign. Write R₀ and β in Unicode. A figure has no title of its own,
as its caption says what it shows; panels do. Importing this module does not import matplotlib.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colorbar import Colorbar
    from matplotlib.figure import Figure

    from covjax.report.context import Context

# Okabe and Ito's colours for colour-blind readers, with a darker yellow that shows on white.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, OLIVE, INK = "#CC79A7", "#56B4E9", "#8F8400", "#1F2933"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, OLIVE, INK)
GREY, FAINT = "#6B7580", "#E4E7EB"
COLOUR_MAP = "cividis"
AMOUNTS, SIGNED = "Blues", "RdBu_r"  # colour maps in which 0 is blank
DASHES = ("-", (0, (5, 1.5)), (0, (1, 1.2)), (0, (5, 1.5, 1, 1.5)))
BAND: dict[str, Any] = {"alpha": 0.18, "linewidth": 0}
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.9, "linestyle": (0, (4, 3))}
POINTS: dict[str, Any] = {"color": INK, "linestyle": "none", "marker": "o", "markersize": 3}
WIDTH = 7.2


def figure(
    panels: int = 1, *, columns: int | None = None, height: float | None = None, **subplots: Any
) -> tuple["Figure", list["Axes"]]:
    """A page-wide figure and its panels in reading order. `height` is that of one row, in inches."""
    from covjax.report.canvas import PlainFigure

    columns = columns or (panels if panels <= 3 else 2 if panels == 4 else 3)
    rows = math.ceil(panels / columns)
    height = height or (3.4 if panels == 1 else 2.7 if rows == 1 else 2.1)
    fig = PlainFigure(figsize=(WIDTH, height * rows), layout="constrained")
    grid = list(fig.subplots(rows, columns, squeeze=False, **subplots).flat)
    for position in range(panels, len(grid)):
        grid[position].remove()
        grid[position - columns].tick_params(labelbottom=True)
    for axes in grid[:panels]:
        _dress(axes)
    return fig, grid[:panels]


def colour(index: int) -> str:
    """The palette, repeating."""
    return PALETTE[index % len(PALETTE)]


def line(index: int, *, dashed: bool = False) -> dict[str, Any]:
    """The look of series `index`. With `dashed`, lines that coincide can still be told apart."""
    dash = index if dashed else index // len(PALETTE)
    return {"color": colour(index), "linestyle": DASHES[dash % len(DASHES)], "linewidth": 1.7}


def label(quantity: str, unit: str = "") -> str:
    """An axis label: "Cases (per day)"."""
    return f"{quantity} ({unit})" if unit else quantity


def scale(axes: "Axes", *series: Any, log: bool | None = None, axis: Literal["x", "y"] = "y") -> bool:
    """Use a log scale where the series' peaks differ 100-fold, or as `log` says. Returns the choice."""
    values = [np.asarray(one, dtype=float).ravel() for one in series]
    peaks = [peak for one in values if (peak := one[np.isfinite(one)].max(initial=0)) > 0]
    if not peaks or not (max(peaks) > 100 * min(peaks) if log is None else log):
        return False
    axes.set(**{f"{axis}scale": "log"})
    # A state that decays towards zero would otherwise stretch the axis over dozens of decades.
    floor = min(peaks) / 1e4
    if getattr(axes, f"get_{axis}lim")()[0] < floor:
        axes.set(**{f"{axis}lim": (floor, 2 * max(peaks))})
    return True


def time_axis(panels: Sequence["Axes"], context: "Context") -> None:
    """Mark model time along the bottom of these panels once they are drawn: by date, if the study has one."""
    columns = panels[0].get_gridspec().ncols  # type: ignore[union-attr]
    for place, axes in enumerate(panels):
        if context.origin and all(map(context.date, axes.get_xlim())):
            date_axis(axes, context)
        else:
            axes.set_xlabel(context.time_label)
            axes.xaxis.label.set_visible(place + columns >= len(panels))


def date_axis(axes: "Axes", context: "Context | None" = None) -> None:
    """Dates along the bottom, for data that are dates, or with a `context` for its model time."""
    from covjax.report.dates import Calendar, DateLabels, DateTicks

    calendar = (
        Calendar.of(context.origin, context.days_per_unit) if context and context.origin else Calendar()
    )
    axes.xaxis.set_major_locator(DateTicks(calendar))
    axes.xaxis.set_major_formatter(DateLabels(calendar))


def name_ticks(axes: "Axes", axis: Literal["x", "y"], names: Sequence[str], most: int = 40) -> None:
    """Names at 0, 1, 2 and so on. Of many, only some are written, and crowded ones slant."""
    places = range(0, len(names), -(-len(names) // most))
    shown = [names[place] for place in places]
    slanted = axis == "x" and len(shown) * (max(map(len, shown)) + 1) > 70
    look = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    getattr(axes, f"set_{axis}ticks")(places, shown, **look)


def colour_bar(axes: "Axes", mesh: Any, unit: str = "") -> "Colorbar":
    bar = axes.figure.colorbar(mesh, ax=axes, aspect=30, pad=0.02)
    bar.set_label(unit, fontsize=9.5, color=INK)
    bar.ax.minorticks_off()
    bar.ax.tick_params(color=GREY, labelcolor=INK, labelsize=8.5)
    bar.ax.spines[:].set_visible(False)
    return bar


def legend(axes: "Axes", **options: Any) -> None:
    """A legend above the whole figure for what is labelled in `axes`, where it hides no data."""
    artists: list[Any] = [*axes.lines, *axes.collections, *axes.patches, *axes.containers]
    # matplotlib's own rule would also drop a user's name that starts with an underscore.
    shown = [
        a for a in artists if not str(a.get_label() or "_child").startswith(("_child", "_nolegend", "_cont"))
    ]
    labels = [str(artist.get_label()) for artist in shown]
    if not labels:
        return
    widths = [len(label) + 8 for label in labels]
    columns = len(labels) if sum(widths) <= 100 else max(1, 100 // max(widths))
    defaults = {"loc": "outside upper left", "ncols": columns, "frameon": False, "fontsize": 9}
    axes.figure.legend(shown, labels, **{**defaults, **options})  # type: ignore[arg-type]


def _dress(axes: "Axes") -> None:
    axes.set_prop_cycle(color=PALETTE)
    axes.set_title("", y=1)  # left to find its own place, a title measures both axes at each drawing
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set(color=GREY, linewidth=0.7)
    axes.tick_params(which="both", color=GREY, labelcolor=INK, labelsize=8.5, width=0.7)
    axes.grid(axis="y", color=FAINT, linewidth=0.7)
    axes.set_axisbelow(True)
    for text in (axes.xaxis.label, axes.yaxis.label):
        text.set(color=INK, fontsize=9.5)
