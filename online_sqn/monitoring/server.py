"""A server's metrics, kept in memory that all its processes share.

Each process writes only its own row of one table, so counting takes no lock, and whichever
process is scraped reports them all. A process that replaces a dead one carries on in its row.
Every label comes from a fixed set.
"""

from __future__ import annotations

import math
import os
import threading
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from multiprocessing.sharedctypes import RawArray, RawValue
from typing import Any

import numpy as np
from prometheus_client import ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from online_sqn.monitoring.moved_board import MovedBoard

ROUTES = ("predict", "infer", "learn", "metadata", "health", "metrics", "page", "other")
CODES = (200, 304, 400, 401, 403, 404, 405, 408, 413, 415, 422, 429, 499, 500, 503)
_LOGGING_ROUTES = ("predict", "learn")
_BOUNDS = (1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10, math.inf)

_KEYS = (
    *("pid", "version", "created", "pinned", "failures", "rows", "incomplete"),
    *("not_recorded", "lost", "before_model", "refusing"),
    *product(["logged"], _LOGGING_ROUTES),
    *product(["requests"], ROUTES, CODES),
    *product(["bucket"], ROUTES, range(len(_BOUNDS))),
    *product(["seconds"], ROUTES),
)
_AT = {key: at for at, key in enumerate(_KEYS)}

# Probes, scrapes and the status page would make an idle server look busy.
_APPLICATION_ROUTES = ("predict", "infer", "learn")
_WINDOW_SECONDS = 60
_SAMPLE_SECONDS = 2


class ServerMetrics(Collector):
    """The table. It can be handed to a process as that is started."""

    def __init__(self, workers: int) -> None:
        self._cells = RawArray("d", workers * len(_KEYS))
        self._learner = RawValue("b", -1)
        self.moved = MovedBoard(workers)

    @property
    def learner_is_up(self) -> bool | None:
        """None unless a learner runs beside the server."""
        return None if self._learner.value < 0 else bool(self._learner.value)

    @learner_is_up.setter
    def learner_is_up(self, is_up: bool) -> None:
        self._learner.value = is_up

    def recorder(self, worker: int) -> Recorder:
        cells = memoryview(self._cells).cast("B").cast("d")
        return Recorder(cells[worker * len(_KEYS) : (worker + 1) * len(_KEYS)])

    def totals(self) -> dict[Any, float]:
        """Each counter, added up over the processes."""
        table = np.array(self._cells).reshape(-1, len(_KEYS))
        return dict(zip(_KEYS, table.sum(axis=0).tolist(), strict=True))

    def collect(self) -> Iterator[Metric]:
        table = np.array(self._cells).reshape(-1, len(_KEYS))
        yield from _requests(totals := self.totals())
        yield from _feedback(totals, self.learner_is_up)
        yield from _snapshot([dict(zip(_KEYS, row, strict=True)) for row in table.tolist()])
        yield from self.moved.metrics()
        yield from _processes(table[:, _AT["pid"]].astype(int).tolist())


class Recorder:
    """One process's row. Each cell is written by one thread only."""

    def __init__(self, cells: memoryview[float]) -> None:
        self._cells = cells
        cells[_AT["pid"]] = os.getpid()

    def request(self, route: str, code: int, seconds: float) -> None:
        cells = self._cells
        cells[_AT["requests", route, code]] += 1
        cells[_AT["bucket", route, bisect_left(_BOUNDS, seconds)]] += 1
        cells[_AT["seconds", route]] += seconds

    def before_model(self) -> None:
        self._cells[_AT["before_model"]] += 1

    def predicted(self, rows: int, incomplete: int = 0) -> None:
        self._cells[_AT["rows"]] += rows
        if incomplete:
            self._cells[_AT["incomplete"]] += incomplete

    def not_recorded(self, rows: int) -> None:
        self._cells[_AT["not_recorded"]] += rows

    def logged(self, route: str, rows: int) -> None:
        """This and `lost` are for the thread that writes the log."""
        self._cells[_AT["logged", route]] += rows

    def lost(self, rows: int) -> None:
        self._cells[_AT["lost"]] += rows

    def serving(self, version: int, created: float, pinned: bool) -> None:
        for key, value in (("created", created), ("pinned", pinned), ("version", version)):
            self._cells[_AT[key]] = value

    def guarding(self, *, is_refusing: bool) -> None:
        self._cells[_AT["refusing"]] = is_refusing

    def load_failed(self) -> None:
        self._cells[_AT["failures"]] += 1


@dataclass(frozen=True)
class Traffic:
    """What applications have asked of all the server's processes, in about the last minute."""

    seconds: float
    """The length of that period."""
    requests: int
    client_errors: int
    """Requests that got a 4xx."""
    server_errors: int
    """Requests that got a 5xx, other than those `before_model`."""
    median_seconds: float | None
    """Interpolated within a histogram bucket, as Prometheus does. None without requests."""
    p99_seconds: float | None
    before_model: int = 0
    """Requests that got the expected 503 of a server that is collecting its first rows."""

    @property
    def requests_per_second(self) -> float:
        return self.requests / self.seconds if self.seconds else 0.0


