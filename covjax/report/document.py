"""Everything one run produced, and the files it becomes."""

import platform
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import covjax
from covjax.core.settings import version_of
from covjax.report.blocks import Context, Section, Table, walk
from covjax.report.escaping import file_name
from covjax.report.numbers import listed
from covjax.report.output import RESULTS, to_csv, to_json, write_folder

if TYPE_CHECKING:
    from covjax.study.loading import Study

_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "optax", "numpy", "scipy", "sympy")


def context_of(study: "Study | None") -> Context:
    """What sections need to know of a study."""
    if study is None:
        return Context()
    infected = tuple(name for name in study.model.infected if name not in study.model.not_people)
    problem = study.problem or study.scoring
    start = float(problem.start_time) if problem else 0.0
    days = study.origin and _days_in(study.time_unit)
    return Context(
        study.time_unit,
        frozenset(study.assumed),
        infected,
        study.labels,
        start,
        study.data_end,
        study.contacts,
        study.notes,
        cost_unit=study.cost_unit,
        origin=study.origin if days else None,
        days_per_unit=days or 1.0,
        uncertain=bool(study.data_end or study.uncertainty),
    )


def _days_in(unit: str) -> float | None:
    from covjax.data.timeline import DAYS_PER_UNIT

    return DAYS_PER_UNIT.get(unit.removesuffix("s"))


def with_basis(study: "Study", names: Iterable[str], basis: str) -> "Study":
    """Record where changed values came from. They are no longer the study's assumptions."""
    changed = dict.fromkeys(names, basis)
    assumed = tuple(name for name in study.assumed if name not in changed)
    return replace(study, assumed=assumed, basis={**study.basis, **changed})


@cache
def versions() -> dict[str, str]:
    """The software that results depend on."""
    libraries = {name: version_of(name) for name in _LIBRARIES}
    return {"covjax": covjax.__version__, "python": platform.python_version(), **libraries}


@dataclass(frozen=True)
class Document:
    """The sections of one run by short name, and the keys of its JSON."""

    command: str
    study: "Study | None"
    sections: Mapping[str, Section]
    content: Mapping[str, Any]
    seed: int | None = None

    @property
    def page_name(self) -> str:
        return f"{self.command}.html"

    @property
    def reached(self) -> bool:
        return all(section.reached for section in self.sections.values())

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(text for section in self.sections.values() for text in section.warnings))

    @property
    def headlines(self) -> dict[str, Section]:
        """The sections whose first finding opens the page. Formulas are there only if they failed."""
        return {key: one for key, one in self.sections.items() if key != "formulas" or not one.reached}

    def assumptions(self) -> str:
        """A sentence naming the values that the study assumes, if any."""
        if not (self.study and self.study.assumed):
            return ""
        from covjax.model import dynamics  # Late, since `covjax data` must not import JAX.

        context, starts = (
            Context(labels=self.study.labels),
            dynamics.formulation(self.study.model).compartments,
        )
        # A compartment's label names people, and what is assumed is their number at the start.
        words = [
            context.label(name) + " at the start" * (name in starts and name in context.labels)
            for name in self.study.assumed
        ]
        return f"These values are assumed, not measured: {listed(words, 30)}."

    def results(self) -> dict[str, Any]:
        """The JSON: the results' own keys, after their status and what they rest on."""
        assumed = {"assumed": list(self.study.assumed)} if self.study else {}
        status = {"verified": self.reached, "warnings": self.warnings}
        tables = {"tables": self.study.notes} if self.study and self.study.notes else {}
        return {**status, **assumed, **tables, "versions": versions(), **self.content, **status}

    def write(self, folder: Path, ready: Mapping[str, dict[str, bytes]] | None = None) -> "Document":
        """Write the page, JSON, tables and figures, drawing those of the sections not in `ready`.

        Returns the document with any figure that failed marked.
        """
        from covjax.report.drawing import draw_all
        from covjax.report.page import page

        ready = ready or {}
        drawn = {
            key: (one, ready[key]) if key in ready else draw_all(one) for key, one in self.sections.items()
        }
        document = replace(self, sections={key: section for key, (section, _) in drawn.items()})
        files: dict[str, bytes] = {}
        for key, (section, images) in drawn.items():
            for name, image in images.items():
                files[_unused(files, "figures", key, name, "svg")] = image
            for block in walk(section.blocks):
                if isinstance(block, Table):
                    files[_unused(files, "tables", key, block.name, "csv")] = to_csv(block)
        files[RESULTS] = to_json(document.results()).encode()
        files[self.page_name] = page(document, {key: images for key, (_, images) in drawn.items()}).encode()
        write_folder(folder, files, command=self.command)
        return document


def _unused(files: Mapping[str, bytes], folder: str, key: str, name: str, suffix: str) -> str:
    """A file name that differs from the others even where case is ignored."""
    stem = f"{folder}/{file_name(key if name == key else f'{key}-{name}')}"
    taken = {name.casefold() for name in files}
    candidates = (f"{stem}{f'-{count}' if count > 1 else ''}.{suffix}" for count in range(1, len(files) + 2))
    return next(name for name in candidates if name.casefold() not in taken)
