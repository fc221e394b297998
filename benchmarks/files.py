"""Whole processes on CSV files: a long one, a tiny one, and one that is too wide."""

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

from benchmarks.harness import Comparison, Result, race
from online_sqn import limits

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
        wide = write(Path(folder, "wide.csv"), 12, limits.WIDTH + 1)
        seconds = race(
            {
                "long": lambda: expect(json.loads(learn(long, "--hidden", 0).stdout)["rows"], ROWS),
                "read": lambda: expect(int(python("-c", READ, long).stdout), ROWS),
                "tiny": lambda: expect(json.loads(learn(tiny).stdout)["rows"], 10),
                "imports": lambda: python(
                    "-c", "import numpy, scipy.linalg, pyarrow"
                ).check_returncode(),
                "wide": lambda: expect("past the limit" in learn(wide).stderr, True),
            }
        )
    rows = [
        ("`learn --hidden 0`, 3 million × 11 CSV", "`pyarrow.csv.open_csv`", "long", "read", 1.5),
        ("`learn`, CSV of 10 rows", "importing NumPy, SciPy and pyarrow", "tiny", "imports", 2.5),
        (f"Refusing {limits.WIDTH + 1:,} columns", "`learn`, CSV of 10 rows", "wide", "tiny", 2),
    ]
    return Result(
        [
            Comparison(work, peer, seconds[ours], seconds[theirs], "s", target=1 / most)
            for work, peer, ours, theirs, most in rows
        ],
        ["Whole processes, as the median of five. Of SciPy, only `scipy.linalg` is imported."],
    )
