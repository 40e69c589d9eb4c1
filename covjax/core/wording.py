"""Wording that both messages and reports use."""

from collections.abc import Iterable


def listed(names: Iterable[str], most: int = 12) -> str:
    """Names in a sentence: "a, b and c"."""
    items = list(names)
    if len(items) > most + 1:
        items = [*items[:most], f"{len(items) - most} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
