"""From the bytes of a study file to its TOML document."""

import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from covjax.core import limits
from covjax.core.errors import InputError
from covjax.data.decoding import decode_with_guess

# A key before `=`, or a string or comment to be passed over.
_KEYS = re.compile(
    r'"""(?s:.*?)"""|\'\'\'(?s:.*?)\'\'\'|"(?:[^"\\\n]|\\.)*+"|\'[^\'\n]*+\'|#[^\n]*+|'
    r"(?P<key>\w++)(?=[ \t]*+[=.\]])|\w++"
)
_HINTS = {
    "Cannot overwrite": "A name is used twice in this table. Rename or remove one.",
    "Cannot declare": "This table appears twice. Join the two.",
    "Duplicate": "A key is used twice. Remove one.",
    "Unescaped": "In a Windows path, write / for each backslash, or use single quotes.",
    "Invalid hex": "In a Windows path, write / for each backslash, or use single quotes.",
}
_GENERAL_HINT = (
    'Put names and expressions in straight quotes, as in gamma = "1/4", and write decimals as 0.5.'
)


def read_document(path: Path) -> tuple[str, dict[str, Any]]:
    """The file's text, whatever editor saved it, and what it says."""
    try:
        with path.open("rb") as file:
            raw = file.read(limits.STUDY_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}. Give the path of a study file.") from None
    if len(raw) > limits.STUDY_BYTES:
        raise InputError(
            f"a study file is at most {limits.STUDY_BYTES:,} bytes. Keep data in a file of its own."
        )
    text, guess = decode_with_guess(raw)
    text = unicodedata.normalize("NFC", re.sub(r"\r\n?", "\n", text))
    try:
        return text, parse_toml(text)
    except InputError as error:
        if guess:
            raise InputError(
                f"it is not UTF-8, and read as {guess} it is {error} Save it as UTF-8."
            ) from None
        raise


def parse_toml(text: str) -> dict[str, Any]:
    """The document. Keys such as β need no quotes here, though TOML 1.0 asks for them."""

    def quoted(match: re.Match[str]) -> str:
        return f'"{match[0]}"' if match["key"] and not match[0].isascii() else match[0]

    try:
        return _with_ordinary_numbers(tomllib.loads(_KEYS.sub(quoted, text.replace("\xa0", " "))))
    except RecursionError:
        raise InputError(
            "its brackets are nested too deeply. A study needs no more than three levels."
        ) from None
    except ValueError as error:
        hint = next((hint for start, hint in _HINTS.items() if str(error).startswith(start)), _GENERAL_HINT)
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:100] if number else ""
        raise InputError(
            f"not valid TOML: {str(error)[:200]}{f', in {line!r}' if line else ''}. {hint}"
        ) from None


def _with_ordinary_numbers(value: Any) -> Any:
    """TOML's integers have 64 bits, but Python's parser takes any. Larger ones become floats."""
    if isinstance(value, dict):
        return {key: _with_ordinary_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_ordinary_numbers(item) for item in value]
    return float(str(value)) if isinstance(value, int) and abs(value) >= 2**63 else value
