"""Rows and labels as an app would send them, and their join in pandas."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from tests.support.faults import inspect

LINEAR = ["--target=y", "--task=regression", "--hidden=0", "--l2=0"]


def events(count, seed=0):
    """Some rows get no label, some labels have no row, and some of each come twice.

    The ids are too long for a float. Noise is large, so that one wrong row shows in the fit.
    """
    random = np.random.default_rng(seed)
    X = random.normal(size=(count, 4))
    ids = 2**60 + np.arange(count)
    rows = pd.DataFrame({"id": ids} | {f"x{at}": column for at, column in enumerate(X.T)})
    y = 3 + X @ random.normal(size=4) + 3 * random.normal(size=count)
    labels = pd.DataFrame({"id": ids, "y": y})[random.random(count) < 0.85]
    rows = rows[random.random(count) < 0.99]
    twice = (table.sample(frac=0.05, random_state=seed) for table in (rows, labels))
    return tuple(pd.concat(pair) for pair in zip((rows, labels), twice, strict=True))


def joined(rows, labels, default=None):
    table = rows.drop_duplicates("id").merge(labels.drop_duplicates("id"), on="id", how="left")
    return (table.dropna() if default is None else table.fillna(default)).drop(columns="id")


def assert_fits(store, table, weights=1):
    report, names = inspect(store), [name for name in table if name != "y"]
    assert report["rows"] == len(table), "the row count is wrong"
    assert report["coefficients"].keys() == set(names)
    scale = np.sqrt(weights * np.ones(len(table)))
    design = np.column_stack([table[names], np.ones(len(table))]) * scale[:, None]
    expected = np.linalg.lstsq(design, table["y"] * scale, rcond=None)[0]
    learned = [*(report["coefficients"][name] for name in names), report["intercept"]]
    print(f"{len(table)} rows, off lstsq by {np.abs(learned - expected).max():.1e}")
    np.testing.assert_allclose(learned, expected, rtol=0, atol=1e-8)


def write_lines(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def dead_letters(store):
    files = sorted(Path(store).glob("dead-letters/*.jsonl"))
    return [json.loads(line) for file in files for line in file.read_text().splitlines()]
