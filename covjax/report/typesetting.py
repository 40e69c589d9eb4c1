"""LaTeX formulas as MathML, which browsers typeset with no script and no network."""

import functools
import html
import re
from collections.abc import Iterable, Iterator
from itertools import pairwise
from xml.etree.ElementTree import Element

from covjax.report.escaping import from_latex_text, html_text

# latex2mathml ends \text{...} at the first brace, escaped or not, so text is set aside while it parses.
_TEXT = re.compile(r"\\text(?:rm|it|tt|sf)?\{((?:\\text[a-z]+\{\}|\\.|[^{}\\])*)\}")
_SET_ASIDE = re.compile(r"TEXT(\d+)")
_ENTITY = re.compile(r"&#x[0-9A-Fa-f]+;")
_ATTRIBUTES = {"stretchy", "fence", "form", "mathvariant", "width", "accent", "linethickness", "columnalign"}
_BREAK_BEFORE = {"+", "−", "=", "≤", "≥"}
_PIECE, _LINE = 16, 52  # characters; a printed line holds about 55


@functools.lru_cache(maxsize=1024)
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
        pieces = ("".join(map(_serialised, piece)) for piece in _pieces(tree[0]))
        return "<wbr>".join(f'<math displaystyle="true">{piece}</math>' for piece in pieces)
    except Exception:
        # The parser's errors share no base class. The source is still readable.
        return f"<code>{html_text(latex)}</code>"


def _decode(node: Element, texts: list[str]) -> None:
    text = _ENTITY.sub(lambda match: html.unescape(match[0]), node.text or "")
    if node.tag == "mtext" and (match := _SET_ASIDE.fullmatch(text)):
        text = texts[int(match[1])].replace(" ", "\N{NO-BREAK SPACE}")
    node.text = text


def _pieces(row: Element) -> Iterator[list[Element]]:
    """Split before a sign outside brackets, or anywhere that will do once a piece has grown too wide."""
    piece: list[Element] = []
    depth, after_operand = 0, False
    for node in _opened(row):
        sign = node.tag == "mo" and node.text in _BREAK_BEFORE
        width = sum(map(_width, piece))
        factor = node.tag == "mrow" or node.text in ("(", "/")
        if after_operand and ((sign and (not depth or width > _PIECE)) or (factor and width > _PIECE)):
            yield piece
            piece = []
        if sign:
            node.set("form", "infix" if after_operand else "prefix")
        piece.append(node)
        depth += (node.text == "(") - (node.text == ")")
        if node.tag != "mspace":
            after_operand = node.tag != "mo" or node.text in (")", "]")
        elif node.get("width") in ("1em", "2em"):
            yield piece
            piece, after_operand = [], False
    yield piece


def _opened(row: Iterable[Element]) -> Iterator[Element]:
    """The row's items, with each bracket or fraction too wide for a line opened so that it can break."""
    for node, following in pairwise([*row, _operator("+")]):
        if _width(node) <= _LINE or node.find(".//mtable") is not None:
            yield node
        elif node.tag == "mrow":
            for fence in node.findall("mo"):
                fence.set("stretchy", "false")
            yield from _opened(node)
        elif node.tag == "mfrac":
            over, under = ([_operator("["), *_opened([part]), _operator("]")] for part in node)
            quotient = [*over, _operator("/"), *under]
            alone = following.tag == "mo" and following.text in (*_BREAK_BEFORE, ")", ",")
            yield from quotient if alone else [_operator("("), *quotient, _operator(")")]
        else:
            yield node


def _operator(text: str) -> Element:
    node = Element("mo", stretchy="false")
    node.text = text
    return node


def _width(node: Element) -> int:
    """Roughly, in characters."""
    widths = [_width(child) for child in node]
    return len(node.text or "") + (max(widths, default=0) if node.tag in ("mfrac", "mtable") else sum(widths))


def _serialised(node: Element) -> str:
    attributes = "".join(f' {key}="{html_text(value)}"' for key, value in node.items() if key in _ATTRIBUTES)
    inside = html_text(node.text or "") + "".join(map(_serialised, node))
    return f"<{node.tag}{attributes}>{inside}</{node.tag}>"
