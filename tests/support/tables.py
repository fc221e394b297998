"""Small seeded tables, and least squares on them by other means."""

import io

import numpy as np
import pandas as pd

from tests.support.cli import run

LINEAR = ("--target", "y", "--hidden", "0", "--l2", "0")


def regression(rows, seed=0):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.standard_normal((rows, 3)), columns=["a", "b", "c"])
    table["city"] = random.choice(["Ghent", "Liège", "Namur"], rows)
    noise = 0.1 * random.standard_normal(rows)
    table["y"] = 1 + 2 * table.a - table.b + 0.5 * (table.city == "Ghent") + noise
    return table


def classification(rows, seed=0):
    table = regression(rows, seed)
    table["y"] = np.where(table.a * table.b > 0.2, "up", np.where(table.c > 0, "flat", "down"))
    return table


def saved(table, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False)
    return path


def lstsq_predictions(train, test=None, weights=None):
    """With an intercept, one-hot texts, and an indicator for each column that has gaps."""
    both = pd.concat([train, train if test is None else test]).drop(columns="y")
    design = pd.get_dummies(both, dtype=float)
    gaps = design.isna().loc[:, design.isna().any()]
    design = (design - design.mean()).fillna(0) / design.std().replace(0, 1)
    A = np.column_stack([np.ones(len(both)), design, gaps]).astype(float)
    root = np.ones(len(train)) if weights is None else np.sqrt(np.asarray(weights))
    x = np.linalg.lstsq(A[: len(train)] * root[:, None], train.y * root, rcond=1e-12)[0]
    return A[len(train) :] @ x


def predictions(store, source, *options):
    out = run("predict", store, source, *options).out
    return pd.read_csv(io.StringIO(out), skip_blank_lines=False)
