"""Small data, and stores whose every version can be told by its predictions."""

import time
from dataclasses import replace

import numpy as np
import pyarrow as pa

from online_sqn import SQNRegressor, load
from online_sqn.store.reading import load_snapshot
from online_sqn.store.store import Store

COLOURS = ["red", "green", "blue", "żółty"]


def trips(count, seed=0):
    """Rows with two numbers, a category and a flag."""
    random = np.random.default_rng(seed)
    return [
        {
            "km": float(random.gamma(2, 3)),
            "stops": int(random.integers(0, 40)),
            "colour": COLOURS[random.integers(len(COLOURS))],
            "night": bool(random.integers(2)),
        }
        for _ in range(count)
    ]


def fares(rows, seed=0):
    noise = np.random.default_rng([seed, 1]).standard_normal(len(rows))
    return noise + [
        3 + 2 * row["km"] + 0.1 * row["stops"] + 4 * (row["colour"] == "red") + 2 * row["night"]
        for row in rows
    ]


def bands(rows, names=("cheap", "fair", "dear")):
    return [names[at] for at in np.digitize(fares(rows), [14, 22])]


def labelled(rows, targets):
    return [row | {"y": target} for row, target in zip(rows, targets, strict=True)]


def saved(model, x, y, path):
    model.learn_many(pa.Table.from_pylist(x) if isinstance(x, list) else x, y)
    model.save(path)
    return path


class Numbered:
    """A store in which version N predicts N × (x + 1)."""

    def __init__(self, location, scratch, padding=0):
        """`padding` makes each snapshot that many bytes larger."""
        x = np.arange(10.0)
        first = load_snapshot(saved(SQNRegressor(l2=0), pa.table({"x": x}), x + 1, scratch / "one"))
        root = np.full((1, padding // 8 + 1), 1e-9)
        self._first = replace(first, predictor=replace(first.predictor, error_root=root))
        self.location = location
        self.store = Store(location)

    def publish(self, version, times=None):
        one, times = self._first.predictor, times or version
        scaled = replace(one, weights=times * one.weights, at_origin=times * one.at_origin)
        snapshot = replace(self._first, version=version, created=time.time(), predictor=scaled)
        assert self.store.publish(snapshot)

    def publish_damaged(self, version):
        """A copy of the newest version with one bit flipped."""
        name = "snapshots/{:012d}.safetensors".format
        data = bytearray(self.store.blobs.read(name(max(self.store.versions()))))
        data[-1] ^= 1
        self.store.blobs.create(name(version), data)


def points(count, seed=0):
    """Labelled rows of a noisy plane."""
    random = np.random.default_rng(seed)
    table = random.standard_normal((count, 3))
    return [{"a": a, "b": b, "y": 1 + 2 * a - b + noise} for a, b, noise in table.tolist()]


EXACT = ("--target", "y", "--task", "regression", "--hidden", 0, "--l2", 0)


def assert_fits_exactly(store, rows):
    """The model is the least-squares fit of these points, each counted once."""
    assert load_snapshot(store).rows == len(rows)
    table = np.array([[1, row["a"], row["b"], row["y"]] for row in rows])
    wanted = table[:20, :3] @ np.linalg.lstsq(table[:, :3], table[:, 3])[0]
    model = load(store)
    found = [model.predict_one({"a": row["a"], "b": row["b"]}) for row in rows[:20]]
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-9)


def rows_in(store):
    newest = Store(store).newest()
    return newest.rows if newest else 0
