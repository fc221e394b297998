"""Streams whose target changes for good, at a scale where a small sample suffices."""

import numpy as np
import pandas as pd

CAPACITY = 2048
"""What the fixture `small_sample` makes of the 65,536 rows that a model retains."""
NOISE = 0.2


def changing(rows, at=None, seed=0):
    """A table whose target `y` follows other columns from row `at` on."""
    random = np.random.default_rng(seed)
    X = random.uniform(-1, 1, (rows, 4))
    before = 2 * np.sin(3 * X[:, 0]) * X[:, 1] + X[:, 2]
    after = 2 * np.sin(3 * X[:, 3]) * X[:, 2] - X[:, 0]
    y = before if at is None else np.where(np.arange(rows) < at, before, after)
    return pd.DataFrame(X).add_prefix("x").assign(y=y + NOISE * random.normal(size=rows))


def split(table):
    return table.drop(columns="y"), table.y


def rmse(model, table):
    X, y = split(table)
    return float(np.sqrt(np.mean(np.square(np.asarray(model.predict_many(X)) - y))))
