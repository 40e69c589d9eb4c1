"""LaTeX formulas as MathML."""

from covjax.report.escaping import html_text


def typeset(latex: str) -> str:
    """HTML for one formula."""
    return f"<code>{html_text(latex)}</code>"
