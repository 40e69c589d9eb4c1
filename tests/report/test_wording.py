"""A study's labels, dates and unit of cost reach the reader, and leave the files for scripts alone."""

import datetime as dt
import io
import itertools
from dataclasses import replace

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import covjax
from covjax.report import style
from covjax.report.blocks import Chart, Context, Table, section_of, walk
from covjax.report.document import Document, context_of
from covjax.report.numbers import estimate, is_number, with_error
from covjax.report.output import to_csv
from covjax.report.page import fragment
from covjax.report.terminal import console, print_section

WORDS = Context(labels={"u": "masks", "I": "ill", "k": "recovery"}, assumed=frozenset({"k", "b"}))
DATED = Context("day", origin=dt.date(2023, 2, 1))
DECAY = """
compartments = { A = 1 }
parameters = { k = 1 }
flows = { loss = { from = "A", rate = "(k + u) * A" } }
controls = { u = {} }
"""


def blocks(section, kind):
    return {block.name: block for block in walk(section.blocks) if isinstance(block, kind)}


def ticks(axes):
    FigureCanvasAgg(axes.figure).draw()
    return {label.get_position()[0]: " ".join(label.get_text().split()) for label in axes.get_xticklabels()}


def overlap(texts):
    boxes = [text.get_window_extent() for text in texts]
    return any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))


@pytest.mark.parametrize(
    ("name", "in_a_sentence", "beside_a_value"),
    [
        ("u", "masks", "masks (u)"),
        ("k", "recovery", "recovery (k, assumed)"),
        ("b", "b", "b (assumed)"),
        ("I[60+]", "ill for 60+", "ill (I[60+])"),
        ("peak:I", "ill at the peak", "ill at the peak (peak:I)"),
        ("peak:I[a] + I[b]", "peak:I[a] + I[b]", "peak:I[a] + I[b]"),
    ],
)
def test_names_become_words(name, in_a_sentence, beside_a_value):
    assert (WORDS.label(name), WORDS.mark(name)) == (in_a_sentence, beside_a_value)


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        ((0.6484, 0.3489, 0.9479), "0.65 0.35 0.95"),
        ((1578.2, 947.9, 2627.0), "1,600 950 2,600"),
        ((2.50012, 2.49561, 2.50463), "2.5001 2.4956 2.5046"),
        ((0.8, 0.6, 0.9984), "0.80 0.60 0.998"),
        ((5.812e-7, 4.1e-7, 7.77e-7), "5.8e-7 4.1e-7 7.8e-7"),
        ((1.23456, 0, float("inf")), "1.235 0 ∞"),
        ((1.23456, float("nan"), float("nan")), "1.235 – –"),
    ],
)
def test_an_estimate_has_the_digits_that_its_interval_supports(numbers, expected):
    shown = estimate(*numbers, threshold=1)
    assert " ".join(shown) == expected
    assert all(map(is_number, shown))


def test_a_mean_has_the_digits_that_its_error_supports():
    assert [with_error(45123.4, 370.2), with_error(3.0, 1.0)] == ["45,120 ± 370", "3 ± 1"]


def test_moments_are_dates_where_they_can_be():
    assert [DATED.when(30), DATED.when(30, ending=True)] == ["3 March 2023", "2 March 2023"]
    assert replace(DATED, days_per_unit=7).at(2) == "on 15 February 2023"
    assert replace(DATED, days_per_unit=1 / 24).when(30) == "2 February 2023, 06:00"
    assert [Context().at(30), DATED.at(1e7)] == ["at time 30", "at time 10,000,000"]


@pytest.mark.parametrize(
    ("days_per_unit", "end", "expected"),
    [
        (1, 90, {0: "Feb 2023", 28: "Mar", 59: "Apr", 89: "May"}),
        (7, 2, {5 / 7: "6 Feb 2023", 12 / 7: "13 Feb"}),
        (1 / 24, 24, {0: "00:00 1 Feb 2023", 12: "12:00", 24: "00:00 2 Feb 2023"}),
        (1, 1100, {334: "2024", 700: "2025", 1065: "2026"}),
    ],
)
def test_a_time_axis_has_round_dates_at_their_model_times(days_per_unit, end, expected):
    _, panels = style.figure(3, sharex=True)
    panels[0].set_xlim(0, end)
    style.time_axis(panels, replace(DATED, days_per_unit=days_per_unit))
    found = ticks(panels[0])
    assert list(found.values()) == list(expected.values())
    assert list(found) == pytest.approx(list(expected))
    assert not overlap(panels[0].get_xticklabels())


