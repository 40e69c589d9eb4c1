"""Results in Python and in a notebook."""

from typing import TYPE_CHECKING, Any

from covjax.core.errors import InputError, unknown
from covjax.report.blocks import Chart, section_of, walk
from covjax.report.document import context_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from covjax.analysis.formulas import Formulas
    from covjax.study.loading import Study


def plot(
    result: object, name: str | None = None, *, study: "Study | None" = None, **options: Any
) -> "Figure":
    """Draw a result's main figure, or the one called `name`, with the units and labels of `study`."""
    blocks = walk(section_of(result, context_of(study)).blocks)
    charts = {block.name: block for block in blocks if isinstance(block, Chart)}
    if not charts:
        raise InputError("this result has no figure. Use to_pandas() for its table.")
    if name is not None and name not in charts:
        raise unknown("figure", name, charts)
    return charts[name or next(iter(charts))].draw(**options)


def latex_document(formulas: "Formulas", title: str) -> str:
    from covjax.report.sections.analysis.formulas import latex_document

    return latex_document(formulas, title)


def notebook_html(result: object) -> str:
    """A result's findings, tables and figures, styled without touching the rest of the notebook."""
    from covjax.report.page import fragment

    return fragment(section_of(result))
