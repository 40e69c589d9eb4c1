"""Inputs on which fuzzing once failed."""

import numpy as np
import pytest

from covjax.core.errors import InputError
from covjax.data.series import make_series
from covjax.data.table import Data


def test_a_correction_that_was_left_out_is_no_gap():
    data = Data(time=np.arange(1.0, 5), period=None, columns={"x": np.array([0.0, 60, -500, 53])})
    series = make_series(data, "x", "new")
    assert (series.starts.tolist(), series.values.tolist()) == ([0, 1, 3], [0, 60, 53])


def test_a_first_interval_that_begins_before_the_calendar(read):
    data = read("zone,2021-01-14,9999-12-31\nA,1,2\n")
    with pytest.raises(InputError, match="2021-01-14 to 9999-12-31"):
        make_series(data, "value", "new")


def test_a_time_so_large_that_intervals_vanish(read):
    with pytest.raises(InputError, match="row 2: -1e"):
        read("day,in_bed\n-1e308,3\n2,/\n3,26\n")
