"""The form's answers, and how the page lays out many fields and long names, in a browser."""

from dataclasses import replace

import numpy as np
import pytest
from selenium.webdriver.common.by import By

from online_sqn import SQNClassifier
from online_sqn.monitoring.heartbeat import State
from online_sqn.store.reading import load_snapshot
from online_sqn.store.store import Store
from tests.monitoring.browser import resize, words
from tests.monitoring.heartbeats import beat, write
from tests.serving.models import saved
from tests.serving.running import eventually, learn, serving

HOSTILE = '<img src=x onerror="window.ran = 1">'
# Holds each question until the test answers it.
STUB = """
    const real = window.fetch;
    window.replies = [];
    window.fetch = (url, options) => options.method !== "POST" ? real(url, options)
      : new Promise((resolve) => replies.push((body) => resolve({ ok: true, json: () => body })));
"""
# What is cut off, or sticks out of its box.
CLIPPED = """
    return [...document.querySelectorAll("main :is(section, .fields, input, label bdi, th, td)")]
      .filter((e) => e.scrollWidth > e.clientWidth + 1 || e.scrollHeight > e.clientHeight + 2)
      .map((e) => e.outerHTML.slice(0, 120))"""


@pytest.fixture(scope="module")
def _server(tmp_path_factory):
    store = tmp_path_factory.mktemp("form") / "store"
    with serving(store) as client:
        yield str(client.base_url), Store(store)


@pytest.fixture
def publish(_server, tmp_path):
    """Makes a model of these columns the store's next version."""
    _, store = _server

    def publish(columns):
        x = np.random.default_rng(0).standard_normal((60, len(columns)))
        rows = [dict(zip(columns, row, strict=True)) for row in x.tolist()]
        path = saved(SQNClassifier(), rows, np.where(x[:, 0] > 0, "up", "down"), tmp_path / "m")
        version = max(store.versions(), default=0) + 1
        store.publish(replace(load_snapshot(path), version=version))
        return str(version)

    return publish


@pytest.fixture
def show(browser, _server, publish):
    def show(columns):
        version = publish(columns)
        eventually(lambda: browser.get(_server[0]) or words(browser, "#version") == version)
        browser.execute_script(STUB)

    return show


def ask(browser):
    browser.execute_script("document.querySelector('button').click()")


def reply(browser, question, prediction, **more):
    body = {"version": 1, "predictions": [prediction], "probabilities": [{prediction: 1}], **more}
    browser.execute_script("replies[arguments[0]](arguments[1])", question, body)


def field(browser, column):
    return browser.find_element(By.CSS_SELECTOR, f"label[title={column}] input")


def test_the_answer_says_what_is_odd_about_the_row(browser, show):
    show(["a", "b"])
    ask(browser)
    odd = {
        "unseen_values": {"city": ["Gent", HOSTILE]},
        "out_of_range_columns": ["km", "stops"],
        "missing_columns": ["night"],
        "unknown_columns": [HOSTILE],
    }
    reply(browser, 0, "up", **odd)
    assert [line.text for line in browser.find_elements(By.CLASS_NAME, "caution")] == [
        f'Never seen in "city": "Gent", "{HOSTILE}"',
        'Far outside what was learned: "km", "stops"',
        'Missing: "night"',
        f'Not in the model, so ignored: "{HOSTILE}"',
    ]
    assert not browser.find_elements(By.TAG_NAME, "img")
    ask(browser)
    reply(browser, 1, "up")
    assert words(browser, "output") == "up100.0% likely · version 1"


def test_an_old_answer_goes_as_soon_as_another_is_asked_for(browser, show):
    show(["a", "b"])
    ask(browser)
    reply(browser, 0, "old")
    ask(browser)
    assert words(browser, "output") == "Predicting…"


def test_a_slow_reply_does_not_overwrite_a_newer_one(browser, show):
    show(["a", "b"])
    ask(browser)
    ask(browser)
    reply(browser, 1, "new")
    reply(browser, 0, "old")
    assert words(browser, "output strong") == "new"


def test_what_was_typed_outlasts_new_columns(browser, show, publish):
    show(["a", "b"])
    field(browser, "b").clear()
    field(browser, "a").clear()
    field(browser, "a").send_keys("12")
    ask(browser)
    publish(["new", "a", "b"])
    eventually(lambda: "new" in words(browser, "form"))
    browser.switch_to.active_element.send_keys("3")
    assert [field(browser, name).get_property("value") for name in "ab"] == ["123", ""]
    reply(browser, 0, "late")
    assert words(browser, "output strong") == "late"
    # Past 40 columns, the row is one JSON text.
    publish(["a", *(f"x{at}" for at in range(40))])
    [text] = eventually(lambda: browser.find_elements(By.TAG_NAME, "textarea"))
    assert '"a":"123"' in text.get_property("value")


@pytest.mark.parametrize("count", [13, 40])
def test_no_field_is_cut(browser, show, count):
    show([f"column_{at}" for at in range(count - 3)] + [f"{'long_' * 4}{at}" for at in range(3)])
    for width in (1280, 360):
        resize(browser, width)
        assert browser.execute_script(CLIPPED) == [], width


def test_names_that_differ_look_different(browser, tmp_path):
    columns = [f"{'engine_' * 10}{at}" for at in "ab"]
    columns += [f"{'x' * 60}_{at}_{'x' * 60}" for at in "ab"]
    classes = [f"customer_service_request_type_{at}" for at in "abc"]
    x = np.random.default_rng(0).standard_normal((200, 4))
    rows = [dict(zip(columns, row, strict=True)) | {"y": classes[row[:3].argmax()]} for row in x]
    store = learn(rows, tmp_path / "store", "--hidden", 0)
    write(store, *(beat(State.IDLE, name=f"{'pod-' * 18}:{pid}") for pid in (1, 2)))
    with serving(store) as client:
        browser.get(str(client.base_url))
        for selector, count in {
            "label bdi": 4,
            ".effects th bdi:first-child": 4,
            ".confusion th[scope=col]": 3,
            ".confusion th[scope=row]": 3,
            "#learners bdi": 2,
        }.items():
            shown = {each.text for each in browser.find_elements(By.CSS_SELECTOR, selector)}
            assert len(shown) == count, selector
        for width in (1280, 360):
            resize(browser, width)
            assert browser.execute_script(CLIPPED) == [], width
