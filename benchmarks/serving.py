"""`/predict` with one row against an empty JSON route, and with 1,000 against decoding the body.

The empty route is `GET /v2/health/live`, which reads no body and answers with a constant. The
load comes from wrk (Debian's package), so that the client is not what limits either rate.
"""

from __future__ import annotations

import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import msgspec
import numpy as np
import pyarrow as pa
from river.base import Classifier

from benchmarks.harness import Comparison, Result, figure, table
from online_sqn import ELMClassifier, ELMRegressor, SQNClassifier, SQNRegressor

CONNECTIONS = 16
ROUNDS = 7
FEATURES = 20
DISTINCT_ROWS = 500
BATCH_ROWS = 1_000

MODELS = {
    "linear regression": SQNRegressor,
    "linear classifier": SQNClassifier,
    "ELM regression": ELMRegressor,
    "ELM classifier": ELMClassifier,
    "ELM classifier, renewed": ELMClassifier,
}
YOUNG_ROWS = 5_000
RENEWED_ROWS = 70_000

_SCRIPT = """
local requests, sent = {}, 0
function init(args)
  for body in io.lines(args[1]) do
    requests[#requests + 1] = wrk.format("POST", nil, {["Content-Type"] = "application/json"}, body)
  end
end
function request()
  sent = sent % #requests + 1
  return requests[sent]
end
"""


class _DetailsOnly(Result):
    """The comparisons only check the targets: the table in `details` already has their figures."""

    def markdown(self) -> str:
        return "\n\n".join(self.details)


def run() -> Result:
    if shutil.which("wrk") is None:
        raise SystemExit("The serving benchmark needs wrk: apt-get install wrk.")
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as servers:
        measures = _measures(Path(scratch), servers)
        # Every round takes every measure, so a slow spell of the machine falls on all of them.
        rounds = [{key: measure() for key, measure in measures.items()} for _ in range(ROUNDS)]
    rates = {key: [found[key] for found in rounds] for key in measures}
    median = {key: statistics.median(values) for key, values in rates.items()}
    comparisons = [
        Comparison(
            f"`/predict`, {rows} of {FEATURES} numbers, {name}",
            peer,
            median[name, load],
            median["peer", load],
            unit,
            target,
        )
        for load, rows, peer, unit, target in (
            ("many", "one row", "an empty JSON route", "requests/s", 0.6),
            ("batch", f"{BATCH_ROWS:,} rows", "decoding the body with msgspec", "rows/s", 0.5),
        )
        for name in MODELS
    ]
    method = (
        f"Each row has {FEATURES} numbers. The models have learned {YOUNG_ROWS:,} rows, or "
        f"{RENEWED_ROWS:,} for the renewed one, whose layer works in float32. "
        "One server process runs on one core, and wrk on "
        f"another. Each cell is the median of {ROUNDS} interleaved runs of one second, with the "
        f"range in brackets. Single-row requests cycle through {DISTINCT_ROWS} different rows. "
        "Concurrent requests are predicted in one batch, which a single connection does not gain "
        "from. The last line is the cost without a model: `GET /v2/health/live` in the first two "
        "columns, and only `msgspec.json.decode` of the body, on the server's core, in the third."
    )
    header = (
        "`/predict` with",
        f"Requests/s, one row each, {CONNECTIONS} connections",
        "µs per request, one connection",
        f"Rows/s, {BATCH_ROWS:,} per request",
    )
    lines = [
        (
            "no model" if name == "peer" else name,
            _with_range(rates[name, "many"]),
            _with_range([1e6 / rate for rate in rates[name, "alone"]]),
            _with_range(rates[name, "batch"]),
        )
        for name in (*MODELS, "peer")
    ]
    return _DetailsOnly(comparisons, [table(header, lines), method])


def _measures(folder: Path, servers: ExitStack) -> dict[tuple[str, str], Callable[[], float]]:
    """Start a server for each model. An idle one takes next to no time from the others."""
    random = np.random.default_rng(0)
    x = random.standard_normal((RENEWED_ROWS, FEATURES))
    y = x.sum(axis=1) + random.standard_normal(len(x))
    frame = pa.table({f"x{at}": column for at, column in enumerate(x.T)})
    rows = frame.slice(0, BATCH_ROWS).to_pylist()
    (folder / "load.lua").write_text(_SCRIPT)
    (folder / "rows").write_text("\n".join(map(json.dumps, rows[:DISTINCT_ROWS])))
    (folder / "batch").write_text(json.dumps(rows))
    measures = {}
    for name, kind in MODELS.items():
        model = kind()
        targets = np.digitize(y, [-2, 2]) if isinstance(model, Classifier) else y
        count = RENEWED_ROWS if name.endswith("renewed") else YOUNG_ROWS
        model.learn_many(frame.slice(0, count), targets[:count])
        model.save(folder / name)
        url = servers.enter_context(_server(folder / name))
        for asked in (rows[:1], rows):
            with urllib.request.urlopen(f"{url}/predict", json.dumps(asked).encode()) as reply:
                wanted = list(map(model.predict_one, asked))
                assert np.allclose(json.load(reply)["predictions"], wanted, atol=1e-4)
        post = ["-s", folder / "load.lua", f"{url}/predict", "--"]
        measures[name, "many"] = partial(_rate, CONNECTIONS, *post, folder / "rows")
        measures[name, "alone"] = partial(_rate, 1, *post, folder / "rows")
        measures[name, "batch"] = partial(_rate, 2, *post, folder / "batch", times=BATCH_ROWS)
    return measures | {
        ("peer", "many"): partial(_rate, CONNECTIONS, f"{url}/v2/health/live"),
        ("peer", "alone"): partial(_rate, 1, f"{url}/v2/health/live"),
        ("peer", "batch"): partial(_decoding_rate, (folder / "batch").read_bytes()),
    }


@contextmanager
def _on_core(index: int) -> Iterator[None]:
    """Children inherit it. Left alone, wrk and the server share a core in some runs and not all."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {sorted(cores)[index]})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


@contextmanager
def _server(model: Path) -> Iterator[str]:
    command = [Path(sys.executable).with_name("online-sqn"), "serve", model, "--port", "0"]
    with _on_core(0):
        process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    with process:
        try:
            yield re.search(r"http://\S+", process.stderr.readline())[0]
        finally:
            process.terminate()


def _rate(connections: int, *arguments: object, times: int = 1) -> float:
    """Requests a second, all of which succeeded."""
    command = ["wrk", "-t1", f"-c{connections}", "-d1s", *map(str, arguments)]
    with _on_core(-1):
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Non-2xx" not in report, report
    assert "Socket errors" not in report, report
    return times * float(re.search(r"Requests/sec:\s*(\S+)", report)[1])


def _decoding_rate(body: bytes) -> float:
    decode, rows = msgspec.json.Decoder().decode, 0
    with _on_core(0):
        start = time.perf_counter()
        while (elapsed := time.perf_counter() - start) < 1:
            rows += len(decode(body))
    return rows / elapsed


def _with_range(values: list[float]) -> str:
    return f"{figure(statistics.median(values))} ({figure(min(values))} to {figure(max(values))})"
