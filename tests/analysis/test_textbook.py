"""Models of standard textbook forms, typed with no hints for covjax, against answers found without it.

R0 comes from a closed form or from SciPy's monodromy matrix, and a stable level from a long SciPy run.
"""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import covjax
from covjax.analysis.system import System
from covjax.analysis.threshold.periodic import periodic_threshold
from covjax.report.blocks import section_of

FOLDER = Path(__file__).with_name("textbook")
R0 = {
    "gonorrhoea": np.sqrt(0.05 * 0.04 * 80 * 20),
    "core_group": 0.6 / 4 * (30**2 * 2e4 + 1.5**2 * 98e4) / (30 * 2e4 + 1.5 * 98e4),
    "waning": 0.5 / 0.2,
    "burnout": 0.6 / 0.25,
    "leaky_vaccine": 3 * (0.01 + 0.2 * 0.3) / (0.01 + 0.3),
    "virus": 0.24 * 300 / (23 + 0.24),
    "faecal_oral": 0.3 * 2 / (0.5 * 0.2),
    "reservoir": 1e4 * 10 / (1e6 * 0.2 * 0.33),
    "herpes": 0.05 * 0.011 / (0.101 * 0.011 - 0.1 * 0.01),
    "malaria": np.sqrt(0.25**2 * 0.3 * 0.4 * 5 * (0.1 / 0.22) / (0.02 * 0.12)),
    "tuberculosis": 5e-5 * 4400 / 0.0222 * (0.05 + 0.95 * 0.00256 / 0.02476) / 0.1612,
    "rabies": 80 * 2 * 13 / ((13 + 1) * (73 + 1)),
    "congenital": (0.4 + 0.02 * 0.3) / 0.12,
    "superinfection": 1 / 0.2,
    "net_growth": 0.5 / 0.2,
    "double_exposure": 0.0,
    "capped_treatment": 0.01 * 80 / 1.16,
    "infected_arrivals": 1e-4 * 950 / 0.13,
    "spillover": 0.08 / 0.1,
}
IMPORTED = ("infected_arrivals", "spillover")
NO_FATE = {"lockdown": 3.0, "festival": 0.8, "stop_and_go": 3.0}


def threshold(monodromy):
    return brentq(lambda k: np.log(np.abs(np.linalg.eigvals(monodromy(k))).max()), 0.5, 2, xtol=1e-12)


def rainy_season(k):
    w = 2 * np.pi / 365

    def field(t, y):
        vectors = 2000 * (1 / 0.1 + 0.9 * (0.1 * np.sin(w * t) - w * np.cos(w * t)) / (0.1**2 + w**2))
        return (np.array([[-0.3, 0.12 / k], [0.12 * vectors / 1e4 / k, -0.1]]) @ y.reshape(2, 2)).ravel()

    return (
        solve_ivp(field, (0, 365), [1, 0, 0, 1], "DOP853", rtol=1e-11, atol=1e-60, first_step=1e-3)
        .y[:, -1]
        .reshape(2, 2)
    )


def school_terms(k):
    term, holidays = (np.array([[-0.12505, beta / k], [0.125, -0.20005]]) for beta in (0.26, 0.14))
    return expm(92 * holidays) @ expm(273 * term)


def susceptible_between_pulses(p=0.6, m=0.02, period=2):
    lost = 1 - np.exp(-m * period)
    return 1 - p * lost / (m * period * (1 - (1 - p) * (1 - lost)))


PERIODIC_R0 = {
    "seasonal_sis": lambda: 0.22 / 0.2,
    "rainy_season": lambda: threshold(rainy_season),
    "school_terms": lambda: threshold(school_terms),
    "pulse_vaccination": lambda: 1800 / 100.02 * susceptible_between_pulses(),
    "mass_treatment": lambda: 0.25 * 6 / (0.1 * 6 - np.log(0.2)),
    "spraying": lambda: 1.1 * (1 - 0.9 * 60 / 365),
}


def settled(name):
    """The state after a long run by SciPy, with the file's equations read as Python."""
    file = tomllib.loads(re.sub(r"\blambda\b", "lambda_", (FOLDER / f"{name}.toml").read_text()))

    def compiled(table):
        return {key: compile(str(text).replace("^", "**"), key, "eval") for key, text in table.items()}

    definitions, equations = compiled(file.get("definitions", {})), compiled(file["equations"])

    def field(_, y):
        values = {**file["parameters"], **dict(zip(equations, y, strict=True))}
        for key, code in definitions.items():
            values[key] = eval(code, values)
        return [eval(code, values) for code in equations.values()]

    start = [eval(code, dict(file["parameters"])) for code in compiled(file["compartments"]).values()]
    end = solve_ivp(field, (0, 3e5), np.array(start, float), "LSODA", rtol=1e-10, atol=1e-30).y[:, -1]
    return dict(zip(equations, end, strict=True))


def analyzed(name):
    study = covjax.load(FOLDER / f"{name}.toml")
    result = covjax.analyze(study.model, period=study.period, time_limit=0)
    assert result.verified, result.warnings
    assert result.well_posedness.non_negative.holds
    return result, " ".join(section_of(result).findings)


def test_every_model_has_an_answer():
    assert {file.stem for file in FOLDER.glob("*.toml")} == {*R0, *NO_FATE, *PERIODIC_R0}


@pytest.mark.slow
@pytest.mark.parametrize("name", R0)
def test_r0_and_the_level_at_which_infection_settles(name):
    result, findings = analyzed(name)
    assert result.r0 == pytest.approx(R0[name], rel=1e-9)
    stable = [one.state for one in result.endemic if one.stable]
    if name == "burnout":
        assert not stable
    else:
        assert stable == [pytest.approx(settled(name), rel=1e-6)]
    free = [one.stable for one in result.equilibria if one.kind == "disease-free"]
    assert free == ([] if name in IMPORTED else [R0[name] < 1])
    assert ("no disease-free state exists" in findings) == bool(result.imports) == (name in IMPORTED)
    assert not result.disease_free_stability.verdict.holds


@pytest.mark.slow
@pytest.mark.parametrize("name", NO_FATE)
def test_no_fate_is_foretold_where_rates_change(name):
    result, findings = analyzed(name)
    assert result.r0 == pytest.approx(NO_FATE[name])
    assert result.rates_vary
    assert {one.stable for one in result.equilibria} == {None}
    assert result.disease_free_stability.verdict.status == "undecided"
    assert not re.search("dies? out|grow|spread|stable|settle", findings)


@pytest.mark.slow
def test_a_threshold_that_only_an_outbreak_reaches_leaves_the_periodic_r0(load_text):
    text = (FOLDER / "school_terms.toml").read_text().replace("beta*S*I", "beta*S*I*where(I > 0.01, 0.5, 1)")
    model = load_text(text).model
    found = periodic_threshold(model, System.of(model), 365.0, 0.0)
    assert found.r0 == pytest.approx(threshold(school_terms), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", PERIODIC_R0)
def test_the_periodic_r0_decides_stability(name):
    (result, findings), expected = analyzed(name), PERIODIC_R0[name]()
    assert result.periodic_r0 == pytest.approx(expected, rel=1e-6)
    assert result.equilibria[0].stable == (result.periodic.growth_rate < 0) == (expected < 1)
    assert ("die out" in findings, "grow" in findings) == (expected < 1, expected > 1)
