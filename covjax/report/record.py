"""The page's last section: what a reviewer needs to check a run, and to repeat it."""

import hashlib
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.report.blocks import Block, Code, Details, Section, Table, Text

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
    from covjax.model import dynamics
    from covjax.model.knots import Knots

    def shown(value: Any) -> Any:
        if isinstance(value, Knots):
            return "varies over time"
        return float(value) if hasattr(value, "dtype") and np.ndim(value) == 0 else type(value).__name__

    def basis(name: str) -> str:
        text = study.basis.get(name, "")
        said = name not in study.assumed or text.lower().startswith("assumed")
        return text if said else f"Assumed. {text}".strip()

    model = study.model
    starts = np.asarray(dynamics.initial_state(model))
    rows = [
        (name, name if name in model.parameters else f"{name} at baseline", shown(value))
        for name, value in dynamics.inputs(model).items()
    ]
    rows += [
        (n, f"{n} at time 0", v) for n, v in zip(dynamics.structure(model).compartments, starts, strict=True)
    ]
    rows.append(("horizon", "horizon", study.horizon))
    valued = {name for name, _, _ in rows}
    rows += [
        (name, name, None) for name in dict.fromkeys([*study.basis, *study.assumed]) if name not in valued
    ]
    columns = {"Name": [label for _, label, _ in rows], "Value": [value for _, _, value in rows]}
    if any(meanings := [study.labels.get(name, "") for name, _, _ in rows]):
        columns["Meaning"] = meanings
    if any(bases := [basis(name) for name, _, _ in rows]):
        columns["Basis"] = bases
    return Table("values", columns, "The values used", digits=5)
