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
