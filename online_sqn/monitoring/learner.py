"""A learner's metrics and health routes."""

from __future__ import annotations

import json
import logging
import socket
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from http.server import ThreadingHTTPServer
from itertools import accumulate
from typing import Any

from prometheus_client import CollectorRegistry, MetricsHandler, ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from online_sqn.monitoring.join_stats import DELAY_BOUNDS, JoinStats
from online_sqn.monitoring.listening import listen, url_of
from online_sqn.monitoring.measures import Measures
from online_sqn.monitoring.progress import Progress
from online_sqn.store.history import Tally

log = logging.getLogger(__name__)

_QUALITY = {
    "error": "Error rate, or mean absolute error,",
    "accuracy": "Share classified correctly",
    "log_loss": "Mean log loss",
    "rmse": "Root mean squared error",
    "interval_coverage": "Share of targets in the 90% prediction interval, in a sample",
    "interval_width": "Mean width of the 90% prediction interval, in a sample",
    "roc_auc": "Area under the ROC curve",
    "average_precision": "Average precision of the positive class",
    "precision": "Precision of the positive class, from probability 0.5,",
    "recall": "Recall of the positive class, from probability 0.5,",
}


@contextmanager
def export_metrics(progress: Progress, host: str, port: int) -> Iterator[str]:
    """Serve `/metrics` and the health routes from a thread. Yields the server's URL."""
    with listen(host, port, "--metrics-port") as listener, _Server(listener, progress) as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.05], daemon=True)
        thread.start()
        log.info("Metrics are at %s/metrics", url_of(listener))
        try:
            yield url_of(listener)
        finally:
            server.shutdown()
            thread.join()