def test_a_time_axis_beyond_the_calendar_keeps_its_numbers():
    _, (axes,) = style.figure()
    axes.set_xlim(0, 1e7)
    style.time_axis([axes], DATED)
    assert axes.get_xlabel() == "Time (days)"


def test_a_study_gives_its_unit_of_cost_and_its_date(load_text):
    fit = 'fit = { start = "2020-03-13", observe = { a = { level = "A" } }, estimate = { k = { max = 2 } } }'
    study = load_text(f'time_unit = "weeks"{DECAY}objective = {{ cost = "u^2", cost_unit = "birr" }}\n{fit}')
    context = context_of(study)
    assert (context.cost(8041.5), context.when(1)) == ("8,040 birr", "20 March 2020")
    assert context_of(replace(study, data_end=3.0)).cost(8041.5) == "8,000 birr"
    assert context_of(load_text(DECAY)).origin is None


def test_what_is_assumed_is_said_in_words():
    note = Document("report", covjax.load("ethiopia"), {}, {}).assumptions()
    assert "rate of onset" in note and "exposed at the start" in note
    assert "alpha" not in note and "w1" not in note


def test_readers_get_labels_and_dates_and_scripts_get_neither():
    study = replace(covjax.load("seir"), time_unit="day", origin=DATED.origin)
    run = covjax.simulate(study.model, horizon=20)
    section = section_of(run, context_of(study))
    screen = console()
    screen.file = io.StringIO()
    print_section(screen, section)
    for view in (screen.file.getvalue(), fragment(replace(section, blocks=section.blocks[3:]))):
        assert "infectious (I, start assumed)" in view and "February 2023" in view
    rows = to_csv(blocks(section, Table)["compartments"]).decode().splitlines()
    assert rows[0] == "Compartment,Start,Highest,At time,End"
    assert rows[3].startswith("I (start assumed),") and "February" not in rows[3]
    (axes,) = run.plot(study=study, names=["I"]).axes
    assert (axes.get_title(), ticks(axes)[5]) == ("infectious (I)", "6 Feb")


def test_the_plane_has_the_unit_and_its_labels_keep_apart():
    costs = {"none": 0, "reactive": 126, "distancing": 114, "both": 80, "nearly both": 81}
    effects = {"none": 0, "reactive": 60, "distancing": 64, "both": 67, "nearly both": 66}
    ranking = covjax.rank_by_cost_effectiveness({name: (costs[name], effects[name]) for name in costs})
    section = section_of(ranking, Context(cost_unit="birr"))
    (axes,) = blocks(section, Chart)["cost-effectiveness"].draw().axes
    FigureCanvasAgg(axes.figure).draw()
    assert axes.get_ylabel() == "Cost (birr)"
    assert len(axes.texts) == 5 and not overlap(axes.texts)
    points = axes.transData.transform([(effects[name], costs[name]) for name in costs])
    assert not any(text.get_window_extent().count_contains(points) for text in axes.texts)
    table = blocks(section, Table)["cost-effectiveness"]
    assert "cost (birr)" in table.for_reading()[0] and "cost" in table.columns


def test_without_costs_only_the_effects_are_shown():
    ranking = covjax.rank_by_cost_effectiveness({"none": (0, 0), "all": (0, 5)})
    table = blocks(section_of(ranking), Table)["cost-effectiveness"]
    assert table.for_reading() == (["strategy", "effect"], [("all", 5), ("none", 0)])
    assert list(table.columns) == ["strategy", "cost", "effect", "ICER", "status"]


def test_the_diagram_explains_its_symbols():
    study = covjax.load("seirw")
    (axes,) = covjax.derive_formulas(study.model, time_limit=0).plot(study=study).axes
    FigureCanvasAgg(axes.figure).draw()
    assert {"susceptible", "η: decay of the virus"} <= {text.get_text() for text in axes.texts}
    assert not overlap(axes.texts)
