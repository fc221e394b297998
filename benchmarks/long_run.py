"""The default model on a long file, beside the last release, whose layer became final."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.harness import ROOT, Comparison, Result
from benchmarks.kafka import whole_process
from benchmarks.release import RELEASE, checked_out
from tests.support.faults import ONLINE_SQN, stored_rows

ROWS = 5_000_000


def write_rows(file: Path) -> None:
    """Friedman's function."""
    random = np.random.default_rng(0)
    X = random.random((10, ROWS))
    y = 10 * np.sin(np.pi * X[0] * X[1]) + 20 * (X[2] - 0.5) ** 2 + 10 * X[3] + 5 * X[4]
    columns = {f"x{at}": x for at, x in enumerate(X)}
    pq.write_table(pa.table(columns | {"y": y + random.normal(size=ROWS)}), file)


def rate(file: Path, tree: Path) -> float:
    with tempfile.TemporaryDirectory() as store:
        command = [*ONLINE_SQN, "learn", str(file), f"--store={store}", "--target=y"]
        seconds, _ = whole_process(command, tree)
        assert stored_rows(store) == ROWS
    return ROWS / seconds


def run() -> Result:
    with tempfile.TemporaryDirectory() as name:
        file = Path(name) / "rows.parquet"
        write_rows(file)
        ours = rate(file, ROOT)
        theirs = rate(file, checked_out(Path(name) / "release"))
    work = f"Default `learn` on {ROWS:,} rows of 10 numbers"
    return Result([Comparison(work, f"the release {RELEASE}", ours, theirs, "rows/s", 1.3)])
