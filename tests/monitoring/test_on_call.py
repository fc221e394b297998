"""What someone on call sees on a server's page, in a browser."""

import shutil
import time

from selenium.webdriver.common.by import By

from online_sqn.monitoring.heartbeat import State
from online_sqn.monitoring.join_stats import JoinStats
from online_sqn.store.history import Tally
from online_sqn.store.store import Store
from tests.monitoring.browser import resize, words
from tests.monitoring.heartbeats import beat, write
from tests.serving.models import fares, labelled, trips
from tests.serving.running import eventually, learn, learn_from, serving


def test_an_idle_learner_is_well_and_a_dead_one_is_not(browser, tmp_path):
    store = learn_from("generator:linear?rows=3000", tmp_path / "store", "--hidden", 0)

    def replace_learners(*beats):
        shutil.rmtree(store / "learners")
        write(store, *beats)

    with serving(store) as client:
        browser.get(str(client.base_url))
        assert (words(browser, "#state"), words(browser, "#learner")) == ("Serving", "Finished")
        replace_learners(beat(State.IDLE, name="<img src=x>", lag=0))
        eventually(lambda: words(browser, "#learner") == "Idle")
        assert words(browser, "#state") == "Serving"
        assert "<img src=x>" in words(browser, "#learners")
        replace_learners(*[beat(State.LEARNING, rows_per_second=600.0, lag=21)] * 2)
        eventually(lambda: "1.2k rows/s, lag 42" in words(browser, "#tiles"))
        # Nothing in the store changes when a learner is killed. Only time passes.
        replace_learners(beat(State.LEARNING, interval=0.5, rows_per_second=600.0))
        eventually(lambda: words(browser, "#state") == "Learner down")
        assert "rows/s" not in words(browser, "#tiles")
        assert "bad" in browser.find_element(By.ID, "state").get_attribute("class")


def test_a_pin_holds_the_form_but_not_the_charts(browser, tmp_path):
    store = learn_from("generator:drift?rows=15000", tmp_path / "store", "--hidden", 0)
    Store(store).pin(1)
    with serving(store) as client:
        browser.get(str(client.base_url))
        effects = words(browser, "#effects")
        assert not browser.find_elements(By.CSS_SELECTOR, ".mark")
        learn_from("generator:drift?rows=30000", store, "--batch-size", 500)
        eventually(lambda: words(browser, "#rows") == "30,000")
        assert "Version, pinned 1 newest is" in words(browser, "#tiles")
        assert "Drift alarm at 2" in words(browser, ".mark.drift title")
        assert words(browser, "#effects") == effects


def test_requests_and_late_labels_are_shown(browser, tmp_path):
    store = learn_from("generator:linear?rows=3000", tmp_path / "store", "--hidden", 0)
    join = JoinStats(
        label_wait=600,
        memory_limit=1,
        rows_waiting=1500,
        rows_joined=30,
        rows_never_labelled=10,
        delay_counts=(30,),
        delay_seconds=9000,
        last_label=time.time() - 700,
        served_recent=Tally(rows=2000, error=5000, baseline_error=4000),
    )
    write(store, beat(State.IDLE, join=join))
    with serving(store) as client:
        for body in (b'{"x0": 1}',) * 3 + (b"{",):
            client.post("/predict", content=body)
        browser.get(str(client.base_url))
        eventually(lambda: "(4xx)1 (25.0%) Failed (5xx)0" in words(browser, "#requests"))
        figures = "As served2.5 Baseline2 Mean delay5 min Rows waiting1.5k Never labelled25.0%"
        assert figures in words(browser, "#labels")
        worse = "Worse than the baseline as served: error 2.5 against 2"
        assert words(browser, ".states") == f"{worse} Labels have stopped"


def test_nothing_is_clipped_at_any_width(browser, tmp_path):
    rows = [row | {"at": f"2026-01-{1 + at % 28:02d} 10:00"} for at, row in enumerate(trips(500))]
    store = learn(labelled(rows, fares(rows)), tmp_path / "store", "--hidden", 0)
    clipped = """
        return [...document.querySelectorAll("main input, main .scroll, main section, .effects td")]
          .filter((e) => e.scrollWidth > e.clientWidth + 1 || e.scrollHeight > e.clientHeight + 1)
          .map((e) => e.outerHTML.slice(0, 120))"""
    with serving(store) as client:
        browser.get(str(client.base_url))
        browser.execute_script("document.querySelector('summary').click()")
        shown = words(browser, "#effects")
        learn(labelled(rows + rows, fares(rows + rows)), store)
        eventually(lambda: words(browser, "#effects") != shown)
        assert browser.execute_script("return document.querySelector('details').open")
        for width in (1280, 1000, 800, 360):
            resize(browser, width)
            assert browser.execute_script(clipped) == [], width
