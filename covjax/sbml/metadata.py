"""A model's title, notes, citation and unit of time. All are plain text, and no address is followed."""

import math
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote
from xml.etree.ElementTree import Element

import libsbml

from covjax.sbml.files import SbmlSource
from covjax.sbml.text import SECONDS

_INLINE = {"a", "b", "i", "em", "strong", "span", "sub", "sup", "code", "font", "u"}
_REFERENCE = re.compile(r"(?:identifiers\.org/|urn:miriam:)(pubmed|doi|biomodels\.db|arxiv)[/:](\S+)", re.I)
_REGISTRIES = {"pubmed": "PubMed ", "doi": "doi:", "biomodels.db": "BioModels ", "arxiv": "arXiv:"}
_LONGEST_NOTES = 20_000


def describe(source: SbmlSource) -> dict[str, str]:
    model, notes = source.model, source.element.find("notes")
    description = " ".join("".join(_text(notes)).split()) if notes is not None else ""
    return {
        "title": " ".join((model.getName() or model.getId()).split())[:300],
        "description": description[:_LONGEST_NOTES] + " ..." * (len(description) > _LONGEST_NOTES),
        "source": "; ".join(dict.fromkeys(_citations(source.element))),
        "time_unit": _time_unit(model),
    }


def _text(element: Element) -> Iterator[str]:
    gap = "" if element.tag in _INLINE else " "
    if element.tag not in ("script", "style", "head"):
        yield gap + (element.text or "")
        for child in element:
            yield from _text(child)
            yield child.tail or ""
        yield gap


def _citations(model: Element) -> Iterator[str]:
    for relation in ("isDescribedBy", "is"):
        for parent in model.iterfind(f"annotation//{relation}"):
            for address in filter(None, (item.get("resource") for item in parent.iter())):
                if known := _REFERENCE.search(address):
                    yield _REGISTRIES[known[1].lower()] + unquote(known[2])[:200]
                elif relation == "isDescribedBy" and address.startswith("http"):
                    yield address[:200]


def _time_unit(model: Any) -> str:
    name = model.getTimeUnits() if model.getLevel() > 2 else "time"
    definition = model.getUnitDefinition(name) if name else None
    if definition is not None and definition.getNumUnits() == 1:
        unit = definition.getUnit(0)
        if unit.getKind() == libsbml.UNIT_KIND_SECOND and unit.getExponentAsDouble() == 1:
            length = unit.getMultiplier() * float(f"1e{unit.getScale()}")
            name = next((key for key, x in SECONDS.items() if math.isclose(length, x, rel_tol=0.02)), "")
    return name if name in SECONDS else "time unit"
