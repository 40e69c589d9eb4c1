"""A title, name or heading stays text in every place that shows it."""

import csv
import io
import json
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.console import Console

import covjax
from covjax.report import style
from covjax.report.blocks import Chart, Code, Details, Equation, Fact, Heading, Section, Table, Text
from covjax.report.document import Document
from covjax.report.escaping import file_name, from_latex_text, latex_text, printable
from covjax.report.output import to_csv
from covjax.report.terminal import print_section
from covjax.report.typesetting import typeset

AWKWARD = r"""<u id="x">Cases</u> & {{ 7*7 }} $\nope{$ 5% [red]_a[/red] :smile: &#x41; '"""


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.text += data.replace("\xa0", " ")


def labelled(text):
    fig, (axes, bars) = style.figure(2)
    axes.plot([1, 10], [1, 1000], label=text)
    axes.set(title=text, xlabel=text, ylabel=text, yscale="log")
    axes.annotate(text, (1, 1))
    bars.barh([text, "b"], [1, 2])
    style.legend(axes)
    return fig


def section_of_text(text):
    blocks = [
        Text(text, terminal=True),
        Heading(text),
        Code(text, terminal=True),
        Table(text, {text: [text]}, text, terminal=True),
        Equation(rf"\text{{{latex_text(text)}}}", text),
        Details(text, [Chart(text, lambda: labelled("$a^{$"), text)]),
    ]
    return Section(text, [text], [text], blocks, [Fact(text, text, text)])


def test_page_and_file_names(tmp_path):
    folder = tmp_path / "out"
    written = Document("report", None, {"part": section_of_text("../" + AWKWARD)}, {}).write(folder)
    page = Parsed((folder / "report.html").read_text())
    assert written.reached
    assert "u" not in page.tags
    assert page.text.count(AWKWARD) >= 15
    assert list(tmp_path.iterdir()) == [folder]
    assert len(list(folder.glob("tables/*.csv"))) == len(list(folder.glob("figures/*.svg"))) == 1


def test_terminal_reads_no_markup_and_passes_no_control_codes():
    screen = Console(file=io.StringIO(), width=300)
    print_section(screen, section_of_text(AWKWARD + "\x1b[2J\x07\u202e"))
    shown = screen.file.getvalue()
    assert shown.count(AWKWARD) == 9
    assert not set(shown) & {"\x1b", "\x07", "\u202e"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", [r"$\nope{$", "_hidden", "ኢትዮጵያ\x00"])
def test_figure_labels_are_drawn_as_typed(text):
    fig = labelled(text)
    fig.savefig(io.BytesIO(), format="svg")
    assert [label.get_text() for label in fig.legends[0].get_texts()] == [printable(text)]
    assert fig.axes[1].get_yticklabels()[0].get_text() == printable(text)


def test_csv_defuses_formulas_but_keeps_numbers():
    table = Table("t", {"=1+1": ["@SUM(A1)", " -2+3", "β"], "x": [-1.5, float("nan"), 0.1 + 0.2]})
    rows = list(csv.reader(io.StringIO(to_csv(table).decode("utf-8-sig"))))
    assert rows == [["'=1+1", "x"], ["'@SUM(A1)", "-1.5"], ["' -2+3", ""], ["β", "0.30000000000000004"]]


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.text() | st.text(alphabet="\\{}$&#%_^~<>|./: aTEXT0"))
def test_any_text_survives_latex_and_makes_a_file_name(text):
    expected = " ".join(printable(text).split())
    assert from_latex_text(latex_text(text)) == expected
    formula = Parsed(typeset(rf"\text{{{latex_text(text)}}}"))
    assert (formula.tags, formula.text) == ({"math", "mtext"}, expected)
    name = file_name(text)
    assert 0 < len(name.encode()) <= 81
    assert not set(name) & set('/\\.:*?"<>| \0')


def test_windows_device_names_are_avoided():
    assert file_name("NUL") == "NUL_"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_escaped_text_compiles(tmp_path):
    body = latex_text(AWKWARD + r" \end{document} ~^|")
    source = rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body} $\text{{{body}}}$"
    (tmp_path / "a.tex").write_text(source + r"\end{document}")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert run.returncode == 0, run.stdout


def test_a_fraction_too_wide_for_a_line_keeps_its_meaning():
    total = "+".join("abcdefghijklmnopqrstuvwxyz" * 2)
    assert Parsed(typeset(rf"\frac{{{total}}}{{2}}")).text == f"[{total}]/[2]"
    assert Parsed(typeset(rf"\frac{{{total}}}{{2}} x")).text == f"([{total}]/[2])x"
    assert typeset(rf"\frac{{{total}}}{{2}}").count("<math") > 4


def test_formulas_carry_no_links_and_break_between_terms():
    assert "href" not in Parsed(typeset(r"\href{page.html}{x}")).attributes
    assert typeset(r"a = -b + \frac{c - d}{e}").count("<math") == 3
    assert "mtable" in Parsed(typeset(r"\left[\begin{matrix}a & b\\c & d\end{matrix}\right]")).tags
    assert Parsed(typeset(r"x^a^b <i>")).tags == {"code"}


@pytest.mark.slow
def test_a_whole_report_keeps_a_studys_words_as_text(tmp_path):
    words = json.dumps(f"={AWKWARD}")
    with (tmp_path / "cases.csv").open("w", newline="") as file:
        counts = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
        csv.writer(file).writerows([("day", f"={AWKWARD}"), *enumerate(counts, 1)])
    (tmp_path / "a $tudy.toml").write_text(
        f"""
        title = {words}
        description = {words}
        source = {words}
        horizon = 14
        infected = ["I"]
        compartments = {{ S = 762, I = 1, _R = 0 }}
        parameters = {{ β = 1.5, γ = 0.5 }}
        labels = {{ I = {words}, u = {words}, β = {words} }}
        basis = {{ γ = {words} }}
        controls = {{ u = {{ max = 0.5 }} }}
        objective = {{ burden = "I", cost = "500 * u^2", cost_unit = {words} }}
        strategies = {{ {words} = ["u"] }}
        [flows]
        infection = {{ from = "S", to = "I", rate = "(1 - u) * β * S * I / 763", infection = true }}
        recovery = {{ from = "I", to = "_R", rate = "γ * I" }}
        [fit]
        data = "cases.csv"
        likelihood = "least-squares"
        observe = {{ {words} = {{ level = "I" }} }}
        estimate = {{ β = {{ min = 0.1, max = 5 }}, γ = {{ min = 0.1, max = 2 }} }}
        """,
        encoding="utf-8",
    )
    report = covjax.write_report(tmp_path / "a $tudy.toml", tmp_path / "out")
    assert report.reached, report.to_dict()["warnings"]
    page = Parsed(report.path.read_text(encoding="utf-8"))
    assert "u" not in page.tags and "code" not in page.tags and page.text.count(AWKWARD) > 10
    for table in (tmp_path / "out" / "tables").iterdir():
        rows = csv.reader(io.StringIO(table.read_text(encoding="utf-8-sig")))
        assert not any(cell.startswith("=") for row in rows for cell in row), table.name
