"""The examples in the manual run as written, and its links lead somewhere."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import pytest

import covjax
from covjax.cli.app import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:(Save as|Add to) `(\S+)`:\s+)?```(\w+)\n(.*?)```", re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/tutorial.md",
        "docs/python.md",
        "docs/control.md",
        "docs/strata.md",
        "docs/stochastic.md",
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, ran = {"__name__": "__main__"}, 0
    for verb, file, language, code in BLOCK.findall((ROOT / page).read_text(encoding="utf-8")):
        if verb:
            with open(file, "a", encoding="utf-8") as target:
                target.write(code + "\n")
        elif language == "python":
            exec(code, names)
            ran += 1
        elif language == "sh":
            for line in code.splitlines():
                if line.startswith("covjax "):
                    assert run(shlex.split(line, comments=True)[1:]) == 0, line
    assert ran


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


@pytest.mark.parametrize("name", covjax.__all__)
def test_every_public_name_is_documented(name):
    subject, text = getattr(covjax, name), inspect.getdoc(getattr(covjax, name))
    assert f"`{name}`" in (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert f"::: covjax.{name}\n" in (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert "Examples:" in text
    if inspect.isfunction(subject):
        assert "Returns:" in text and "Raises:" in text
        for argument in inspect.signature(subject).parameters:
            assert re.search(rf"^    \**{argument}: ", text, re.MULTILINE), argument


@pytest.mark.slow
@pytest.mark.parametrize("name", covjax.__all__)
def test_the_example_in_each_docstring(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"covjax": covjax, "__name__": "__main__"}
    example = doctest.DocTestParser().get_doctest(getattr(covjax, name).__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.slow
def test_the_notebook_runs_and_shows_its_figures(tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(ROOT / "docs" / "notebook.ipynb", as_version=4)
    # Over a file socket, so that the kernel opens no port.
    manager = pytest.importorskip("jupyter_client").AsyncKernelManager(
        transport="ipc", ip=str(tmp_path / "k")
    )
    client = nbclient.NotebookClient(
        notebook, manager, timeout=600, resources={"metadata": {"path": ROOT / "docs"}}
    )
    client.execute(cleanup_kc=True)
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    assert (
        sum("<img" in data.get("text/html", "") or "<svg" in data.get("text/html", "") for data in shown) >= 3
    )
