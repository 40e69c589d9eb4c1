import numpy as np
import pytest

from covjax.control.starts import bring_within_reach, distinct_levels


@pytest.mark.parametrize(("power", "budget"), [(1, 0.2), (2, 0.01), (1, 1e-4), (0.5, 0.1)])
def test_a_start_that_overspends_is_scaled_to_just_within_its_budget(power, budget):
    tried = []

    def start_at(levels, _):
        tried.append(float(levels[0]))
        return tried[-1] ** power / budget - 1

    bring_within_reach(np.ones(1), start_at)
    assert 0.6 < tried[-1] / budget ** (1 / power) <= 1 and len(tried) <= 6


def test_the_middle_and_the_upper_bounds_are_one_start_only_under_a_tight_supply():
    tight = distinct_levels(lambda level: level / 0.1 - 1)
    assert list(tight) == ["lower bounds", "middle"] and 0.06 < tight["middle"] <= 0.1
    assert len(distinct_levels(lambda level: level / 0.4 - 1)) == 3
    assert len(distinct_levels(lambda level: 5 - level)) == 3
