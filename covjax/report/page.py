"""Sections as HTML: a page that needs no network, or a fragment for a notebook."""

import base64
import datetime
from collections.abc import Mapping
from functools import cache
from typing import Any

import jinja2
from markupsafe import Markup

from covjax.report.blocks import Section, Table
from covjax.report.document import Document, versions
from covjax.report.drawing import draw_all
from covjax.report.escaping import printable
from covjax.report.numbers import cell, is_number
from covjax.report.typesetting import typeset

_MOST_ROWS = 60


def page(document: Document, images: Mapping[str, Mapping[str, bytes]]) -> str:
    """The whole page. `images` holds each section's drawn figures."""
    return (
        _templates()
        .get_template("page.html")
        .render(document=document, images=images, versions=versions(), today=datetime.date.today())
    )


def fragment(section: Section) -> str:
    """One section with its own styles."""
    section, images = draw_all(section)
    return _templates().get_template("fragment.html").render(section=section, images=images)


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("covjax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.filters.update(
        kind=lambda block: type(block).__name__,
        laid_out=_laid_out,
        typeset=lambda latex: Markup(typeset(latex)),
        embedded=lambda svg: f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}",
    )
    return environment


def _laid_out(table: Table) -> dict[str, Any]:
    rows = table.rows()
    shown = rows[:_MOST_ROWS]
    return {
        "numeric": [all(is_number(row[column]) for row in shown) for column in range(len(table.columns))],
        "rows": [[cell(value, table.digits) for value in row] for row in shown],
        "hidden": len(rows) - len(shown),
    }
