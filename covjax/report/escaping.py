"""A title, name or heading stays text wherever it is shown. All such escaping is here.

Blocks need none of it: their renderers call these, and `style.figure` never reads `$...$` as mathematics.
Call `latex_text` when building LaTeX, and `file_name` when naming a file after user text.
"""

import html
import re
import unicodedata

# Control codes move a terminal's cursor, and direction overrides reorder the text around them.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_LATEX = {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    **{character: f"\\{character}" for character in "{}$&#%_"},
}
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


def printable(text: str) -> str:
    """Text for a terminal or a figure: control characters become U+FFFD; line ends and tabs stay."""
    return _UNPRINTABLE.sub("\ufffd", text.replace("\r\n", "\n"))


def html_text(text: str) -> str:
    """Text for an HTML or SVG element, or a quoted attribute."""
    return html.escape(printable(text))


def latex_text(text: str) -> str:
    """Text for LaTeX's text mode, such as the inside of `\\text{}`, on one line."""
    return "".join(_LATEX.get(character, character) for character in " ".join(printable(text).split()))


def from_latex_text(latex: str) -> str:
    """Undo `latex_text`."""
    characters = {escaped: character for character, escaped in _LATEX.items()}
    return re.sub("|".join(map(re.escape, characters)), lambda match: characters[match[0]], latex)


def spreadsheet_text(text: str) -> str:
    """A CSV cell that a spreadsheet will not run as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def file_name(text: str) -> str:
    """One short path component, valid on any system: letters, digits, `_` and `-`."""
    name = re.sub(r"[^\w]+", "-", unicodedata.normalize("NFC", text))
    name = name.encode()[:80].decode(errors="ignore").strip("-") or "unnamed"
    return f"{name}_" if _WINDOWS_DEVICES.fullmatch(name) else name
