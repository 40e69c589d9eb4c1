import importlib
import math
import re
from types import SimpleNamespace

import pytest

from experiments import __main__ as command
from experiments import optimality, page, seihr
from experiments.claims import DEPENDS, FAILS, HOLDS, SUPPORTED, UNCHECKED, Claims, matches
from experiments.record import Record


@pytest.mark.parametrize(
    ("printed", "computed", "expected"),
    [
        ("0.0145", 210 / 14450, True),
        ("0.0066", 0.00668, True),  # cut, not rounded
        ("0.0067", 0.00668, True),
        ("0.0067", 0.00661, False),
        ("-0.00923", -30 / 3250, True),
        ("0.00923", -30 / 3250, False),
        ("10,245", 10245.0, True),
        ("1", 1.9, False),
        ("-0.022", 0.0, False),
        ("2.57571", 1.02602, False),
    ],
)
def test_a_number_is_judged_at_its_last_digit(printed, computed, expected):
    assert matches(printed, computed) is expected


def test_formulas_are_split_by_verdict_and_only_a_failure_keeps_its_reason():
    claims = Claims()
    printed, computed = {"S": 4.65, "E": 2.0, "I": 1.0}, {"S": 300.26, "E": 2 + 1e-10, "I": math.nan}
    claims.formulas("Endemic", printed, computed, why="A slip.")
    assert [(row.claim, row.verdict) for row in claims] == [
        ("Endemic: E", HOLDS),
        ("Endemic: S", FAILS),
        ("Endemic: I", UNCHECKED),
    ]
    assert [row.why == "A slip." for row in claims] == [False, True, False]
    assert claims[2].why


def test_a_zero_index_has_no_sign():
    claims = Claims()
    claims.signs("Signs", {"mu": -1, "gamma": -1}, {"mu": -2.0, "gamma": 0.0})
    assert [(row.claim, row.verdict) for row in claims] == [("Signs", HOLDS), ("Signs: gamma", FAILS)]


@pytest.mark.parametrize(
    ("holds", "options", "verdict"),
    [
        (True, {"assumes": "our bounds"}, DEPENDS),
        (False, {"assumes": "our bounds"}, DEPENDS),
        (None, {"assumes": "our bounds"}, UNCHECKED),
        (True, {"general": True}, SUPPORTED),
        (False, {"general": True}, FAILS),
    ],
)
def test_a_verdict_says_no_more_than_its_test(holds, options, verdict):
    claims = Claims()
    claims.statement("Claim", "Figure 1", "1", holds=holds, **options)
    assert claims[0].verdict == verdict
    assert ("our bounds" in claims[0].why) == (verdict == DEPENDS)


def test_a_formula_that_differs_at_assumed_values_depends_on_them():
    claims = Claims()
    claims.formulas("Endemic", {"S": 1.0, "E": 2.0}, {"S": 1.0, "E": 3.0}, assumes="our values")
    assert [row.verdict for row in claims] == [HOLDS, DEPENDS]


def test_starts_that_agree_do_not_show_uniqueness():
    claims = Claims()
    optimum = SimpleNamespace(active=["u"], objective=1.0, starts=[SimpleNamespace(objective=1.0)] * 3)
    optimality.uniqueness(claims, "Theorem", SimpleNamespace(strategies={"A": optimum}))
    assert claims[0].verdict == UNCHECKED


@pytest.mark.parametrize("name", ["seir", "speihr", "seiqr", "seirw", "seihr"])
def test_the_numbers_in_a_study_s_lead_are_in_its_generated_results(name):
    section = page.PAGE.read_text(encoding="utf-8").partition(f"## {name}\n")[2]
    introduction, _, results = section.partition(f"<!-- /{name} -->")[0].partition(f"<!-- {name} -->")
    lead = introduction.partition("**What reproduces.**")[2]
    assert lead
    for number in re.findall(r"[\d.]+%|\d+\.\d\d+|\d+ hours", lead):
        assert number in results


def test_only_a_failed_script_fails_the_command(tmp_path, monkeypatch):
    arguments = ["seihr", "--output", str(tmp_path)]
    monkeypatch.setattr(seihr, "run", lambda record: record.claims.number("R0", "2.5", 1.0))
    assert command.main(arguments) == 0
    assert FAILS in (tmp_path / "seihr" / "claims.csv").read_text()
    monkeypatch.setattr(seihr, "run", lambda record: 1 / 0)
    assert command.main(arguments) == 1


@pytest.mark.parametrize("arguments", [["sir"], ["--data", "absent.csv"]])
def test_bad_arguments_stop_the_command_at_once(arguments):
    with pytest.raises(SystemExit, match="2"):
        command.main(arguments)


def test_the_page_changes_only_between_its_markers(tmp_path):
    document = tmp_path / "page.md"
    document.write_text("before\n<!-- one -->\nold\n<!-- /one -->\nafter\n")
    record = Record(tmp_path / "one")
    record.say("new")
    record.finish()
    page.update("one", record.folder, document)
    assert document.read_text() == "before\n<!-- one -->\n\nnew\n\n<!-- /one -->\nafter\n"


def test_the_page_has_a_place_for_every_experiment():
    for name in command.NAMES:
        script = importlib.import_module(f"experiments.{name}")
        text = page.PAGE.with_name(getattr(script, "PAGE", page.PAGE.name)).read_text(encoding="utf-8")
        assert f"<!-- {name} -->\n" in text and f"<!-- /{name} -->" in text
