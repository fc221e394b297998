"""`/predict` with one row, against an empty JSON route of the same server process.

The empty route is `GET /v2/health/live`, which reads no body and answers with a constant. The
load comes from wrk (Debian's package), so that the client is not what limits either rate.
"""

from __future__ import annotations

import json
import re
import shutil
import subprocess
import sys
import tempfile
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from river.base import Classifier

from benchmarks.harness import Comparison, Result, figure, medians, table
from online_sqn import ELMClassifier, ELMRegressor, SQNClassifier, SQNRegressor

CONNECTIONS = 16
SECONDS = 2
FEATURES = 20
DISTINCT_ROWS = 500

MODELS = {
    "linear regression": SQNRegressor,
    "linear classifier": SQNClassifier,
    "ELM regression, 256 units": ELMRegressor,
    "ELM classifier, 256 units": ELMClassifier,
}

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


def run() -> Result:
    if shutil.which("wrk") is None:
        raise SystemExit("The serving benchmark needs wrk: apt-get install wrk.")
    comparisons, lines = [], []
    with tempfile.TemporaryDirectory() as scratch:
        for name, kind in MODELS.items():
            found = _measure(kind(), Path(scratch))
            work = f"`/predict`, one row of {FEATURES} numbers, {name}"
            rates = found["predict"], found["empty"]
            comparisons.append(Comparison(work, "an empty JSON route", *rates, "requests/s", 0.6))
            alone = (figure(1e6 / found[key]) for key in ("alone", "empty alone"))
            lines.append((name, *alone, figure(1000 * found["batch"])))
    method = (
        f"One server process, with wrk on {CONNECTIONS} connections sending {DISTINCT_ROWS} "
        "different rows in turn. The empty route is `GET /v2/health/live`. Rows that arrive "
        "together are predicted together, so a lone connection compares less well."
    )
    header = (
        "Model",
        "One connection, µs a request",
        "The same, empty route",
        "Rows/s, 1,000 to a request",
    )
    return Result(comparisons, [method, table(header, lines)])


def _measure(model, folder: Path) -> dict[str, float]:
    random = np.random.default_rng(0)
    x = random.standard_normal((5000, FEATURES))
    y = x.sum(axis=1) + random.standard_normal(len(x))
    frame = pa.table({f"x{at}": column for at, column in enumerate(x.T)})
    model.learn_many(frame, np.digitize(y, [-2, 2]) if isinstance(model, Classifier) else y)
    model.save(folder / "model")
    rows = frame.slice(0, 1000).to_pylist()
    (folder / "load.lua").write_text(_SCRIPT)
    (folder / "rows").write_text("\n".join(map(json.dumps, rows[:DISTINCT_ROWS])))
    (folder / "batch").write_text(json.dumps(rows))
    with _server(folder / "model") as url:
        for row in rows[:20]:
            with urllib.request.urlopen(f"{url}/predict", json.dumps(row).encode()) as reply:
                assert np.isclose(json.load(reply)["predictions"][0], model.predict_one(row))
        post = ["-s", folder / "load.lua", f"{url}/predict", "--"]
        rates = {
            "empty": partial(_rate, CONNECTIONS, f"{url}/v2/health/live"),
            "predict": partial(_rate, CONNECTIONS, *post, folder / "rows"),
        }
        return medians(rates) | {
            "alone": _rate(1, *post, folder / "rows"),
            "empty alone": _rate(1, f"{url}/v2/health/live"),
            "batch": _rate(2, *post, folder / "batch"),
        }


@contextmanager
def _server(model: Path) -> Iterator[str]:
    command = [Path(sys.executable).with_name("online-sqn"), "serve", model, "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield re.search(r"http://\S+", process.stderr.readline())[0]
        finally:
            process.terminate()


def _rate(connections: int, *arguments: object) -> float:
    """Requests a second, all of which succeeded."""
    command = ["wrk", "-t1", f"-c{connections}", f"-d{SECONDS}s", *map(str, arguments)]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Non-2xx" not in report, report
    assert "Socket errors" not in report, report
    return float(re.search(r"Requests/sec:\s*(\S+)", report)[1])
