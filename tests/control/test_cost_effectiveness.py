import pytest

import covjax


def test_the_example_of_the_va_health_economics_resource_center():
    options = {
        "UC": (5000, 1),
        "A": (12000, 1.5),
        "B": (10000, 2),
        "C": (25000, 3),
        "D": (35000, 4),
        "E": (55000, 5),
    }
    ranking = covjax.rank_by_cost_effectiveness(options)
    assert {name: ranking[name].icer for name in ranking.efficient} == {
        "UC": None,
        "B": 5000,
        "D": 12500,
        "E": 20000,
    }
    assert (ranking["A"].status, ranking["C"].status) == ("dominated", "extended-dominated")


def test_the_table_of_keno_and_others_leaves_c_and_d():
    ranking = covjax.rank_by_cost_effectiveness(
        {"A": (240, 11200), "B": (260, 14210), "C": (210, 14450), "D": (320, 14480)}
    )
    assert ranking.efficient == ["C", "D"]
    assert ranking["D"].icer == pytest.approx(110 / 30)


def test_of_equal_strategies_the_first_wins():
    ranking = covjax.rank_by_cost_effectiveness({"few": (1, 1), "many": (1, 1), "weaker": (1, 0.5)})
    assert ranking.efficient == ["few"]


def test_a_missing_figure_is_refused():
    with pytest.raises(covjax.InputError, match="'B' needs a finite"):
        covjax.rank_by_cost_effectiveness({"A": (1, 1), "B": (float("nan"), 2)})
