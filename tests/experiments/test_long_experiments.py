"""A part of each experiment that is too long for CI."""

import numpy as np
import pytest

import covjax
from experiments import biomodels, vaccine_allocation

pytestmark = pytest.mark.slow


def test_the_r0_of_one_biomodel(shared_data):
    pytest.importorskip("roadrunner")
    row = biomodels.row(shared_data / "sbml" / "biomodels" / "BIOMD0000000979.xml")
    assert (row["R0"], row["remark"]) == (pytest.approx(3), "")


def test_regions_that_are_alike_have_the_r0_of_their_ages(shared_data):
    model = vaccine_allocation.by_region(covjax.load("ethiopia-ages")).model
    assert np.sum(model.M, axis=1) == pytest.approx(1)
    assert float(covjax.r0(model)) == pytest.approx(
        0.019 * 5 * np.linalg.eigvals(model.C).real.max(), rel=1e-6
    )
