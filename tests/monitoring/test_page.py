"""The status page and the report, in a browser."""

import numpy as np
import pytest
from selenium.webdriver.common.by import By

from online_sqn import SQNRegressor, load
from online_sqn.monitoring.page.report import write_report
from tests.monitoring.browser import resize, text_of
from tests.serving.models import Numbered, bands, fares, labelled, saved, trips
from tests.serving.running import eventually, learn, server_process, serving

COLUMN = '<script>window.ran = 1</script>"{{ 7*7 }}'
VALUE = '"><img src=x onerror="window.ran = 1">'
CLASSES = ("<script>window.ran = 1</script>", "</bdi></th><h1>&amp;", "x" * 300)


def submit(browser, **cells):
    """Fill in some fields by their labels, and return the headline of the answer or the error."""
    for label in browser.find_elements(By.TAG_NAME, "label"):
        if (name := label.get_attribute("title")) in cells:
            label.find_element(By.TAG_NAME, "input").clear()
            label.find_element(By.TAG_NAME, "input").send_keys(cells[name])
    browser.find_element(By.TAG_NAME, "button").click()
    eventually(lambda: text_of(browser, "output:not(.pending)"))
    return text_of(browser, "output strong") or text_of(browser, "output.bad")


def assert_inert_and_fitting(browser, scripts):
    assert browser.execute_script("return window.ran") is None
    counts = [len(browser.find_elements(By.TAG_NAME, tag)) for tag in ("script", "img", "h1")]
    assert counts == [scripts, 0, 1]
    for width in (1280, 800, 360):
        resize(browser, width)
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width


@pytest.fixture(scope="module")
def hostile_store(tmp_path_factory):
    rows = trips(1000)
    renamed = [
        {
            COLUMN: row["km"],
            "__proto__": row["stops"],
            "colour": row["colour"].replace("red", VALUE),
        }
        for row in rows
    ]
    store = tmp_path_factory.mktemp("hostile") / "<img src=x>"
    return learn(labelled(renamed, bands(rows, CLASSES)), store, "--hidden", 0)


def test_the_form_predicts_and_hostile_names_stay_text(browser, hostile_store):
    with serving(hostile_store) as client:
        browser.get(str(client.base_url))
        for km, stops in ((0, 0), (9, -400), (9, 400)):
            row = {COLUMN: km, "__proto__": stops, "colour": VALUE}
            assert submit(browser, **row) == load(hostile_store).predict_one(row)
        assert submit(browser, **{COLUMN: 0, "__proto__": 0}) == CLASSES[0]
        assert browser.get_log("browser") == []
        assert f'holds "{VALUE}"' in submit(browser, **{COLUMN: VALUE})
        assert COLUMN in text_of(browser, "form")
        assert COLUMN in text_of(browser, "#effects")
        assert all(name[:40] in text_of(browser, "#errors") for name in CLASSES)
        assert_inert_and_fitting(browser, scripts=1)


def test_the_report_is_one_file_with_no_script(browser, hostile_store, tmp_path):
    write_report(str(hostile_store), str(tmp_path / "report.html"))
    browser.get((tmp_path / "report.html").as_uri())
    headings = [heading.text for heading in browser.find_elements(By.TAG_NAME, "h2")]
    assert headings == [
        "Accuracy",
        "Confusion matrix",
        "Columns by importance",
        "Coefficients",
        "Throughput",
        "Versions",
        "Rejected rows",
    ]
    assert CLASSES[0] in text_of(browser, "#errors")
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.find_element(By.TAG_NAME, "main").value_of_css_property("display") == "grid"
    assert browser.get_log("browser") == []
    assert_inert_and_fitting(browser, scripts=0)


def test_the_page_follows_the_store_and_keeps_what_was_typed(browser, tmp_path):
    numbered = Numbered(tmp_path / "store", tmp_path)
    with serving(numbered.location) as client:
        browser.get(str(client.base_url))
        assert text_of(browser, "#state") == "Not ready"
        numbered.publish(1)
        eventually(lambda: text_of(browser, "#state") == "Serving")
        assert submit(browser, x="20") == "21"
        numbered.publish(2)
        numbered.publish_damaged(3)
        eventually(lambda: "000000000003.safetensors is damaged" in text_of(browser, "#trouble"))
        assert str(tmp_path) not in browser.page_source
        assert text_of(browser, "#version") == "2"
        assert "damaged" in text_of(browser, "#versions")
        assert submit(browser) == "42"
    eventually(lambda: text_of(browser, "#state") == "Cannot reach the server")


def test_a_wide_model_takes_its_row_as_json(browser, tmp_path):
    x = np.random.default_rng(0).standard_normal((200, 50)) + 3
    with serving(saved(SQNRegressor(l2=0), x, x.sum(axis=1), tmp_path / "model")) as client:
        browser.get(str(client.base_url))
        assert float(submit(browser)) == pytest.approx(np.median(x, axis=0).sum(), abs=0.5)


def test_the_page_works_behind_a_token_and_with_a_time_column(browser, tmp_path):
    rows = [row | {"at": f"2026-01-{1 + at % 28:02d} 10:00"} for at, row in enumerate(trips(500))]
    store = learn(labelled(rows, fares(rows)), tmp_path / "store", "--hidden", 0)
    with server_process(store, "--token", "sesame") as server:
        browser.get(server.url.replace("//", "//anyone:sesame@"))
        assert float(submit(browser, at="2026-01-05 10:00", km="10")) == pytest.approx(27, abs=5)
        assert "95% from" in text_of(browser, "output")
        assert len(browser.find_elements(By.CSS_SELECTOR, "#errors circle")) > 50


def test_a_regressions_page_shows_the_coverage_of_its_intervals(browser, tmp_path):
    rows = trips(3000)
    store = learn(labelled(rows, fares(rows)), tmp_path / "store", "--hidden", 0)
    with serving(store) as client:
        browser.get(str(client.base_url))
        lines = browser.find_elements(By.CSS_SELECTOR, "#measures tr")
        cells = [[cell.text for cell in line.find_elements(By.TAG_NAME, "td")] for line in lines]
        shown = {name: values for name, *values in cells}
        *coverages, baseline = shown["90% interval coverage"]
        assert [float(text.rstrip("%")) for text in coverages] == pytest.approx([90, 90], abs=4)
        assert baseline == "–"
        # The fares have standard normal noise.
        assert float(shown["Mean interval width"][1]) == pytest.approx(3.29, rel=0.1)
        assert_inert_and_fitting(browser, scripts=1)
