"""Each figure of a section, drawn once: the same SVG is saved as a file and shown in the page."""

import io
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from covjax.report.blocks import Chart, Section, walk

Drawn = tuple[Section, dict[str, bytes]]


def charts_on_page(section: Section) -> list[Chart]:
    return [block for block in walk(section.blocks) if isinstance(block, Chart) and block.page]


def draw_all(section: Section, ready: Callable[[str], bytes | None] = lambda _: None) -> Drawn:
    """The section's figures by name. One that fails becomes a warning, and spoils nothing else."""
    images = {}
    for chart in charts_on_page(section):
        try:
            images[chart.name] = ready(chart.name) or to_svg(chart.draw)
        except Exception as error:
            if os.environ.get("COVJAX_DEBUG"):
                raise
            warning = f"The figure {chart.name!r} could not be drawn: {error}"
            section = replace(section, warnings=[*section.warnings, warning], reached=False)
    return section, images


def draw_now(section: Section) -> Callable[[], Drawn]:
    """In the form of `drawing_process`, whose figures come later."""
    drawn = draw_all(section)
    return lambda: drawn


def to_svg(draw: Callable[[], Any]) -> bytes:
    image, figure = io.BytesIO(), draw()
    figure.fix_layout()
    figure.savefig(image, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return image.getvalue()
