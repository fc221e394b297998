"""The recent request rate, latency and errors that the status page shows."""

import re

import pytest

from online_sqn.monitoring.server import ServerMetrics, Traffic, TrafficWindow
from tests.serving.running import serving


def test_the_summary_covers_the_last_minute_of_every_process_and_leaves_out_probes():
    now, metrics = 0.0, ServerMetrics(2)
    window = TrafficWindow(metrics, lambda: now)
    first, second = metrics.recorder(0), metrics.recorder(1)
    assert window.summary() == Traffic(0, 0, 0, 0, None, None)
    first.request("predict", 500, 60.0)
    assert window.summary() == Traffic(0, 1, 0, 1, 10, 10)

    for now in range(1, 101):
        first.request("predict", 200, 0.0007)
        second.request("infer", 400 if now % 10 else 503, 0.002)
        second.request("health", 503, 5.0)
        window.sample()
    found = window.summary()
    assert (found.seconds, found.requests, found.requests_per_second) == (60, 120, 2)
    assert (found.client_errors, found.server_errors) == (54, 6)
    assert found.median_seconds == pytest.approx(0.001)
    assert found.p99_seconds == pytest.approx(0.001 + 0.98 * 0.0015)


def test_the_page_counts_the_requests_that_were_refused(fare_store):
    with serving(fare_store) as client:
        for km in (1, 2, 3, "far"):
            client.post("/predict", json={"km": km})
        assert re.search(r"Refused \(4xx\)</dt><dd>1 \(25", client.get("/").text)
