"""The examples in the manual run as written, and its links lead somewhere."""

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


def test_every_public_name_is_documented_and_loads():
    page = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    for name in covjax.__all__:
        assert f"`{name}`" in page
        assert getattr(covjax, name).__doc__
