"""Numbers, figures and notebooks."""

import io

import matplotlib
import numpy as np
import pytest

import covjax
from covjax.report import style
from covjax.report.numbers import cell, listed, number, people, percent


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        (number(0.861123), "0.8611"),
        (number(121279189.4), "121,279,189"),
        (number(5.8e-7), "5.8e-7"),
        (number(9.99996), "10"),
        (number(-1200.0), "-1,200"),
        (number(float("nan")), "–"),
        (people(13813), "13,800"),
        (people(999_999), "1 million"),
        (people(0.594), "0.59"),
        (percent(0.256), "25.6%"),
        (percent(0.99999), "over 99.9%"),
        (cell(np.complex128(-1 - 2j)), "-1 - 2i"),
        (cell(np.True_), "yes"),
        (listed(["a", "b", "c"]), "a, b and c"),
    ],
)
def test_numbers_read_well(shown, expected):
    assert shown == expected


@pytest.mark.parametrize(("low", "high"), [(0, 1), (121279000, 121279189), (0, 3e-9), (0, 1.2e8), (0, 4e15)])
def test_ticks_differ_from_each_other(low, high):
    fig, (axes,) = style.figure()
    axes.plot([low, high])
    fig.savefig(io.BytesIO(), format="svg")
    labels = [label.get_text() for label in axes.get_yticklabels()]
    assert len(set(labels)) == len(labels) > 2
    assert not axes.yaxis.get_offset_text().get_text()


def test_a_result_plots_itself_and_shows_in_a_notebook():
    settings = dict(matplotlib.rcParams.find_all("^(?!backend)"))
    trajectory = covjax.simulate(covjax.load("seir").model, horizon=20)
    figure = trajectory.plot(names=["I"])
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), trajectory["I"])
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None
    html = trajectory._repr_html_()
    assert "<table>" in html and "data:image/svg+xml" in html and "<body" not in html
    assert settings == dict(matplotlib.rcParams.find_all("^(?!backend)"))
    with pytest.raises(covjax.InputError, match="Did you mean 'totals'"):
        trajectory.plot("total")
