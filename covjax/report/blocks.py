"""One description of a result, from which the page, the terminal and the notebook are all rendered.

An area is the package that defines a result. It describes its results in `report/sections/<area>.py`, or
in any module of the folder `report/sections/<area>/`, and draws them in the same place under
`report/figures`. Nothing lists these files: a new one is found by its place.

    @describe.register
    def _(result: Trajectory, context: Context) -> Section:
        return Section(
            "Simulation",
            findings=[f"I peaks at {context.people(peak)} after {context.duration(when)}."],
            blocks=[
                Chart("states", partial(figures.states, result, context), "Each compartment over time."),
                Table("peaks", {"compartment": names, "peak": peaks}, "Peaks", terminal=True),
                Details("Method", [Text("Integrated with an adaptive Runge-Kutta method.")]),
            ],
        )

Every string is plain text: the renderers escape it. Only `Equation.latex` is markup, and names go into it
through `escaping.latex_text`. Describing is cheap: it solves nothing, and does not import matplotlib
(so a module in `report/figures` imports it only inside functions, or leaves that to `style.figure`).
"""

import importlib
import os
import pkgutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import singledispatch
from typing import TYPE_CHECKING, Any

from covjax.report import sections
from covjax.report.context import Context as Context

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Text:
    """A paragraph. `terminal` also prints it in the terminal's summary, here and in other blocks."""

    text: str
    terminal: bool = False
    page: bool = True


@dataclass(frozen=True)
class Heading:
    """A title for the blocks that follow."""

    text: str


@dataclass(frozen=True)
class Code:
    """Text whose spacing matters, such as a study file."""

    text: str
    terminal: bool = False


@dataclass(frozen=True)
class Table:
    """Columns by heading, also saved whole as `tables/<section>-<name>.csv`.

    Give numbers as numbers: the page rounds them to `digits`, and the CSV keeps every digit. None and NaN
    are blank. Long tables are shortened on screen; with `page=False` there is only the CSV.

    Scripts read the CSV, so `columns` hold bare names and model times. By the same keys, `shown` and
    `headings` give what a reader sees in their place, such as labels and dates. A column shown as None
    is left out.
    """

    name: str
    columns: Mapping[str, Iterable[Any]]
    caption: str = ""
    terminal: bool = False
    page: bool = True
    digits: int = 4
    shown: Mapping[str, Iterable[Any] | None] = field(default_factory=dict)
    headings: Mapping[str, str] = field(default_factory=dict)

    def for_reading(self) -> tuple[list[str], list[tuple[Any, ...]]]:
        """The headings and rows of the page and the terminal."""
        columns = {key: cells for key, cells in {**self.columns, **self.shown}.items() if cells is not None}
        return [self.headings.get(key, key) for key in columns], replace(self, columns=columns).rows()

    def rows(self) -> list[tuple[Any, ...]]:
        """The cells row by row, as Python values."""
        columns = [c.tolist() if hasattr(c, "tolist") else list(c) for c in self.columns.values()]
        return list(zip(*columns, strict=True))


@dataclass(frozen=True)
class Chart:
    """A figure, drawn only when wanted. `result.plot(name, **options)` calls `draw(**options)`.

    The first chart of a section is the result's main figure. With `page=False` only `plot` draws it:
    each figure on the page costs about a third of a second.
    """

    name: str
    draw: Callable[..., "Figure"]
    caption: str = ""
    page: bool = True


@dataclass(frozen=True)
class Equation:
    """One line of LaTeX mathematics, without dollar signs. A terminal prints `text`, if there is one."""

    latex: str
    text: str = ""


@dataclass(frozen=True)
class Details:
    """Methods and checks for a reviewer: folded on the page, and left out of the terminal."""

    summary: str
    blocks: Sequence["Block"]


Block = Text | Heading | Code | Table | Chart | Equation | Details


@dataclass(frozen=True)
class Fact:
    """A headline figure for the top of the page: Fact("R0", "0.86", "95% interval 0.74 to 0.98")."""

    label: str
    value: str
    note: str = ""
    stands: bool = False  # even though something else in its section was not reached


@dataclass(frozen=True)
class Section:
    """A result, described.

    `findings` are whole sentences for a reader who is no modeller, the most important first: the first
    is repeated at the top of the report, so it must stand alone. `facts` are at most two headline figures.
    `warnings` are shown wherever the result is. `reached` is false if something did not converge or could
    not be verified: the section is then marked, the JSON has `"verified": false`, and the command exits
    with status 1. `section_of` adds the result's own `verified` and `warnings`, if it has them.
    """

    title: str
    findings: Sequence[str] = ()
    warnings: Sequence[str] = ()
    blocks: Sequence[Block] = ()
    facts: Sequence[Fact] = ()
    reached: bool = True

    def doubted(self, reasons: Sequence[str]) -> "Section":
        """This section with checks failed that its findings do not know of."""
        findings = list(self.findings)
        if self.reached and findings:
            findings[0] = f"Not verified: {findings[0]}"
        warnings = list(dict.fromkeys([*reasons, *self.warnings]))
        facts = [replace(fact, stands=False) for fact in self.facts]
        return replace(self, findings=findings, warnings=warnings, facts=facts, reached=False)


def walk(blocks: Iterable[Block]) -> Iterator[Block]:
    """Every block in reading order, those inside `Details` included."""
    for block in blocks:
        yield block
        if isinstance(block, Details):
            yield from walk(block.blocks)


@singledispatch
def describe(result: object, context: Context) -> Section:
    """Where areas register their descriptions. Call `section_of`, which imports them first."""
    raise TypeError(f"no file in covjax.report.sections describes {type(result).__name__}")


def section_of(result: object, context: Context | None = None) -> Section:
    """Describe any result, importing as few of its area's section files as will do."""
    for name in _section_files(type(result)):
        if describe.dispatch(type(result)) is not describe.dispatch(object):
            break
        importlib.import_module(f"{sections.__name__}.{name}")
    section = describe(result, context or Context())
    warnings = list(dict.fromkeys([*getattr(result, "warnings", ()), *section.warnings]))
    section, verified = replace(section, warnings=warnings), getattr(result, "verified", None)
    if section.reached and (verified is None or verified):
        return section
    doubted = section.doubted(warnings or [f"{section.title}: this did not converge, or failed a check."])
    return replace(doubted, facts=section.facts)  # these were written knowing of its own checks


def _section_files(kind: type) -> list[str]:
    path = kind.__module__.split(".")
    if path[0] != "covjax":
        return []
    folders = [os.path.join(folder, path[1]) for folder in sections.__path__]
    # The namesake of the result's module is the likeliest, so it is tried first.
    names = sorted((one.name for one in pkgutil.iter_modules(folders)), key=lambda name: name != path[-1])
    whole = [one.name for one in pkgutil.iter_modules(sections.__path__) if one.name == path[1]]
    return [*whole, *(f"{path[1]}.{name}" for name in names)]
