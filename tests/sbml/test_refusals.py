"""What is not supported, or not SBML, is refused by name."""

import sys

import pytest

import covjax
from covjax.core import limits
from tests.sbml.pieces import SIR, event, initially, listed, math, parameters, rule

X = parameters(x=1)


def functions(**bodies):
    items = (
        f'<functionDefinition id="{x}">{math(f"lambda(a, {y})")}</functionDefinition>'
        for x, y in bodies.items()
    )
    return listed("FunctionDefinitions", *items)


DOUBLING = functions(f0="a + a", **{f"f{k}": f"f{k - 1}(f{k - 1}(a))" for k in range(1, 30)})
REFUSED = {
    "algebraic rules": X + listed("Rules", f"<algebraicRule>{math('x - 1')}</algebraicRule>"),
    "the delay function": X + listed("Rules", rule("rate", "x", "delay(x, 1)")),
    "event e: .* a delay": X
    + listed("Events", event("e", "x > 2", extra=f"<delay>{math('1')}</delay>", x="0")),
    "priority": X + listed("Events", event("e", "x > 2", extra=f"<priority>{math('x')}</priority>", x="0")),
    "constraints": X + listed("Constraints", f"<constraint>{math('x > 0')}</constraint>"),
    "unknown id 'y'": X + listed("Rules", rule("rate", "x", "y")),
    "more than one rule": X + listed("Rules", rule("rate", "x", "1"), rule("rate", "x", "2")),
    "no finite value": parameters(x="INF", y=0) + listed("Rules", rule("rate", "y", "x")),
    "circular": parameters(x=1, y=1) + initially(x="y", y="x"),
    "calls itself": functions(f="f(a)") + X + initially(x="f(1)"),
    "written out": DOUBLING + X + listed("Rules", rule("rate", "x", "f29(x)")),
    "not valid SBML": X + "<listOfSurprises/>",
    "nested more than": "<annotation>" + "<a>" * 100_000 + "</a>" * 100_000 + "</annotation>",
    "a formula has over": "<math><apply><plus/>" + "<cn>1</cn>" * 20_000 + "</apply></math>",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_models(cause, write_sbml):
    with pytest.raises(covjax.InputError, match=cause):
        covjax.load(write_sbml(REFUSED[cause]))


def test_fast_reactions_and_packages(write_sbml):
    package = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
    with pytest.raises(covjax.InputError, match="package 'comp'"):
        covjax.load(write_sbml(SIR, package))
    path = write_sbml(SIR.replace('reversible="false"', 'reversible="false" fast="true"'))
    path.write_text(path.read_text().replace("version2", "version1").replace('version="2"', 'version="1"'))
    with pytest.raises(covjax.InputError, match=r"reaction infection: .* fast reactions"):
        covjax.load(path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: "", "not SBML"),
        (lambda text: "day,cases\n1,2\n", "not SBML"),
        (lambda text: "<!DOCTYPE html><html></html>", "starts with <html>"),
        (lambda text: text.replace("</model>", "</mode>"), "not valid XML"),
        (lambda text: text + " " * limits.SBML_BYTES, "at most"),
    ],
)
def test_files(change, cause, write_sbml):
    path = write_sbml(SIR)
    path.write_text(change(path.read_text()))
    with pytest.raises(covjax.InputError, match=cause):
        covjax.load(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_an_outside_entity_is_not_read(encoding, write_sbml, tmp_path):
    (outside := tmp_path / "outside.txt").write_text("private words")
    path = write_sbml("<notes>&outside;</notes>" + SIR)
    doctype = f'<!DOCTYPE sbml [<!ENTITY outside SYSTEM "{outside.as_uri()}">]><sbml'
    path.write_text(path.read_text().replace("<sbml", doctype), encoding=encoding)
    with pytest.raises(covjax.InputError, match="DOCTYPE") as refusal:
        covjax.load(path)
    assert "private" not in str(refusal.value)


def test_the_missing_extra_is_named(write_sbml, monkeypatch):
    path = write_sbml(SIR)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(covjax.InputError, match=r"\[sbml\]"):
        covjax.load(path)
