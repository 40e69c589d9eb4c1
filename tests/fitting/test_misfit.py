"""Badly scaled searches, and the three reasons for a poor fit."""

from pathlib import Path

import numpy as np
import pytest

import covjax
from covjax.report.blocks import Context, section_of

STUDIES = Path(__file__).parent / "studies"
DAYS = np.arange(1.0, 15)


def fit_school(school, days, in_bed, **keys):
    return covjax.fit(school, {"t": days, "in_bed": in_bed}, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("start, upper", [(1e-3, 0.1), (0.0, 1000)])
def test_mass_action_in_a_billion_people(start, upper):
    study = covjax.load(STUDIES / "billion_people.toml").replace({"gamma": 0.2, "beta": start})
    result = covjax.fit(study, estimate={"beta": (0, upper)})
    beta = result["beta"]
    assert beta.value == pytest.approx(4.9935e-10, rel=1e-4)
    assert beta.determined and 0.99 * beta.value < beta.lower < beta.upper < 1.01 * beta.value
    assert result.converged and (result.misfit, result.warnings) == (None, ())


def test_an_optimum_nine_decades_from_the_start(school):
    result = covjax.fit(school.replace({"contacts": 1e9}), estimate={"beta": {}, "gamma": (0.01, 5)})
    assert (result["beta"].value, result["gamma"].value) == pytest.approx((1.669226e-9, 0.443450), rel=1e-4)


def test_a_fit_that_cannot_leave_its_start_has_not_converged(school):
    result = covjax.fit(school.replace({"I0": 0}))
    assert (result.converged, result.misfit) == (False, "search")
    assert len(result.warnings) == 1 and "does not respond" in result.warnings[0]


def test_a_start_at_the_optimum_has_converged(school, school_fit):
    start = school.replace({name: one.value for name, one in school_fit.estimates.items()})
    assert covjax.fit(start, estimate=school.fit.estimate.keys(), starts=1).converged


def test_rows_that_begin_long_after_time_zero(school, sir):
    result = fit_school(school, DAYS + 200, sir(1.7, 0.45, DAYS)[1])
    assert result.misfit == "times" and "starts about 200 days later" in result.warnings[0]
    assert not section_of(result, Context()).reached


def test_weeks_taken_for_days(school, sir):
    in_bed, bounds = sir(0.25, 0.1, 7 * DAYS)[1], {"beta": (0.01, 10), "gamma": (0.09, 0.11)}
    result = fit_school(school, DAYS, in_bed, estimate=bounds)
    assert result.misfit == "times" and "multiplied by 7" in result.warnings[0]
    advised = covjax.fit(school, {"week": DAYS, "in_bed": in_bed}, estimate=bounds)
    assert advised["beta"].value == pytest.approx(0.25, rel=1e-5) and advised.misfit is None


def test_two_waves_are_beyond_the_model(school):
    result = fit_school(school, DAYS, [20, 120, 250, 280, 150, 60, 20, 10, 30, 110, 240, 290, 200, 90])
    assert (result.converged, result.misfit) == (True, "model")
    assert "cannot follow in_bed" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("name, beta", [("week_numbers", 0.25), ("decimal_years", 91.31)])
def test_week_numbers_and_decimal_years(name, beta):
    result = covjax.fit(covjax.load(STUDIES / f"{name}.toml"))
    assert result["beta"].value == pytest.approx(beta, rel=1e-3)
    assert result.r0 == pytest.approx(2.5, rel=1e-3) and not result.warnings
