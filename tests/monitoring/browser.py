"""Headless Chromium, which fetches nothing of its own."""

import os
from contextlib import contextmanager

from selenium import webdriver

from tests.support import needs

_FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking "
    "disable-component-update disable-sync disable-dev-shm-usage no-proxy-server hide-scrollbars"
)


@contextmanager
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = needs.program("chromium")
    for flag in _FLAGS.split():
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(
        options, webdriver.ChromeService(needs.program("chromedriver"))
    ) as driver:
        yield driver


def resize(driver, width, height=900, scale=1):
    metrics = {"width": width, "height": height, "deviceScaleFactor": scale, "mobile": False}
    driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)


def text_of(driver, selector):
    return driver.execute_script(
        "return document.querySelector(arguments[0])?.textContent", selector
    )


def words(driver, selector):
    return " ".join((text_of(driver, selector) or "").split())


def verdicts(driver):
    """The tone and the text of each verdict at the top of the page."""
    script = """return [...document.querySelectorAll(".state")]
        .map((state) => [state.classList[1] ?? "", state.textContent])"""
    return [tuple(verdict) for verdict in driver.execute_script(script)]
