"""The page's last section: what a reviewer needs to check a run, and to repeat it."""

import hashlib
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.model.strata import describe
from covjax.report.blocks import Block, Code, Context, Details, Section, Table, Text
from covjax.report.numbers import number

if TYPE_CHECKING:
    from covjax.report.document import Document
    from covjax.study.loading import Study


def record_of(document: "Document", versions: dict[str, str]) -> Section:
    """Every warning, the values used, the study file, the seed and the versions."""
    blocks: list[Block] = []
    sections = document.sections.values()
    warnings = []
    if len(sections) > 1:
        warnings = [f"{section.title}: {warning}" for section in sections for warning in section.warnings]
        status: dict[str, list[Any]] = {
            "Part": [section.title for section in sections],
            "Status": ["complete" if s.reached else "incomplete or unverified" for s in sections],
            "Warnings": [len(section.warnings) for section in sections],
        }
        blocks.append(Table("parts", status, "Each part gives its method and checks in its own section"))
    if study := document.study:
        if study.source:
            blocks.append(Text(f"Source. {study.source}"))
        blocks.append(inputs_table(study))
        if study.text:
            checksum = hashlib.sha256(study.text.encode()).hexdigest()
            blocks.append(Details("The study file", [Code(study.text), Text(f"SHA-256: {checksum}")]))
    software = ", ".join(f"{name} {version}" for name, version in versions.items())
    seed = "" if document.seed is None else f" Random seed: {document.seed}."
    blocks.append(Text(f"Made with {software}.{seed}"))
    return Section("How this was made", warnings=warnings, blocks=blocks)


def inputs_table(study: "Study") -> Table:
    """Each parameter and start value as it was used, and where it came from."""
    from covjax.core.compilation import to_numpy
    from covjax.model import dynamics
    from covjax.model.knots import Knots

    def shown(name: str, value: Any) -> Any:
        if by := names.strata.of(name):
            low, high = number(np.min(np.asarray(value)), 5), number(np.max(np.asarray(value)), 5)
            return f"{low} in each group" if low == high else f"{low} to {high}, by {describe(by)}"
        if isinstance(value, Knots):
            return "varies over time"
        return float(value) if hasattr(value, "dtype") and np.ndim(value) == 0 else type(value).__name__

    def basis(name: str) -> str:
        text = f"{study.basis.get(name, '')} {notes.get(name, '')}".strip()
        said = name not in study.assumed or text.lower().startswith("assumed")
        return text if said else f"Assumed. {text}".strip()

    def meaning(name: str) -> str:
        words = Context(labels=study.labels).label(name)
        return "" if words == name else words

    model, notes = to_numpy(study.model), study.notes  # JAX would compile each sum in a start value
    names = dynamics.formulation(model)
    rows = [
        (name, name if name in model.parameters else f"{name} at baseline", shown(name, value))
        for name, value in dynamics.inputs(model).items()
    ]
    rows += [
        (name, f"{name} at time 0{', in all' * bool(names.strata.of(name))}", np.asarray(start).sum())
        for name, start in dynamics.start_values(model).items()
    ]
    rows.append(("horizon", "horizon", study.horizon))
    valued = {name for name, _, _ in rows}
    rows += [
        (name, name, float(np.max(np.asarray(model[name]))) if names.strata.split(name)[1] else None)
        for name in dict.fromkeys([*study.basis, *study.assumed])
        if name not in valued
    ]
    columns = {"Name": [label for _, label, _ in rows], "Value": [value for _, _, value in rows]}
    if any(meanings := [meaning(name) for name, _, _ in rows]):
        columns["Meaning"] = meanings
    if any(bases := [basis(name) for name, _, _ in rows]):
        columns["Basis"] = bases
    return Table("values", columns, "The values used", digits=5)
