import re
import subprocess
import sys

import pytest

import covjax

BETA = "beta = { min = 0.01, max = 10 }"
LEVEL = 'in_bed = { level = "I" }'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            '"least-squares"',
            '"poison"',
            "fit.likelihood: unknown likelihood 'poison'. Did you mean 'poisson'?",
        ),
        ("likelihood =", "likelyhood =", "fit.likelyhood: unknown key. Did you mean 'likelihood'?"),
        ("[fit]", '[fit]\nevery = "fortnight"', 'fit.every: expected "day", "week"'),
        ("[fit]", "[fit]\nstarts = 0", "fit.starts: give a whole number"),
        ("[fit]", "[fit]\nproject = -1", "fit.project: give a length"),
        ("[fit]", '[fit]\ncontrol_from = "now"', "fit.control_from"),
        (LEVEL, 'in_bed = { level = "J" }', "fit.observe.in_bed: unknown name 'J'"),
        (LEVEL, 'in_bed = { levels = "I" }', "Did you mean 'level'?"),
        (LEVEL, 'in_bed = "I"', "fit.observe.in_bed: give one of"),
        (
            BETA,
            "betta = {}",
            "fit.estimate.betta: unknown parameter or compartment 'betta'. Did you mean 'beta'?",
        ),
        (BETA, "beta = 3", "fit.estimate.beta: give its bounds"),
        (BETA, "beta = { min = 2, max = 1 }", "Swap them"),
        (BETA, "beta = { min = nan }", "min: nan is not finite"),
        (BETA, "beta = { knots_every = 0 }", "knots_every is 0"),
        (BETA, "beta = { roughness = 1 }", "Add knots_every"),
        (BETA, "I = { knots_every = 7 }", "a start value cannot vary"),
        (BETA, "recovery = {}", "computed from other values"),
        (BETA, "beta = { prior = { lognorm = [1, 1] } }", "Did you mean 'lognormal'?"),
        (BETA, "beta = { prior = { normal = [1, 0] } }", "standard deviation"),
        (BETA, "beta = { prior = { beta = [2, 2] } }", "between 0 and 1"),
    ],
)
def test_a_mistake_in_the_file_names_its_place_and_fix(school, load_text, old, new, message):
    with pytest.raises(covjax.InputError, match=re.escape(message)):
        load_text(school.text.replace(old, new))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": {"beta": {"knots_every": 1e-9}}}, "2 to 500 knots"),
        ({"estimate": {"beta": {"knots_every": 15}}}, "2 to 500 knots"),
        ({"estimate": ["R"]}, "must be positive"),
        ({"backtest": 5}, "at most 1 held-out"),
        ({"project": 1e9}, "too far ahead"),
        ({"samples": 3}, "for each chain"),
        ({"evry": "week"}, "Did you mean 'every'?"),
        ({"device": "abacus"}, "unknown device"),
    ],
)
def test_bad_options_are_refused(school, options, message):
    with pytest.raises(covjax.InputError, match=re.escape(message)):
        covjax.fit(school, **options)


def test_setting_a_value_fixes_it(school):
    assert list(school.replace({"gamma": 0.5}).fit.estimate) == ["beta"]
    with pytest.raises(covjax.InputError, match="nothing to estimate"):
        covjax.fit(school.replace({"gamma": 0.5, "beta": 1}))


def test_a_study_with_no_fit_table_says_what_to_add():
    with pytest.raises(covjax.InputError, match=r"Add \[fit\]"):
        covjax.fit(covjax.load("seir"))


def test_sampling_without_the_extra_names_it(school, monkeypatch):
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(covjax.InputError, match=r"\[bayes\]"):
        covjax.fit(school, samples=100)


def test_loading_a_study_reads_no_data():
    code = "import sys, covjax; covjax.load('ethiopia-waves'); assert 'pandas' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
