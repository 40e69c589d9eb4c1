"""Inputs on which a long run of test_properties.py once failed."""

import numpy as np

from covjax.data.series import make_series
from covjax.data.table import Data


def test_a_correction_that_was_left_out_is_no_gap():
    data = Data(time=np.arange(1.0, 5), period=None, columns={"x": np.array([0.0, 60, -500, 53])})
    series = make_series(data, "x", "new")
    assert (series.starts.tolist(), series.values.tolist()) == ([0, 1, 3], [0, 60, 53])
