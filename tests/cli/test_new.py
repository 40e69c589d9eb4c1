import re
import tomllib

import pytest

import covjax
from covjax.cli.app import run
from covjax.cli.new import TEMPLATE
from covjax.study.builtin import builtin_paths


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_template_has_the_textbook_r0():
    assert run(["new", "studies/a.toml"]) == 0
    assert covjax.r0(covjax.load("studies/a.toml").model) == pytest.approx(0.5 * 5)


def test_the_templates_commented_parts_load(load_text, tmp_path):
    text = re.sub(r"(?m)^# (?=\[|\w+ = )", "", TEMPLATE.read_text())
    text = re.sub(r"(?s)\n\[flows\].*?\n\n", "\n", text).replace('"onset"', '"sigma * E"')
    (tmp_path / "cases.csv").write_text("day,cases\n1,3\n2,5\n3,8\n")
    (tmp_path / "a.toml").write_text(text)
    study = covjax.load("a.toml")
    assert study.fit is not None
    assert covjax.r0(study.model) == pytest.approx(2.5)


def test_an_existing_file_is_kept(tmp_path, capsys):
    (tmp_path / "a.toml").write_text("mine")
    assert run(["new", "a.toml"]) == 2
    assert (tmp_path / "a.toml").read_text() == "mine"
    assert run(["new", "b.toml", "--from", "speihrr"]) == 2
    assert "Did you mean 'speihr'" in capsys.readouterr().err


@pytest.mark.parametrize("name", builtin_paths())
def test_a_copy_keeps_its_data(name, tmp_path):
    assert run(["new", "first/a.toml", "--from", name]) == 0
    assert run(["new", "second/b.toml", "--from", "first/a.toml"]) == 0
    original, copy = builtin_paths()[name], tmp_path / "second/b.toml"
    before, after = (tomllib.loads(path.read_text(encoding="utf-8")) for path in (original, copy))
    data = before.get("fit", {}).get("data")
    if isinstance(data, str) and not data.startswith("jhu:"):
        copied = copy.parent / after["fit"].pop("data")
        assert copied.read_bytes() == (original.parent / before["fit"].pop("data")).read_bytes()
    assert after == before
