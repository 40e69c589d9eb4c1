"""LaTeX formulas as MathML, which browsers typeset with no script and no network."""

import html
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from covjax.report.escaping import from_latex_text, html_text

# latex2mathml ends \text{...} at the first brace, escaped or not, so text is set aside while it parses.
_TEXT = re.compile(r"\\text(?:rm|it|tt|sf)?\{((?:\\text[a-z]+\{\}|\\.|[^{}\\])*)\}")
_SET_ASIDE = re.compile(r"TEXT(\d+)")
_ENTITY = re.compile(r"&#x[0-9A-Fa-f]+;")
_ATTRIBUTES = {"stretchy", "fence", "form", "mathvariant", "width", "accent", "linethickness", "columnalign"}
_BREAK_BEFORE = {"+", "−", "=", "≤", "≥"}
_LONG_BRACKET = 24


def typeset(latex: str) -> str:
    """HTML for one formula: a run of `<math>` pieces, since browsers break lines only between them."""
    from latex2mathml.converter import convert_to_element

    texts: list[str] = []

    def set_aside(match: re.Match[str]) -> str:
        texts.append(from_latex_text(match[1]))
        return f"\\text{{TEXT{len(texts) - 1}}}"

    try:
        tree = convert_to_element(_TEXT.sub(set_aside, latex).replace("{aligned}", "{split}"))
        for node in tree.iter():
            _decode(node, texts)
        return "<wbr>".join(f'<math displaystyle="true">{piece}</math>' for piece in _pieces(tree[0]))
    except Exception:
        # The parser's errors share no base class. The source is still readable.
        return f"<code>{html_text(latex)}</code>"


def _decode(node: Element, texts: list[str]) -> None:
    text = _ENTITY.sub(lambda match: html.unescape(match[0]), node.text or "")
    if node.tag == "mtext" and (match := _SET_ASIDE.fullmatch(text)):
        text = texts[int(match[1])].replace(" ", "\N{NO-BREAK SPACE}")
    node.text = text


def _pieces(row: Element) -> Iterator[str]:
    piece, after_operand = "", False
    for node in _flattened(row):
        if after_operand and node.tag == "mo" and node.text in _BREAK_BEFORE:
            yield piece
            piece = ""
            node.set("form", "infix")
        elif not after_operand and node.tag == "mo" and node.text in ("+", "−"):
            node.set("form", "prefix")
        piece += _serialised(node)
        after_operand = node.tag != "mo" or node.text in (")", "]")
        if node.tag == "mspace" and node.get("width") in ("1em", "2em"):
            yield piece
            piece, after_operand = "", False
    yield piece


def _flattened(row: Element) -> Iterator[Element]:
    """The row's items, opening long brackets so that a line can break inside them."""
    for node in row:
        tags = [inner.tag for inner in node.iter()]
        if node.tag == "mrow" and len(tags) > _LONG_BRACKET and "mtable" not in tags:
            for fence in node.findall("mo"):
                fence.set("stretchy", "false")
            yield from _flattened(node)
        else:
            yield node


def _serialised(node: Element) -> str:
    attributes = "".join(f' {key}="{html_text(value)}"' for key, value in node.items() if key in _ATTRIBUTES)
    inside = html_text(node.text or "") + "".join(map(_serialised, node))
    return f"<{node.tag}{attributes}>{inside}</{node.tag}>"
