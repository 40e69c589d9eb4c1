"""`covjax report`, as its readers meet it: in a browser, on a phone and on paper."""

import json
import re
import shutil

import pytest

import covjax

pytestmark = pytest.mark.slow

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
DESKTOP, PHONE = {"width": 1366, "height": 768}, {"width": 390, "height": 844}


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    return covjax.write_report(output=tmp_path_factory.mktemp("report"))


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=QUIET)


def opened(browser, report, viewport):
    page = browser.new_page(viewport=viewport, offline=True)
    problems = []
    page.on("console", lambda message: problems.append(message.text))
    page.on(
        "request", lambda request: request.url.startswith(("file:", "data:")) or problems.append(request.url)
    )
    page.goto(report.path.as_uri())
    assert problems == []
    return page


def test_the_default_report_is_complete_and_consistent(report):
    results = json.loads(report.path.with_name("results.json").read_text())
    assert report.reached, results["warnings"]
    assert results["analysis"]["r0"] == pytest.approx(results["fit"]["r0"], rel=1e-8)
    strategies = results["control"]["strategies"]
    assert set(strategies) == {"none", "A", "B", "C", "D"}
    assert all(strategy["verified"] for strategy in strategies.values())
    uncontrolled = results["simulation"]["totals"]["infections"][-1]
    assert strategies["none"]["infections"] == pytest.approx(uncontrolled, rel=1e-4)


def test_the_findings_are_in_the_readers_words(browser, report):
    page = opened(browser, report, DESKTOP)
    findings = " ".join(page.locator("header, .finding").all_inner_texts())
    assert "at a cost of 8,000 infection-day equivalents" in findings
    assert not re.search(r"alpha|\bw1|\bu1|control_from|\[fit\]", findings)
    assert "control_from" in page.locator("#control details").text_content()
    assert page.locator("#control td", has_text="prevention and vaccination").count() == 1
    assert "\nA,u1 u2," in (report.path.parent / "tables" / "control-strategies.csv").read_text()


def test_a_stored_fit_dates_every_time_axis(report):
    study = covjax.apply_fit(covjax.load("ethiopia"), report.path.parent)
    figures = {
        "simulation": ["states", "together"],
        "analysis": ["effective_r"],
        "control": ["controls", "states", "adjoints"],
        "decision": ["policy"],
    }
    for part, names in figures.items():
        for name in names:
            axis = report.parts[part].plot(name, study=study).axes[-1].xaxis
            assert axis.get_major_formatter()(28) == "2023-03-01", (part, name)


def test_the_answer_is_on_the_first_screen(browser, report):
    page = opened(browser, report, DESKTOP)
    for selector in (".facts", ".findings li:has(a[href='#control'])", ".caveats"):
        box = page.locator(selector).bounding_box()
        assert box["y"] + box["height"] <= DESKTOP["height"], selector
    assert "assumed" in page.locator(".caveats").inner_text()
    facts = opened(browser, report, PHONE).locator(".facts").bounding_box()
    assert facts["y"] + facts["height"] <= PHONE["height"]


@pytest.mark.parametrize("viewport", [DESKTOP, PHONE])
def test_everything_shows_within_the_width(browser, report, viewport):
    page = opened(browser, report, viewport)
    for summary in page.locator("summary").all():
        summary.click()
    assert page.evaluate("document.documentElement.scrollWidth") <= viewport["width"]
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == len(list(report.path.parent.glob("figures/*.svg"))) and min(widths) > 0
    assert page.locator("math mfrac").count() > 0
    assert page.locator(".formula code").count() == 0
    assert "\\" not in "".join(page.locator(".formula").all_text_contents())


def test_print_unfolds_the_details_and_clips_nothing(browser, report):
    page = opened(browser, report, {"width": 672, "height": 1000})  # the text width of A4
    study_file = page.locator("#record pre")
    assert not study_file.evaluate("node => node.checkVisibility()")
    page.emulate_media(media="print")
    assert study_file.evaluate("node => node.checkVisibility()")
    assert page.evaluate("document.documentElement.scrollWidth") <= 672
    assert len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))) > 3
