"""Formulas, described, and as a LaTeX document."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial

from covjax.analysis.formulas import Formulas
from covjax.analysis.symbolic import formula as derived
from covjax.analysis.symbolic.indexed import with_indices
from covjax.analysis.symbolic.latex import GREEK, name_latex
from covjax.report.blocks import (
    Block,
    Chart,
    Context,
    Equation,
    Heading,
    Section,
    Text,
    describe,
)
from covjax.report.escaping import latex_text
from covjax.report.figures.analysis.diagram import MAX_COMPARTMENTS, MAX_FLOWS, flow_diagram
from covjax.report.numbers import listed

_TITLES = {
    "equations": "the equations",
    "disease_free": "the disease-free state",
    "next_generation": "F and V",
    "r0": "R0",
    "controlled_r0": "R0 under control",
    "sensitivity": "the indices",
    "endemic": "the endemic state",
    "hamiltonian": "the Hamiltonian",
    "adjoint": "the adjoints",
    "controls": "the controls",
}
_CAPTION = (
    "Flows between compartments, with their rates per member of the compartment that they leave. Infected "
    "compartments and new infections are orange. A dashed arrow is an influence that moves nobody."
)
_BY_GROUP = (
    "Flows between compartments, each of which stands for all its groups. Moves between the groups of one "
    "compartment are not drawn. Infected compartments and new infections are orange."
)
_UNVERIFIED = "The formulas for R0 and its indices disagree with automatic differentiation: do not use them."
_WIDEST_MATRIX = 60  # characters
_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath}
\setlength{\parindent}{0pt}
\setlength{\parskip}{1.2ex}
\setlength{\lineskip}{0.8ex}
\raggedright
% A formula in a paragraph of its own, which breaks across lines.
\newcommand{\formula}[1]{\par\hangindent=2em $\displaystyle #1$\par}
\begin{document}"""


@describe.register
def _(result: Formulas, context: Context) -> Section:
    structure, groups = result.structure, _groups(result)
    blocks: list[Block] = []
    notes = [*_missing(result), *result.notes]
    if len(structure.compartments) <= MAX_COMPARTMENTS and len(structure.arrows) <= MAX_FLOWS:
        rates, caption = ({}, _BY_GROUP) if structure.strata else (result.flows, _CAPTION)
        blocks.append(Chart("diagram", partial(flow_diagram, structure, rates, context), caption))
    else:
        notes.append(
            f"No flow diagram is drawn for over {MAX_COMPARTMENTS} compartments or {MAX_FLOWS} flows."
        )
    for title, (first, *rest) in groups.items():
        # A terminal prints no headings, so the title goes with the first line's text.
        blocks += [Heading(title), Equation(first.latex, f"\n# {title}\n{first.text}"), *rest]
    blocks += [Text(note, terminal=True) for note in notes]
    count = len(structure.compartments)
    names = listed(map(context.named, structure.compartments))
    findings = [f"The model has {count} compartment{'s' * (count > 1)}: {names}."]
    findings += _indices(result)
    if result.verified:
        findings.append(
            "The formulas for R0 and its indices agree with automatic differentiation at these values."
        )
    failed = result.verified is False
    return Section("Model and formulas", findings, [_UNVERIFIED] * failed, blocks, reached=not failed)


def latex_document(result: Formulas, title: str) -> str:
    lines = [_PREAMBLE, rf"\section*{{{latex_text(title)}}}"]
    for heading, formulas in _groups(result).items():
        lines += [
            rf"\subsection*{{{latex_text(heading)}}}",
            *(rf"\formula{{{one.latex}}}" for one in formulas),
        ]
    notes = [*[_UNVERIFIED] * (result.verified is False), *_indices(result), *_missing(result), *result.notes]
    lines += [r"\subsection*{Notes}"] * bool(notes) + [f"{latex_text(note)}\n" for note in notes]
    return "".join(map(_for_pdflatex, "\n".join([*lines, r"\end{document}", ""])))


def _for_pdflatex(character: str) -> str:
    """pdflatex stops at a letter that its fonts lack, so such a one is given by its code."""
    if character.isascii():
        return character
    if name := next((name for name, letter in GREEK.items() if letter == character), None):
        return rf"\ensuremath{{\{name}}}"
    accented = character <= "ÿ" and unicodedata.normalize("NFD", character)[0].isascii()
    return character if accented or character in "–—‘’“”ßæøÆØ" else f"(U+{ord(character):04X})"