class TrafficWindow:
    """Turns the counters into recent figures."""

    def __init__(self, metrics: ServerMetrics, clock: Callable[[], float] = time.monotonic) -> None:
        self._metrics, self._clock = metrics, clock
        self._samples = deque([(clock(), metrics.totals())])

    @contextmanager
    def sampling(self) -> Iterator[None]:
        """Sample from a thread, so that the first look at the page covers the last minute too."""
        stop = threading.Event()

        def run() -> None:
            while not stop.wait(_SAMPLE_SECONDS):
                self.sample()

        threading.Thread(target=run, name="traffic", daemon=True).start()
        try:
            yield
        finally:
            stop.set()

    def sample(self) -> None:
        now = self._clock()
        self._samples.append((now, self._metrics.totals()))
        while self._samples[1][0] <= now - _WINDOW_SECONDS:
            self._samples.popleft()

    def summary(self) -> Traffic:
        (start, before), now = self._samples[0], self._metrics.totals()

        def increase(kind: str, label: int) -> int:
            keys = [(kind, route, label) for route in _APPLICATION_ROUTES]
            return int(sum(now[key] - before[key] for key in keys))

        codes = {code: increase("requests", code) for code in CODES}
        buckets = [increase("bucket", at) for at in range(len(_BOUNDS))]
        before_model = int(now["before_model"] - before["before_model"])
        server_errors = sum(count for code, count in codes.items() if code >= 500)
        return Traffic(
            seconds=self._clock() - start,
            requests=sum(codes.values()),
            client_errors=sum(count for code, count in codes.items() if 400 <= code < 500),
            server_errors=max(server_errors - before_model, 0),
            median_seconds=_quantile(buckets, 0.5),
            p99_seconds=_quantile(buckets, 0.99),
            before_model=before_model,
        )


def _quantile(buckets: list[int], share: float) -> float | None:
    rank, lower = share * sum(buckets), 0.0
    for count, upper in zip(buckets, _BOUNDS, strict=True):
        if count and rank <= count:
            return lower if upper == math.inf else lower + (upper - lower) * rank / count
        rank, lower = rank - count, upper
    return None


def _requests(total: dict[Any, float]) -> Iterator[Metric]:
    counts = CounterMetricFamily(
        "online_sqn_http_requests", "Requests answered.", labels=["route", "code"]
    )
    durations = HistogramMetricFamily(
        "online_sqn_http_request_duration_seconds", "Time to read and answer.", labels=["route"]
    )
    bounds = ["+Inf" if bound == math.inf else str(float(bound)) for bound in _BOUNDS]
    for route in ROUTES:
        # Zeros too, or a rate would miss the first error of each kind.
        for code in CODES:
            counts.add_metric([route, str(code)], total["requests", route, code])
        within = np.cumsum([total["bucket", route, at] for at in range(len(bounds))]).tolist()
        buckets = list(zip(bounds, within, strict=True))
        durations.add_metric([route], buckets, total["seconds", route])
    yield counts
    yield durations
    yield CounterMetricFamily("online_sqn_rows_predicted", "Rows predicted.", total["rows"])
    yield CounterMetricFamily(
        "online_sqn_rows_with_missing_columns",
        "Rows predicted without a column that every training row had.",
        total["incomplete"],
    )


def _feedback(total: dict[Any, float], learner_is_up: bool | None) -> Iterator[Metric]:
    logged = CounterMetricFamily(
        "online_sqn_rows_logged", "Rows and labels written to the log.", labels=["route"]
    )
    for route in _LOGGING_ROUTES:
        logged.add_metric([route], total["logged", route])
    yield logged
    yield CounterMetricFamily(
        "online_sqn_requests_before_model",
        "Predictions refused with the expected 503 of a server that is collecting its first rows.",
        total["before_model"],
    )
    yield CounterMetricFamily(
        "online_sqn_rows_not_recorded",
        "Predicted rows with an id that did not reach the log, since it was full or failing.",
        total["not_recorded"] + total["lost"],
    )
    yield GaugeMetricFamily(
        "online_sqn_embedded_learner_up",
        "1 while the learner of serve --learn runs, and 0 while it is stuck.",
        learner_is_up,
    )


def _snapshot(rows: list[dict[Any, float]]) -> Iterator[Metric]:
    """Processes swap within moments of each other. One that is stuck is the one to show."""
    last = min(rows, key=lambda row: row["version"])
    age = time.time() - last["created"] if last["version"] else None
    for name, meaning, value in (
        ("version", "Version being served; 0 if there is none.", last["version"]),
        ("age_seconds", "Age of the version being served.", age),
        ("pinned", "1 while the version being served is pinned.", last["pinned"]),
    ):
        yield GaugeMetricFamily(f"online_sqn_served_{name}", meaning, value)
    yield GaugeMetricFamily(
        "online_sqn_guard_refusing",
        "1 while --guard keeps the newest version from being served.",
        max(row["refusing"] for row in rows),
    )
    yield CounterMetricFamily(
        "online_sqn_load_failures",
        "Snapshots that were skipped, and times that the store became unreadable.",
        # Every process meets the same faults, so a sum would count each several times.
        max(row["failures"] for row in rows),
    )


def _processes(pids: list[int]) -> Iterator[Metric]:
    """The usual process_* metrics, for each worker."""
    families: dict[str, Metric] = {}
    for worker, pid in enumerate(pids):
        for found in ProcessCollector(pid=pid.__int__, registry=None).collect():
            family = families.setdefault(
                found.name, Metric(found.name, found.documentation, found.type)
            )
            for sample in found.samples:
                family.add_sample(sample.name, {"worker": str(worker)}, sample.value)
    yield from families.values()
