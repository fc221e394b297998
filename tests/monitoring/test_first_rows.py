"""The page of a server that learns, from before its first row to after a restart."""

import json
from threading import Event

import numpy as np
import pytest

from online_sqn.monitoring.learner import LearnerCollector
from online_sqn.monitoring.page.report import write_report
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.learn import learn
from online_sqn.pipeline.options import Job
from online_sqn.sources.opening import SourceOptions
from tests.join.events import write_lines
from tests.monitoring.browser import verdicts, words
from tests.serving.running import eventually, learn_from, learning, samples, serving

TARGET = "<b>minutes</b>"
JOIN = ("--join-on", "id", "--hidden", 0)


def shows(browser, selector, text):
    return eventually(lambda: text in words(browser, selector), 20)


def test_a_server_with_no_model_says_what_to_send_and_what_waits(browser, tmp_path):
    options = ("--learn", "--target", TARGET, "--task", "regression", "--snapshot-every", 600)
    with learning(tmp_path / "store", *options, *JOIN) as client:
        browser.get(str(client.base_url))
        assert f'POST /learn {{"id": "a1", "{TARGET}": LABEL}}' in words(browser, "#start")
        client.post("/learn", json={"id": "early", TARGET: 5})
        shows(browser, "#start", "Labels waiting for a row1")
        for id in ("a1", "a2", "a3"):
            assert client.post("/predict", json={"id": id, "km": 4.2}).status_code == 503
        client.post("/learn", json={"id": "a1", TARGET: 31})
        counts = "Labelled rows1 Rows waiting for a label2 Labels waiting for a row1"
        shows(browser, "#start", counts)
        assert "starting" in words(browser, "#learners")
        assert verdicts(browser) == [("", "Waiting for rows")]
        assert "Failed (5xx)0 Before the model3" in words(browser, "#requests")
        found = samples(client)
        assert found["http_requests_total", "503", "predict"] == 3
        assert found["requests_before_model_total",] == 3


@pytest.mark.parametrize("takes_rows", [False, True])
def test_a_503_is_a_failure_if_no_model_is_on_its_way(browser, tmp_path, takes_rows):
    store = tmp_path / "store"
    with learning(store, "--learn", "--target", "y") if takes_rows else serving(store) as client:
        if takes_rows:
            (store / "snapshots").mkdir()
            (store / "snapshots" / "000000000001.safetensors").write_text("damaged")
            eventually(lambda: "damaged" in client.get("/").text)
        assert client.post("/predict", json={"x": 1}).status_code == 503
        browser.get(str(client.base_url))
        assert verdicts(browser) == [("bad", "Requests are failing"), ("warn", "Not ready")]
        assert samples(client)["requests_before_model_total",] == 0


@pytest.fixture(scope="module")
def restarted(tmp_path_factory):
    """The report of a store that has scored served answers, and whose next run had no rows."""
    folder = tmp_path_factory.mktemp("restarted")
    random = np.random.default_rng(0)
    records = []
    for id, p in enumerate(random.uniform(size=400).tolist()):
        answer = {"prediction": int(p > 0.5), "probabilities": {"0": 1 - p, "1": p}}
        records.append({"id": id, "x": p, "_served": json.dumps(answer)})
        records.append({"id": id, "y": int(random.random() < p)})
    records += [{"id": "stray", "y": 1}, {"id": 7, "x": 2.0}]
    source = write_lines(folder / "log.jsonl", records)
    for _ in range(2):
        learn_from(source, folder / "store", "--target", "y", *JOIN)
    write_report(str(folder / "store"), str(folder / "report.html"))
    return folder


def test_quality_as_served_outlasts_a_restart_and_has_roc_auc(browser, restarted):
    browser.get((restarted / "report.html").as_uri())
    assert "As served7" in words(browser, "#labels")
    assert "ROC AUC0.8" in words(browser, "#labels")


def test_the_metrics_as_served_outlast_a_restart(restarted):
    progress = Progress()
    job = Job(SourceOptions(str(restarted / "log.jsonl")), str(restarted / "store"))
    learn(job, progress, Event())
    names = {metric.name for metric in LearnerCollector(progress).collect()}
    assert {"online_sqn_as_served_accuracy", "online_sqn_as_served_roc_auc"} <= names


def test_the_joins_rejects_have_reasons_of_their_own(browser, restarted):
    browser.get((restarted / "report.html").as_uri())
    assert "A label that found no row no_row1" in words(browser, "#rejects")
    assert "An id that came before with other values repeated_id1" in words(browser, "#rejects")