def _indices(result: Formulas) -> list[str]:
    groups = result.structure.strata.groups
    ranges = (f"{x} runs over {name} ({listed(groups[name], 4)})" for name, x in result.indices.items())
    sentence = f"In the formulas, {'; '.join(ranges)}. A comparison is 1 where it holds, and 0 elsewhere."
    return [sentence] * bool(groups)


def _missing(result: Formulas) -> list[str]:
    parts = defaultdict(list)
    for part, reason in result.missing.items():
        parts[reason].append(_TITLES.get(part, part.replace("controls.", "the control ")))
    return [f"There is no formula for {listed(names)}, because {reason}." for reason, names in parts.items()]


def _groups(result: Formulas) -> dict[str, list[Equation]]:
    def lines(formulas: Mapping[str, derived.Formula], latex: str, text: str) -> list[Equation]:
        sides = (with_indices(name, result.structure.strata, result.indices) for name in formulas)
        return [
            _line(latex.replace("@", typeset), text.replace("@", plain), formula)
            for (plain, typeset), formula in zip(sides, formulas.values(), strict=True)
        ]

    def adjoints(formulas: Mapping[str, derived.Formula], latex: str, text: str) -> list[Equation]:
        return [
            _line(
                latex.replace("@", name_latex(name)), text.replace("@", result.adjoint_names[name]), formula
            )
            for name, formula in formulas.items()
        ]

    def single(formula: derived.Formula | None, latex: str, text: str) -> list[Equation]:
        return [_line(latex, text, formula)] if formula else []

    moving = {name: index for name, index in result.sensitivity.items() if index.text != "0"}
    unsolved = {name: slope for name, slope in result.stationarity.items() if name not in result.controls}
    groups = {
        "Equations": lines(result.equations, r"\frac{d{@}}{dt}", "@'") + lines(result.definitions, "@", "@"),
        "Disease-free state": lines(result.disease_free, "{@}^{0}", "@"),
        f"New infections F and transitions V, for {listed(result.structure.infected)}": [
            *_matrix("F", result.F),
            *_matrix("V", result.V),
        ],
        "Basic reproduction number": single(result.r0, "R_{0}", "R0"),
        "Reproduction number under constant controls": single(result.controlled_r0, "R_{c}", "Rc"),
        "Sensitivity indices of R0": lines(moving, r"\Upsilon_{@}", "index of @"),
    }
    for count, solution in enumerate(result.endemic):
        title = f"Endemic state {count + 1}" if len(result.endemic) > 1 else "Endemic state"
        groups[f"{title}, where it is positive"] = lines(solution, "{@}^{*}", "@")
    groups |= {
        "Hamiltonian": single(result.hamiltonian, r"\mathcal{H}", "Hamiltonian"),
        "Adjoint system": adjoints(result.adjoint, r"\frac{d\lambda_{@}}{dt}", "@'"),
        "End conditions": adjoints(result.end_conditions, r"\lambda_{@}(T)", "@(T)"),
        "Optimal controls": lines(result.controls, "{@}^{*}", "@")
        + lines(unsolved, r"\frac{\partial\mathcal{H}}{\partial {@}}", "dH/d@"),
    }
    return {title: formulas for title, formulas in groups.items() if formulas}


def _line(latex: str, text: str, formula: derived.Formula) -> Equation:
    return Equation(f"{latex} = {formula.latex}", f"{text} = {formula.brief}")


def _matrix(name: str, rows: list[list[derived.Formula]] | None) -> Iterator[Equation]:
    """As a matrix where it fits a line, and else entry by entry."""
    if not rows:
        return
    width = sum(
        max(len(entry.latex.replace("\\", "")) // 2 + 2 for entry in column)
        for column in zip(*rows, strict=True)
    )
    if width <= _WIDEST_MATRIX and len(rows) <= 10:
        body = r" \\ ".join(" & ".join(entry.latex for entry in row) for row in rows)
        text = ",\n     ".join(f"[{', '.join(entry.brief for entry in row)}]" for row in rows)
        yield Equation(rf"{name} = \begin{{pmatrix}} {body} \end{{pmatrix}}", f"{name} = [{text}]")
        return
    for i, row in enumerate(rows, 1):
        for j, entry in enumerate(row, 1):
            if entry.text != "0":
                yield _line(f"{name}_{{{i},{j}}}", f"{name}[{i},{j}]", entry)
