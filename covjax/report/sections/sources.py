"""What every result that read a table says about it."""

from collections.abc import Iterable

from covjax.report.blocks import Text


def notes(texts: Iterable[str]) -> list[Text]:
    return [Text(f"Note: {text}", terminal=True) for text in texts]


def credit(source: str, owner: str | None) -> Text:
    return Text(f"Data: {source}. {owner or ''}".strip(), terminal=bool(owner))
