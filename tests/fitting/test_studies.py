"""The built-in studies, and the paper's own fit."""

import numpy as np
import pytest

import covjax
from covjax.study.fitted import apply_fit


def test_ethiopia_is_determined_by_its_thirty_counts():
    study = covjax.load("ethiopia")
    result = covjax.fit(study)
    column = result.fitted["cases"]
    assert (column.observed.size, column.observed.sum(), column.time[0]) == (30, 436, 1)
    assert result.converged and not result.warnings
    assert column.mean.sum() == pytest.approx(436, rel=0.02)
    # R0 = beta * (1/alpha + 1/(epsilon + sigma)), but for deaths.
    assert result.r0 == pytest.approx(result["beta"].value * (4 + 7.2), rel=1e-3)
    assert result.r0_interval[1] / result.r0 == pytest.approx(
        result["beta"].upper / result["beta"].value, rel=1e-3
    )
    # The verdict that the outbreak was shrinking must not rest on the Wald approximation.
    profiled = covjax.fit(study, profile=True)["beta"]
    assert profiled.upper == pytest.approx(result["beta"].upper, rel=0.03) and profiled.upper * 11.2 < 1
    assert {*study.model.parameters, *study.model.start()} <= set(study.basis)


def test_counts_out_of_the_models_reach_are_explained():
    days = np.arange(1, 31)
    text = " ".join(covjax.fit(covjax.load("ethiopia"), {"t": days, "cases": 1e9 * days}).warnings)
    assert "I0 ended at its max" in text and "fits cases poorly" in text


@pytest.mark.slow
@pytest.mark.parametrize("reach", [None, 100])
def test_all_nine_of_stiff_seiqr_cannot_be_determined(reach):
    model = covjax.load("seiqr").model
    values = {name: float(value) for name, value in model.parameters.items()}
    estimate = {name: (value / reach, value * reach) if reach else {} for name, value in values.items()}
    data = covjax.load("ethiopia").fit.data
    result = covjax.fit(
        model, data, observe={"cases": {"level": "I"}}, estimate=estimate, likelihood="least-squares"
    )
    assert len(result.estimates) == 9 and not any(one.determined for one in result.estimates.values())
    assert any("cannot determine" in text and "trade off" in text for text in result.warnings)
    assert result.r0_interval[1] > 3 * result.r0_interval[0]


@pytest.mark.slow
def test_ethiopia_2020(shared_data):
    result = covjax.fit(covjax.load("ethiopia-2020"), shared_data / "ethiopia_daily.csv")
    column = result.fitted["confirmed"]
    assert result.converged and column.time[-1] == 161
    # Early growth is exponential, so the fit must agree with a straight line through the logs.
    growth = np.polyfit(column.time, np.log(column.observed / (column.time - column.start)), 1)[0]
    assert np.log(column.mean[-1] / column.mean[-2]) / 7 == pytest.approx(growth, rel=0.1)


@pytest.mark.slow
def test_ethiopia_waves(shared_data):
    study = covjax.load("ethiopia-waves")
    result = covjax.fit(study, shared_data / "ethiopia_daily.csv")
    column = result.fitted["confirmed"]
    assert result.converged and column.time.size == 65
    assert np.diff(result["beta"].time).min() >= 14
    assert np.abs(column.observed - column.mean).sum() <= 0.12 * column.observed.sum()
    assert np.mean((column.lower <= column.observed) & (column.observed <= column.upper)) >= 0.88
    problem = apply_fit(study, result).problem
    assert problem.start_time == 455 and problem.model.beta == pytest.approx(result["beta"].value[-1])
