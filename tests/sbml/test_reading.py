"""SBML's meaning, against closed forms."""

import math
import tomllib

import numpy as np
import pytest

import covjax
from covjax.cli.app import run
from tests.sbml import pieces
from tests.sbml.pieces import SIR, compartment, event, initially, listed, parameters, reaction, rule, species


def at_start(model):
    given = {name: np.float64(x) for name, x in {**model.parameters, **model.start_values}.items()}
    return model.formulation.values_at_start(given, np)


def test_mathematics(write_sbml):
    expected = {
        "quotient(-7, 2)": -3,
        "rem(-7, 2)": -1,
        "root(3, 27)": 3,
        "log(2, 8) + log10(100) + ln(exponentiale)": 6,
        "sec(1) * cos(1) + coth(1) * tanh(1)": 2,
        "arccot(2) + arcsech(0.5)": math.atan(0.5) + math.acosh(2),
        "xor(true, true, true) + 2 * xor(1 < 2, 2 < 3)": 1,
        "implies(1 > 2, false) + !(1 < 2) + and() + or()": 2,
        "lt(1, 2, 3, 4) + lt(1, 3, 2)": 1,
        "piecewise(1, x < 0, 2, x > 0)": 2,
        "piecewise(" + ", ".join(f"{k}, x < {k - 70}" for k in range(100)) + ", -1)": 74,
        "max(x) + min(x, 1, 2) + factorial(x) + ceil(-x / 2)": 9,
        "-x^2 + (-x)^2 - (x - 1) / (x / 6) + delay(x, 0)": -1,
        " + ".join(["x"] * 150): 450,
        "twice(twice(x + 1)) + avogadro / 1e23": 16 + 6.02214179,
    }
    names = {f"y{k}": formula for k, formula in enumerate(expected)}
    twice = f'<functionDefinition id="twice">{pieces.math("lambda(x, 2 * x)")}</functionDefinition>'
    body = (
        listed("FunctionDefinitions", twice) + parameters(x=3, **dict.fromkeys(names, 0)) + initially(**names)
    )
    values = at_start(covjax.load(write_sbml(body)).model)
    assert {formula: values[name] for name, formula in names.items()} == pytest.approx(expected, rel=1e-14)


def test_amounts_rules_and_events(write_sbml):
    local = listed("LocalParameters", '<localParameter id="k" value="0.5"/>')
    priority = f"<priority>{pieces.math('1')}</priority>"
    path = write_sbml(
        listed(
            "Compartments", compartment(size=2), compartment("v", 1, "false"), compartment("w", 1, "false")
        )
        + listed(
            "Species",
            species("A", 3, given="Concentration"),
            *(species(name, 0) for name in ("B", "D")),
            species("fixed", 4, boundary="true"),
            species("in_v", 1, home="v"),
            species("in_w", 1, home="w"),
        )
        + parameters(k=9, t=0, a=1, b=2, first=0, gate=1, kept=0, lost=0, order=1, begun=0, slope=0, minus=-1)
        + initially(first="A + a")
        + listed(
            "Rules",
            rule("rate", "t", "minus"),
            rule("rate", "v", "1"),
            rule("assignment", "w", "1 + time"),
            rule("rate", "in_v", "1"),
            rule("rate", "in_w", "1"),
            rule("assignment", "slope", "rateOf(A)"),
            rule("assignment", "decay_Products_D", "1 / A"),
        )
        + listed("Reactions", reaction("decay", {"A": 1, "fixed": 1}, {"B": 2.5, "D": 1}, "c * k * A", local))
        + listed(
            "Events",
            event("one", "time >= 1", extra=f"<delay>{pieces.math('0')}</delay>", a="b", gate="0"),
            event("two", "time >= 1", b="a"),
            event("persists", "time >= 1 && gate > 0.5", kept="1"),
            event("lapses", "time >= 1 && gate > 0.5", persistent="false", lost="1"),
            event("doubles", "time >= 1", early="false", order="2 * order"),
            event("adds", "time >= 1", early="false", extra=priority, order="order + 1"),
            event("begins", "k > 0", held="false", begun="begun + 1"),
            event("never", "k > 0", lost="5"),
        )
    )
    model = covjax.load(path).model
    result = covjax.simulate(model, times=[0, 2])
    left = math.exp(-1)
    expected = {"A": 6 * left, "B": 15 * (1 - left), "D": 2, "fixed": 4, "slope": -1.5 * left, "t_": -2}
    expected |= {"in_v": 9, "in_w": 9, "a": 2, "b": 1, "kept": 1, "lost": 0, "order": 4, "begun": 1}
    assert result.verified
    assert {name: result[name][-1] for name in expected} == pytest.approx(expected, rel=1e-6)
    assert at_start(model.replace(a_0=5))["first"] == 8


def test_new_writes_the_study_that_loading_reads(write_sbml, tmp_path, capsys):
    notes = (
        '<notes><body xmlns="http://www.w3.org/1999/xhtml"><p>A <b>"""flu"""</b> \\ model.</p>'
        "<p>[flows] &lt;script&gt; 流感</p></body></notes>"
        '<annotation><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" '
        'xmlns:q="http://biomodels.net/model-qualifiers/"><rdf:Description rdf:about="#m"><q:isDescribedBy>'
        '<rdf:Bag><rdf:li rdf:resource="urn:miriam:pubmed:123"/></rdf:Bag>'
        "</q:isDescribedBy></rdf:Description></rdf:RDF></annotation>"
    )
    source = write_sbml(notes + SIR.replace('id="S"', 'id="S" name="not &quot;yet&quot; ill"'))
    assert run(["new", str(tmp_path / "flu.toml"), "--from", str(source)]) == 0
    written = tomllib.loads((tmp_path / "flu.toml").read_text(encoding="utf-8"))
    assert written["flows"]["infection"] == {
        "from": "S",
        "to": "I",
        "rate": "beta*S*I/1000",
        "infection": True,
    }
    assert (written["infected"], written["source"]) == (["I"], "PubMed 123")
    direct, copy = covjax.load(source), covjax.load(tmp_path / "flu.toml")
    assert direct.model.formulation == copy.model.formulation
    assert copy.description == 'A """flu""" \\ model. [flows] <script> 流感'
    assert copy.labels == {"S": 'not "yet" ill'}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_encodings(write_sbml, encoding):
    path = write_sbml(SIR.replace('id="S"', 'id="S" name="exposé"'))
    text = path.read_text(encoding="utf-8").replace("UTF-8", encoding.removesuffix("-sig"))
    path.write_text(text, encoding=encoding)
    assert covjax.load(path).labels == {"S": "exposé"}


def test_tracing_does_not_hide_an_infected_compartment(load_text):
    study = load_text("""
        compartments = { S = 99, E = 0, I = 1, A = 0, Q = 0 }
        [flows]
        infection = { from = "S", to = "E", rate = "S * (I + A)" }
        onset = { from = "E", to = "I", rate = "E" }
        mild = { from = "E", to = "A", rate = "E" }
        tracing = { from = "A", to = "Q", rate = "I * A" }
    """)
    assert study.model.infected == ("E", "I", "A")


def test_a_model_without_infection_is_told_so(write_sbml, capsys):
    path = write_sbml(parameters(x=1) + listed("Rules", rule("rate", "x", "-x")))
    assert run(["analyze", str(path)]) == 2
    assert "not seem to be about infection" in capsys.readouterr().err
