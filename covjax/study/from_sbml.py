"""An SBML file as the text of a study file. Loading reads that text, so the two always agree."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from covjax.core import limits
from covjax.core.errors import InputError
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.sbml.reading import read_sbml
from covjax.sbml.study_text import to_toml
from covjax.study.text import parse_toml


def translate(path: Path, build: Callable[[dict[str, Any]], Model]) -> str:
    """The study file, with what `build` infers about infection written in, for the reader to check."""
    document = read_sbml(path)
    text = to_toml(document)
    if len(text.encode()) > limits.STUDY_BYTES:
        raise InputError(f"as a study file it is over {limits.STUDY_BYTES:,} bytes. Give a smaller model.")
    # Species are taken for people only in a model of infection.
    everything = list(document["compartments"])
    formulation = dynamics.formulation(build({**parse_toml(text), "not_people": everything}))
    if not formulation.infected:
        return to_toml({**document, "not_people": everything})
    # Marking a flow turns inference off, and one part of a reaction cannot be marked alone.
    marked, flows = {route.name for route in formulation.routes if route.infection}, document.get("flows", {})
    for name in marked if marked <= set(flows) else ():
        flows[name]["infection"] = True
    return to_toml({**document, "infected": list(formulation.infected)})
