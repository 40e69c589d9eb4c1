"""Sections as HTML: a page that needs no network, or a fragment for a notebook."""

import base64
import datetime
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import jinja2
from markupsafe import Markup

from covjax.report.blocks import Equation, Fact, Section, Table, walk
from covjax.report.document import Document, versions
from covjax.report.drawing import draw_all
from covjax.report.escaping import printable
from covjax.report.numbers import cell, is_number
from covjax.report.record import record_of
from covjax.report.typesetting import typeset

_MAX_ROWS = 60
_MAX_FACTS = 4


def page(document: Document, images: Mapping[str, Mapping[str, bytes]]) -> str:
    """The whole page. `images` holds each section's drawn figures."""
    sections, headlines = document.sections, document.headlines
    template = _environment().get_template("page.html")
    return template.render(
        document=document,
        title=document.study.title if document.study else next(iter(sections.values())).title,
        sections=sections,
        headlines=headlines,
        facts=_facts(list(headlines.values())),
        warnings=document.warnings,
        record=record_of(document, versions()),
        images=images,
        today=datetime.date.today(),
    )


def prepare(sections: Iterable[Section]) -> None:
    """Do the slow parts of a page that need no figure, while those are being drawn."""
    for name in ("page.html", "blocks.html"):
        _environment().get_template(name)
    for block in (block for section in sections for block in walk(section.blocks)):
        if isinstance(block, Equation):
            typeset(block.latex)


def fragment(section: Section) -> str:
    """One section with its own styles."""
    section, images = draw_all(section)
    return _environment().get_template("fragment.html").render(section=section, images=images)


@cache
def _environment() -> jinja2.Environment:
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


def _facts(sections: list[Section]) -> list[tuple[Section, Fact]]:
    """Each section's first figure, then second ones while there is room. A repeat adds nothing."""
    chosen: dict[str, tuple[int, Fact]] = {}
    for rank in range(2):
        for position, section in enumerate(sections):
            for fact in section.facts[rank : rank + 1]:
                chosen.setdefault(fact.value, (position, fact))
    kept = sorted(list(chosen.values())[:_MAX_FACTS], key=lambda pair: pair[0])
    return [(sections[position], fact) for position, fact in kept]


def _laid_out(table: Table) -> dict[str, Any]:
    headings, rows = table.for_reading()
    shown = rows[:_MAX_ROWS]
    return {
        "numeric": [all(is_number(row[column]) for row in shown) for column in range(len(headings))],
        "headings": headings,
        "rows": [[cell(value, table.digits) for value in row] for row in shown],
        "hidden": len(rows) - len(shown),
    }
