"""Two learners on one machine, beside the same two with one BLAS thread each."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from benchmarks.harness import Result, figure, race, table

ROWS = 400_000
FEATURES = 20
REPEATS = 3


def learners(copies: int, source: Path, rows: int, **variables: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "online_sqn", "learn", source, "--target", "y", "--json"]
        started = [
            subprocess.Popen(
                [*command, "--layer", "learned", "--store", Path(folder, str(copy))],
                env=os.environ | variables,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
            for copy in range(copies)
        ]
        results = [process.communicate()[0] for process in started]
    assert [json.loads(result)["rows"] for result in results] == [rows] * copies


def run(rows: int = ROWS) -> Result:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((FEATURES, rows))
    y = np.sin(X[0]) + X[1] * X[2] + 0.1 * rng.standard_normal(rows)
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "rows.parquet")
        parquet.write_table(pa.table({f"x{at}": x for at, x in enumerate(X)} | {"y": y}), source)
        seconds = race(
            {
                "default": lambda: learners(2, source, rows),
                "one thread": lambda: learners(2, source, rows, OPENBLAS_NUM_THREADS="1"),
                "alone": lambda: learners(1, source, rows),
            },
            REPEATS,
        )
    work = {
        "alone": "One",
        "default": "Two at once",
        "one thread": "Two at once, with `OPENBLAS_NUM_THREADS=1`",
    }
    lines = [(label, figure(seconds[name])) for name, label in work.items()]
    method = (
        "Each learner is a whole `online-sqn learn` process with `--layer learned`, on a Parquet "
        f"file of {rows:,} rows and {FEATURES} features."
    )
    return Result(details=[table(("Learners", "Seconds until all finish"), lines), method])