class LearnerCollector(Collector):
    """Reads a learner's progress when it is scraped, so that learning pays nothing for it."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def collect(self) -> Iterator[Metric]:
        yield from self._rows()
        yield from self._source()
        yield from self._quality()
        yield from self._layer()
        yield from self._snapshots()
        if (join := self._progress.join) is not None:
            yield from _late_labels(join)
            rows = "of recent predictions that a server recorded"
            yield from _measures("as_served", rows, join.served_recent, self._progress.measures)

    def _rows(self) -> Iterator[Metric]:
        now = self._progress
        yield _counter("rows_learned", "Rows learned.", now.rows_learned)
        yield _counter("batches", "Batches learned.", now.batches)
        yield _counters("rows_rejected", "Rows that were not learned.", "reason", now.rejected)
        yield _counter(
            "rows_with_unknown_columns",
            "Rows that had columns which the model leaves out.",
            now.rows_with_unknown_columns,
        )
        yield _counters("stage_seconds", "Time spent in each stage.", "stage", now.seconds)

    def _source(self) -> Iterator[Metric]:
        now = self._progress
        yield _gauge("connected", "1 while the source can be reached.", now.connected)
        yield _gauge("poll_age_seconds", "Time since the last read.", time.time() - now.last_poll)
        yield _counter("rebalances", "Changes to this learner's partitions.", now.rebalances)
        lag = GaugeMetricFamily(
            "online_sqn_lag_messages", "Messages not yet read.", labels=["topic", "partition"]
        )
        for name, messages in now.lag.items():
            topic, _, partition = name.rpartition("/")
            lag.add_metric([topic, partition], messages)
        yield lag

    def _quality(self) -> Iterator[Metric]:
        now = self._progress
        rows = "of recent rows, before they were learned"
        yield from _measures("recent", rows, now.recent, now.measures)
        yield _counter("drift_alarms", "Alarms of the drift detector.", now.drift_alarms)
        yield _counter("wild_labels", "Labels too far out to count in full.", now.wild_labels)
        yield _gauge("step_norm", "Relative change between the last two solves.", now.step_norm)
        yield _gauge("condition_number", "Condition number of the last solve.", now.condition)

    def _layer(self) -> Iterator[Metric]:
        now = self._progress
        yield _gauge("layer_generation", "Generation of the hidden layer.", now.layer_generation)
        yield _gauge("layer_rows", "Rows that trained the hidden layer.", now.layer_rows)
        yield _gauge("rows_retained", "Raw rows kept for the next training.", now.rows_retained)
        yield _counters("layer_trials", "Trials of a new layer.", "outcome", now.layer_trials)
        yield _gauge("memory_rows", "Latest rows that the model goes by.", now.memory_rows)
        yield _gauge("training_progress_ratio", "Share done of a running training.", now.training)

    def _snapshots(self) -> Iterator[Metric]:
        now = self._progress
        age = None if now.snapshot_time is None else time.time() - now.snapshot_time
        yield _gauge("snapshot_version", "Newest version known; 0 if there is none.", now.version)
        yield _gauge("snapshot_age_seconds", "Age of that version.", age)
        yield _gauge("snapshot_rows", "Rows in that version, from all learners.", now.model_rows)
        yield _gauge("rows_unsaved", "Rows learned since the last snapshot.", now.rows_unsaved)
        yield _counter("snapshot_failures", "Snapshots that failed.", now.snapshot_failures)


def _measures(prefix: str, rows: str, tally: Tally, measures: Measures | None) -> Iterator[Metric]:
    if measures is None or not tally.rows:
        return
    errors = {"model": tally.error, "baseline": tally.baseline_error}
    measured = {
        predictor: measures.of(tally, baseline=predictor == "baseline")
        | {"error": error / tally.total_weight}
        for predictor, error in errors.items()
    }
    for name in (name for name in _QUALITY if name in measured["model"]):
        meaning = f"{_QUALITY[name]} {rows}."
        family = GaugeMetricFamily(f"online_sqn_{prefix}_{name}", meaning, labels=["predictor"])
        for predictor, values in measured.items():
            if name in values:
                family.add_metric([predictor], values[name])
        yield family


def _late_labels(join: JoinStats) -> Iterator[Metric]:
    outcomes = {
        "labelled": join.rows_joined,
        "defaulted": join.rows_defaulted,
        "dropped": join.rows_never_labelled,
    }
    yield _counters("join_rows", "Rows that no longer wait for a label.", "outcome", outcomes)
    yield _gauge("join_rows_waiting", "Rows that wait for a label.", join.rows_waiting)
    yield _counter("join_labels_unmatched", "Labels that found no row.", join.labels_unmatched)
    yield _counter("join_repeats", "Rows and labels whose id had come before.", join.repeats)
    yield _gauge("join_memory_bytes", "Memory that the join uses.", join.memory)
    yield _gauge("join_memory_limit_bytes", "Past this the learner stops.", join.memory_limit)
    age = None if join.last_label is None else time.time() - join.last_label
    yield _gauge("label_age_seconds", "Age of the newest label, by its record time.", age)
    bounds = (*map(str, DELAY_BOUNDS), "+Inf")
    yield HistogramMetricFamily(
        "online_sqn_label_delay_seconds",
        "Time from a row to its label.",
        list(zip(bounds, accumulate(join.delay_counts), strict=True)),
        join.delay_seconds,
    )


def _counter(name: str, meaning: str, value: float) -> Metric:
    return CounterMetricFamily(f"online_sqn_{name}", meaning, value)


def _counters(name: str, meaning: str, label: str, values: Mapping[Any, float]) -> Metric:
    family = CounterMetricFamily(f"online_sqn_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([str(key)], value)
    return family


def _gauge(name: str, meaning: str, value: float | None) -> Metric:
    """A value that is not known yet has no sample, since 0 would mean something."""
    return GaugeMetricFamily(f"online_sqn_{name}", meaning, value)


class _Server(ThreadingHTTPServer):
    def __init__(self, listener: socket.socket, progress: Progress) -> None:
        registry = CollectorRegistry()
        registry.register(LearnerCollector(progress))
        ProcessCollector(registry=registry)
        super().__init__(listener.getsockname(), _Routes.factory(registry), bind_and_activate=False)
        self.socket.close()
        self.socket = listener
        self.progress = progress

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("A request for metrics failed.", exc_info=True)


class _Routes(MetricsHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        ready = self.server.progress.connected
        match self.path.partition("?")[0]:
            case "/metrics":
                super().do_GET()
            case "/v2/health/live":
                self._reply(HTTPStatus.OK, live=True)
            case "/v2/health/ready":
                status = HTTPStatus.OK if ready else HTTPStatus.SERVICE_UNAVAILABLE
                self._reply(status, live=True, ready=ready)
            case _:
                routes = "/metrics, /v2/health/live and /v2/health/ready"
                self._reply(HTTPStatus.NOT_FOUND, error=f"A learner serves only {routes}.")

    def _reply(self, status: HTTPStatus, **fields: object) -> None:
        body = json.dumps(fields).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
