"""Whole processes on CSV files: a long one for throughput, and a tiny one for start-up time."""

from __future__ import annotations

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.harness import Result, figure, race, table

ROWS = 3_000_000
READ = "import sys, pyarrow.csv as c; print(sum(len(batch) for batch in c.open_csv(sys.argv[1])))"


def write(path: Path, rows: int, features: int) -> Path:
    generator = np.random.default_rng(0)
    x = generator.normal(size=(features, rows))
    y = generator.normal(size=features) @ x + generator.normal(size=rows)
    columns = {f"x{at}": values.round(4) for at, values in enumerate(x)}
    csv.write_csv(pa.table(columns | {"y": y.round(4)}), path)
    return path


def python(*arguments: object) -> subprocess.CompletedProcess[str]:
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)


def learn(path: Path, *options: object) -> subprocess.CompletedProcess[str]:
    store = path.with_suffix(".store")
    command = "learn", path, "--store", store, "--target", "y", "--json"
    done = python("-m", "online_sqn", *command, *options)
    shutil.rmtree(store, ignore_errors=True)
    return done


def expect(found: object, wanted: object) -> None:
    if found != wanted:
        raise RuntimeError(f"Expected {wanted!r}, and got {found!r}.")


def run() -> Result:
    with tempfile.TemporaryDirectory() as folder:
        long = write(Path(folder, "long.csv"), ROWS, 10)
        tiny = write(Path(folder, "tiny.csv"), 10, 2)
        seconds = race(
            {
                "long": lambda: expect(json.loads(learn(long, "--hidden", 0).stdout)["rows"], ROWS),
                "read": lambda: expect(int(python("-c", READ, long).stdout), ROWS),
                "tiny": lambda: expect(json.loads(learn(tiny).stdout)["rows"], 10),
                "imports": lambda: python(
                    "-c", "import numpy, scipy.linalg, pyarrow"
                ).check_returncode(),
            }
        )
    work = {
        "long": "`learn --hidden 0` on a CSV file of 3 million rows and 11 columns",
        "read": "Only reading that file, with `pyarrow.csv.open_csv`",
        "tiny": "`learn` on a CSV file of 10 rows, which is mostly start-up",
        "imports": "Only importing NumPy, `scipy.linalg` and pyarrow",
    }
    rows = [(label, figure(seconds[name])) for name, label in work.items()]
    method = "Each time is for a whole process, and is the median of five runs."
    return Result(details=[table(("Work", "Seconds"), rows), method])
