import re

import pytest

import covjax
from covjax.study.builtin import builtin_studies

SIR = """
title = "Flu"
horizon = 100
infected = ["I"]

[compartments]
S = "N - I0"
I = "I0"
R = 0

[parameters]
N = 1000
I0 = 1
beta = 0.5
gamma = "1/4"

[definitions]
force = "(1 - u) * beta * I / N"

[flows]
infection = { from = "S", to = "I", rate = "force * S", infection = true }
recovery = { from = "I", to = "R", rate = "gamma * I" }

[controls]
u = { max = 0.5 }

[objective]
burden = "I"
cost = "40 * u^2 / 2"
limits = ["I <= 100"]
budgets = ["u <= 10"]

[strategies]
distancing = ["u"]
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"gamma * I"', '"gama * I"', "flows.recovery.rate: unknown name 'gama'. Did you mean 'gamma'?"),
        ('to = "R"', 'to = "r"', "flows.recovery: unknown compartment 'r'. Did you mean 'R'?"),
        ('rate = "gamma', 'rates = "gamma', "flows.recovery.rates: unknown key. Did you mean 'rate'?"),
        ("horizon =", "horizen =", "horizen: unknown key. Did you mean 'horizon'?"),
        ("[parameters]", "[parameter]", "parameter: unknown key. Did you mean 'parameters'?"),
        ("horizon = 100", "horizon = -1", "horizon: the horizon is -1.0. Give a positive"),
        ("beta = 0.5", "beta = -0.5", "parameters.beta: -0.5 is negative"),
        ("beta = 0.5", "beta = nan", "parameters.beta: nan is not finite"),
        ("beta = 0.5", 'beta = "9^9^9^9"', "parameters.beta: 9^(9^9) is infinite or too large"),
        ("beta = 0.5", 'beta = "2 * gamma"', "belongs in [definitions]"),
        ("beta = 0.5", "beta = true", "parameters.beta: expected a number"),
        ("beta = 0.5", "beta = 0,5", "write decimals as 0.5"),
        ("beta = 0.5", "beta = 0.5\nbeta = 0.6", "A name is used twice"),
        ("beta = 0.5", "beta = 0.5\nR = 1", "parameters.R: this name is already used in [compartments]"),
        ("beta = 0.5", "beta = 0.5\nt = 1", "parameters.t: 't' is reserved"),
        ("beta = 0.5", 'beta = 0.5\n"a b" = 1', "Rename it"),
        ("I0 = 1", "I0 = 2000", "compartments.S: it starts at -1000"),
        ("N = 1000", "N = 0", "at time 0"),
        ("(1 - u)", "infection", "circular definition"),
        ('I = "I0"', 'I = "N - S"\nX = "X"', "circular definition: X -> X"),
        ("{ max = 0.5 }", "{ min = 1, max = 0.5 }", "controls.u: min (1.0) is above max (0.5). Swap them."),
        ('"I <= 100"', '"I"', "objective.limits: 'I' is not one comparison"),
        ('"u <= 10"', '"u <= I"', "objective.budgets: the right side"),
        ('burden = "I"', 'burden = "H"', "objective.burden: unknown name 'H'"),
        ('["u"]', '["v"]', "strategies.distancing: unknown control 'v'"),
        ("distancing =", "none =", "Rename this one"),
        ('infected = ["I"]', 'infected = ["R"]', "not listed in `infected`"),
        ('title = "Flu"', "format = 2", "Upgrade it"),
        ('title = "Flu"', "x = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
        ('title = "Flu"', "#" * 3_000_000, "at most 2,000,000 bytes"),
        ("R = 0", "R = 0\n" + "\n".join(f"X{i} = 0" for i in range(1000)), "Give 1 to 1,000"),
    ],
    ids=lambda value: re.sub(r"\W+", "-", value[:24]),
)
def test_mistakes_name_the_file_the_key_and_the_fix(old, new, message, load_text):
    assert old in SIR
    with pytest.raises(covjax.InputError) as error:
        load_text(SIR.replace(old, new), "flu.toml")
    assert "flu.toml: " in str(error.value)
    assert message in str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_greek_names_in_a_file_saved_on_windows(encoding, tmp_path):
    text = SIR.replace("beta", "β").replace("gamma", "lambda").replace("Flu", "β = grippe à Addis")
    (tmp_path / "flu.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    study = covjax.load(tmp_path / "flu.toml")
    assert study.title == "β = grippe à Addis"
    assert (study.model.β, study.model["lambda"]) == (0.5, 0.25)


def test_a_negative_parameter_is_allowed_where_it_makes_sense(load_text):
    text = SIR.replace("I0 = 1", "I0 = 1\ntrend = -0.1").replace("* beta *", "* beta * exp(trend * t) *")
    assert load_text(text).model.trend == -0.1


def test_defaults(load_text):
    study = load_text(SIR.split("[strategies]")[0].replace('infected = ["I"]', ""))
    assert study.strategies == {"all": ("u",)}
    assert study.model.infected == ("I",)
    assert study.model["u"] == 0
    assert "u" not in study.model.parameters


@pytest.mark.parametrize(("name", "infected"), [("seirw", ("E", "I", "W")), ("speihr", ("E", "I", "H"))])
def test_infected_compartments_are_inferred(name, infected, load_text):
    text = re.sub(r"infected = .*", "", covjax.load(name).text)
    assert load_text(text).model.infected == infected


def test_printed_equations_need_no_marks_if_the_infected_are_listed(load_text):
    study = load_text("""
        infected = ["I"]
        [compartments]
        S = 0.99
        I = 0.01
        [parameters]
        mu = 0.1
        beta = 2
        gamma = 0.4
        [equations]
        S = "mu*(1 - S) - beta*S*I"
        I = "beta*S*I - (mu + gamma)*I"
    """)
    assert covjax.r0(study.model) == pytest.approx(4)


def test_replace_keeps_the_model_and_the_problem_in_step(load_text):
    study = load_text(SIR).replace({"beta": "1/3", "I0": 10}, horizon=50)
    assert study.model.beta == study.problem.model.beta == pytest.approx(1 / 3)
    assert (study.horizon, study.problem.horizon, study.problem.model["S"]) == (50, 50, 990)
    with pytest.raises(covjax.InputError, match="negative"):
        study.replace({"gamma": -1})


def test_built_in_studies_credit_their_source():
    assert {"seir", "speihr", "seiqr", "seirw", "seihr", "ethiopia"} <= set(builtin_studies())
    assert all(covjax.load(name).source for name in builtin_studies())
    with pytest.raises(covjax.InputError, match="Did you mean 'speihr'"):
        covjax.load("spehir")


def test_an_integer_too_large_for_a_float_is_refused(load_text):
    fit = f"[fit.observe]\ncases = {{ new = 'infection' }}\n[fit.estimate]\nbeta = {{ min = {'1' * 400} }}"
    with pytest.raises(covjax.InputError, match=r"fit\.estimate\.beta"):
        load_text(SIR + fit)


MALARIA = """
[compartments]
Sh = 9990
Ih = 10
Sv = 50000
Ev = 0
Iv = 0
V = 0
[flows]
bite = { from = "Sh", to = "Ih", rate = "0.06 * Iv * Sh / (Sh + Ih)" }
recovery = { from = "Ih", to = "Sh", rate = "Ih / 50" }
fear = { from = "Sh", to = "V", rate = "1e-6 * Sh * Ih" }
meal = { from = "Sv", to = "Ev", rate = "0.15 * Sv * Ih / (Sh + Ih)" }
ripening = { from = "Ev", to = "Iv", rate = "Ev / 10" }
replaced_E = { from = "Ev", to = "Sv", rate = "Ev / 10" }
replaced_I = { from = "Iv", to = "Sv", rate = "Iv / 10" }
"""


def test_hosts_and_vectors_need_neither_a_list_nor_marks(load_text):
    assert load_text(MALARIA).model.infected == ("Ih", "Ev", "Iv")
    one_mark = MALARIA.replace('(Sh + Ih)" }', '(Sh + Ih)", infection = true }', 1)
    assert load_text(one_mark).model.infected == ("Ih", "Ev", "Iv")


def test_a_list_that_leaves_out_the_latent_is_refused(load_text):
    with pytest.raises(covjax.InputError, match="Ev lies on the path of infection"):
        load_text('infected = ["Ih", "Iv"]' + MALARIA)


def test_a_code_page_that_cannot_be_guessed_is_named_as_the_cause(tmp_path):
    (tmp_path / "flu.toml").write_bytes(SIR.replace("beta", "β").encode("gbk"))
    with pytest.raises(covjax.InputError, match="Save it as UTF-8"):
        covjax.load(tmp_path / "flu.toml")
