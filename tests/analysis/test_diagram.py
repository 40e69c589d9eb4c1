import itertools

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import covjax
from tests.analysis.cases import slow


@pytest.mark.parametrize(
    "name", ["seir", "speihr", "seirw", "backward", *slow("seiqr", "seihr", "vectors", "groups")]
)
def test_every_compartment_and_flow_is_drawn_with_nothing_overlapping(study, name):
    result = covjax.derive_formulas(study(name).model, time_limit=0)
    figure = result.plot("diagram")
    FigureCanvasAgg(figure).draw()
    (axes,) = figure.axes
    ends = {(arrow.source, arrow.target) for arrow in result.structure.arrows}
    assert sum(line.get_linestyle() == "-" for line in axes.lines) == len(ends)
    assert set(result.structure.compartments) <= {text.get_text() for text in axes.texts}
    boxes = [text.get_window_extent() for text in axes.texts]
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    for line in axes.lines:
        points = axes.transData.transform(line.get_xydata())
        assert not any(box.count_contains(points) for box in boxes)
