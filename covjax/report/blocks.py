"""One description of a result, from which the page, the terminal and the notebook are all rendered.

An area is the package that defines a result. It describes its results in `report/sections/<area>.py`, or
in any module of the folder `report/sections/<area>/`, and draws them in the same place under
`report/figures`. Nothing lists these files: a new one is found by its place.

    @describe.register
    def _(result: Trajectory, context: Context) -> Section:
        return Section(
            "Simulation",
            findings=[f"I peaks at {number(peak)} after {context.duration(when)}."],
            blocks=[
                Chart("states", partial(figures.states, result, context), "Each compartment over time."),
                Table("peaks", {"compartment": names, "peak": peaks}, "Peaks", terminal=True),
                Details("Method", [Text("Integrated with an adaptive Runge-Kutta method.")]),
            ],
        )

Every string is plain text: the renderers escape it. Only `Formula.latex` is markup, and names go into it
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
from covjax.report.numbers import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from covjax.study.contacts import Contacts


@dataclass(frozen=True)
class Context:
    """What the study knows and a bare result may not. A notebook has the empty context."""

    time_unit: str = ""
    assumed: frozenset[str] = frozenset()
    infected: tuple[str, ...] = ()  # those compartments that hold infected people
    labels: Mapping[str, str] = field(default_factory=dict)
    start_time: float = 0.0  # when policies start: 0, or the end of the data
    data_end: float = 0.0  # 0 without a fit
    contacts: Sequence["Contacts"] = ()
    notes: Mapping[str, str] = field(default_factory=dict)  # how each table by group was read

    @property
    def time_label(self) -> str:
        """The label of a time axis: "Time (days)"."""
        return f"Time ({self._units})" if self.time_unit else "Time"

    @property
    def _units(self) -> str:
        return self.time_unit.removesuffix("s") + "s" if self.time_unit else "time units"

    def duration(self, time: float) -> str:
        """A length of time in words: "12.5 days"."""
        return f"{number(time, 3)} {self._units[:-1] if time == 1 else self._units}"

    def label(self, name: str) -> str:
        """A name in the study's own words, for findings and figures: "vaccination" for u2."""
        return self.labels.get(name, name)

    def mark(self, name: str) -> str:
        """The name to show beside a value: "beta (assumed)" where the study assumes it."""
        return f"{name} (assumed)" if name in self.assumed else name


@dataclass(frozen=True)
class Text:
    """A paragraph. `terminal` also prints it in the terminal's summary, here and in other blocks."""

    text: str
    terminal: bool = False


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
    """

    name: str
    columns: Mapping[str, Iterable[Any]]
    caption: str = ""
    terminal: bool = False
    page: bool = True
    digits: int = 4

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
class Formula:
    """One line of LaTeX mathematics, without dollar signs. A terminal prints `text`, if there is one."""

    latex: str
    text: str = ""


@dataclass(frozen=True)
class Details:
    """Methods and checks for a reviewer: folded on the page, and left out of the terminal."""

    summary: str
    blocks: Sequence["Block"]


Block = Text | Heading | Code | Table | Chart | Formula | Details


@dataclass(frozen=True)
class Fact:
    """A headline figure for the top of the page: Fact("R0", "0.86", "95% interval 0.74 to 0.98")."""

    label: str
    value: str
    note: str = ""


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
        return replace(self, findings=findings, warnings=warnings, reached=False)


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
    return section.doubted(warnings or [f"{section.title}: this did not converge, or failed a check."])


def _section_files(kind: type) -> list[str]:
    path = kind.__module__.split(".")
    if path[0] != "covjax":
        return []
    folders = [os.path.join(folder, path[1]) for folder in sections.__path__]
    # The namesake of the result's module is the likeliest, so it is tried first.
    names = sorted((one.name for one in pkgutil.iter_modules(folders)), key=lambda name: name != path[-1])
    whole = [one.name for one in pkgutil.iter_modules(sections.__path__) if one.name == path[1]]
    return [*whole, *(f"{path[1]}.{name}" for name in names)]
