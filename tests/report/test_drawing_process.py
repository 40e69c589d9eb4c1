"""Figures from the second process are those of the first, which takes over whatever that cannot draw."""

import re
from concurrent.futures import Future
from functools import partial

import numpy as np
import psutil
import pytest

from covjax.report import drawing, drawing_process
from covjax.report.blocks import Chart, Context, Section
from covjax.report.figures.simulation import compartments

TIME = np.linspace(0, 10, 50)
DRAW = partial(compartments, TIME, {"S": np.exp(-TIME), "I": TIME}, Context())


def without_ids(svg):
    return re.sub(rb"\b[mp][0-9a-f]{10}\b", b"", svg)


@pytest.fixture
def drawn_here(monkeypatch):
    calls, to_svg = [], drawing.to_svg
    monkeypatch.delenv("COVJAX_DEBUG", raising=False)
    monkeypatch.setattr(drawing_process, "core_count", lambda: 2)
    monkeypatch.setattr(drawing, "to_svg", lambda draw: calls.append(draw) or to_svg(draw))
    return calls


def test_only_what_cannot_be_sent_or_drawn_comes_back(drawn_here, monkeypatch):
    unsendable, broken = lambda: DRAW(), partial(DRAW, names=["X"])
    section = Section("", [], [], blocks=[Chart("a", DRAW), Chart("b", unsendable), Chart("c", broken)])
    before = set(psutil.Process().children())
    with drawing_process.drawing_process() as start:
        finish = start(section)
        with monkeypatch.context() as patch:  # or this process would take over what is not yet begun
            patch.setattr(Future, "cancel", lambda _: False)
            marked, images = finish()
    assert drawn_here == [unsendable, broken]
    assert list(images) == ["a", "b"] and without_ids(images["a"]) == without_ids(images["b"])
    assert not marked.reached and "'c' could not be drawn: unknown name 'X'" in marked.warnings[0]
    assert set(psutil.Process().children()) <= before


def test_this_process_draws_what_the_other_has_not_begun(drawn_here):
    section = Section("", [], [], blocks=[Chart(name, DRAW) for name in "ab"])
    with drawing_process.drawing_process() as start:
        first, last = start(section), start(section)
        drawn = [last()[1], first()[1]]
    assert 2 <= len(drawn_here) <= 4
    assert len({without_ids(images[name]) for images in drawn for name in "ab"}) == 1


def test_no_figure_is_lost_when_the_process_dies(drawn_here):
    section, before = Section("", [], [], blocks=[Chart("a", DRAW)]), set(psutil.Process().children())
    with drawing_process.drawing_process() as start:
        (child,) = set(psutil.Process().children()) - before
        child.kill()
        results = [finished() for finished in [start(section), start(section)]]
    assert drawn_here == [DRAW, DRAW]
    assert all(marked.reached and b"<svg" in images["a"] for marked, images in results)


def test_a_figure_is_drawn_again_only_if_its_data_or_the_style_has_changed(tmp_path, monkeypatch):
    import matplotlib

    monkeypatch.setenv("COVJAX_CACHE", str(tmp_path))
    calls, to_svg = [], drawing.to_svg
    monkeypatch.setattr(drawing_process, "to_svg", lambda draw: calls.append(draw) or to_svg(draw))
    first = drawing_process._remembered(DRAW)
    copied = partial(compartments, TIME.copy(), {"S": np.exp(-TIME), "I": TIME.copy()}, Context())
    assert drawing_process._remembered(copied) == first and len(calls) == 1

    copied.args[1]["I"][25] += 1
    assert without_ids(drawing_process._remembered(copied)) != without_ids(first)
    with matplotlib.rc_context({"axes.facecolor": "#123456"}):
        assert b"#123456" in drawing_process._remembered(DRAW)
    for file in tmp_path.rglob("*.bin"):
        file.write_bytes(file.read_bytes()[:-3])
    assert without_ids(drawing_process._remembered(DRAW)) == without_ids(first) and len(calls) == 4
