"""The matplotlib figure behind `style.figure`, whose labels stay text and whose ticks read as numbers."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from matplotlib import rcParams, ticker
from matplotlib.axis import Axis
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.category import StrCategoryFormatter
from matplotlib.figure import Figure
from matplotlib.text import Text

from covjax.report.escaping import printable

_LONGEST_LINE = 90
_TITLE_CHARACTERS = 84  # across a whole row of panels
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_NAMED_TICKS = (ticker.FuncFormatter, ticker.FixedFormatter, StrCategoryFormatter)
_DEFAULT_LOG = (ticker.LogFormatterSciNotation,)


class PlainFigure(Figure):
    """Before each drawing, turns mathematics off in every label, whichever call made the label."""

    def draw(self, renderer: Any) -> None:
        self._make_plain()
        with _any_glyphs():
            super().draw(renderer)

    def fix_layout(self) -> None:
        """Lay out a finished figure for SVG. `savefig` would draw it twice to do so."""
        if engine := self.get_layout_engine():
            FigureCanvasSVG(self)
            self._make_plain()
            for axis in (axis for axes in self.axes for axis in (axes.xaxis, axes.yaxis)):
                if not (axis.label.get_visible() and axis.label.get_text()):
                    axis.set_label_coords(0.5, 0.5)  # or every tick is measured to place it
            with _any_glyphs():
                engine.execute(self)
            self.set_layout_engine(None)

    def _repr_png_(self) -> bytes:
        # Without pyplot, a notebook has no other way to show a figure.
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()

    def _make_plain(self) -> None:
        for axes in self.axes:
            if axes.title.get_fontsize() > rcParams["font.size"]:
                axes.title.set_fontsize(10)
            if (spec := axes.get_subplotspec()) and "\n" not in axes.get_title():
                room = _TITLE_CHARACTERS * len(spec.colspan) // spec.get_gridspec().ncols
                axes.title.set_text(textwrap.fill(axes.get_title(), room, max_lines=3, placeholder="…"))
            for axis in (axes.xaxis, axes.yaxis):
                _plain_ticks(axis)
        for text in self.findobj(Text):
            text.set_parse_math(False)
            text.set_usetex(False)
            text.set_text("\n".join(map(_shortened, printable(text.get_text()).split("\n"))))


@contextmanager
def _any_glyphs() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


class _LinearTicks(ticker.Formatter):
    """Thousands marks and no offset, with as many digits as tell neighbouring ticks apart."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}"

    def format_ticks(self, values: Any) -> list[str]:
        if len(values) < 2 or not (step := abs(values[1] - values[0])):
            return [self(value) for value in values]
        size = max(map(abs, values))
        power = math.floor(math.log10(size))
        unit, suffix = (1e6, "M") if 2e6 <= size < 1e10 and step >= 1e4 else (1.0, "")
        if not -4 <= power < 10:
            unit, suffix = 10.0**power, f"×10{str(power).translate(_SUPERSCRIPTS)}"
        step /= unit
        decimals = next((d for d in range(15) if abs(round(step, d) - step) < 1e-3 * step), 15)
        labels = [f"{v / unit:,.{decimals}f}{suffix}" if abs(v) > 1e-9 * size else "0" for v in values]
        return [self.fix_minus(label) for label in labels]


class _LogTicks(ticker.LogFormatterSciNotation):
    """Labels the ticks that matplotlib would, without mathtext, which is slow."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        if x == 0 or not super().__call__(x, pos):
            return "0" if x == 0 else ""
        if 1e-3 <= abs(x) < 1e5:
            return self.fix_minus(f"{x:,.6g}")
        mantissa, power = f"{x:.2e}".split("e")
        factor = "" if float(mantissa) == 1 else f"{float(mantissa):g}×"
        return self.fix_minus(f"{factor}10{str(int(power)).translate(_SUPERSCRIPTS)}")


def _plain_ticks(axis: Axis) -> None:
    major = axis.get_major_formatter()
    if type(major) is ticker.ScalarFormatter:
        axis.set_major_formatter(_LinearTicks())
    elif type(major) in _DEFAULT_LOG:
        axis.set_major_formatter(_LogTicks())
    if type(axis.get_minor_formatter()) in _DEFAULT_LOG:
        axis.set_minor_formatter(_LogTicks(labelOnlyBase=False))
    # Ticks take their text from the formatter as they are drawn, so make them all now.
    locations = axis.get_majorticklocs()
    axis.get_major_ticks(len(locations))
    if isinstance(major, _NAMED_TICKS) and not hasattr(major, "plain"):
        cleaned = ticker.FuncFormatter(lambda x, pos: _shortened(printable(str(major(x, pos))), 60))
        cleaned.plain = True  # type: ignore[attr-defined]
        axis.set_major_formatter(cleaned)


def _shortened(line: str, longest: int = _LONGEST_LINE) -> str:
    return line if len(line) <= longest else f"{line[: longest - 1]}…"
