"""The verdicts and the headline figures of the page, in a browser."""

import shutil
import time
from dataclasses import replace

import numpy as np
import pytest
import yaml

from online_sqn.cli import demo
from online_sqn.monitoring.heartbeat import State
from online_sqn.store.history import History, Point, Tally
from online_sqn.store.store import Store
from tests.monitoring.browser import verdicts, words
from tests.monitoring.heartbeats import beat, write
from tests.serving.running import eventually, learn, learn_from, serving
from tests.support import needs

AS_THE_DEMO = ("--hidden", 0, "--half-life", 2000)
WELL = Tally(2000, error=100, loss=220, baseline_error=1020, baseline_loss=1386)
OVERCONFIDENT = Tally(2000, error=420, loss=2300, baseline_error=1020, baseline_loss=1386)
WRONG = Tally(2000, error=1400, loss=2300, baseline_error=1020, baseline_loss=1386)


@pytest.fixture(scope="module")
def _server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("verdicts")
    learned = learn_from("generator:drift?rows=200", folder / "learned", "--hidden", 0)
    with serving(folder / "store") as client:
        yield str(client.base_url), folder / "store", Store(learned).newest()


@pytest.fixture
def show(browser, _server):
    """Opens the page of a store with these heartbeats, and this history of (age, tally) pairs."""
    url, store, snapshot = _server

    def show(stretches=((0, WELL),), beats=()):
        points = tuple(Point(time.time() - age, 1, 2000, tally) for age, tally in stretches)
        version = max(Store(store).versions(), default=0) + 1
        Store(store).publish(replace(snapshot, version=version, history=History(points)))
        shutil.rmtree(store / "learners", ignore_errors=True)
        write(store, *beats)
        eventually(lambda: browser.get(url) or words(browser, "#version") == str(version))
        return store

    return show


def test_a_verdict_has_its_numbers_and_is_red_only_when_the_alert_would_fire(browser, show):
    by_log_loss = "Worse than the baseline: log loss 1.15 against 0.693"
    show([(2000, OVERCONFIDENT), (1000, WELL), (840, OVERCONFIDENT), (0, OVERCONFIDENT)])
    assert verdicts(browser) == [("warn", by_log_loss)]
    assert "too confident" in words(browser, "#quality")
    show([(1000, WELL), (910, OVERCONFIDENT), (0, OVERCONFIDENT)])
    assert verdicts(browser) == [("bad", by_log_loss)]
    show([(910, WRONG)])
    assert verdicts(browser) == [("bad", "Worse than the baseline: accuracy 30.0% against 49.0%")]
    assert "too confident" not in words(browser, "#quality")


def test_the_page_and_the_alert_have_the_same_margin_and_patience():
    from online_sqn.monitoring.page.baseline import LASTING_SECONDS, MARGIN

    [group] = yaml.safe_load((needs.ROOT / "deploy/prometheus/alerts.yml").read_text())["groups"]
    [rule] = [rule for rule in group["rules"] if rule.get("alert") == "OnlineSQNWorseThanBaseline"]
    assert rule["expr"].count(f"> {MARGIN} *") == 2
    assert rule["for"] == f"{LASTING_SECONDS // 60}m"


def test_the_demos_model_beats_the_baseline_even_before_it_has_seen_a_change(browser, tmp_path):
    """Late labels make the served model some 4,000 rows old."""
    stream = demo._LIVE_STREAM.partition("?")[0]
    store = tmp_path / "store"
    learn_from(f"{stream}?rows=20000", store, *AS_THE_DEMO)
    # One batch is scored whole, by the model of the old concept.
    learn_from(f"{stream}?rows=24000", store, "--batch-size", 4000)
    with serving(store) as client:
        browser.get(str(client.base_url))
        assert verdicts(browser) == [("good", "Serving")]
        # The change is still plain to see.
        assert 80 < float(words(browser, "#tiles .accent").rstrip("%")) < 90


def test_a_learner_that_is_restarted_at_once_counts_once(browser, show):
    killed = beat(State.LEARNING, age=3, name="host:1", rows_per_second=600.0)
    started = beat(State.LEARNING, ran=1, name="host:2", rows_per_second=500.0)
    show(beats=[killed, started])
    assert "Learner Learning 500 rows/s" in words(browser, "#tiles")
    assert "host:1" not in words(browser, "#learners")
    # One that is heard after the other's start is alive beside it.
    show(beats=[beat(State.LEARNING, name="host:1", rows_per_second=600.0), started])
    assert "2 learners Learning 1.1k rows/s" in words(browser, "#tiles")


def test_what_cannot_be_read_does_not_turn_the_verdict_green(browser, show):
    store = show(beats=[beat(State.FAILED)])
    assert verdicts(browser) == [("bad", "Learner down")]
    shutil.rmtree(store / "learners")
    (store / "learners").write_text("a file where the folder should be")
    browser.refresh()
    shown = verdicts(browser)
    (store / "learners").unlink()
    assert shown == [("warn", "Cannot read the heartbeats")]


def test_a_store_that_has_vanished_is_red_until_it_is_back(browser, show):
    store = show(beats=[beat(State.FAILED)])
    moved = store.rename(store.with_name("moved"))
    try:
        eventually(lambda: browser.refresh() or verdicts(browser) == [("bad", "The store is gone")])
        assert "no versions any more" in words(browser, "#trouble")
    finally:
        moved.rename(store)
    eventually(lambda: browser.refresh() or verdicts(browser) == [("bad", "Learner down")])


@pytest.mark.parametrize(("rows", "noisy", "window"), [(2100, 1000, 1076), (30_000, 27_000, 2000)])
def test_the_recent_error_is_of_the_last_rows_only(browser, tmp_path, rows, noisy, window):
    """A short run has fewer rows than the window, and a fast one has batches far larger."""
    x, noise = np.random.default_rng(0).standard_normal((2, rows))
    y = x + noise * np.where(np.arange(rows) < noisy, 10, 0.1)
    table = [{"x": a, "y": b} for a, b in zip(x, y, strict=True)]
    with serving(learn(table, tmp_path / "store", "--hidden", 0)) as client:
        browser.get(str(client.base_url))
        assert float(words(browser, "#tiles .accent")) < 1
        assert f"last {window:,} rows" in words(browser, "#tiles")
