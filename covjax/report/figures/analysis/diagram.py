"""The flow diagram of a model, from its definition."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from covjax.analysis.stability.region import connected
from covjax.analysis.symbolic.latex import GREEK
from covjax.model import syntax
from covjax.model.parser import parse
from covjax.model.structure import Arrow, Structure
from covjax.model.syntax import Name, Node, Number, Product, Sum
from covjax.report import style
from covjax.report.blocks import Context
from covjax.report.figures.analysis.layout import DiagramSheet, grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from covjax.analysis.symbolic.formula import Formula

MAX_COMPARTMENTS, MAX_FLOWS = 40, 200
_LONGEST_LABEL = 11
_LETTER, _LINE = 0.066, 0.17  # inches, at the labels' size
_WORDS_LINE = 0.125
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
Ends = tuple[str | None, str | None]


def flow_diagram(structure: Structure, flows: Mapping[str, "Formula"], context: Context) -> "Figure":
    """Arrows carry their rates per member of the source, or their names where `flows` has no formula."""
    from matplotlib.patches import FancyBboxPatch

    bundles: dict[Ends, list[Arrow]] = defaultdict(list)
    for arrow in structure.arrows:
        if arrow.source != arrow.target:
            bundles[arrow.source, arrow.target].append(arrow)
    labels, key = _labels(bundles, flows, context)
    influences = _influences(structure, flows)
    names = {name: _pretty(name)[:24] for name in structure.compartments}
    words = _words_in_boxes(structure, context)
    widest = max((len(line) for lines in words.values() for line in lines), default=0)
    lines = max(map(len, words.values()), default=0)
    half_width = max(0.24, 0.045 * max(map(len, names.values())) + 0.1, 0.029 * widest + 0.06)
    half_box = np.array([half_width, 0.2 + _WORDS_LINE / 2 * lines])
    pitch = np.array([2 * half_box[0] + 0.85, -1.05 - 2 * half_box[1]])
    centres = {name: pitch * place for name, place in grid(structure, influences).items()}
    sheet = DiagramSheet(centres, half_box)
    fig, (axes,) = style.figure()

    def half(ends: Ends) -> np.ndarray:
        return np.array([_LETTER * len(labels[ends]) / 2 + 0.02, _LINE / 2])

    def draw(ends: Ends, points: np.ndarray, centre: np.ndarray) -> None:
        infects = any(arrow.infection for arrow in bundles[ends])
        _arrow(axes, points, style.VERMILION if infects else style.INK if all(ends) else style.GREY)
        axes.text(centre[0], centre[1], labels[ends], ha="center", va="center", fontsize=8.5, color=style.INK)

    links = [(source, target) for source, target in bundles if source and target]
    links.sort(key=lambda ends: float(np.linalg.norm(centres[ends[0]] - centres[ends[1]])))
    short = [ends for ends in links if np.all(np.abs((centres[ends[0]] - centres[ends[1]]) / pitch) < 1.1)]

    def connect(chosen: list[tuple[str, str]]) -> None:
        curves = {ends: sheet.link(*ends, two_way=ends[::-1] in bundles) for ends in chosen}
        for ends, points in curves.items():
            draw(ends, points, sheet.label(points, half(ends)))

    # Long arrows go last, as they have the most freedom to bend round the rest.
    connect(short)
    for ends in influences:
        _arrow(axes, sheet.link(*ends, two_way=False), style.GREY, dashed=True)
    for outer in sorted((ends for ends in bundles if not all(ends)), key=lambda ends: ends[0] is not None):
        draw(outer, *sheet.stub(str(outer[0] or outer[1]), outer[0] is None, half(outer)))
    connect([ends for ends in links if ends not in short])
    for name, centre in centres.items():
        edge, face = (style.VERMILION, "#FBE9DC") if name in structure.infected else (style.BLUE, "#E3F0F8")
        look: dict[str, Any] = {"edgecolor": edge, "facecolor": face, "linewidth": 1.2}
        look["linestyle"] = (0, (3, 1.5)) if name in structure.not_people else "-"
        shape = "round,pad=0,rounding_size=0.06"
        axes.add_patch(
            FancyBboxPatch(tuple(centre - half_box), 2 * half_box[0], 2 * half_box[1], boxstyle=shape, **look)
        )
        ink: dict[str, Any] = {"ha": "center", "va": "center", "color": style.INK}
        top = centre[1] + _WORDS_LINE / 2 * len(words.get(name, ()))
        axes.text(centre[0], top, names[name], fontsize=11, **ink)
        for line, text in enumerate(words.get(name, ())):
            axes.text(centre[0], top - 0.17 - _WORDS_LINE * line, text, fontsize=7.5, **ink)
    used = [name for name in structure.compartments if name not in words]
    used += [name for text in _rates(bundles, flows).values() for name in syntax.NAME.findall(text)]
    explained = (name for name in dict.fromkeys(used) if name in context.labels and name not in words)
    _frame(fig, axes, *sheet.extent(), key, [f"{_pretty(name)}: {context.label(name)}" for name in explained])
    return fig


def _words_in_boxes(structure: Structure, context: Context) -> dict[str, list[str]]:
    """The lines of each label that fits its box. The others go in the key."""
    labelled = (name for name in structure.compartments if name in context.labels)
    words = {name: textwrap.wrap(context.label(name), 11, break_long_words=False) for name in labelled}
    return {
        name: lines for name, lines in words.items() if 0 < len(lines) <= 2 and max(map(len, lines)) <= 13
    }


def _frame(
    fig: "Figure", axes: "Axes", low: np.ndarray, high: np.ndarray, key: list[str], meanings: list[str]
) -> None:
    """Make one unit an inch, so that text keeps the size that it was placed for, and add the key."""
    spare = max(0.0, style.WIDTH - (high[0] - low[0])) / 2
    room = high[0] - low[0] + 2 * spare - 0.3
    columns = max(1, int(room / (_LETTER * max(map(len, meanings), default=0) + 0.2)))
    rows = -(-len(meanings) // columns)
    entries = [(0, line, text) for line, text in enumerate(key)]
    entries += [(k // rows, len(key) + k % rows, text) for k, text in enumerate(meanings)]
    for column, line, text in entries:
        left = low[0] - spare + 0.15 + column * room / columns
        axes.text(left, low[1] - _LINE * (line + 0.8), text, va="center", fontsize=8.5, color=style.INK)
    bottom = low[1] - (_LINE * (len(key) + rows + 0.6) if entries else 0)
    fig.set_layout_engine("none")
    fig.set_size_inches(high[0] - low[0] + 2 * spare, high[1] - bottom)
    axes.set(xlim=(low[0] - spare, high[0] + spare), ylim=(bottom, high[1]), position=(0, 0, 1, 1))
    axes.set_axis_off()


def _arrow(axes: "Axes", points: np.ndarray, colour: str, dashed: bool = False) -> None:
    behind = points[np.linalg.norm(points - points[-1], axis=1) > 0.08]
    behind = behind if len(behind) else points[:1]
    along = (points[-1] - behind[-1]) / np.linalg.norm(points[-1] - behind[-1])
    base, across = points[-1] - 0.09 * along, 0.035 * np.array([-along[1], along[0]])
    line = np.vstack([behind, base])
    axes.plot(*line.T, color=colour, linewidth=1.1, linestyle=(0, (3, 2)) if dashed else "-")
    axes.fill(*np.array([points[-1], base + across, base - across]).T, color=colour, linewidth=0)


def _rates(bundles: Mapping[Ends, list[Arrow]], flows: Mapping[str, "Formula"]) -> dict[Ends, str]:
    return {
        ends: " + ".join(_rate(flows[arrow.name], ends[0]) for arrow in arrows)
        for ends, arrows in bundles.items()
        if all(arrow.name in flows for arrow in arrows)
    }


def _labels(
    bundles: Mapping[Ends, list[Arrow]], flows: Mapping[str, "Formula"], context: Context
) -> tuple[dict[Ends, str], list[str]]:
    """A label too long for its arrow becomes a number, which the key explains."""
    labels, key, rates = {}, list[str](), _rates(bundles, flows)
    for ends, arrows in bundles.items():
        text = _pretty(rates[ends]) if ends in rates else ", ".join(context.label(x.name) for x in arrows)
        labels[ends] = text.replace(" ", "") if ends in rates else text
        if len(labels[ends]) > _LONGEST_LABEL:
            labels[ends] = f"({len(key) + 1})"
            key.append(f"{labels[ends]}  {text}")
    return labels, key


def _rate(flow: "Formula", source: str | None) -> str:
    """With its definitions, unless one of them hides the source."""
    if source is None:
        return flow.brief
    tree = parse(flow.brief)
    return syntax.unparse(_per_member(tree if source in syntax.names_in(tree) else parse(flow.text), source))


def _per_member(rate: Node, source: str) -> Node:
    match rate:
        case Name(name) if name == source:
            return Number(1.0)
        case Sum(terms):
            return Sum(tuple((sign, _per_member(term, source)) for sign, term in terms))
        case Product(factors) if (1, Name(source)) in factors:
            rest = list(factors)
            rest.remove((1, Name(source)))
            return rest[0][1] if len(rest) == 1 and rest[0][0] > 0 else Product(tuple(rest))
    return Product(((1, rate), (-1, Name(source))))


def _pretty(text: str) -> str:
    """Greek letters and subscripts, with no sign of multiplication between single letters."""

    def name(match: re.Match[str]) -> str:
        stem = match[0].rstrip("0123456789")
        letter = GREEK.get(stem, stem)
        return letter + match[0][len(stem) :].translate(_SUBSCRIPTS) if len(letter) == 1 else match[0]

    text = re.sub(rf"(?<![\w.]){syntax.NAME.pattern}", name, text)
    return text.replace("*", "·" if re.search(r"[^\W₀-₉]{2}|\*[0-9]", text) else "").replace("-", "−")


def _influences(structure: Structure, flows: Mapping[str, "Formula"]) -> list[tuple[str, str]]:
    """Where an infected compartment drives a flow of another population, as in shedding or a bite."""
    group = {name: index for index, names in enumerate(connected(structure)) for name in names}
    found = []
    for arrow in structure.arrows:
        driven = arrow.source if arrow.infection and arrow.source else arrow.target
        if driven and arrow.name in flows and (arrow.infection or not arrow.source):
            used = syntax.names_in(_numerator(parse(flows[arrow.name].text)))
            found += [
                (name, driven) for name in used if name in structure.infected and group[name] != group[driven]
            ]
    return list(dict.fromkeys(found)) if len(set(found)) <= 12 else []


def _numerator(rate: Node) -> Node:
    """The rate without what it is divided by, such as the size of a population."""
    if isinstance(rate, Sum):
        return Sum(tuple((sign, _numerator(term)) for sign, term in rate.terms))
    if isinstance(rate, Product):
        return Product(tuple((power, _numerator(factor)) for power, factor in rate.factors if power > 0))
    return rate
