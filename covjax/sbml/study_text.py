"""Writing a study document as TOML that a person can read."""

import json
import textwrap
from collections.abc import Mapping
from typing import Any

from covjax.model.syntax import Node, unparse
from covjax.sbml.text import plain
from covjax.sbml.trees import literal

_HEADER = "# Translated from SBML by covjax. Each species is an amount, not a concentration."
_COMMENTS = {
    "horizon": "SBML does not say how long to run",
    "infected": "inferred from the rates; check them",
    "not_people": "left out of the population, and free to be negative",
    "outputs": "shown beside the compartments",
}


def to_toml(document: Mapping[str, Any]) -> str:
    lines = [_HEADER]
    for key, value in document.items():
        if value and not isinstance(value, dict):
            text = _paragraph(value) if key == "description" else _value(value)
            lines.append(f"{key} = {text}" + (f"  # {_COMMENTS[key]}" if key in _COMMENTS else ""))
    for key, table in document.items():
        if table and isinstance(table, dict):
            lines += ["", f"[{key}]", *(f"{name} = {_value(value)}" for name, value in table.items())]
    return "\n".join(lines) + "\n"


def _value(value: Any) -> str:
    if isinstance(value, Node):
        number = literal(value)
        return _value(unparse(value) if number is None else number)
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_value(item)}' for key, item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return json.dumps(plain(value) if isinstance(value, str) else value, ensure_ascii=False)


def _paragraph(text: str) -> str:
    lines = textwrap.wrap(text, 108, break_long_words=False, break_on_hyphens=False)
    return '"""\n' + "".join(f"{_value(line)[1:-1]}\n" for line in lines) + '"""'
